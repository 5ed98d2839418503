"""Singular noise on grids: inertia, memory, self-propulsion, and walls that reverse a velocity."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import zeta

from nessfp import AccuracyWarning, Grid, Langevin, OrnsteinUhlenbeck
from nessfp.continuum.routes.cell_state import solve_steady_state
from nessfp.continuum.routes.cell_transient import Transient
from nessfp.continuum.routes.starts import Start

ROUTES = pytest.mark.parametrize("method", ["fipy", "chain"])


def model(drift, diffusion, variables="x v", **options):
    return Langevin(drift, diffusion=diffusion, variables=variables.split(), **options)


def double_well(temperature, friction=1.0, tilt=0.0):
    return model(["v", f"x - x^3 + {tilt} - {friction}*v"], [0, friction * temperature], odd="v")


def ring(cells, slowest, fastest):
    return Grid([(0, 2 * np.pi), (slowest, fastest)], cells, periodic=(True, False))


def solved(system, grid, method="fipy"):
    """On these cells alone, with no others to judge them."""
    return solve_steady_state(system._problem(grid), method)


def transient(system, grid, method="fipy", **regions):
    return Transient(system._problem(grid), method, regions)


def assert_boltzmann(state, energy):
    weights = np.exp(-energy(*np.moveaxis(state.grid.points, -1, 0)))
    ratios = (state.density / weights)[... if state.grid.mask is None else state.grid.mask]
    assert_allclose(ratios / ratios.max(), 1, rtol=1e-8)


@ROUTES
@pytest.mark.parametrize(("barrier", "mean"), [(5, 0.3581360467), (15, 0.8281615964), (25, 0.9656453430)])
def test_tilted_double_wells_need_no_grid(barrier, mean, method):
    state = double_well(1 / 4 / barrier, 0.5, 0.02).steady_state(method=method)
    assert state.mean[0] == pytest.approx(mean, abs=1e-8)
    assert 0 <= state.entropy_production < 1e-18


def quartic(x):
    return x**4 / 4 - x**2 / 2


def pendulum(points):
    return np.stack([points[..., 1], -np.sin(points[..., 0]) - 0.3 * points[..., 1]], axis=-1)


SPRING = model(["v", "-x - v"], [0, 1], odd="v")
SQUARE = [(-5, 5), (-5, 5)]
CUBE = Grid([(-2, 2), (-3, 3), (-3, 2.5)], 7)
EQUILIBRIA = {
    "momentum in SI units": (
        model(["p/1e-15", "-1e-6*x - 2e6*p"], [0, 8e-30], "x p", odd="p"),
        Grid([(-4e-7, 4e-7), (-1.2e-17, 1.2e-17)], 12),
        lambda x, p: (1e-6 * x**2 + p**2 / 1e-15) / 8e-21,
    ),
    "a callable on a ring": (
        model(pendulum, [0, 0.06]),
        ring(11, -3, 3),
        lambda x, v: 2.5 * v**2 - 5 * np.cos(x),
    ),
    "free on a ring": (model(["v", "-v"], [0, 1]), ring(8, -4, 4), lambda x, v: v**2 / 2),
    "250 kT": (
        double_well(1e-3, tilt=1e-3),
        Grid([(-1.3, 1.3), (-0.2, 0.2)], 10),
        lambda x, v: 1e3 * (quartic(x) + v**2 / 2) - x,
    ),
    "a force that jumps": (
        model(["v", "-sign(x - 0.13) - v"], [0, 1], odd="v"),
        Grid(SQUARE, 12),
        lambda x, v: np.abs(x - 0.13) + v**2 / 2,
    ),
    "friction that jumps": (
        model(["v", "-x - where(x < 0.3, 1, 4)*v"], ["0", "where(x < 0.3, 1, 4)"], odd="v"),
        Grid(SQUARE, 12),
        lambda x, v: (x**2 + v**2) / 2,
    ),
    "a wall that repels": (
        model(["v", "2/x - x - v"], [0, 1], odd="v"),
        Grid([(0, 5), (-5, 5)], 20),
        lambda x, v: (x**2 + v**2) / 2 - 2 * np.log(x),
    ),
    "friction that grows with speed": (
        model(["v", "-x - (1 + v^2)*v"], ["0", "1 + v^2"], odd="v", convention="isothermal"),
        Grid(SQUARE, 14),
        lambda x, v: (x**2 + v**2) / 2,
    ),
    "a mass that varies": (
        model(["p/(2 + sin(x))", "p^2*cos(x)/2/(2 + sin(x))^2 - x - p/(2 + sin(x))"], [0, 1], "x p", odd="p"),
        Grid([(-3, 3), (-6, 6)], 24),
        lambda x, p: x**2 / 2 + p**2 / 2 / (2 + np.sin(x)),
    ),
    "stretched": (SPRING, Grid([(-3, 4), (-6, 5)], 20, stretch=(0, 2)), lambda x, v: (x**2 + v**2) / 2),
    "a wall, without odd": (
        model(["v", "-x - v"], [0, 1]),
        Grid([(0, 5), (-5, 5)], 9),
        lambda x, v: (x**2 + v**2) / 2,
    ),
    "a masked wall": (SPRING, Grid(SQUARE, 15, mask="x > -1"), lambda x, v: (x**2 + v**2) / 2),
    "a round mask": (SPRING, Grid(SQUARE, 15, mask="x^2 + y^2 < 20"), lambda x, v: (x**2 + v**2) / 2),
    "an overdamped partner": (
        model(["v", "x - x^3 + z - v", "x - 2*z"], [0, 1, 1], "x v z", odd="v"),
        CUBE,
        lambda x, v, z: quartic(x) - x * z + z**2 + v**2 / 2,
    ),
    "a memory force": (
        model(["v", "x - x^3 + 2*z", "-2*v - z"], [0, 0, 1], "x v z", odd="v"),
        CUBE,
        lambda x, v, z: quartic(x) + (z**2 + v**2) / 2,
    ),
    "a memory position": (
        model(["v", "x - x^3 + 2*(z - x)", "x - z"], [0, 0, 0.5], "x v z", odd="v"),
        CUBE,
        lambda x, v, z: quartic(x) + (z - x) ** 2 + v**2 / 2,
    ),
    "a friction tensor": (
        model(
            ["u", "w", "-x^3 - u - w/2", "-y - w - u/2"],
            [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0.5], [0, 0, 0.5, 1]],
            "x y u w",
            odd=["u", "w"],
        ),
        Grid([(-2, 2), (-2, 2), (-3, 3), (-3, 3)], 6),
        lambda x, y, u, w: x**4 / 4 + (y**2 + u**2 + w**2) / 2,
    ),
}


@ROUTES
@pytest.mark.parametrize("name", EQUILIBRIA)
def test_equilibrium_is_exact_on_coarse_cells(name, method):
    system, grid, energy = EQUILIBRIA[name]
    state = solved(system, grid, method)
    assert_boltzmann(state, energy)
    assert not system.odd or 0 <= state.entropy_production < 1e-14


@pytest.mark.parametrize("seed", range(16))
def test_random_equilibria_are_exact(seed):
    """Two particles, or one in a plane: any masses and frictions, with a magnetic field that may vary."""
    random = np.random.default_rng(seed)
    a, b, c, tilt, field, slope = random.normal(size=6) * [1, 1, 1, 1, seed % 3 > 0, seed % 3 > 1]
    m, n, friction, other, heat = np.exp(random.uniform(-1.5, 1.5, 5))
    drag, turn = f"{friction}*(1 + {seed % 2}*x^2)", f"({field} + {slope}*y)"
    forces = [f"-x^3 + {a}*x + {c}*y + {tilt}", f"-y^3 + {b}*y + {c}*x"]
    system = model(
        [
            "u",
            f"p/{n}",
            f"({forces[0]} + {turn}*p/{n} - {drag}*u)/{m}",
            f"{forces[1]} - {turn}*u - {other}*p/{n}",
        ],
        ["0", "0", f"{drag}*{heat / m**2}", f"{other * heat}"],
        "x y u p",
        odd=["u", "p"] if seed % 4 else (),
    )
    reach = np.array([1, 1, (heat / m) ** 0.5, (heat * n) ** 0.5])[:, None] * random.uniform(1.5, 3, (4, 2))
    state = solved(system, Grid(reach * (-1, 1), random.integers(3, 7, 4)), ("fipy", "chain")[seed // 8])
    assert_boltzmann(
        state,
        lambda x, y, u, p: (
            ((x**4 + y**4) / 4 - (a * x**2 + b * y**2) / 2 - c * x * y - tilt * x + (m * u**2 + p**2 / n) / 2)
            / heat
        ),
    )


@pytest.mark.parametrize(("temperature", "rate"), [(1 / 40, 1.231625e-5), (1 / 80, 5.667e-10)])
def test_slow_rates_in_the_automatic_box(temperature, rate):
    system = double_well(temperature)
    values = transient(system, system.automatic_grid(64)).modes(2, 0).eigenvalues
    assert_allclose(values, [0, -rate], rtol=3e-3)


def test_kramers_rate_at_15_kt():
    """Kramers' formula, with the correction in T and T² that the two rates above give."""
    temperatures = np.array([0, 1 / 80, 1 / 40])
    prefactors = [(5**0.5 - 1) / 2**0.5 / np.pi, 5.667e-10 * np.exp(20), 1.231625e-5 * np.exp(10)]
    rate = np.polyval(np.polyfit(temperatures, prefactors, 2), 1 / 60) * np.exp(-15)
    modes = transient(double_well(1 / 60), Grid([(-1.6, 1.6), (-0.9, 0.9)], (96, 64))).modes(2, 0)
    assert -modes.eigenvalues[1].real == pytest.approx(rate, rel=1e-3)


