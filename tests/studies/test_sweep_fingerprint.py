"""A checkpoint is trusted only if all that the function reaches can be shown to be unchanged."""

import argparse
import collections
import dataclasses
import datetime
import enum
import json
import logging
import operator
import os
import random
import re
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats
from scipy.spatial.transform import Rotation

import nessfp as nf
from nessfp.studies.sweeps.fingerprint import fingerprint


def with_private_constant(value):
    class Settings:
        _scale = value

    return Settings()


def with_attribute(value):
    def helper():
        return helper.scale

    helper.scale = value
    return helper


def module_passed_on(value):
    package, package.settings = types.ModuleType("study"), types.ModuleType("study.settings")
    package.settings.scale = value
    return [package, lambda study: study.settings.scale]


def in_dataclass(value):
    @dataclasses.dataclass(slots=True)
    class Settings:
        colour: enum.Enum
        scales: list = dataclasses.field(default_factory=list)

    return Settings(enum.Enum("Colour", "RED BLUE").RED, [value])


HOLDERS = {
    "namespace": lambda n: argparse.Namespace(cells=n),
    "text in a namespace": lambda n: types.SimpleNamespace(inner=argparse.Namespace(method=str(n))),
    "frozen distribution": lambda n: stats.norm(0, n),
    "its method": lambda n: stats.gamma(a=n).pdf,
    "kind of distribution": lambda n: {2: stats.norm, 3: stats.laplace}[n](),
    "discrete distribution": lambda n: stats.poisson(n),
    "multivariate distribution": lambda n: stats.multivariate_normal([0, n]),
    "generator": np.random.default_rng,
    "method of a generator": lambda n: np.random.default_rng(n).normal,
    "legacy generator": np.random.RandomState,
    "standard generator": random.Random,
    "spline": lambda n: interpolate.CubicSpline([0, 1, 2], [0, 1, 0], extrapolate=n == 2),
    "kind of interpolation": lambda n: interpolate.interp1d(range(5), range(5), kind=n),
    "rotation": lambda n: Rotation.from_rotvec([0, 0, n]),
    "polynomial": lambda n: np.polynomial.Polynomial([1, 1], domain=[0, n]),
    "columns": lambda n: pd.DataFrame([[1.0, 2.0]], columns=["a", "b"] if n == 2 else ["b", "a"]),
    "index": lambda n: pd.Series([1.0], index=[n]),
    "mask": lambda n: np.ma.array([0, 0], mask=[n == 2, n == 3], fill_value=0),
    "record": lambda n: np.zeros(2, dtype=[(f"x{n}", float)]),
    "deque": lambda n: collections.deque([n]),
    "default": lambda n: collections.defaultdict(lambda: n),
    "fields": lambda n: collections.namedtuple("Pair", "a b" if n == 2 else "b a")(0, 1),
    "method of a dict": lambda n: {"scale": n}.get,
    "getter": operator.itemgetter,
    "pattern": lambda n: re.compile(str(n)),
    "date": lambda n: datetime.date(2000, 1, n),
    "bytes": bytearray,
    "vectorised": lambda n: np.vectorize(with_attribute(1), otypes="di"[n - 2]),
    "order of arguments": lambda n: (lambda a, b: a - b) if n == 2 else (lambda b, a: b - a),
    "private constant": with_private_constant,
    "attribute of a function": with_attribute,
    "module": module_passed_on,
    "dataclass": in_dataclass,
    "beside outputs": lambda n: [n, logging.getLogger("study"), sys.stderr, threading.Lock(), np.exp, print],
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_change_inside_any_object_is_noticed(name):
    first, again, changed = (fingerprint(HOLDERS[name](value)) for value in (2, 2, 3))
    assert first == again
    assert first.digest != changed.digest
    assert first.unseen == ()


def test_objects_have_the_same_fingerprint_in_another_process():
    script = (
        f"import runpy; page = runpy.run_path({__file__!r}, run_name='study')\n"
        "for build in page['HOLDERS'].values(): print(page['fingerprint'](build(2)).digest)"
    )
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    pairs = zip(HOLDERS, first.split(), second.split(), strict=True)
    assert [name for name, one, other in pairs if one != other] == []


def test_a_changed_namespace_does_not_resume(tmp_path):
    options = argparse.Namespace(power=2)

    def run():
        return nf.sweep(lambda w: w**options.power, {"w": [3]}, workers=1, checkpoint=tmp_path / "points")

    assert run()["value"] == run()["value"] == 9
    options.power = 3
    with pytest.raises(nf.ModelError, match="different function or model"):
        run()


def test_changed_distributions_among_the_values_do_not_resume(tmp_path):
    def run(width):
        laws = {"law": [stats.norm(0, width)]}
        return nf.sweep(lambda law: law.var(), laws, workers=1, checkpoint=tmp_path / "points")

    assert run(2)["value"] == run(2)["value"] == 4
    with pytest.raises(nf.ModelError, match="other parameters or values"):
        run(3)


def test_the_environment_the_command_line_and_late_imports_count(tmp_path, monkeypatch):
    def function(w):
        import late_settings

        return w * late_settings.scale * float(os.environ["STUDY_SCALE"]) * float(sys.argv[1])

    (tmp_path / "late_settings.py").write_text("scale = 2\nunused = 0", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("STUDY_SCALE", "1")
    seen = [fingerprint(function)]
    monkeypatch.setenv("SLURM_JOB_ID", "17")
    sys.modules["late_settings"].unused = 1
    assert fingerprint(function) == seen[0]
    monkeypatch.setenv("STUDY_SCALE", "2")
    seen.append(fingerprint(function))
    monkeypatch.setattr(sys, "argv", ["study.py", "5"])
    seen.append(fingerprint(function))
    sys.modules["late_settings"].scale = 3
    seen.append(fingerprint(function))
    del sys.modules["late_settings"]
    assert len(set(seen)) == 4


def nested(depth):
    return [nested(depth - 1)] if depth else 1


@pytest.mark.parametrize(
    ("held", "named"),
    [((n for n in [1]), "generator"), (np.frompyfunc(lambda x: x, 1, 1), "ufunc"), (nested(70), "nested")],
)
def test_what_cannot_be_read_is_not_trusted(held, named, tmp_path):
    def run(**options):
        return nf.sweep(lambda w: w * bool(held), {"w": [3]}, workers=1, checkpoint=tmp_path / "p", **options)

    assert run()["value"] == 3
    with pytest.raises(nf.ModelError, match=f"{named}.*cannot be shown to be unchanged"):
        run()
    assert run(check_function=False)["value"] == 3


def test_version_1_is_trusted_only_as_far_as_it_looked(tmp_path):
    def resumed(held, **options):
        def function(w):
            return w * bool(held)

        header = {"format": "nessfp sweep checkpoint", "version": 1, "points": 1}
        header |= {"ranges": fingerprint({"w": [3]}, 1).digest, "function": fingerprint(function, 1).digest}
        point = {"index": 0, "cells": {"value": 7.0}, "warnings": []}
        (tmp_path / "points").write_text(f"{json.dumps(header)}\n{json.dumps(point)}\n", encoding="utf-8")
        return nf.sweep(function, {"w": [3]}, workers=1, checkpoint=tmp_path / "points", **options)["value"]

    assert resumed([np.ones(2), np.exp, in_dataclass(2).scales, nf.Langevin("-x", noise=1)]) == 7
    with pytest.raises(nf.ModelError, match=r"no record of .*Namespace"):
        resumed(argparse.Namespace(power=2))
    assert resumed(argparse.Namespace(power=2), check_function=False) == 7


def test_a_stored_checkpoint_of_version_2_resumes(tmp_path):
    path = tmp_path / "sweep.checkpoint"
    path.write_bytes((Path(__file__).parent.parent / "io" / "format_2" / "sweep.checkpoint").read_bytes())
    model = nf.OrnsteinUhlenbeck(1, noise=2)
    table = nf.sweep(model.response, {"times": [0.0, 1.0, 2.0]}, workers=1, checkpoint=path)
    assert np.ravel(table["value"]) == pytest.approx(np.exp([0, -1, -2]))
    assert len(path.read_text(encoding="utf-8").splitlines()) == 4
