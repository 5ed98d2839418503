"""Whatever stops a write, the earlier file stays, and the command ends in one line."""

import errno
import os
from pathlib import Path

import pytest

WRITES = [
    "solve examples/gyrator.toml --out old.npz",
    "solve examples/emre_rates.csv --plot old.svg",
    "design examples/target_ring.toml --out old.toml",
    "simulate examples/gyrator.toml --duration 1 --out old.csv",
    "fit jumps.csv --out old.toml",
    "sweep examples/gyrator.toml --vary u=0,0.5 --workers 1 --out old.csv",
]


def fill_the_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("line", WRITES)
def test_the_earlier_file_survives(run, write, monkeypatch, line):
    name = line.split()[-1]
    write(name, "earlier")
    write("jumps.csv", "state,dwell\n" + "a,1\nb,2\n" * 20)
    for call, stand_in, status, message in [
        ("fsync", fill_the_disk, 2, f"{name}: No space left on device"),
        ("fsync", interrupt, 130, "interrupted"),
        ("access", lambda path, mode: mode == os.R_OK or Path(path).name != name, 2, "the file is read-only"),
        (
            "access",
            lambda path, mode: mode == os.R_OK or Path(path) != Path.cwd(),
            2,
            "is read-only; choose another",
        ),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(os, call, stand_in)
            result = run(line)
        assert (result.status, Path(name).read_text(encoding="utf-8"), list(Path().glob(".*"))) == (
            status,
            "earlier",
            [],
        )
        assert message in result.err


def test_a_sweep_that_could_not_be_saved_is_not_computed_again(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_the_disk)
        assert run(WRITES[-1]).status == 2
    monkeypatch.setattr("nessfp.OrnsteinUhlenbeck.steady_state", interrupt)
    assert run(f"{WRITES[-1]} --json").json["columns"]["entropy_production"] == pytest.approx([0, 0.28125])


def test_a_checkpoint_on_a_full_disk_is_named(run, monkeypatch):
    monkeypatch.setattr("nessfp.studies.sweeps.checkpoint.Checkpoint.add", fill_the_disk)
    assert run(WRITES[-1])[::2] == (2, "error: old.csv.checkpoint: No space left on device\n")