def test_a_barrier_of_60_kt_costs_no_digits():
    system, grid = double_well(1 / 240), Grid([(-1.25, 1.25), (-0.45, 0.45)], (112, 48))
    kramers = (5**0.5 - 1) / 2**0.5 / np.pi * np.exp(-60)
    rate = -transient(system, grid).modes(2, 0).eigenvalues[1].real
    assert rate == pytest.approx(kramers, rel=0.02)
    times = transient(system, grid, targets="x > 0.8").exit_times()
    assert times.at([-1, 0]) == pytest.approx(2 / rate, rel=1e-6)
    chances = transient(system, grid, sources="x < -0.8", targets="x > 0.8").committor()
    assert chances.at([0, 0]) == pytest.approx(0.5, abs=1e-9)


def test_a_start_far_uphill_leaves_no_ripples():
    system, grid = double_well(1 / 80), Grid([(-1.5, 1.5), (-0.7, 0.7)], (48, 32))
    start = Start([-1.45, 0.6], system._problem(grid))
    evolution = transient(system, grid).evolve(start, np.array([5, 30, 1e9]), 1e-6)
    assert np.abs(evolution.density[0]).sum() * grid.cell_volume < 1.1
    assert evolution.mean[2, 0] / evolution.mean[1, 0] == pytest.approx(np.exp(-0.5667), rel=0.01)


