"""From a path to a `ModelFile`."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, as_path
from nessfp.io.decoding import read_text
from nessfp.io.model_file.contents import FileForm, ModelFile, file_forms
from nessfp.io.model_file.requests import read_observables, read_requests
from nessfp.io.model_file.section import TABLE_SUFFIXES, Section
from nessfp.io.model_file.source import COMMON_KEYS, Overrides, Source
from nessfp.kinds import kind_of
from nessfp.support.arrays import positive_number
from nessfp.support.parameters import Recipe

_SHARED_KEYS = (*COMMON_KEYS, "solve", "averages", "fluxes", "target", "tune")
_TOML_LINE = re.compile(r"(?im)^[ \t]*+(kind|drift|force|transitions|switches) *=")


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

    model = read_archive(path)
    if (kind := kind_of(model)) is None:
        raise ModelError(f"{path} holds a {type(model).__name__}, not a model; give the model's own file")
    file = ModelFile(
        str(path), kind.name, model, variables=model.variables, grid=getattr(model, "grid", None)
    )
    return with_parameters(file, overrides)


def _from_source(source: Source, overrides: Overrides) -> ModelFile:
    top, forms = source.top(overrides), file_forms()
    kind = _kind(top, forms)
    form = forms[kind]
    top = top.allow(_keys(form))
    file = ModelFile(
        path=source.document.source,
        kind=kind,
        source=source,
        overrides=dict(overrides),
        title=top.text("title") if "title" in top else "",
        parameters=top.parameters,
        **form.read(top),
        **_solve_fields(top.table("solve"), form),
    )
    build = partial(_model_under, source, dict(overrides))
    file.model._set(_recipe=Recipe(build, dict(top.parameters), is_file=True))
    averages, fluxes = read_observables(top, file)
    file = replace(file, averages=averages, fluxes=fluxes, requests=read_requests(top, file))
    if "target" not in top:
        return file
    return replace(file, target=form.read_state(top.table("target").allow(form.state_keys), file.model))


def _model_under(source: Source, overrides: Overrides, changes: Overrides) -> Any:
    return _from_source(source, {**overrides, **changes}).model


def _keys(form: FileForm) -> tuple[str, ...]:
    return (*form.defining_keys, *form.other_keys, *_SHARED_KEYS, *form.requests)


def _kind(top: Section, forms: dict[str, FileForm]) -> str:
    if any(key in top for form in forms.values() for key in form.state_keys[:1]) and "drift" not in top:
        raise top.error(None, "this is a target, not a model; nessfp design turns it into a model file")
    if "kind" in top:
        return top.choice("kind", tuple(forms))
    implied = [kind for kind, form in forms.items() if any(key in top for key in form.defining_keys)]
    # A kind may also take the keys that define another.
    taken = {key for kind in implied for key in forms[kind].other_keys}
    implied = [kind for kind in implied if not taken.issuperset(forms[kind].defining_keys)]
    if len(implied) != 1:
        top.allow(list(dict.fromkeys(key for form in forms.values() for key in _keys(form))))
        *others, last = (f'"{kind}"' for kind in forms)
        raise top.error(None, f"the key kind is missing; begin with kind = {', '.join(others)} or {last}")
    return implied[0]


def _solve_fields(solve: Section, form: FileForm) -> dict[str, Any]:
    solve = solve.allow(("method", "steady_state", *form.solve_keys), _keys(form))
    with solve.blame("rtol"):
        rtol = positive_number(solve.number("rtol"), "rtol") if "rtol" in solve else None
    return {
        "method": solve.choice("method", form.methods()) if "method" in solve else "auto",
        "rtol": rtol,
        "wants_steady_state": solve.flag("steady_state", True),
    }
