"""Results on standard output, as aligned text or strict JSON. Labels are never markup."""

import dataclasses
import json
import math
import numbers
import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from nessfp.support.names import printable

if TYPE_CHECKING:
    from nessfp.support.results import Contents


def print_contents(contents: "Contents", as_json: bool, **record: Any) -> None:
    """What a result holds, as tables or, with the further entries of `record`, as JSON."""
    from nessfp.support.results.showing import as_text, page_of
    from nessfp.support.results.tabulating import record_of

    if as_json:
        print_json(record | record_of(contents))
    else:
        print(as_text(page_of(contents)))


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