@pytest.mark.parametrize(
    ("force", "friction", "speeds", "mean"),
    [(0.4, 0.5, (-2.2, 2.8), 9.3296826e-5), (0.2, 0.1, (-5, 7), 0.476210744544)],
    ids=["locked", "running"],
)
def test_washboards_converge_fast(force, friction, speeds, mean):
    system = model(["v", f"{force} - sin(x) - {friction}*v"], [0, 0.05], odd="v")
    coarse, fine = (solved(system, ring(cells, *speeds)).mean[1] / mean - 1 for cells in (64, 96))
    assert abs(coarse) < 2e-3
    assert abs(fine) < abs(coarse) / 1.5**3


@ROUTES
def test_a_weakly_driven_oscillator_in_three_dimensions(method):
    linear = OrnsteinUhlenbeck([[0, -1, 0], [1, 1, -1], [0, 0, 1]], diffusion=[0, 1, 0.01], odd=[1])
    system = Langevin.from_linear(linear)
    assert solved(system, system.automatic_grid(16), method).entropy_production == pytest.approx(
        1 / 300, rel=1e-3
    )


@ROUTES
@pytest.mark.parametrize(
    ("drift", "noise", "bounds", "mean"),
    [("0", "where(z < 0, 1, 4)", (-1, 1), -0.3), ("1 - z", "5*z", (0, 60), 1)],
)
def test_a_partner_with_rough_noise_keeps_its_own_law(drift, noise, bounds, mean, method):
    system = model(["v", "-x - v", drift], ["0", "1", noise], "x v z", odd="v")
    state = solved(system, Grid([(-4, 4), (-4, 4), bounds], (6, 6, 60)), method)
    assert state.mean[2] == pytest.approx(mean, rel=0.01)


def test_two_masses_conduct_heat():
    system = model(["u", "w", "-2*x - x^3/2 + y - u", "-2*y - y^3/2 + x - w"], [0, 0, 1.5, 0.5], "x y u w")
    state = solved(system, Grid([(-2.6, 2.6), (-2.4, 2.4), (-5, 5), (-3.6, 3.6)], (9, 9, 12, 12)), "auto")
    assert (state.covariance[0, 3] - state.covariance[1, 2]) / 2 == pytest.approx(0.1368902553, rel=0.07)


