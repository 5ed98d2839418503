"""The distance travelled round a ring, against Reimann's formula and other closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0

import nessfp as nf
from nessfp.support.doubts import unjudged

RING = {"x": 2 * np.pi}
INERTIA = {"variables": ["x", "v"], "odd": "v", "diffusion": [0, 0.5], "periods": RING}


def washboard(force, diffusion):
    return nf.Langevin(f"{force} - sin(x)", diffusion=diffusion, periods=RING)


def reimann(force, diffusion, points=600):
    """The velocity and the effective diffusion, by quadrature."""
    places = np.arange(points)[:, None] * 2 * np.pi / points
    lags, weights = np.polynomial.legendre.leggauss(400)
    lags, weights = np.pi * (lags + 1), np.pi * weights / diffusion
    ahead = np.exp((np.cos(places - lags) - np.cos(places) - force * lags) / diffusion) @ weights
    behind = np.exp((np.cos(places) - np.cos(places + lags) - force * lags) / diffusion) @ weights
    velocity = -np.expm1(-2 * np.pi * force / diffusion) / ahead.mean()
    return velocity, diffusion * np.mean(ahead**2 * behind) / ahead.mean() ** 3


@pytest.mark.parametrize("method", ["chain", "spectral"])
@pytest.mark.parametrize(("force", "known"), [(1, 0.18181319), (2, 0.01499899)])
def test_giant_diffusion(method, force, known):
    found = washboard(force, 0.01).steady_state(method=method, rtol=1e-6).cumulants("x")
    exact = np.multiply(reimann(force, 0.01), (1, 2))
    assert found[1] / 2 == pytest.approx(known, rel=1e-6)
    assert np.all(np.abs(found - exact) <= found.error + 1e-10 * exact)


def test_the_diffusion_of_coarse_cells_is_refined_away():
    state = washboard(2, 0.01).steady_state(nf.Grid([(0, 2 * np.pi)], 256, periodic=True), method="chain")
    assert state.cumulants("x")[1] / 2 == pytest.approx(0.01499899, rel=0.01)


@pytest.mark.parametrize("method", ["fipy", "chain", "spectral"])
def test_generating_function(method):
    state = washboard(1, 0.5).steady_state(method=method, rtol=1e-6)
    exact = [0.501510499, 0.501510499, -0.159284424, 0]
    assert_allclose(state.generating_function("x", [0.5, -2.5, -1, 0]), exact, rtol=1e-6)


@pytest.mark.parametrize("method", ["chain", "spectral"])
def test_rate_function_obeys_the_fluctuation_theorem(method):
    still, ahead, back = (
        washboard(1, 0.5).steady_state(method=method, rtol=1e-6).rate_function("x", [0, 1, -1])
    )
    assert (still, back - ahead) == pytest.approx((0.159284424, 2), rel=1e-6)


def test_hopping_over_fifty_kt():
    state = washboard(0, 0.04).steady_state(method="chain")
    diffusion = 0.04 / i0(25) ** 2  # Lifson and Jackson
    assert_allclose(state.cumulants("x", 4)[1::2], 2 * diffusion * np.array([1, 4 * np.pi**2]), rtol=0.01)
    hops = 2 * diffusion / (2 * np.pi) ** 2 * (np.cosh(0.6 * np.pi) - 1)
    assert state.generating_function("x", 0.3) == pytest.approx(hops, rel=0.01, abs=0)


def test_inertia():
    free = nf.Langevin(["v", "1 - v"], **INERTIA).steady_state(rtol=1e-8)
    assert_allclose(free.cumulants("x", 4), [1, 1, 0, 0], atol=1e-8)
    assert_allclose(free.generating_function("x", [-3, 5]), [1.5, 17.5], rtol=1e-8)
    assert free.rate_function("x", 2) == pytest.approx(0.5, rel=1e-8)
    model = nf.Langevin(["v", "0.5 - sin(x) - v"], **INERTIA)
    cells = model.steady_state(nf.Grid([(0, 2 * np.pi), (-5, 5)], 48, periodic=[True, False]))
    series = model.steady_state(rtol=1e-8)
    ahead, mirrored = series.generating_function("x", [0.5, -1.5])
    assert ahead == pytest.approx(mirrored, rel=1e-7)
    assert cells.generating_function("x", 0.5) == pytest.approx(ahead, rel=0.01)
    assert_allclose(cells.cumulants("x"), series.cumulants("x"), rtol=0.01)


@pytest.mark.parametrize("options", [{"method": "chain"}, {"rtol": 1e-8}])
def test_correlated_noise_and_a_tilt_that_leaves_the_box(options):
    """X gains ∫ y dt, so the tilt moves y by many standard deviations."""
    model = nf.Langevin(["1 + y", "-y"], diffusion=[[0.5, 0.2], [0.2, 0.3]], periods=RING)
    state, tolerance = model.steady_state(**options), options.get("rtol", 0.05)
    assert_allclose(state.cumulants("x"), [1, 2.4], rtol=tolerance)
    assert state.generating_function("x", 4) == pytest.approx(4 + 1.2 * 16, rel=tolerance)


def test_inertial_hops_that_round_off_hides_are_refused():
    model = nf.Langevin(["v", "-sin(x) - v"], **INERTIA | {"diffusion": [0, 0.04]})
    with unjudged():
        state = model.steady_state(nf.Grid([(0, 2 * np.pi), (-1.4, 1.4)], (96, 32), periodic=[True, False]))
    with pytest.raises(nf.ConvergenceError, match="so rare"):
        state.cumulants("x")
    with pytest.raises(nf.ConvergenceError, match="so rare"):
        state.generating_function("x", 0.3)


def test_run_and_tumble():
    modes = {name: nf.Langevin(speed, diffusion=0, periods=RING) for name, speed in (("r", "1"), ("l", "-1"))}
    state = nf.Switching(modes, {("r", "l"): 1, ("l", "r"): 1}).steady_state()
    assert_allclose(state.cumulants("x", 4), [0, 1, 0, -3], atol=1e-4)
    assert state.generating_function("x", 1) == pytest.approx(np.sqrt(2) - 1, rel=1e-4)
    assert_allclose(state.rate_function("x", [0.6, 1.5]), [0.2, np.inf], rtol=1e-4)
    with pytest.raises(nf.ModelError, match="derived"):
        state["r"].cumulants("x")


def test_resets_travel_no_distance():
    state = nf.Langevin("1", diffusion=0.5, periods=RING, reset_rate=1, reset_to=[1]).steady_state()
    assert_allclose([*state.cumulants("x"), state.generating_function("x", 1)], [1, 1, 1.5], rtol=1e-3)


def test_a_drive_counts():
    grid = nf.Grid([(0, 2 * np.pi)], 48, periodic=True)
    model = nf.Langevin("1 + cos(t)", diffusion="0.5 + sin(t)^2/2", drive_period=2 * np.pi, grid=grid)
    state = model.steady_state()
    assert_allclose([*state.cumulants("x"), state.generating_function("x", -1)], [1, 1.5, -0.25], rtol=0.02)


@unjudged()
def test_a_drive_in_two_dimensions():
    """X gains ∫ y cos t dt, whose variance grows at the rate ½."""
    model = nf.Langevin(["1 + y*cos(t)", "-y"], diffusion=1, drive_period=2 * np.pi)
    state = model.steady_state(nf.Grid([(0, 1), (-5, 6)], (8, 20), periodic=[True, False]))
    assert_allclose([*state.cumulants("x"), state.generating_function("x", 0.5)], [1, 2.5, 0.8125], rtol=0.01)


def test_obstacles():
    def among(mask):
        grid = nf.Grid([(0, 1), (-0.5, 0.5)], 48, periodic=[True, False], mask=mask)
        return nf.Langevin(["0", "0"], diffusion=1).steady_state(grid, method="chain")

    filled = 0.09 * np.pi
    rayleigh = (1 - 2 * filled / (1 + filled - 0.3058 * filled**4)) / (1 - filled)
    assert among("(x - 0.5)^2 + y^2 > 0.09").cumulants("x")[1] / 2 == pytest.approx(rayleigh, rel=0.03)
    with pytest.raises(nf.ModelError, match="blocks every way"):
        among("abs(x - 0.5) > 0.2").cumulants("x")


def test_refusals(tmp_path):
    state = nf.Langevin(["1", lambda points: -points[..., 1]], diffusion=1, periods=RING).steady_state()
    with pytest.raises(nf.ModelError, match="y is not periodic"):
        state.cumulants("y")
    with pytest.raises(nf.ModelError, match="order 4"):
        state.cumulants("x", 5)
    with pytest.raises(nf.ModelError, match="variable"):
        state.rate_function("z", 1)
    nf.save(state, tmp_path / "state.npz")
    series = washboard(1, 1).steady_state(method="spectral")
    copies = [pickle.loads(pickle.dumps(each)) for each in (state, series)]
    for other in (nf.load(tmp_path / "state.npz"), state.marginal("x"), *copies):
        with pytest.raises(nf.ModelError, match="steady_state"):
            other.generating_function("x", 1)
