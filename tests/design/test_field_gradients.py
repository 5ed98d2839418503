"""Gradients of Langevin, driven and switching models and of reactions."""

import numpy as np
import pytest
import sympy

import nessfp as nf
from nessfp.support.doubts import unjudged

RING = {"x": 2 * np.pi}
SQUARE = nf.Grid([(-4, 4)] * 2, 14)


def ask(model, question, **options):
    if question == "entropy_production":
        return nf.gradient(model, question, **options)
    return nf.gradient(model, **question, **options)


def differences(model, question, step=1e-4, **options):
    def read(**values):
        state = model.with_parameters(**values).steady_state(**options)
        if question == "entropy_production":
            return state.entropy_production
        if "average" in question:
            return state.average(question["average"])
        return state.flux(*np.atleast_1d(np.array(question["flux"], dtype=object)))

    return {
        name: (read(**{name: value + step}) - read(**{name: value - step})) / (2 * step)
        for name, value in model.parameters.items()
    }


def swirl(diffusion, **options):
    values = {"k": 0.7, "w": 1, "T": 1.2, "c": 0.3}
    return nf.Langevin(["-x^3/3 + k*x - w*y", "w*x - y"], diffusion=diffusion, parameters=values, **options)


def sawtooth(**options):
    return nf.Langevin("where(mod(x, 1) < a, -U/a, U/(1 - a)) + 1", diffusion=1, **options)


FLASHING = nf.Switching(
    {
        "on": nf.Langevin("-U*(cos(x) + cos(2*x)/2)", diffusion=1, parameters={"U": 3}),
        "off": nf.Langevin("0", diffusion=1),
    },
    {("on", "off"): "r*(2 + sin(x))", ("off", "on"): 1},
    parameters={"r": 2},
)
CASES = {
    "varying noise": (swirl(["T + c*sin(y)", 1], convention="isothermal"), SQUARE, "chain"),
    "cross terms": (swirl([["T", "c"], ["c", 1]]), SQUARE, "chain"),
    "signed rates": (swirl([["T", "c"], ["c", 1]]), SQUARE, "fipy"),
    "mask": (swirl("T"), nf.Grid([(-2, 2)] * 2, 14, mask="x^2 + y^2 < 4"), "chain"),
    "stretch": (swirl(["T", "1 + c"]), nf.Grid([(-4, 4), (-6, 6)], 14, stretch=[None, (0, 2)]), "chain"),
    "moving jump": (sawtooth(parameters={"a": 0.31, "U": 3}), nf.Grid([(0, 1)], 64, True), "chain"),
    "switching": (FLASHING, nf.Grid([(0, 2 * np.pi)], 48, True), "chain"),
    "inertia": (
        nf.Langevin(["y", "f - sin(x) - y"], diffusion=[0, "T"], odd="y", parameters={"f": 0.3, "T": 1}),
        nf.Grid([(0, 2 * np.pi), (-5, 5)], 16, periodic=[True, False]),
        "fipy",
    ),
}


@pytest.mark.filterwarnings("ignore::nessfp.errors.AccuracyWarning")
@pytest.mark.parametrize("question", ["entropy_production", {"average": "x^2 + sin(x)"}])
@pytest.mark.parametrize("case", CASES)
def test_on_given_cells_it_is_the_derivative_of_their_answer(case, question):
    model, grid, method = CASES[case]
    with unjudged():
        found, expected = (each(model, question, grid=grid, method=method) for each in (ask, differences))
    assert found == pytest.approx(
        expected, rel=2e-4 if case in ("moving jump", "inertia") else 1e-6, abs=1e-8
    )


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 2e-3),
        ({"method": "chain", "rtol": 1e-5}, 1e-5),
        ({"method": "spectral"}, 1e-8),
        ({"rtol": 1e-7}, 1e-7),
    ],
)
def test_against_sympy(options, tolerance):
    k, w, hot = symbols = sympy.symbols("k w T")
    values = {"k": 2, "w": 0.5, "T": 1.5}
    model = nf.Langevin("-k*(x - w)", diffusion="T", parameters=values)
    exact = k * (w**2 + hot / k) + sympy.exp(w + hot / (2 * k))
    expected = {each.name: float(exact.diff(each).subs(values)) for each in symbols}
    assert nf.gradient(model, average="k*x^2 + exp(x)", **options) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("method", ["chain", "spectral"])
