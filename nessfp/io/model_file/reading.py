"""From a path to a `ModelFile`."""

import re
from dataclasses import replace
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, as_path
from nessfp.io.decoding import read_text
from nessfp.io.model_file import observables, requests
from nessfp.io.model_file.contents import ModelFile
from nessfp.io.model_file.section import TABLE_SUFFIXES, Section
from nessfp.io.model_file.source import COMMON_KEYS, KINDS, Overrides, Source
from nessfp.io.model_file.wanted_state import STATE_KEYS, read_wanted_state
from nessfp.support.arrays import positive_number

NOISE_KEYS = ("noise", "diffusion", "sigma")
RATE_KEYS = ("transitions", "rates", "master_matrix", "transition_matrix")
_SHARED_KEYS = (
    *COMMON_KEYS,
    "solve",
    "averages",
    "fluxes",
    "target",
    "evolve",
    "spectrum",
    "passage",
    "committor",
)
_CONTINUOUS_KEYS = (*NOISE_KEYS, "variables", "odd", "grid", "mesh", "views")
_KEYS = {
    "chain": (*RATE_KEYS, "states", "discrete", *_SHARED_KEYS),
    "linear": ("force", "mean", *_CONTINUOUS_KEYS, *_SHARED_KEYS),
    "langevin": ("drift", "convention", *_CONTINUOUS_KEYS, *_SHARED_KEYS),
}
METHODS = {
    "chain": ("auto", "elimination", "iteration"),
    "linear": ("auto", "exact", "fipy", "chain"),
    "langevin": ("auto", "fipy", "chain"),
}
_DEFINING_KEYS = {"chain": RATE_KEYS, "linear": ("force",), "langevin": ("drift",)}
_TOML_LINE = re.compile(r"(?im)^[ \t]*+(kind|drift|force|transitions) *=")


def read_model_file(path: PathLike, overrides: Overrides | None = None) -> ModelFile:
    """Read a TOML model, a table or matrix of rates, or a model saved as `.npz`.

    `overrides` replace entries of `[parameters]`, as numbers or formulas.
    """
    suffix = as_path(path).suffix.lower()
    if suffix == ".toml":
        return _from_source(Source.read(path), overrides or {})
    if suffix == ".npz":
        return _from_archive(path, overrides or {})
    text = read_text(path)
    if suffix not in TABLE_SUFFIXES[:2] and _TOML_LINE.search(text[:100_000]):
        return _from_source(Source.parse(text, path), overrides or {})
    from nessfp.io.tables.rates import parse_chain

    return with_parameters(ModelFile(str(path), "chain", parse_chain(text, str(path))), overrides or {})


def with_parameters(file: ModelFile, overrides: Overrides) -> ModelFile:
    """The same file under further overrides. Nothing is read from disk again."""
    if not overrides:
        return file
    if file.source is None:
        raise ModelError(
            f"{file.path} has no parameters, so {next(iter(overrides))!r} cannot be set; "
            "write the model as a TOML file with [parameters]"
        )
    changed = _from_source(file.source, {**file.overrides, **overrides})
    return replace(changed, method=file.method)


def _from_archive(path: PathLike, overrides: Overrides) -> ModelFile:
    from nessfp.io.archive import read_archive
    from nessfp.io.model_file.writing import kind_of

    model = read_archive(path)
    if (kind := kind_of(model)) is None:
        raise ModelError(f"{path} holds a {type(model).__name__}, not a model; give the model's own file")
    file = ModelFile(str(path), kind, model, grid=getattr(model, "grid", None))
    if kind != "chain":
        from nessfp.io.model_file.continuous import variables_of

        file = replace(file, variables=variables_of(model))
    return with_parameters(file, overrides)


def _from_source(source: Source, overrides: Overrides) -> ModelFile:
    top = source.top(overrides)
    kind = _kind(top)
    top = top.allow(_KEYS[kind])
    file = ModelFile(
        path=source.document.source,
        kind=kind,
        source=source,
        overrides=dict(overrides),
        title=top.text("title") if "title" in top else "",
        parameters=top.parameters,
        **_model_fields(top, kind),
        **_solve_fields(top.table("solve"), kind),
    )
    averages, fluxes = observables.read_observables(top, file)
    file = replace(file, averages=averages, fluxes=fluxes, requests=requests.read_requests(top, file))
    if "target" not in top:
        return file
    wanted = top.table("target").allow(STATE_KEYS[kind])
    return replace(file, target=read_wanted_state(wanted, kind, file.model.states if kind == "chain" else ()))


def _kind(top: Section) -> str:
    if any(keys[0] in top for keys in STATE_KEYS.values()) and "drift" not in top:
        raise top.error(None, "this is a target, not a model; nessfp design turns it into a model file")
    if "kind" in top:
        return top.choice("kind", KINDS)
    implied = [kind for kind, keys in _DEFINING_KEYS.items() if any(key in top for key in keys)]
    if len(implied) != 1:
        top.allow(list(dict.fromkeys(key for keys in _KEYS.values() for key in keys)))
        raise top.error(None, 'the key kind is missing; begin with kind = "chain", "linear" or "langevin"')
    return implied[0]


def _model_fields(top: Section, kind: str) -> dict[str, Any]:
    if kind == "chain":
        from nessfp.io.model_file.chain import read_chain

        return {"model": read_chain(top, top.one_key(RATE_KEYS))}
    from nessfp.io.model_file.continuous import read_langevin, read_linear

    model, variables, grid = (read_linear if kind == "linear" else read_langevin)(
        top, top.one_key(NOISE_KEYS)
    )
    return {"model": model, "variables": variables, "grid": grid}


def _solve_fields(solve: Section, kind: str) -> dict[str, Any]:
    solve = solve.allow(("method", "steady_state", *(() if kind == "chain" else ("rtol",))), _KEYS[kind])
    with solve.blame("rtol"):
        rtol = positive_number(solve.number("rtol"), "rtol") if "rtol" in solve else None
    return {
        "method": solve.choice("method", METHODS[kind], "auto"),
        "rtol": rtol,
        "wants_steady_state": solve.flag("steady_state", True),
    }
