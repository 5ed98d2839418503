"""Every kind of result shows, draws, tabulates and saves itself."""

import copy
import csv
import html
import math
import pickle
import warnings
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property

import numpy as np
import pytest
from matplotlib import pyplot

import nessfp as nf
from nessfp.errors import warn_accuracy
from nessfp.support.results import Contents, Quantity, Result

MARKUP = "<b>&$x$"
RING = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]], states=[MARKUP, 7, ("c", 1)])
FLIP = nf.Chain({("a", "b"): 1, ("b", "a"): 3})
GYRATOR = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5], variables=["p", "q"])
STACK = nf.OrnsteinUhlenbeck([[[1, u], [u, 1]] for u in (0, 0.25, 0.5)], diffusion=[2, 0.5])
DIMERS = nf.Reactions({"0 <-> A": (4, 1), "2 A <-> B": (0.1, 1), "B <-> 0": (1, 0.1)})
BOX = [(-5, 5), (-5, 5)]
LINE = nf.Langevin("-x", diffusion=1, grid=nf.Grid([(-6, 6)], 120))
TUMBLER = nf.Switching({MARKUP: LINE, 7: nf.Langevin("1 - x", diffusion=1)}, {(MARKUP, 7): 1, (7, MARKUP): 3})


def whirl(grid):
    return nf.Langevin(["-x - y", "x - y"], diffusion=1, grid=grid).steady_state(method="chain")


@cache
def paths():
    return nf.simulate(GYRATOR, 200, 0.05, paths=4, seed=0, accumulate=True, burn_in=5)


@cache
def jumps():
    return nf.simulate(RING, 100, paths=4, seed=0, accumulate=True)


def failing(k):
    return {"square": k**2, "pair": np.array([k, 1 / k])}


