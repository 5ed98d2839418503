"""A new process does small jobs without Numba, and goes over to the kernels when it does many."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import nessfp as nf

EXAMPLE = Path(__file__).parent.parent / "examples" / "maier_stein.toml"
MODELS = {"line": (["x - x^3"], [(-2, 2)], 400), "plane": (["x - x^3 - y", "x/2 - y"], [(-2, 2)] * 2, 48)}
JOBS = """
model = nf.Langevin(drift, diffusion=0.1, grid=nf.Grid(bounds, cells))
answers = [
    model.steady_state().average("x^2"),
    nf.crosscheck(model)["chain"].state.average("x^4"),
    float(model.mean_first_passage_time("x > 0.5").values.max()),
    *model.eigenvalues(3).real[1:].tolist(),
]
"""


def in_a_new_process(script):
    """The script's `answers`, and the modules that it has loaded."""
    script = f"import json, sys, nessfp as nf\n{script}\nprint(json.dumps([answers, list(sys.modules)]))"
    environment = {name: value for name, value in os.environ.items() if name != "NESSFP_KERNELS"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, encoding="utf-8")
    answers, modules = json.loads(printed.splitlines()[-1])
    return answers, set(modules)


def test_a_plain_solve_loads_only_what_it_needs():
    status, loaded = in_a_new_process(
        f"import nessfp.cli\nanswers = nessfp.cli.main({['solve', str(EXAMPLE)]})"
    )
    assert status == 0
    assert "nessfp.solvers.plain.factors" in loaded
    needless = {"nessfp.continuum.spectral.basis", "nessfp.continuum.driven.stack"}
    assert not loaded & {"numba", "matplotlib", "scipy.special", *needless}


@pytest.mark.parametrize(
    ("arguments", "needless"),
    [
        (["--help"], "numpy"),
        (["solve", str(EXAMPLE.with_name("emre_rates.csv"))], "nessfp.gaussian"),
        (["solve", str(EXAMPLE.with_name("gyrator.toml"))], "nessfp.chains"),
    ],
)
def test_other_commands_load_less(arguments, needless):
    status, loaded = in_a_new_process(f"import nessfp.cli\nanswers = nessfp.cli.main({arguments})")
    assert status == 0
    assert needless not in loaded


@pytest.mark.filterwarnings("ignore::nessfp.AccuracyWarning")
@pytest.mark.parametrize("name", MODELS)
def test_first_jobs_need_no_numba_and_agree_with_the_kernels(name, monkeypatch):
    script = f"drift, bounds, cells = {MODELS[name]}{JOBS}"
    plain, loaded = in_a_new_process(script)
    assert "numba" not in loaded
    monkeypatch.setenv("NESSFP_KERNELS", "1")
    compiled = {"nf": nf}
    exec(script, compiled)  # noqa: S102
    assert plain[:3] == pytest.approx(compiled["answers"][:3], rel=1e-12)
    # An eigenvalue has the round-off of the fastest rate, which is 2,000 here.
    assert plain[3:] == pytest.approx(compiled["answers"][3:], abs=1e-10)


def test_a_busy_process_goes_over_to_cached_kernels(monkeypatch):
    monkeypatch.setenv("NESSFP_KERNELS", "1")
    nf.Langevin("-x", diffusion=1).steady_state(method="chain")  # so that they are cached
    script = """
from nessfp.solvers.plain.budget import spend
answers = [spend(0.4), "numba" in sys.modules, spend(0.4)]
"""
    assert in_a_new_process(script)[0] == [True, False, False]
