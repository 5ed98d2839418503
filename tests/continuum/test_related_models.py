import numpy as np
import pytest

import nessfp as nf

DRIFT = ["a - (b + 1)*x + x^2*y", "b*x - x^2*y"]


def brusselator(points):
    x, y = np.moveaxis(points, -1, 0)
    return np.stack([2 - 4 * x + x**2 * y, 3 * x - x**2 * y], axis=-1)


@pytest.mark.parametrize("drift", [DRIFT, brusselator])
def test_linearizing_at_a_fixed_point(drift):
    linear = nf.Langevin(drift, noise=["x", 1], parameters={"a": 2, "b": 3}).linearize([2, 1.5])
    assert linear.force == pytest.approx(-np.array([[2, 4], [-3, -4]]), rel=1e-7)
    assert (linear.noise.tolist(), linear.mean.tolist()) == ([[2, 0], [0, 1]], [2, 1.5])


def test_a_linear_model_returns_from_any_point():
    model = nf.OrnsteinUhlenbeck([[0, -1], [2, 3]], noise=[0, 1], mean=[5, 0], variables="q, p", odd="p")
    again = nf.Langevin.from_linear(model).linearize([-7, 2])
    assert again.shares_steady_state(model)
    assert (again.variables, again.odd) == (("q", "p"), (1,))


def test_the_convention_and_the_units_are_respected():
    assert nf.Langevin("1 - 2*x", sigma="x", convention="stratonovich").linearize(1).force.item() == 1.5
    tiny = nf.Langevin(lambda x: -1e-6 * np.sinh(1e9 * x), noise=1e-15)
    assert tiny.linearize(0).force.item() == pytest.approx(1e3, rel=1e-7)
    with pytest.raises(nf.ModelError, match="drift vanishes"):
        nf.Langevin("1 - x^2", noise=1).linearize(0)


def test_other_parameters_keep_everything_else():
    options = {"variables": "q, r", "convention": "isothermal", "periods": {"q": 1}, "limits": {"r": (0, 2)}}
    model = nf.Langevin(["f + sin(2*pi*q/size)", "-r"], noise=1, parameters={"f": 0, "size": 1}, **options)
    driven = model.with_parameters(f=2)
    assert repr(driven) == repr(model).replace("'f': 0.0", "'f': 2.0")
    assert (model.has_detailed_balance, driven.has_detailed_balance) == (True, False)
    with pytest.raises(nf.ModelError, match="lacks the period"):
        model.with_parameters(size=0.7)
    with pytest.raises(nf.ModelError, match="Python function cannot read it"):
        nf.Langevin(np.negative, noise=1, parameters={"k": 1}).with_parameters(k=2)


def test_a_file_keeps_its_names_and_moves_its_grid(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        'drift = "0"\nnoise = 1\n[parameters]\nw = 1\n[grid]\nbounds = [[0, "w"]]\nshape = 8',
        encoding="utf-8",
    )
    assert nf.load(path).with_parameters(w=3).grid.bounds.tolist() == [[0, 3]]
    path.write_text('variables = ["q"]\nforce = "k"\nnoise = 2\n[parameters]\nk = 4', encoding="utf-8")
    model = nf.load(path)
    assert model.steady_state().average("k*q^2") == pytest.approx(1)
    passed_on = nf.Langevin.from_linear(model), nf.simulate(model, 1, 0.5, seed=0)
    assert [each.variables for each in passed_on] == [("x",)] * 2  # as in the first release
    for name in ("again.toml", "again.npz"):
        nf.save(model, tmp_path / name)
        assert nf.load(tmp_path / name).variables == ("q",)
