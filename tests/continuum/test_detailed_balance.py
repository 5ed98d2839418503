import numpy as np
import pytest

import nessfp as nf

TURN = 2 * np.pi
RING, SQUARE = nf.Grid([(0, TURN)], 32, periodic=True), nf.Grid([(-2, 2), (-2, 2)], 16)
TUBE = nf.Grid([(0, TURN), (-5, 5)], 16, periodic=[True, False])
WASHER = nf.Grid([(-2, 2), (-2, 2)], 24, mask="1 < x^2 + y^2 < 4")
HALF_WASHER = nf.Grid([(-2, 2), (-2, 2)], 24, mask="1 < x^2 + y^2 < 4 and x > 0")
VORTEX = ["-y/(x^2 + y^2)", "x/(x^2 + y^2)"]
INERTIA = {"variables": "x, v", "odd": "v"}
PLANAR = {"variables": "x, y, u, v", "odd": ["u", "v"], "diffusion": [0, 0, 1, 1]}
MEMORY = {"variables": "x, v, f", "odd": "v"}


def kramers(points):
    x, v = np.moveaxis(points, -1, 0)
    return np.stack([v, -np.sin(x) - v], axis=-1)


@pytest.mark.parametrize(
    ("expected", "drift", "options"),
    [
        (True, "x - x^3", {"sigma": "1 + x^2/4"}),
        (True, "-sin(x)", {"noise": 1, "grid": RING}),
        (False, "1e-7 - sin(x)", {"noise": 1, "grid": RING}),
        (True, "cos(x)", {"noise": 1, "periods": {"x": 6.283185}}),
        (True, "sign(x - pi)", {"noise": 1, "grid": RING}),
        (False, "sign(x - 3)", {"noise": 1, "grid": RING}),
        (False, "-sin(x)", {"diffusion": "2 + sin(x)", "grid": RING}),
        (True, "-sin(x)", {"diffusion": "2 + cos(x)", "grid": RING}),
        (True, "0", {"diffusion": "1 + x", "grid": RING}),
        (True, ["x - x^3 - x*y^2", "-y - y*x^2"], {"noise": 1}),
        (False, ["x - x^3 - x*y^2", "-y - y*x^2"], {"noise": [1, 1.001]}),
        (True, ["-2*x^3 - y", "-x^3 - 2*y"], {"diffusion": [[2, 1], [1, 2]]}),
        (False, ["-x^3", "-y"], {"diffusion": [[2, 1], [1, 2]]}),
        (False, ["-x + sign(y - 0.3)", "-y"], {"noise": 1, "grid": SQUARE}),
        (True, ["-sign(x - y)", "sign(x - y)"], {"noise": 1, "grid": SQUARE}),
        (False, ["0", "0"], {"diffusion": ["1 + (x > 0)*(y > 0)", 1], "grid": SQUARE}),
        (True, ["0", "0"], {"diffusion": ["2 + sin(x*y)", 1], "convention": "isothermal", "grid": SQUARE}),
        (False, ["0", "0"], {"diffusion": ["2 + sin(x*y)", 1], "grid": SQUARE}),
        (False, VORTEX, {"noise": 1, "grid": WASHER}),
        (True, VORTEX, {"noise": 1, "grid": HALF_WASHER}),
        (False, VORTEX, {"noise": 1, "grid": nf.Mesh.annulus(1, 2, 0.3)}),
        (True, ["-x^3", "-y"], {"noise": 1, "grid": nf.Mesh.annulus(1, 2, 0.3)}),
        (False, ["-1e24*x^3 + 1e8*y", "-1e24*y^3"], {"noise": 1e-8}),
        (True, [f"-x{i}^3 + x{(i + 1) % 8} + x{(i - 1) % 8}" for i in range(8)], {"noise": 1}),
        (False, [f"-x{i}^3 + x{(i + 1) % 8}" for i in range(8)], {"noise": 1}),
        (True, np.negative, {"noise": 1, "variables": "x, y"}),
        (False, lambda points: -points + points[..., ::-1] * [1, -1], {"noise": 1, "grid": SQUARE}),
        (True, ["v", "x - x^3 - v"], {"diffusion": [0, 1], **INERTIA}),
        (False, ["y", "x - x^3 - y"], {"diffusion": [0, 1]}),
        (True, ["v", "-sign(x) - (1 + x^2)*v"], {"diffusion": [0, "1 + x^2"], **INERTIA}),
        (False, ["v", "-x - v"], {"diffusion": [0, "1 + x^2/4"], **INERTIA}),
        (False, ["v", "-x - v"], {"diffusion": [0, "1 + (x > 0)"], **INERTIA}),
        (False, ["v", "-x - v^3"], {"diffusion": [0, 1], **INERTIA}),
        (False, ["v", "-x - v"], {"diffusion": [0, "2 + tanh(v)"], **INERTIA}),
        (True, ["v", "-sin(x) - v"], {"diffusion": [0, 1], "grid": TUBE, **INERTIA}),
        (False, ["v", "0.01 - sin(x) - v"], {"diffusion": [0, 1], "grid": TUBE, **INERTIA}),
        (True, kramers, {"diffusion": [0, 1], "grid": TUBE, **INERTIA}),
        (
            False,
            lambda points: kramers(points) + np.array([0, 0.01]),
            {"diffusion": [0, 1], "grid": TUBE, **INERTIA},
        ),
        (True, ["u", "v", "-x^3 - y - u", "-y^3 - x - v"], PLANAR),
        (False, ["u", "v", "-x^3 - y - u", "-y^3 + x - v"], PLANAR),
        (False, ["u", "v", "-x^3 + v - u", "-y^3 - u - v"], PLANAR),
        (True, ["u", "v", "-x - (x - y)^3 - u", "-y + (x - y)^3"], PLANAR | {"diffusion": [0, 0, 1, 0]}),
        (True, ["v", "-x^3 + f", "-v - f"], {"diffusion": [0, 0, 1], **MEMORY}),
        (False, ["v", "-x^3 + f - v", "-v - f"], {"diffusion": [0, 2, 1], **MEMORY}),
    ],
)
def test_known_cases(expected, drift, options):
    assert nf.Langevin(drift, **options).has_detailed_balance is expected


