"""Results on standard output, as aligned text or strict JSON. Labels are never markup."""

import dataclasses
import json
import math
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from nessfp.support.names import printable
from nessfp.support.text_table import aligned

DIGITS = 12
MOST_ROWS = 64
_LARGEST_MATRIX = 12


def number_text(value: Any, digits: int = DIGITS) -> str:
    """A number to `digits` significant digits; anything else as safe text."""
    if value is None:
        return "undefined"
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return "undefined" if math.isnan(value) else f"{float(value) + 0.0:.{digits}g}"
    if isinstance(value, complex):
        imaginary = f" {'-' if value.imag < 0 else '+'} {abs(value.imag):.{digits}g}i" if value.imag else ""
        return number_text(value.real, digits) + imaginary
    return printable(value)


def print_table(
    header: Sequence[Any] | None, rows: Iterable[Sequence[Any]], *, title: str = "", digits: int = DIGITS
) -> None:
    """Aligned columns, after an empty line. Nothing is cut or wrapped, however narrow the terminal."""
    lines = [[number_text(cell, digits) for cell in row] for row in ([header] if header else []) + list(rows)]
    print(f"\n{printable(title)}" if title else "")
    if lines:
        print(aligned(lines, left_columns=max(map(len, lines)), indent="  ", has_rule=bool(header)))


def print_rows(
    title: str,
    header: Sequence[str] | None,
    sizes: Sequence[float] | Any,
    row: Callable[[int], Sequence[Any]],
) -> None:
    """A table with one `row(index)` for each of `sizes`; of a long one, the rows of the largest sizes."""
    import numpy as np

    indices = np.arange(len(sizes))
    if len(sizes) > MOST_ROWS:
        indices = np.argsort(-np.abs(sizes), kind="stable")[:MOST_ROWS]
        title += f" (the {MOST_ROWS} largest of {len(sizes):,}; --json and --out have all)"
    print_table(header, map(row, indices.tolist()), title=title)


def print_matrix(title: str, matrix: Any, variables: Sequence[str], digits: int = 10) -> None:
    """A square matrix with its variables' names, or the corner of a large one."""
    shown = list(variables[:_LARGEST_MATRIX])
    if len(shown) < len(variables):
        title += f" (the first {len(shown)} of {len(variables)} variables; --json has all)"
    rows = [[name, *row[: len(shown)]] for name, row in zip(shown, matrix, strict=False)]
    print_table(["", *shown], rows, title=title, digits=digits)


def print_note(message: str) -> None:
    """A remark on standard error, where it cannot spoil JSON or a pipe."""
    print(printable(message), file=sys.stderr)


def print_json(result: Mapping[str, Any]) -> None:
    """One strict JSON object, in ASCII. Infinities are "inf" and "-inf", and NaN is null."""
    print(json.dumps(json_ready(result), allow_nan=False))


def json_ready(value: Any) -> Any:
    """Arrays, dataclasses and NumPy's scalars as JSON's own types."""
    if hasattr(value, "dtype"):
        is_plain = value.dtype.kind in "biuf" and bool((abs(value * 1.0) < math.inf).all())
        value = value.tolist()
        if is_plain:
            return value
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else None if math.isnan(value) else str(float(value))
    if isinstance(value, complex):
        return {"real": json_ready(value.real), "imag": json_ready(value.imag)}
    if isinstance(value, Mapping):
        return {str(key): json_ready(entry) for key, entry in value.items()}
    if dataclasses.is_dataclass(value):
        return {field.name: json_ready(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return [json_ready(entry) for entry in value]