# How to make each result, some of its columns, and something that it must show.
RESULTS = {
    "chain state": (RING.steady_state, "from to rate current from_probability", MARKUP),
    "large chain state": (lambda: nf.models.biased_ring(100).steady_state(), "from to", "64 largest of 100"),
    "exact state": (
        lambda: nf.chains.exact_steady_state(nf.Chain({(0, 1): Fraction(1, 3), (1, 0): 1})),
        "state probability",
        "3/4",
    ),
    "chain evolution": (lambda: RING.evolve(7, [0, 0.5, 1]), "time 7", MARKUP),
    "chain at one time": (lambda: FLIP.evolve("a", 100), "time a b", "0.75"),
    "entropy rates": (lambda: nf.chains.entropy_rates(RING, 7, [0, 1]), "time total medium", "inf"),
    "tuning": (
        lambda: nf.design.tune(FLIP, {"rates": (1, 2)}, maximize="p", averages={"p": {"a": 1}}, starts=1),
        "parameter value low high",
        "binds",
    ),
    "chain eigenvalues": (RING.eigenvalues, "real imaginary", "-4.5"),
    "chain modes": (RING.modes, "real imaginary", "-4.5"),
    "chain passage": (lambda: RING.mean_first_passage_time(7), "state mean_first_passage_time", MARKUP),
    "chain committor": (lambda: RING.committor(7, MARKUP), "state committor", "0.666666"),
    "cumulants": (lambda: RING.steady_state().cumulants({(7, MARKUP): 1}, 3), "order cumulants", "Cumulants"),
    "generating function": (
        lambda: RING.steady_state().generating_function({(7, MARKUP): 1}, [0, 1]),
        "s values",
        "Generating",
    ),
    "rate function": (
        lambda: (
            nf.Langevin("1", noise=1, periods={"x": 1}).steady_state(rtol=1e-8).rate_function("x", [0, 2])
        ),
        "velocities values error",
        "0.5",
    ),
    "chain reactive flux": (lambda: RING.reactive_flux(7, MARKUP), "from to current", MARKUP),
    "field reactive flux": (
        lambda: LINE.reactive_flux("x < -1", "x > 1"),
        "x current_x committor",
        "rate constant",
    ),
    "channels": (
        nf.Chain.from_channels({MARKUP: FLIP.rates, "cold": FLIP.rates.T}).steady_state,
        "from to rate channel current",
        MARKUP,
    ),
    "reaction state": (DIMERS.steady_state, "A B probability", "2 A <-> B"),
    "reaction passage": (
        lambda: DIMERS.mean_first_passage_time("B > 3"),
        "A B mean_first_passage_time",
        "(0, 1)",
    ),
    "reaction paths": (lambda: nf.simulate(DIMERS, 9, seed=0, accumulate=True), "time A B", "Net rates"),
    "levels": (lambda: nf.Reactions({"0 <-> X": (50, 1)}).levels(), "quantity Langevin", "variance of X"),
    "Gaussian state": (GYRATOR.steady_state, "quantity row column value", "0.28125"),
    "Gaussian marginal": (lambda: GYRATOR.steady_state().marginal("q"), "quantity value", "0.91666"),
    "Gaussian stack": (STACK.steady_state, "member entropy_production covariance[x,y]", "0.28125"),
    "moments": (lambda: GYRATOR.evolve([1, 0], [0, 1, 2]), "time", "variance of q"),
    "moments of a stack": (lambda: STACK.evolve([1, 0], [0, 1]), "time", "variance of x [2]"),
    "linear eigenvalues": (lambda: GYRATOR.eigenvalues(4), "real imaginary", "-0.5"),
    "linear modes": (STACK.modes, "real imaginary member", "1.25"),
    "field state": (lambda: whirl(nf.Grid(BOX, 40)), "x y cell_volume density current_y", "Covariance"),
    "cycle": (
        lambda: nf.Langevin("-x + cos(t)", noise=1, drive_period="2*pi").steady_state(nf.Grid([(-5, 5)], 80)),
        "x density current_x",
        "period 6.28",
    ),
    "modes": (lambda: TUMBLER.steady_state(), "x density", MARKUP),
    "probabilities of modes": (lambda: TUMBLER.steady_state().probabilities, "quantity row value", "0.75"),
    "switching paths": (lambda: nf.simulate(TUMBLER, 1, 0.1, paths=2, seed=0), "x mode", "platen"),
    "spectral state": (
        lambda: nf.Langevin(["-x^3 - y", "x - y"], noise=1).steady_state(method="spectral"),
        "x y cell_volume density current_y",
        "spectral route",
    ),
    "field marginal": (lambda: whirl(nf.Grid(BOX, 40)).marginal("y"), "y density current_y", "Mean"),
    "masked": (lambda: whirl(nf.Grid(BOX, 40, mask="x^2 + y^2 < 20")), "x y density", "entropy production"),
    "stretched": (lambda: whirl(nf.Grid(BOX, 40, stretch=[(0, 2), None])), "x cell_volume", "Diagnostics"),
    "mesh": (lambda: nf.Langevin(["-y", "x"], noise=1).steady_state(nf.Mesh.disc(1, 0.15)), "x y", "Mesh"),
    "refined": (lambda: LINE.steady_state(rtol=1e-3), "x density", "rtol = 0.001 met"),
    "field evolution": (lambda: LINE.evolve("exp(-x^2)", [0, 0.5, 1]), "time survival", "mean of x"),
    "field eigenvalues": (lambda: LINE.eigenvalues(3), "real imaginary", "Eigenvalues"),
    "field modes": (lambda: LINE.modes(3), "real imaginary", "Eigenvalues"),
    "field passage": (lambda: LINE.mean_first_passage_time("abs(x) > 1"), "x cell_volume", "greatest"),
    "field committor": (lambda: LINE.committor("x < -1", "x > 1"), "x committor", "Committor"),
    "trajectories": (lambda: nf.Trajectories([0, 1], [[0, 1], [2, 3]], [MARKUP, "time"]), "time_", MARKUP),
    "simulation": (paths, "path time", "Circulation"),
    "statistics": (lambda: paths().statistics, "quantity row column value error", "±"),
    "jumps": (jumps, "path time state", MARKUP),
    "jump statistics": (lambda: jumps().statistics, "quantity row column value error", MARKUP),
    "linear fit": (lambda: nf.fit_linear(paths()), "quantity value error", "Force F"),
    "field fit": (lambda: nf.fit_field(paths(), degree=1), "quantity value error", "Drift of"),
    "chain fit": (lambda: nf.fit_chain(jumps()), "from to rate error count", MARKUP),
    "design": (lambda: nf.design.structured(np.eye(2), None, noise=[2, 2]), "quantity value", "Force F"),
    "cross-check": (lambda: nf.crosscheck(RING), "route entropy_production_error", "PASS"),
    "sweep": (lambda: nf.sweep(failing, {"k": [0, 1, 2]}, workers=1), "k square pair[1] error", "1 failed"),
}


