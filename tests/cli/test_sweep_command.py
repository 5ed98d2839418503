import csv
from pathlib import Path

import numpy as np
import pytest

import nessfp as nf
from nessfp.io import sweep_points

SWEEP = "sweep examples/gyrator.toml --workers 1"


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_worker_processes_give_the_closed_form(run):
    columns = run(
        "sweep examples/gyrator.toml --vary u=0:0.9:4 --vary T1=1:100:3:log --set T2=1 --json"
    ).json["columns"]
    assert columns["u"][::3] == [0, 0.3, 0.6, 0.9] and columns["T1"][:3] == [1, 10, 100]
    coupling, hot = np.array(columns["u"]), np.array(columns["T1"])
    np.testing.assert_allclose(
        columns["entropy_production"], coupling**2 * (hot - 1) ** 2 / (2 * hot), atol=1e-14
    )


def test_a_failed_point_leaves_a_gap_and_status_one(run):
    result = run(f"{SWEEP} --vary u=1/2,2 --out table.csv --plot table.png")
    good, bad = read_rows("table.csv")
    assert result.status == 1 and "failed at u=2" in result.out and Path("table.png").exists()
    assert (float(good["entropy_production"]), good["error"]) == (pytest.approx(0.28125), "")
    assert bad["entropy_production"] == "" and "no steady state" in bad["error"]


def test_an_interrupted_sweep_resumes_but_not_with_a_changed_model(run, monkeypatch):
    computed, interruptions, total = [], [0.3], sweep_points.total_or_nan

    def interrupted_once(state, name):
        if state.force[0, 1] in interruptions:
            interruptions.clear()
            raise KeyboardInterrupt
        computed.append(state.force[0, 1])
        return total(state, name)

    monkeypatch.setattr(sweep_points, "total_or_nan", interrupted_once)
    line = f"{SWEEP} --vary u=0.1:0.4:4 --out table.npz"
    assert run(line).status == 130
    assert "different function or model" in run(f"{line} --set T1=3").err
    model = Path("examples/gyrator.toml")
    original = model.read_text(encoding="utf-8")
    model.write_text(original.replace('[[1, "u"]', '[[2, "u"]'), encoding="utf-8")
    assert "different function or model" in run(line).err
    model.write_text(original, encoding="utf-8")
    computed.clear()
    assert run(line).status == 0 and set(computed) == {0.3, 0.4}
    assert nf.load("table.npz")["u"].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert not Path("table.npz.checkpoint").exists()


def test_csv_spreads_arrays_over_columns_and_keeps_text_inert(tmp_path):
    table = nf.sweep(lambda n: {"=name": "=1+1", "row": np.arange(n), "error": -n}, {"n": [1, 2]}, workers=1)
    nf.save(table, tmp_path / "table.csv")
    short, long = read_rows(tmp_path / "table.csv")
    assert (short["'=name"], short["row[1]"], long["row[1]"], long["error"]) == ("'=1+1", "", "1", "-2")
    nf.save(table, tmp_path / "table.npz")
    assert str(nf.load(tmp_path / "table.npz")) == str(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "say what to vary"),
        ("--vary t1=1,2", "did you mean 'T1'"),
        ("--vary u=0:1", "START:STOP:COUNT"),
        ("--vary u=0:1:0.1", "whole number"),
        ("--vary u=0:1:5:log", "zero"),
        ("--vary u=0:1:1e12", "fewer values"),
        ("--vary u=1,2 --set u=1", "both"),
        ("--vary u=0,0.1 --checkpoint examples/gyrator.toml", "not a sweep checkpoint"),
        ("--vary u=0,0.1 --checkpoint a.csv --out a.csv", "file of its own"),
    ],
)
def test_bad_input_has_status_two(run, options, message):
    result = run(f"{SWEEP} {options}")
    assert result.status == 2 and message in result.err
