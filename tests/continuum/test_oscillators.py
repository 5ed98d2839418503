import numpy as np
import pytest

import nessfp as nf
from nessfp.support.doubts import unjudged


def test_the_default_call_gives_the_phase_diffusion_of_a_limit_cycle():
    cycle = nf.Langevin(["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x"], diffusion=0.05)
    # In polar coordinates the rotation adds exactly i, and the rest is in equilibrium.
    still = nf.Langevin(["x*(1 - x^2 - y^2)", "y*(1 - x^2 - y^2)"], diffusion=0.05)
    decay = still.modes(2, method="spectral").eigenvalues[1].real
    found = cycle.modes(3)
    assert found.eigenvalues[1].real == pytest.approx(decay, rel=1e-3)
    assert abs(found.eigenvalues[1] - (decay + 1j)) < found.error[1] < 0.02 * -decay
    assert found.eigenvalues[2] == found.eigenvalues[1].conjugate()


def test_a_driven_ring_has_the_modes_of_a_drifting_walker():
    ring = nf.Langevin("40", diffusion=0.5, periods={"x": 2 * np.pi})
    assert ring.modes(3).eigenvalues == pytest.approx([0, -0.5 + 40j, -0.5 - 40j], abs=2e-3)


@pytest.mark.filterwarnings("ignore::nessfp.errors.AccuracyWarning")
def test_a_fast_rotation_outlasts_the_relaxation_beside_it():
    """Correlated noise makes FiPy's rates signed. Many modes of y alone lie nearer to zero."""
    model = nf.Langevin(["1", "-0.05*y"], diffusion=[[0.02, 0.01], [0.01, 0.05]])
    grid = nf.Grid([(0, 2 * np.pi), (-5, 5)], (160, 24), periodic=[True, False])
    with unjudged():
        found = model.modes(3, grid, method="fipy").eigenvalues
    assert found[1].imag == pytest.approx(1, abs=0.01)
    assert -0.05 < found[1].real < -0.02