def same_cell(text, value):
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return text in ("", "nan")
    if isinstance(value, bool):
        return text == str(value)
    try:
        return float(text) == float(value)
    except (TypeError, ValueError):
        return text == str(value)


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_shows_draws_tabulates_and_saves(kind, tmp_path):
    make, names, phrase = RESULTS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = make()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        text, page, table, axes = str(result), result._repr_html_(), result.table(), result.plot()
        nf.save(result, tmp_path / "result.csv")
    assert phrase in text
    assert html.escape(phrase) in page
    assert "<table>" in page
    assert MARKUP not in page
    assert all(ax.has_data() or ax.patches for ax in np.ravel(axes))
    pyplot.close("all")

    assert set(names.split()) <= set(table)
    with open(tmp_path / "result.csv", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    assert header == [name.rstrip("_") for name in table]
    assert {column.shape for column in table.values()} == {(len(rows),)}
    for cells, column in zip(zip(*rows, strict=True), table.values(), strict=True):
        assert all(map(same_cell, cells, column.tolist()))

    if kind != "exact state":  # matrices of formulas are not archived
        nf.save(result, tmp_path / "result.npz")
        assert str(nf.load(tmp_path / "result.npz")) == text
    assert str(pickle.loads(pickle.dumps(result))) == text


def test_tables_hold_the_closed_forms():
    times = np.array([0, 0.25, 1])
    np.testing.assert_allclose(FLIP.evolve("a", times).table()["b"], (1 - np.exp(-4 * times)) / 4, atol=1e-8)
    trap = nf.OrnsteinUhlenbeck([[1]], diffusion=1).evolve([2], times).table()
    np.testing.assert_allclose(trap["mean of x"], 2 * np.exp(-times))
    np.testing.assert_allclose(trap["variance of x"], 1 - np.exp(-2 * times))
    np.testing.assert_allclose(STACK.steady_state().table()["entropy_production"], [0, 9 / 128, 9 / 32])
    ring = RING.steady_state().table()
    assert (ring["from"][0], ring["to"][0], ring["current"][0]) == (MARKUP, 7, pytest.approx(1 / 3))
    cells = whirl(nf.Grid(BOX, 40, mask="x^2 + y^2 < 20")).table()
    assert cells["density"] @ cells["cell_volume"] == pytest.approx(1)
    assert np.hypot(cells["x"], cells["y"]).max() ** 2 < 20


def test_the_table_of_a_fitted_chain_loads_as_that_chain(tmp_path):
    fit = nf.fit_chain(jumps())
    nf.save(fit, tmp_path / "fit.csv")
    np.testing.assert_array_equal(nf.load(tmp_path / "fit.csv").rates.toarray(), fit.rates.toarray())


def test_labelled_arrays_act_as_plain_ones(tmp_path):
    evolved = RING.evolve(7, [0, 1])
    plain = np.array(evolved)
    for derive in (lambda p: p[1], lambda p: 2 * p, lambda p: p @ p.T, np.exp, lambda p: p.sum(axis=1)):
        assert type(derive(evolved)) is np.ndarray
        np.testing.assert_array_equal(derive(evolved), derive(plain))
    assert type(evolved.max()) is type(evolved[0, 0]) is np.float64
    assert (repr(evolved), str(evolved.T), evolved.T._repr_html_()) == (repr(plain), str(plain.T), None)
    with pytest.raises(nf.ModelError, match="lost its labels"):
        evolved.T.table()
    assert list(copy.deepcopy(evolved).table()) == list(evolved.table())
    nf.save(evolved, tmp_path / "p.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "p.npz")["value"], plain)
    same = evolved
    evolved *= 2
    assert evolved is same
    np.testing.assert_array_equal(same, 2 * plain)


def test_labelled_tuples_act_as_plain_ones():
    modes, moments = RING.modes(), GYRATOR.evolve([1, 0], [1])
    values, vectors = modes
    assert (isinstance(modes, tuple), repr(modes)) == (True, repr((values, vectors)))
    assert moments._fields == tuple(moments._asdict()) == ("mean", "covariance")
    assert moments[0] is moments.mean
    assert str(moments._replace(mean=0)).startswith("Moments(mean=0, covariance=array(")


def test_numbers_are_saved_even_if_their_labels_cannot_be(tmp_path):
    first, second = object(), object()
    nf.save(
        nf.Chain({(first, second): 2, (second, first): 1}).mean_first_passage_time(second), tmp_path / "t.npz"
    )
    assert nf.load(tmp_path / "t.npz").tolist() == [0.5, 0]


@dataclass(frozen=True)
class Shaky(Result):
    @cached_property
    def rate(self):
        warn_accuracy("the rate is rough")
        return 2.5

    @property
    def gap(self):
        raise nf.ModelError("there is none")

    def _contents(self):
        return Contents("Shaky", [Quantity.of(self, "rate"), Quantity.of(self, "gap")])


def test_showing_turns_a_warning_into_a_note_and_does_not_use_it_up():
    result = Shaky()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lines = [line.split() for line in str(result).splitlines()]
    assert lines[2:4] == [["rate", "2.5"], ["gap", "undefined"]]
    assert [" ".join(line) for line in lines[5:]] == ["note: gap: there is none", "note: the rate is rough"]
    with pytest.warns(nf.AccuracyWarning, match="rough"):
        assert result.rate == 2.5


def test_a_plain_figure_refuses_options_that_it_would_ignore():
    with pytest.raises(nf.ModelError, match="leave out variables"):
        RING.eigenvalues().plot(variables="x")