@pytest.mark.parametrize("convention", ["ito", "stratonovich", "isothermal"])
@pytest.mark.parametrize("sigma", [["2 + sin(x*y)", "1 + x^2"], [["2 + sin(y)", "x/3"], [0, "1 + y^2"]]])
def test_designed_models(convention, sigma):
    for circulation in (0, "1e-4*exp(-x^2)"):
        drift = nf.Langevin.from_steady_state(
            "-x^4 - x*y - y^2", circulation, sigma=sigma, convention=convention
        ).drift
        model = nf.Langevin(drift, sigma=sigma, convention=convention, grid=SQUARE)
        assert model.has_detailed_balance is (circulation == 0)


@pytest.mark.parametrize("seed", range(6))
def test_linear_models_agree_with_their_own_test(seed):
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.integers(-9, 9, 4)
    noise, stiffness = (root @ root.T + np.eye(4) for root in generator.normal(size=(2, 4, 4)))
    force = noise @ stiffness + seed % 2 * 1e-4 * np.eye(4, k=1)
    linear = nf.OrnsteinUhlenbeck(force * np.outer(units, 1 / units), noise=noise * np.outer(units, units))
    assert (
        nf.Langevin.from_linear(linear).has_detailed_balance == linear.has_detailed_balance == (seed % 2 == 0)
    )


def test_a_model_without_one_steady_state_is_refused():
    with pytest.raises(nf.ModelError, match="periods="):
        _ = nf.Langevin("1 - sin(x)", noise=1).has_detailed_balance
    with pytest.raises(nf.ModelError, match="not unique"):
        _ = nf.Langevin(["-x", "0"], noise=[1, 0], grid=SQUARE).has_detailed_balance