def test_rotation_and_a_region_that_moves(method):
    model = nf.Langevin(["-x - w*y", "w*x - y"], diffusion=1, parameters={"w": 2, "c": 0.4})
    assert nf.gradient(model, "entropy_production", method=method) == pytest.approx(
        {"w": 8, "c": 0}, rel=0.01
    )
    bell = np.exp(-0.08) / (2 * np.pi)  # the flux is -w exp(-c^2/2) / (2 pi)
    found = nf.gradient(model, flux=("x", 0, "y > c"), method=method)
    assert found == pytest.approx({"w": -bell, "c": 0.8 * bell}, rel=0.02)


@pytest.mark.parametrize("force", ["cos(2*x)", "sign(cos(2*x))/1.5"])
@pytest.mark.parametrize("question", ["entropy_production", {"flux": ("x", 0.5)}, {"average": "cos(x)"}])
def test_deep_wells_keep_their_digits(question, force):
    model = nf.Langevin(f"f - a*{force} + sin(x)/2", diffusion=1, parameters={"a": 50, "f": 1}, periods=RING)
    with unjudged():
        found = ask(model, question, method="chain")
        with np.errstate(all="ignore"):
            grid = model.automatic_grid()
        if question == "entropy_production":  # the work of the force, free of round-off in the wells
            slopes = differences(model, {"flux": ("x", 0)}, grid=grid, method="chain")
            slopes["f"] += model.steady_state(grid, "chain").flux("x", 0)
            expected = {name: 2 * np.pi * slope for name, slope in slopes.items()}
        else:
            expected = differences(model, question, grid=grid, method="chain")
    assert found == pytest.approx(expected, rel=1e-4, abs=0)


def test_an_expansion_does_not_pass_a_rare_flux_for_zero():
    model = nf.Langevin("f - 18*sin(x)", diffusion=1, parameters={"f": 0.5}, periods=RING)
    with pytest.warns(nf.AccuracyWarning, match="spectral route"):
        nf.gradient(model, flux=("x", 0), method="spectral")
    rough = nf.gradient(model, flux=("x", 0), method="chain")
    assert nf.gradient(model, flux=("x", 0), rtol=1e-5) == pytest.approx(rough, rel=0.01, abs=0)


def test_coarse_cells_and_a_short_box_warn():
    model = nf.Langevin("1 - a*cos(x)", diffusion="1 + 0.9*sin(3*x)", parameters={"a": 4})
    with pytest.warns(nf.AccuracyWarning, match="not resolved"):
        nf.gradient(model, flux=("x", 0), grid=nf.Grid([(0, 2 * np.pi)], 12, True), method="chain")
    with pytest.warns(nf.AccuracyWarning, match="automatic box"):
        nf.gradient(nf.Langevin("-k*x", diffusion=1, parameters={"k": 1}), average="x > 9", method="chain")


def test_equilibrium_gives_zeros_without_alarm():
    model = nf.Langevin("-m*a*sin(x)", diffusion="m", parameters={"m": 2, "a": 1}, periods=RING)
    assert nf.gradient(model, "entropy_production") == {"m": 0, "a": 0}
    assert nf.gradient(model, flux=("x", 1)) == pytest.approx({"m": 0, "a": 0}, abs=1e-12)


@pytest.mark.parametrize("method", ["chain", "spectral"])
@pytest.mark.parametrize("question", [{"average": "x"}, {"flux": ("x", 0.3)}])
def test_symmetry_and_walls_give_zeros_without_alarm(question, method):
    well = nf.Langevin("a*x - x^3", diffusion="T", parameters={"a": 1, "T": 0.5})
    assert ask(well, question, method=method) == pytest.approx({"a": 0, "T": 0}, abs=1e-10)


