import copy
import threading
import warnings
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import nessfp as nf
from nessfp.errors import warn_accuracy


def test_rows_run_over_the_product_with_the_last_parameter_fastest():
    table = nf.sweep(lambda k, w: 10 * k + w, {"k": range(1, 3), "w": np.array([0.5, 1, 2])}, workers=1)
    assert list(table) == ["k", "w", "value"]
    assert table["k"].tolist() == [1, 1, 1, 2, 2, 2]
    assert table.reshaped("value").tolist() == [[10.5, 11, 12], [20.5, 21, 22]]
    assert copy.deepcopy(table)["value"].tolist() == table["value"].tolist()


def test_results_of_every_kind_become_columns():
    Pair = namedtuple("Pair", "low high")

    def results(size, label):
        return {
            "size": size,
            "label": label.upper(),
            "matrix": size * np.eye(2),
            "ragged": np.arange(size),
            "exact": Fraction(1, size),
            "nested": {"pair": Pair(0, size), "mixed": (1j, [1, 2])},
        }

    table = nf.sweep(results, {"size": [2, 4], "label": "one text"}, workers=1)
    assert table["size"].tolist() == [2, 4] and "size_" not in table
    assert table["label_"].tolist() == ["ONE TEXT"] * 2
    assert table["matrix"].shape == (2, 2, 2)
    assert table["ragged"][1].tolist() == [0, 1, 2, 3]
    assert table["exact"].tolist() == [0.5, 0.25]
    assert table["nested.pair.high"].tolist() == [2, 4]
    assert table["nested.mixed.0"].tolist() == [1j, 1j]
    with pytest.raises(nf.ModelError, match="did you mean 'matrix'"):
        table["matrx"]


def test_states_give_their_totals_and_arrays():
    couplings = np.array([0.1, 0.5])

    def states(u):
        ring = nf.Chain(
            {(site, (site + step) % 3): rate for site in range(3) for step, rate in [(1, 2), (2, 1)]}
        )
        gyrator = nf.OrnsteinUhlenbeck([[1, u], [u, 1]], diffusion=[2, 0.5])
        return {"gyrator": gyrator.steady_state(), "ring": ring.steady_state()}

    table = nf.sweep(states, {"u": couplings}, workers=1)
    np.testing.assert_allclose(table["gyrator.entropy_production"], couplings**2 * 1.5**2 / 2)
    np.testing.assert_allclose(table["gyrator.covariance"][1], np.array([[29, -10], [-10, 11]]) / 12)
    np.testing.assert_allclose(table["ring.entropy_production"], np.log(2))
    np.testing.assert_allclose(table["ring.currents"][:, 0, 1], 1 / 3)


def test_a_failed_point_keeps_its_message_and_spares_the_rest():
    with pytest.warns(UserWarning, match="1 of 3 points failed.*w=0: ZeroDivisionError"):
        table = nf.sweep(lambda w: 1 / w, {"w": [2, 0, 4]}, workers=1)
    np.testing.assert_array_equal(table["value"], [0.5, np.nan, 0.25])
    assert table.failed.tolist() == [False, True, False]
    assert "failed at w=0: ZeroDivisionError" in str(table)


@pytest.mark.parametrize(("result", "message"), [(None, "returned None"), ({"a": object()}, "under 'a'")])
def test_a_result_that_no_table_can_hold_is_a_failure(result, message):
    with pytest.warns(UserWarning, match=message):
        assert nf.sweep(lambda w: result, {"w": [1]}, workers=1).failed.all()


def test_each_point_keeps_its_own_warnings_also_among_threads():
    together = threading.Barrier(2)

    def doubtful(w):
        together.wait(10)
        if w % 2:
            warn_accuracy(f"coarse at {w}")
        together.wait(10)
        return w

    with (
        pytest.warns(nf.AccuracyWarning, match="2 of 4 points.*coarse at 1"),
        ThreadPoolExecutor(2) as threads,
    ):
        filters = list(warnings.filters)
        table = nf.sweep(doubtful, {"w": range(4)}, executor=threads)
        assert warnings.filters == filters
    assert table.warnings == ((), ("AccuracyWarning: coarse at 1",), (), ("AccuracyWarning: coarse at 3",))


def test_the_printed_table_is_short_and_escapes_control_characters():
    text = str(nf.sweep(lambda n: {"a\x1b[2J": "b\x07"}, {"n": range(500)}, workers=1))
    assert "\x1b" not in text and "\x07" not in text
    assert len(text.splitlines()) < 70 and "500 points, 0 failed" in text


@pytest.mark.parametrize(
    ("function", "parameters", "options", "message"),
    [
        (lambda w: w, {}, {}, "at least one name"),
        (lambda w: w, [1, 2], {}, "at least one name"),
        (lambda w: w, {"w": []}, {}, "no values"),
        (lambda w: w, {"w": {1, 2}}, {}, "in order"),
        (lambda w: w, {1: [1]}, {}, "not text"),
        (lambda w: w, {"v": [1]}, {}, "name its arguments after the parameters"),
        (lambda w: w, {"w": range(10**12)}, {}, "fewer values"),
        (lambda a, b: a, {"a": range(10**4), "b": range(10**4)}, {}, "fewer values"),
        (lambda w: w, {"w": [1]}, {"workers": 0}, "workers"),
        (lambda w: w, {"w": [1]}, {"executor": 3}, "executor"),
        (lambda w, lock=threading.Lock(): w, {"w": [1]}, {}, "workers=1"),  # noqa: B008
        ("model", {"w": [1]}, {}, "needs a function"),
    ],
)
def test_bad_input_is_refused(function, parameters, options, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.sweep(function, parameters, **options)
