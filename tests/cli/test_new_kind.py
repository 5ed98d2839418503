"""A kind of model from outside the package needs one form, and nothing of the command line's."""

from dataclasses import dataclass
from pathlib import Path

import pytest

import nessfp as nf
from nessfp import kinds
from nessfp.io.model_file.contents import FileForm
from nessfp.support.parameters import Parametrised
from nessfp.support.results import Contents, Quantity, Result


@dataclass(frozen=True)
class Queue(Parametrised):
    load: float

    def steady_state(self, method, rtol):
        return QueueState(self.load / (1 - self.load))


@dataclass(frozen=True)
class QueueState(Result):
    length: float
    entropy_production = squared_current_norm = 0.0

    def average(self, multiple):
        return multiple * self.length

    def _contents(self):
        return Contents("A queue", [Quantity.of(self, "length")])


class QueueForm(FileForm):
    defining_keys = ("load",)

    def read(self, top):
        return {"model": Queue(top.number("load"))}

    def entries(self, model, variables):
        return {"load": model.load}


def test_a_new_kind_is_read_solved_swept_and_saved(run, write, monkeypatch):
    monkeypatch.setitem(kinds.KINDS, "queue", None)
    kinds.register("queue", f"{__name__}:Queue", file=f"{__name__}:QueueForm")
    write("m.toml", "load = 'r'\n[parameters]\nr = 0.5\n[averages]\ntwice = 2")
    result = run("solve m.toml --set r=0.75 --json --out q.csv").json
    assert (result["kind"], result["length"], result["averages"]) == ("queue", 3, {"twice": 6})
    assert Path("q.csv").read_text(encoding="utf-8") == "quantity,row,column,value\nlength,,,3.0\n"
    assert "length  1" in run("solve m.toml").out
    assert run("sweep m.toml --vary r=0.5,0.8 --workers 1 --json").json["columns"]["twice"] == pytest.approx(
        [2, 8]
    )
    nf.save(Queue(0.25), "saved.toml")
    assert nf.load("saved.toml") == Queue(0.25)