@pytest.mark.parametrize("friction", ["x^2 - 1", "1 - 2*exp(-x^2/2)"], ids=["van der Pol", "a local pump"])
def test_self_sustained_oscillators_converge_fast(friction):
    system = model(["v", f"-({friction})*v - x"], [0, 0.1])
    states = [solved(system, Grid([(-5.5, 5.5), (-5.5, 5.5)], cells)) for cells in (64, 112)]
    assert states[0].covariance[0, 0] == pytest.approx(states[1].covariance[0, 0], rel=2e-3)
    assert states[1].average(f"({friction})*v^2") == pytest.approx(0.1, rel=2e-3)  # the balance of energy


def test_stiff_fitzhugh_nagumo():
    system = model(["(x - x^3/3 - y)/0.01", "x + 1.05"], [0, 0.0018], "x y")
    state = solved(system, Grid([(-2.4, 2.4), (-1.1, 1.1)], 128))
    assert state.average("x^2") == pytest.approx(2.307, abs=0.01)
    assert state.mean[0] == pytest.approx(-1.05, abs=1e-6)


@ROUTES
def test_an_active_ornstein_uhlenbeck_particle_in_a_trap(method):
    state = solved(model(["-x + v", "-v"], [0, 1]), Grid([(-4.5, 4.5), (-6, 6)], 24), method)
    assert_allclose(state.covariance, [[0.5, 0.5], [0.5, 1]], rtol=1e-5)


def test_an_active_brownian_particle_in_a_trap():
    system = model(["-x + 2*cos(a)", "-y + 2*sin(a)", "0"], [0, 0, 3], "x y a")
    grid = Grid([(-2.1, 2.1), (-2.1, 2.1), (0, 2 * np.pi)], (24, 24, 12), periodic=(False, False, True))
    assert solved(system, grid).average("x^2 + y^2") == pytest.approx(1, rel=5e-3)


@ROUTES
def test_a_floor_reverses_the_velocity(method):
    state = model(["v", "-v - 1"], [0, 1], odd="v").steady_state(Grid([(0, 18), (-6, 6)], (128, 32)), method)
    assert_allclose(state.mean, [1, 0], atol=2e-3)
    assert state.entropy_production < 1e-18
    exact = state.grid.points[0, :, 1] * state.density[0]
    assert np.abs(state.current[0, :, 0] - exact).max() < 0.02 * exact.max()


def test_walls_reverse_the_velocity_between_two_temperatures():
    """The pressure is the same on both walls, and no mass clings to them."""
    state = solved(model(["v", "-v"], ["0", "1 + x"], odd="v"), Grid([(0, 2), (-9, 9)], (32, 64)))
    pressures = state.density @ state.grid.axes[1] ** 2
    assert_allclose(pressures, pressures.mean(), rtol=0.01)


def test_uneven_speeds_are_noted():
    state = solved(model(["v", "-v - 1"], [0, 1], odd="v"), Grid([(0, 18), (-4, 6)], 24))
    assert any("give v the bounds ±6" in note for note in state.diagnostics.notes)


def test_self_propelled_particles_cling_to_walls():
    with pytest.warns(AccuracyWarning, match="not resolved"):
        state = model(["v", "-v"], [0, 1]).steady_state(Grid([(0, 2), (-5, 5)], 32))
    assert state.density[0].sum() > 5 * state.density[16].sum()


@pytest.mark.parametrize("edge", ["x_max", "x > 18.9"])
def test_absorbing_walls_take_only_outgoing_velocities(edge):
    """So they seem to lie further out, by Milne's length −ζ(1/2)."""
    free, milne = model(["v", "-v"], [0, 1], odd="v"), -zeta(0.5)
    chances = transient(free, Grid([(0, 20), (-5, 5)], (128, 32)), sources="x_min", targets=edge).committor()
    length = (20 if edge == "x_max" else 18.9) + 2 * milne
    assert chances.at([5, 0]) == pytest.approx((5 + milne) / length, rel=1e-3)


def test_a_reflecting_wall_is_a_mirror_for_passage_times():
    system = model(["v", "-x/4 - v"], [0, 1], odd="v")
    whole = transient(system, Grid([(-3, 3), (-5, 5)], (64, 32)), targets=["x_min", "x_max"]).exit_times()
    half = transient(system, Grid([(0, 3), (-5, 5)], 32), targets="x_max").exit_times()
    assert half.at([1, 0]) == pytest.approx(whole.at([1, 0]), rel=2e-3)
