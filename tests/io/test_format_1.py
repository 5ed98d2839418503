"""Files of format version 1 must load for good. Never write the samples again: add a folder per version."""

import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import nessfp as nf

SAMPLES = Path(__file__).parent / "format_1"
LABELS = ("=a", 7, ("b", 1.5))
RING = [[0, 2, 1], [1, 0, 2], [2, 1, 0]]


@pytest.fixture(scope="module")
def saved():
    return nf.load(SAMPLES / "every_class.npz")


@pytest.fixture(params=["toml", "npz"])
def model(request, saved):
    return saved.get if request.param == "npz" else lambda kind: nf.load(SAMPLES / f"{kind}.toml")


def test_models(model):
    assert (model("chain").states, model("chain").rates.toarray().tolist()) == (LABELS, RING)
    linear = model("linear").steady_state()
    assert [linear.entropy_production, *linear.mean] == pytest.approx([0.28125, 1, 0])
    trap = model("langevin")
    assert (trap.drift, trap.parameters, trap.grid.region) == (("-k*q",), {"k": 2}, "q > -3.5")
    assert trap.steady_state(method="chain").covariance.item() == pytest.approx(0.5, rel=1e-3)


def test_chains_and_their_results(saved):
    state = nf.load(SAMPLES / "chain_state.npz")
    assert (state.states, state.entropy_production) == (LABELS, pytest.approx(math.log(2)))
    table = nf.load(SAMPLES / "chain_state.csv")
    assert (table.states, table.rates.toarray().tolist()) == (tuple(map(str, LABELS)), RING)
    assert saved["exact"].exact_rates[0, 1] == Fraction(1, 3)
    assert str(saved["exact"].exact_rates[1, 0]) == "k**2"
    assert saved["steps"].transition_matrix[0, 0] == pytest.approx(0.9)
    assert saved["tasep"].probabilities[saved["tasep"].index((1, 0))] == pytest.approx(0.4)
    assert abs(saved["cycles"][0].affinity) == pytest.approx(math.log(8))
    assert sorted(tree.weight for tree in saved["trees"]) == [1, 2, 4]
    assert [saved["loops"][0].current, saved["circuit"].currents[0, 1]] == pytest.approx([1 / 3, 1 / 3])
    assert saved["entropy"].total == pytest.approx([math.log(2)])


def test_gaussian_results(saved):
    covariance = np.array([[29, -10], [-10, 11]]) / 12
    assert saved["gaussian"].circulation[0, 1] == pytest.approx(-0.375)
    np.testing.assert_allclose(
        [saved["gaussian"].covariance, saved["moments"].covariance[0]], [covariance] * 2
    )
    np.testing.assert_allclose(saved["design"].model.force, np.eye(2), atol=1e-12)
    assert abs(saved["rotations"].frequencies[0]) == pytest.approx(0.375 / math.sqrt(219 / 144))


def test_fields(saved):
    assert saved["field"].average("x^2") == pytest.approx(0.5, rel=1e-3)
    assert saved["field"].error.converged
    assert saved["evolution"].mean.item() == pytest.approx(math.exp(-1), rel=0.05)
    assert saved["field_modes"].eigenvalues.real == pytest.approx([0, -2], abs=0.1)
    assert saved["passage"].at(0.5) == pytest.approx(0.375, rel=0.01)
    assert saved["mesh"].cell_volume.tolist() == [1, 2]


def test_paths_fits_and_studies(saved):
    for paths in (saved["trajectories"], nf.load(SAMPLES / "paths.csv")):
        assert (paths.variables, paths.periods, paths.positions[0, 2].tolist()) == (
            ("u", "v"),
            (None, 6),
            [1, 2],
        )
    assert saved["jumps"].dwell_times.tolist() == [0.5, 1.5]
    assert saved["simulation"].statistics.covariance.value.item() == pytest.approx(0.5, rel=0.1)
    assert saved["jump_simulation"].statistics.flux({("a", "b"): 1}).value == pytest.approx(1 / 3, rel=0.15)
    assert saved["linear_fit"].model.force.item() == pytest.approx(2, rel=0.2)
    assert saved["field_fit"].model.dynamics.drift([1]).item() == pytest.approx(-2, rel=0.2)
    assert saved["chain_fit"].model.steady_state().entropy_production == pytest.approx(math.log(2), rel=0.2)
    assert saved["crosscheck"].passed
    assert saved["field_check"].passed
    assert (saved["sweep"].failed.tolist(), saved["sweep"]["inverse"][1]) == ([True, False], 0.5)


def test_tables_of_chains():
    chain = nf.load(SAMPLES / "chain.csv")
    assert (chain.states, chain.is_discrete) == (("a", "b", "c"), False)
    assert chain.rates.toarray().tolist() == [[0, 0, 2], [0, 0, 0], [1, 3, 0]]
    for name in ("discrete_chain.csv", "discrete_state.csv"):
        assert nf.load(SAMPLES / name).transition_matrix.toarray().tolist() == [[0.75, 0.25], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("name", "is_discrete", "dwells"),
    [("jumps.csv", False, [0.5, 1.5, 2]), ("discrete_jumps.csv", True, [3, 2, 5])],
)
def test_tables_of_jumps(name, is_discrete, dwells):
    paths = nf.load(SAMPLES / name)
    assert (paths.states, paths.visited.tolist()) == (("=a", "b"), [0, 1, 1])
    assert (paths.is_discrete, paths.dwell_times.tolist()) == (is_discrete, dwells)


@pytest.mark.parametrize("name", ["chain", "discrete_chain", "paths", "jumps", "discrete_jumps"])
def test_tables_are_still_written_in_these_layouts(name, tmp_path):
    nf.save(nf.load(SAMPLES / f"{name}.csv"), tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text(encoding="utf-8") == (SAMPLES / f"{name}.csv").read_text(
        encoding="utf-8"
    )


def test_a_variable_is_not_saved_in_the_layout_of_jumps(tmp_path):
    with pytest.raises(nf.ModelError, match="rename"):
        nf.save(nf.Trajectories([0, 1], [0.5, 0.7], ["state"]), tmp_path / "paths.csv")
