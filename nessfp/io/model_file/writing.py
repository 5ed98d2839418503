"""Write a model as a TOML file that a person can read and edit."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import tomli_w

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, write_text
from nessfp.io.format_version import FORMAT_VERSION
from nessfp.io.model_file.toml_text import LARGEST_MODEL_FILE
from nessfp.kinds import kind_of
from nessfp.support.names import unused_name

_LINE_LENGTH = 100
_LEAST_BYTES_PER_NUMBER = 5


def write_model_file(
    model: Any, path: PathLike, inputs: Iterable[PathLike] = (), variables: Sequence[str] | None = None
) -> None:
    """Save a model. `variables` names those of a linear model."""
    write_text(path, toml_text(model_entries(model, variables)), inputs)


def model_entries(model: Any, variables: Sequence[str] | None = None) -> dict[str, Any]:
    """The keys and tables of a model's file."""
    kind = kind_of(model)
    if kind is None:
        raise ModelError(f"a .toml file holds a model, not a {type(model).__name__}; save this as .npz")
    entries = kind.handler("file")().entries(model, variables)
    return {"format_version": FORMAT_VERSION, "kind": kind.name, **entries}


def toml_text(entries: Mapping[str, Any]) -> str:
    """TOML with one row of a matrix to a line, and every digit of each number."""
    text = "\n".join(_table_lines(entries, "")) + "\n"
    _require_room(len(text.encode()))
    return text


def _table_lines(entries: Mapping[str, Any], prefix: str) -> list[str]:
    tables = {name: table for name, table in entries.items() if isinstance(table, Mapping)}
    lines = [_assignment(key, value) for key, value in entries.items() if key not in tables]
    for name, table in tables.items():
        heading = prefix + _key_text(name)
        if not all(isinstance(value, Mapping) for value in table.values()):
            lines += ["", f"[{heading}]"]
        lines += _table_lines(table, heading + ".")
    return lines


