"""All that a kernel's machine code depends on, in forms that are the same in every process."""

import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# A pattern, since parsing the files would take longer than loading their kernels.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


@cache
def source_digest(module: str) -> str:
    """Of a module and all of its package that it imports, however indirectly. OSError without source."""
    package = module.partition(".")[0]
    top = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    root = top.parent.parent if top.stem == "__init__" else top.parent
    if _read(root, module) is None:
        raise FileNotFoundError(f"the source of {module}")
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests and name.partition(".")[0] == package and (source := _read(root, name)):
            digests[name], imported = source
            waiting += imported
    return digest(repr(sorted(digests.items())).encode())


@cache
def _read(root: Path, module: str) -> tuple[str, list[str]] | None:
    """A module's digest, and the names that it imports, some of which are modules."""
    stem = root.joinpath(*module.split("."))
    is_package = stem.is_dir()
    try:
        content = (stem / "__init__.py" if is_package else stem.with_suffix(".py")).read_bytes()
    except FileNotFoundError:
        return None
    imported = []
    for origin, listed in _IMPORT.findall(content.decode(errors="replace")):
        names = re.findall(r"\w[\w.]*", listed)
        if origin:
            dots = len(origin) - len(origin.lstrip("."))
            above = [*module.split("."), *[""] * is_package][:-dots]  # nothing, if the import is absolute
            parent = ".".join([*above, origin[dots:]]).rstrip(".")
            is_folder = root.joinpath(*parent.split(".")).is_dir()
            names = [parent, *(f"{parent}.{name}" for name in names if is_folder)]
        imported += names
    return digest(content), imported


def frozen_values(kernel: Any) -> list[str]:
    """The options and constants of a kernel and its helpers, which may depend on more than their source."""
    package = kernel.__module__.partition(".")[0]
    seen = set()

    def describe(value: Any, names: list[str]) -> Iterator[str]:
        if isinstance(value, np.ndarray):
            yield f"{value.dtype}{value.shape}{digest(value.tobytes())}"
        elif isinstance(value, np.generic | np.dtype | int | float | complex | str | bytes | None):
            yield repr(value)
        elif isinstance(value, tuple | set | frozenset):
            yield f"{len(value)}{getattr(value, '_fields', '')}"
            for entry in value if isinstance(value, tuple) else sorted(value, key=repr):
                yield from describe(entry, names)
        elif isinstance(value, ModuleType):
            if value.__name__.partition(".")[0] == package:
                yield from look_up(vars(value), names)
        elif str(getattr(value, "__module__", "")).partition(".")[0] == package and id(value) not in seen:
            seen.add(id(value))
            yield from describe(tuple(sorted(getattr(value, "targetoptions", {}).items())), [])
            function = getattr(value, "__wrapped__", value)
            if isinstance(function, FunctionType):
                used = sorted(set(_names(function.__code__)))
                enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
                yield from describe((enclosed, function.__defaults__), used)
                yield from look_up(function.__globals__, used)

    def look_up(namespace: dict[str, Any], names: list[str]) -> Iterator[str]:
        for name in names:
            if name in namespace:
                yield from describe(namespace[name], names)

    return list(describe(kernel, []))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def tuple_fields(kinds: Any) -> list[Any]:
    """Numba types with the names of their fields, which Numba ignores when it compares named tuples."""
    return [
        (str(kind), getattr(kind, "fields", ()), tuple_fields(getattr(kind, "types", ())))
        for kind in getattr(kinds, "args", kinds)
    ]
