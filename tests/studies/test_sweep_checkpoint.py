import functools
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import nessfp as nf
from nessfp.studies.sweeps.fingerprint import fingerprint

RANGES = {"w": [0, 1, 2, 3, 4]}


@pytest.fixture
def run(tmp_path):
    """Sweep with a checkpoint, and return the table and the points that were computed."""
    log, stop = tmp_path / "log", tmp_path / "stop"

    def function(w):
        if w == 3 and stop.exists():
            raise KeyboardInterrupt
        with log.open("a", encoding="utf-8") as file:
            file.write(str(w))
        return {"third": w / 3, "odd": [np.inf, np.nan, 1j * w], "count": w, "text": "é\n"}

    def run_sweep(ranges=RANGES):
        log.write_text("", encoding="utf-8")
        return nf.sweep(function, ranges, workers=1, checkpoint=tmp_path / "sweep.jsonl"), log.read_text(
            encoding="utf-8"
        )

    return run_sweep


def test_an_interrupted_sweep_resumes_to_the_same_table(run, tmp_path):
    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        run()
    (tmp_path / "stop").unlink()
    resumed, computed = run()
    assert computed == "34"
    assert run()[1] == ""
    (tmp_path / "sweep.jsonl").unlink()
    fresh, computed = run()
    assert computed == "01234"
    for name in fresh:
        assert resumed[name].dtype == fresh[name].dtype
        np.testing.assert_array_equal(resumed[name], fresh[name])


def test_a_file_cut_anywhere_loses_only_the_cut_line(run, tmp_path):
    run()
    path = tmp_path / "sweep.jsonl"
    whole = path.read_bytes()
    assert json.loads(whole.splitlines()[0])["version"] == 2
    for length in [*range(0, len(whole), 61), len(whole) - 1]:
        path.write_bytes(whole[:length])
        kept_points = max(whole[:length].count(b"\n") - 1, 0)
        assert run()[1] == "01234"[kept_points:]
        assert path.read_bytes() == whole


def test_a_damaged_line_is_computed_again(run, tmp_path):
    run()
    path = tmp_path / "sweep.jsonl"
    lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
    lines[2], lines[4] = "\0\0\n", lines[4].replace("<c16", "O")
    path.write_text("".join(lines), encoding="utf-8")
    assert run()[1] == "13"


def test_failed_points_are_tried_again(tmp_path):
    def function(w):
        return float((tmp_path / "needed").read_text(encoding="utf-8")) if w else 0.0

    with pytest.warns(UserWarning, match="FileNotFoundError"):
        nf.sweep(function, {"w": [0, 1]}, workers=1, checkpoint=tmp_path / "points")
    (tmp_path / "needed").write_text("7", encoding="utf-8")
    assert nf.sweep(function, {"w": [0, 1]}, workers=1, checkpoint=tmp_path / "points")["value"][1] == 7


@pytest.mark.parametrize("contents", ["from,to,rate\na,b,1\n", "no newline", '{"format": "other"}\n'])
def test_a_foreign_file_is_left_alone(run, tmp_path, contents):
    (tmp_path / "sweep.jsonl").write_text(contents, encoding="utf-8")
    with pytest.raises(nf.ModelError, match="not a sweep checkpoint"):
        run()
    assert (tmp_path / "sweep.jsonl").read_text(encoding="utf-8") == contents


def test_other_ranges_and_later_versions_are_refused(run, tmp_path):
    run()
    with pytest.raises(nf.ModelError, match="other parameters or values"):
        run({"w": [0, 1, 2, 3, 5]})
    path = tmp_path / "sweep.jsonl"
    path.write_text(
        path.read_text(encoding="utf-8").replace('"version": 2', '"version": 3'), encoding="utf-8"
    )
    with pytest.raises(nf.ModelError, match="format version 3"):
        run()


def test_a_changed_function_is_refused_unless_allowed(tmp_path):
    options = {"workers": 1, "checkpoint": tmp_path / "points"}
    nf.sweep(lambda w: 2 * w, RANGES, **options)
    with pytest.raises(nf.ModelError, match="different function or model"):
        nf.sweep(lambda w: 3 * w, RANGES, **options)
    assert nf.sweep(lambda w: 3 * w, RANGES, check_function=False, **options)["value"][1] == 2


def closing_over(data):
    return lambda w: (data, w)


def reading_a_global(value):
    helper = type(closing_over)((lambda: STIFFNESS).__code__, {"STIFFNESS": value})  # noqa: F821
    return closing_over(helper)


@pytest.mark.parametrize(
    "build",
    [
        closing_over,
        reading_a_global,
        lambda value: closing_over({"deep": [np.full(5000, value)]}),
        lambda value: functools.partial(max, value),
        lambda value: lambda w, scale=value: scale * w,
        lambda value: closing_over(nf.Chain([[0, value], [1, 0]])),
        lambda value: nf.OrnsteinUhlenbeck([[value]], noise=1).steady_state,
        lambda value: closing_over(nf.Langevin([f"-{value}*x"], noise=1)),
        lambda value: closing_over(nf.Langevin(["-k*x"], noise=1, parameters={"k": value})),
        lambda value: closing_over(nf.Langevin(lambda x: -value * x, noise=1)),
    ],
)
def test_the_fingerprint_follows_the_data_that_a_function_reaches(build):
    assert fingerprint(build(2.0)) == fingerprint(build(2.0)) != fingerprint(build(2.0 + 1e-15))


def test_using_a_model_does_not_change_its_fingerprint():
    models = [nf.Chain([[0, 2], [1, 0]]), nf.OrnsteinUhlenbeck([[2]], noise=1), nf.Langevin(["-x"], noise=1)]
    before = [fingerprint(model) for model in models]
    for model in models:
        model.steady_state()
    assert [fingerprint(model) for model in models] == before


def test_the_fingerprint_ignores_line_numbers_and_hash_seeds():
    script = (
        "from nessfp.studies.sweeps.fingerprint import fingerprint\n"
        "labels = {'a', 'b', 'c', 'd'}\n"
        "print(fingerprint(lambda w: w in labels or w in {'e', 'f', 'g'}))"
    )
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", "\n" * seed + script], env=os.environ | {"PYTHONHASHSEED": str(seed)}
        )
        for seed in (1, 2)
    }
    assert len(digests) == 1