def _key_text(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else _value_text(key)


def jump_list(matrix: Any, states: Sequence[Any]) -> list[list[Any]]:
    """The rows [from, to, value] of a sparse matrix."""
    _require_room(3 * _LEAST_BYTES_PER_NUMBER * matrix.nnz)
    jumps = matrix.tocoo()
    rows = zip(jumps.row.tolist(), jumps.col.tolist(), jumps.data.tolist(), strict=True)
    return [[states[origin], states[destination], value] for origin, destination, value in rows]


def domain_entries(grid: Any, variables: Sequence[str], parameters: Mapping[str, float]) -> dict[str, Any]:
    """The table [grid] or [mesh], if there is a domain."""
    if grid is None:
        return {}
    if hasattr(grid, "ring"):
        if not grid.ring:
            raise ModelError("of all meshes a .toml file holds only discs and annuli; save the model as .npz")
        inner, outer, cell_size, *center = grid.ring
        radii = {"inner_radius": inner, "outer_radius": outer} if inner else {"radius": outer}
        return {
            "mesh": {
                "shape": "annulus" if inner else "disc",
                **radii,
                "cell_size": cell_size,
                "center": center,
            }
        }
    table = {"bounds": grid.bounds, "shape": grid.shape}
    if any(grid.periodic):
        table["periodic"] = grid.periodic
    if grid.stretch is not None:
        table["stretch"] = [pair or () for pair in grid.stretch]
    if grid.mask is not None:
        table["mask"] = _mask_entry(grid, variables, parameters)
    return {"grid": table}


def _mask_entry(grid: Any, variables: Sequence[str], parameters: Mapping[str, float]) -> Any:
    """The mask's formula, if it means the same under the model's names; or else its cells."""
    has_same_names = grid.region_variables == tuple(variables) and all(
        parameters.get(name) == value for name, value in grid.region_parameters
    )
    return grid.region if grid.region is not None and has_same_names else grid.mask.astype(int)


def chain_entries(chain: Any) -> dict[str, Any]:
    """The keys of a chain."""
    channels = {name: jump_list(rates, chain.states) for name, rates in chain.channels.items()}
    count = len(chain.states)
    return {
        **({"discrete": True} if chain.is_discrete else {}),
        "states": count if chain.states == range(count) else list(chain.states),
        **({"channels": channels} if channels else {"transitions": jump_list(chain.rates, chain.states)}),
    }


def linear_entries(model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
    """The keys of a linear model."""
    if model.force.ndim > 2:
        raise ModelError("a .toml file holds one model, not a stack; save the stack as .npz")
    _require_room(2 * _LEAST_BYTES_PER_NUMBER * model.force.size)
    has_names = variables is not None and all(name.isidentifier() for name in variables)
    entries = {"variables": variables} if has_names else {}
    entries |= {"force": model.force, "noise": model.noise}
    if model.mean.any():
        entries["mean"] = model.mean
    if model.odd:
        entries["odd"] = [variables[axis] for axis in model.odd] if variables and has_names else model.odd
    return entries


def langevin_entries(model: Any) -> dict[str, Any]:
    """The keys of a Langevin model."""
    from nessfp.io.archive.constructors import langevin_arguments

    entries = langevin_arguments(model)
    names, odd = entries["variables"], entries.pop("odd")
    if odd:
        entries["odd"] = [names[axis] for axis in odd]
    noise_key = model.dynamics.noise_kind
    for key in entries.keys() & {noise_key, "drive_period", "reset_rate", "reset_to"}:
        entries[key] = _numbers_unquoted(entries[key])
    domain = domain_entries(entries.pop("grid"), names, entries["parameters"])
    return entries | domain


def switching_entries(model: Any) -> dict[str, Any]:
    """The keys of a switching model. A parameter whose value differs between modes stays with them."""
    from nessfp.io.archive.constructors import switching_arguments

    arguments, parameters = switching_arguments(model), model._own_parameters()
    entries: dict[str, Any] = {"variables": model.variables}
    if model.odd:
        entries["odd"] = [model.variables[axis] for axis in model.odd]
    if arguments["start_mode"] is not None:
        entries["start_mode"] = arguments["start_mode"]
    entries["switches"] = [[*pair, _numbers_unquoted(rate)] for pair, rate in model.rates.items()]
    modes: dict[str, Any] = {}
    for label, mode in arguments["modes"].items():
        own = langevin_entries(mode)
        table = {} if isinstance(label, str) and label not in modes else {"label": label}
        table |= {
            key: own[key]
            for key in own
            if key not in ("variables", "odd", "periods", "limits", "grid", "mesh")
        }
        table["parameters"] = {
            name: value for name, value in own["parameters"].items() if name not in parameters
        }
        modes[unused_name(str(label), modes)] = table
    entries |= {"parameters": parameters, "periods": model.periods, "limits": model.limits, "modes": modes}
    return entries | domain_entries(model.grid, model.variables, parameters)


def _numbers_unquoted(texts: Any) -> Any:
    if not isinstance(texts, str):
        return [_numbers_unquoted(text) for text in texts]
    try:
        return int(texts) if texts.isdecimal() else float(texts) if texts[-1].isdecimal() else texts
    except ValueError:
        return texts


def _assignment(key: str, value: Any) -> str:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    start = f"{_key_text(key)} = "
    if not isinstance(value, list | tuple):
        return start + _value_text(value)
    parts = [_value_text(part) for part in value]
    if len(start) + sum(len(part) + 2 for part in parts) <= _LINE_LENGTH:
        return f"{start}[{', '.join(parts)}]"
    return start + "[\n" + "".join(f"    {part},\n" for part in parts) + "]"


def _value_text(value: Any) -> str:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Integral | float):
        return repr(float(value) if isinstance(value, float) else int(value))
    if not isinstance(value, str) or any("\ud800" <= letter <= "\udfff" for letter in value):
        raise ModelError(f"a .toml file cannot hold the label {value!r:.60}; save the model as .npz")
    quoted = tomli_w.dumps({"text": value}).removeprefix("text = ")[:-1]
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in quoted)


def _require_room(size: float) -> None:
    if size > LARGEST_MODEL_FILE:
        raise ModelError("this model is too large for a .toml file; save it as .npz")
