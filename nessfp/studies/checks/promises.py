"""What the target of a design promises, for any kind of model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.studies.checks.evidence import Reading, Readings
from nessfp.support.arrays import real_array
from nessfp.support.names import one_of

TARGET_DESCRIPTION = "the design's aim"
# Designs by optimisation meet their targets this closely.
TARGET_RTOL = 1e-7


def checked_target(target: Any, *keys: str) -> dict[str, Any]:
    """The target's entries. The first of `keys` is required."""
    if not isinstance(target, Mapping) or target.get(keys[0]) is None:
        for key in target if isinstance(target, Mapping) else ():
            one_of("key of the target", key, keys)
        raise ModelError(f"target must be a dict with {keys[0]!r}, and may hold {', '.join(keys[1:])}")
    return {
        one_of("key of the target", key, keys): value for key, value in target.items() if value is not None
    }


def promised(readings: Readings, entries: Mapping[str, Any], one_way: Mapping[str, float]) -> Readings:
    """The target's P* and K*, and its entropy production if it names one, each with the slack allowed."""
    values = {name: reading.values for name, reading in readings.items() if name != "entropy_production"}
    if "entropy_production" in entries:
        values["entropy_production"] = real_array(
            entries["entropy_production"], "entropy_production", finite=False
        )
    return {
        name: Reading(value, TARGET_RTOL * float(np.abs(value).sum()) + 1e-13 * one_way.get(name, 0))
        for name, value in values.items()
    }
