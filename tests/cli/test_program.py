import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import nessfp as nf


def test_version_and_help(run):
    assert run("--version") == (0, f"nessfp {nf.__version__}\n", "")
    printed = run("--help").out
    assert all(command in printed for command in ("check", "solve", "design", "simulate", "fit", "sweep"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.toml", "there is no file absent.toml"),
        ("solve examples", "is a folder"),
        ("solve " + "x" * 300, "cannot read"),
        ("solve examples/gyrator.toml --out absent/s.npz", "no folder"),
        ("solve examples/gyrator.toml --out examples", "it is a folder"),
        ("solve examples/gyrator.toml --out s.xlsx", "must end in"),
        ("solve examples/gyrator.toml --plot f.gif", "must end in"),
        ("solve examples/gyrator.toml --set u", "NAME=VALUE"),
        ("solve examples/gyrator.toml --set u=0 --set u=1", "twice"),
        ("solve examples/gyrator.toml --set u=2", "no steady state"),
        ("solve examples/gyrator.toml --method fippy", "did you mean 'fipy'"),
        ("solve examples/gyrator.toml --method chain --shape big", "whole numbers"),
        ("solve examples/emre.toml --rtol 1e-3", "a chain has none"),
        ("solve examples/emre.toml --out examples/emre_rates.csv", "never overwritten"),
        ("design examples/target_ring.toml --out examples/../examples/target_ring.toml", "never overwritten"),
        ("solve examples/gyrator.toml --jsno", "--json"),
        ("slove", "slove"),
    ],
    ids=lambda text: text[-30:],
)
def test_bad_input_exits_with_2_and_prints_no_result(run, line, message):
    result = run(line)
    assert (result.status, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize("link", ["symlink", "link"], indirect=True)
@pytest.mark.parametrize(("option", "name"), [("--plot", "f.png"), ("--out", "s.npz")])
def test_no_link_leads_an_output_onto_an_input(run, link, option, name):
    nf.save(nf.load("examples/gyrator.toml"), "model.npz")
    before = Path("model.npz").read_bytes()
    link("model.npz", name)
    assert "never overwritten" in run(f"solve model.npz {option} {name}").err
    assert Path("model.npz").read_bytes() == before
    assert run("solve model.npz --json").json["entropy_production"] == pytest.approx(0.28125)


@pytest.mark.parametrize(
    ("accident", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (OSError(errno.ENOSPC, "No space left on device"), 2, "s.npz: No space left on device"),
        (MemoryError(), 1, "out of memory"),
        (nf.ConvergenceError("did not settle"), 1, "did not settle"),
        (ZeroDivisionError("a fault of ours"), 1, "NESSFP_DEBUG=1"),
    ],
)
def test_accidents_end_in_one_line(run, write, monkeypatch, accident, status, message):
    def fail(_):
        raise accident

    write("s.npz", "earlier")
    monkeypatch.delenv("NESSFP_DEBUG", raising=False)
    monkeypatch.setattr(os, "fsync", fail)
    result = run("solve examples/gyrator.toml --out s.npz")
    assert (result.status, Path("s.npz").read_text(encoding="utf-8")) == (status, "earlier")
    assert message in result.err
    assert len(result.err.strip().splitlines()) == 1


def test_a_missing_extra_says_how_to_install_it(run, write, monkeypatch):
    write(
        "m.toml", "drift = ['-x', '-y']\nnoise = 1\n[mesh]\nshape = 'disc'\nradius = 1.25\ncell_size = 0.41"
    )
    monkeypatch.setitem(sys.modules, "gmsh", None)
    monkeypatch.setenv("PATH", "")
    result = run("solve m.toml")
    assert result.status == 2
    assert "nessfp[gmsh]" in result.err


def test_warnings_go_to_standard_error(run, write):
    write("m.toml", "drift = '-x'\nnoise = 1e-4\n[grid]\nbounds = [-8, 8]\nshape = 9")
    result = run("solve m.toml --json --method chain")
    assert (result.status, result.json["method"]) == (0, "chain")
    assert result.err.startswith("warning: ")


def test_a_real_process_starts_lightly_and_copes_with_an_ascii_terminal(run, write):
    write("m.csv", "from,to,rate\nα,β,1\nβ,α,3\n")
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "nessfp", "solve", "m.csv"],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "\\u03b1" in result.stdout
    assert "0.75" in result.stdout
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"numba", "sympy", "fipy", "matplotlib", "pandas"}


def test_a_closed_pipe_ends_quietly(run):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "nessfp", "solve", "examples/emre_rates.csv"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")
