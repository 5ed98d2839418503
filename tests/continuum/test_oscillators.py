import pytest

import nessfp as nf


def test_the_default_call_gives_the_phase_diffusion_of_a_limit_cycle():
    cycle = nf.Langevin(["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x"], diffusion=0.05)
    # In polar coordinates the rotation adds exactly i, and the rest is in equilibrium.
    still = nf.Langevin(["x*(1 - x^2 - y^2)", "y*(1 - x^2 - y^2)"], diffusion=0.05)
    decay = still.modes(2, method="spectral").eigenvalues[1].real
    found = cycle.modes(3)
    assert found.eigenvalues[1].real == pytest.approx(decay, rel=1e-3)
    assert abs(found.eigenvalues[1] - (decay + 1j)) < found.error[1] < 0.02 * -decay
    assert found.eigenvalues[2] == found.eigenvalues[1].conjugate()
