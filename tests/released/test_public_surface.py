"""A program written against a release keeps working.

Each JSON file here holds what `surface()` found in one release, and is never rewritten. To pin a new
release, run this file as a script and keep what it prints.
"""

import contextlib
import importlib
import inspect
import io
import json
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
import typer

import nessfp as nf
from nessfp.cli import main
from nessfp.cli.app import app

HERE = Path(__file__).parent
FOLDERS = "chains cli continuum design gaussian inference io models models.exact plot sampling studies tracks"
SCIPYS_OWN = {"ABC", "SparseABC"}  # bases that its older sparse arrays lack
COMMANDS = [
    "solve examples/emre.toml",
    "solve examples/motor.toml",
    "solve examples/gyrator.toml",
    "solve examples/gyrator.toml --method chain --shape 32 --rtol 1e-2",
    "solve examples/escape.toml",
    "check examples/motor.toml",
    "design examples/target_least_dissipation.toml",
    "design examples/target_ring.toml",
    "simulate examples/gyrator.toml --duration 10 --paths 4 --seed 0 --histogram 8",
    "simulate examples/motor.toml --duration 100 --paths 4 --seed 0",
    "simulate examples/gyrator.toml --duration 400 --dt 0.05 --paths 2 --seed 0 --out paths.csv",
    "fit paths.csv",
]


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # older NumPy gives none for what our results inherit from its arrays
        return []
    return [f"{each.name} {each.kind.name} {each.default!r}" for each in parameters]


def members(cls):
    names = {*dir(cls), *(name for base in cls.__mro__ for name in getattr(base, "__annotations__", ()))}
    inherited = {*dir(tuple), *dir(BaseException)} - set(vars(cls))
    return sorted(name for name in names - inherited if not name.startswith("_"))


def results():
    chain = nf.Chain(
        {("a", "b"): 2, ("b", "a"): 1, ("b", "c"): 2, ("c", "b"): 1, ("c", "a"): 2, ("a", "c"): 1}
    )
    linear = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])
    field = nf.Langevin(["-x - y", "x - y"], diffusion=1, grid=nf.Grid([(-5, 5), (-5, 5)], 32))
    paths = nf.simulate(linear, 200, 0.05, paths=2, seed=0)
    jumps = nf.simulate(chain, 200, paths=2, seed=0)
    gaussian, state, evolved = linear.steady_state(), field.steady_state(), field.evolve([1, 0], [1])
    committor, check = field.committor("x < -1", "x > 1"), nf.crosscheck(chain)
    # A result is known by its place, so add new ones at the end.
    yield from (chain.steady_state(), chain.steady_states(), chain.evolve("a", [1]), chain.eigenvalues())
    yield from (chain.modes(), chain.mean_first_passage_time("a"), chain.committor("a", "b"), chain.rates)
    yield from (chain.has_detailed_balance, chain.steady_state().currents, linear.has_detailed_balance)
    yield from (gaussian, gaussian.marginal([0]), gaussian.rotations, gaussian.entropy_production)
    yield from (linear.modes(), linear.evolve([1, 0], [1]), linear.transition(1))
    yield from (state, state.diagnostics, state.marginal("x"), state.mean, state.average("x^2"))
    yield from (state.flux("x", 0), state.entropy_production, state.squared_current_norm)
    yield from (state.density_at([0, 0]), field.steady_state(rtol=0.1).error, field.discretize())
    yield from (field.routes(), field.parameters, field.automatic_grid(), field.grid.cell_volume)
    yield from (evolved, evolved.mean, field.modes(2), field.eigenvalues(2), committor, committor.at([0, 0]))
    yield from (field.mean_first_passage_time("x > 1"), check, check.routes[0], check.comparisons[0])
    yield from (paths, jumps, nf.fit_linear(paths), nf.fit_field(paths), nf.fit_chain(jumps))
    yield from (nf.chains.cycle_basis(chain)[0], nf.chains.kirchhoff_circuit(chain))
    yield nf.sweep(lambda a: a, {"a": [1]}, workers=1)


def json_keys(value, path=""):
    if isinstance(value, dict):
        return {f"{path}/{key}" for key in value}.union(
            *(json_keys(part, f"{path}/{key}") for key, part in value.items())
        )
    return json_keys(value[0], path + "[]") if isinstance(value, list) and value else set()


def outputs():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(Path(nf.__file__).parents[1] / "examples", "examples")
        for line in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*shlex.split(line), "--json"]) == 0, line
            yield line, sorted(json_keys(json.loads(printed.getvalue())))


def surface():
    found = {part: {} for part in ("names", "members", "arguments", "types", "flags", "keys")}
    objects = {}
    for module in ("nessfp", *(f"nessfp.{folder}" for folder in FOLDERS.split())):
        loaded = importlib.import_module(module)
        found["names"][module] = sorted(loaded.__all__)
        objects |= {f"{module}.{name}": getattr(loaded, name) for name in loaded.__all__}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.AccuracyWarning)
        for place, result in enumerate(results()):
            found["types"][str(place)] = [
                base.__name__ for base in type(result).__mro__ if base.__name__ != "Frozen"
            ]
            if type(result).__module__.startswith("nessfp"):
                objects[type(result).__name__] = type(result)
        found["keys"] = dict(outputs())
    for name, value in objects.items():
        if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, BaseException)):
            found["arguments"][name] = arguments(value)
        if inspect.isclass(value):
            found["members"][name] = members(value)
            for member in members(value):
                if callable(method := getattr(value, member, None)):
                    found["arguments"][f"{name}.{member}"] = arguments(method)
    for name, command in typer.main.get_command(app).commands.items():
        found["flags"][name] = sorted(flag for each in command.params for flag in each.opts)
    return found


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.fixture(params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


@pytest.mark.parametrize("part", ["names", "members", "arguments", "types", "flags", "keys"])
def test_nothing_released_is_gone(today, released, part):
    assert released[part]
    lost = {
        owner: set(kept) - SCIPYS_OWN - set(today[part].get(owner, ()))
        for owner, kept in released[part].items()
    }
    assert {owner: names for owner, names in lost.items() if names} == {}


def test_released_calls_still_bind(today, released):
    for owner, before in released["arguments"].items():
        now = today["arguments"][owner]
        by_position = [each for each in before if "POSITIONAL" in each]
        assert now[: len(by_position)] == by_position, owner
        required = [each for each in now if each.endswith("_empty'>") and " VAR_" not in each]
        assert set(required) <= set(before), owner


if __name__ == "__main__":
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(owner)}: {json.dumps(names)}" for owner, names in table.items())
        + "\n}"
        for part, table in surface().items()
    )
    print("{" + ",\n".join(parts) + "}")
