"""Matrices and dicts whose entries may be formulas of the parameters."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.formula import constant_value
from nessfp.support.arrays import real_array


def evaluated(value: Any, name: str, parameters: dict[str, float]) -> Any:
    """`value`, with numbers in place of its formulas of the parameters."""
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
        return value
    if isinstance(value, Mapping):
        return {key: evaluated(part, name, parameters) for key, part in value.items()}
    with suppress(ModelError):
        return value if hasattr(value, "toarray") else real_array(value, name, finite=False)[()]
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [evaluated(part, name, parameters) for part in value]
    if hasattr(value, "free_symbols") or (parameters and isinstance(value, str)):
        return constant_value(value, parameters, name=name)
    return value
