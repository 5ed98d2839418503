import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from nessfp import ModelError
from nessfp.support.arrays import real_array, whole_number
from nessfp.support.extras import import_extra
from nessfp.support.frozen import Frozen
from nessfp.support.memory import require_memory
from nessfp.support.names import one_of, printable
from nessfp.support.noise import chosen_noise, noise_covariance


@pytest.mark.parametrize(
    "value", [[1, 0.5], np.float16([1, 0.5]), [1 + 0j, 0.5], [True, Fraction(1, 2)], [1, Decimal("0.5")]]
)
def test_any_dtype_with_real_values_is_taken(value):
    assert_array_equal(real_array(value, "x"), np.array([1, 0.5]), strict=True)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([1, np.nan], r"nan at \[1\]"),
        ([1j], "must be real"),
        (["1"], "real numbers"),
        ([1, None], "real numbers"),
        ([[1], [1, 2]], "unequal length"),
        (np.ma.masked_equal([1, 2], 2), "masked"),
        ([10**400], "real numbers"),
    ],
)
def test_other_values_are_refused_with_the_cause(value, cause):
    with pytest.raises(ModelError, match=cause):
        real_array(value, "x")


@pytest.mark.parametrize("value", [0, 1.5, True, "3", np.nan, np.inf])
def test_counts_must_be_whole(value):
    assert whole_number(1e4, "paths") == 10_000
    with pytest.raises(ModelError, match="paths must be a whole number"):
        whole_number(value, "paths")


@pytest.mark.parametrize(("kind", "value"), [("noise", [4, 0]), ("diffusion", [2, 0]), ("sigma", [[2], [0]])])
def test_three_spellings_of_one_noise(kind, value):
    assert_array_equal(noise_covariance(kind, value, 2), [[4, 0], [0, 0]])


@pytest.mark.parametrize("units", [(1, 1), (1e-15, 1e9)])
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        ([[1, 1.001], [1.001, 1]], "indefinite"),
        ([[-1, 0], [0, 1]], "indefinite"),
        ([[0, 0.1], [0.1, 1]], "indefinite"),
    ],
)
def test_bad_noise_is_refused_in_any_units(matrix, cause, units):
    assert noise_covariance("noise", np.outer(units, units), 2)[0, 1] == units[0] * units[1]
    with pytest.raises(ModelError, match=cause):
        noise_covariance("noise", matrix * np.outer(units, units), 2)


@pytest.mark.parametrize(
    ("given", "found"), [((None, None, None), "none"), ((1, None, 1), "noise and sigma")]
)
def test_exactly_one_noise_keyword(given, found):
    with pytest.raises(ModelError, match=f"found {found}"):
        chosen_noise(*given)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(ModelError, match="did you mean 'chain'"):
        one_of("method", "Chian", ("fipy", "chain"))


def test_control_characters_are_escaped():
    assert printable("α\x1b[31m\n") == "α\\x1b[31m\\n"


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no such limits")
def test_memory_limit_follows_ulimit(monkeypatch):
    monkeypatch.delenv("NESSFP_MEMORY_GIB", raising=False)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (2**30, -1))
    with pytest.raises(ModelError, match=r"the limit is 0\.8 GiB"):
        require_memory(2**30, "this job", "shrink it")


def test_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("NESSFP_MEMORY_GIB", "2")
    require_memory(2**31, "a job", "shrink it")
    with pytest.raises(ModelError, match=r"a job needs about 4 GiB.*limit is 2 GiB; shrink it"):
        require_memory(2**32, "a job", "shrink it")


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(ImportError, match=r'pip install "\.\[gmsh\]"'):
        import_extra("nessfp_absent_module", "gmsh", "a disc")


def test_frozen_objects_stay_locked_across_pickling():
    original = Frozen()
    original._set(values=np.zeros(2))
    for frozen in (original, pickle.loads(pickle.dumps(original))):
        with pytest.raises(AttributeError, match="immutable"):
            frozen.values = None
        with pytest.raises(ValueError, match="read-only"):
            frozen.values[0] = 1