def test_a_drive_its_period_and_its_duty():
    k, a, period = symbols = sympy.symbols("k a P")
    values, frequency = {"k": 1, "a": 1, "P": 5}, 2 * sympy.pi / period
    model = nf.Langevin("-k*x + a*cos(2*pi*t/P)", diffusion=1, drive_period="P", parameters=values)
    exact = a**2 * frequency**2 / (2 * (k**2 + frequency**2))
    flashing = nf.Langevin(
        "-3*(cos(x) + cos(2*x)/2)*(mod(t, 2) < 2*d)", diffusion=1, drive_period=2, parameters={"d": 0.5}
    )
    ring = nf.Grid([(0, 2 * np.pi)], 32, True)
    with unjudged():
        found = nf.gradient(model, "entropy_production", grid=nf.Grid([(-7, 7)], 100))
        assert ask(flashing, {"flux": ("x", 0)}, grid=ring) == pytest.approx(
            differences(flashing, {"flux": ("x", 0)}, 1e-3, grid=ring), rel=1e-3
        )
    assert found == pytest.approx(
        {each.name: float(exact.diff(each).subs(values)) for each in symbols}, rel=5e-3
    )


def test_a_jump_that_the_cells_cannot_follow_is_refused():
    model = nf.Langevin("-x", diffusion=1, reset_rate="x > c", reset_to=[0], parameters={"c": 1})
    with pytest.raises(nf.ModelError, match="staircase"):
        nf.gradient(model, average="x")


def test_resets():
    values = {"D": 1.5, "r": 2, "c": 0.5}
    model = nf.Langevin("0", diffusion="D", reset_rate="r", reset_to=["c"], parameters=values)
    assert nf.gradient(model, average="x^2") == pytest.approx({"D": 1, "r": -0.75, "c": 1}, rel=0.01)
    with pytest.raises(nf.ModelError, match="undefined"):
        nf.gradient(model, "entropy_production")


def test_a_file_moves_its_walls_and_its_derived_parameters(tmp_path):
    path = tmp_path / "wall.toml"
    path.write_text(
        'drift = "-g"\ndiffusion = 1\n[parameters]\nm = 1\ng = "2*m"\nL = 1\n'
        '[grid]\nbounds = [[0, "L"]]\nshape = 200\n',
        encoding="utf-8",
    )
    g, length = sympy.symbols("g L")
    exact = 1 / g - length / (sympy.exp(g * length) - 1)
    by_force, by_length = (float(exact.diff(each).subs({g: 2, length: 1})) for each in (g, length))
    expected = {"m": 2 * by_force, "g": by_force, "L": by_length}
    assert nf.gradient(nf.load(path), average="x") == pytest.approx(expected, rel=1e-3)


def test_a_linear_model_takes_a_grid_for_a_flux():
    model = nf.OrnsteinUhlenbeck([[1, 2], [-2, 1]], diffusion=1)
    with unjudged():
        found = nf.gradient(model, flux=("x", 0, "y > 0"), grid=nf.Grid([(-6, 6)] * 2, 64), method="chain")
    # A rotation by w carries -w / (2 pi).
    assert found["force"][0, 1] - found["force"][1, 0] == pytest.approx(-1 / (2 * np.pi), rel=0.03)


def test_reactions():
    birth = nf.Reactions({"-> X": "b", "X ->": "d"}, parameters={"b": 6, "d": 2})
    assert nf.gradient(birth, average="X^2 + d*X") == pytest.approx({"b": 4.5, "d": -10.5}, rel=1e-7)
    schloegl = nf.Reactions(
        {"2 X -> 3 X": "a", "3 X -> 2 X": 0.0015, "-> X": "b", "X ->": 2.95}, parameters={"a": 0.15, "b": 5}
    )
    for question in ("entropy_production", {"average": "X"}, {"flux": "-> X"}):
        assert ask(schloegl, question) == pytest.approx(differences(schloegl, question, 1e-6), rel=1e-4)
    with pytest.raises(nf.ModelError, match="keep its rate above zero"):
        nf.gradient(nf.Reactions({"<-> Y": (1, 1), "<-> X": ("b", 1)}, parameters={"b": 0}), average="X + Y")
