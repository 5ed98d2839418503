import json
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from nessfp.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in a folder that holds a copy of examples/."""
    shutil.copytree(Path(__file__).parents[2] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def run_line(line):
        status = main(shlex.split(line))
        return Run(status, *capsys.readouterr())

    return run_line


@pytest.fixture
def write(tmp_path):
    return lambda name, text: (tmp_path / name).write_text(text, encoding="utf-8")
