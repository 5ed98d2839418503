"""The keys that describe a wanted steady state, in a target file or in a model's table [target]."""

import math
from typing import Any

import numpy as np

from nessfp.io.model_file.continuous import read_mean
from nessfp.io.model_file.section import Section


def wanted_entropy_production(section: Section) -> dict[str, float]:
    """The keyword `entropy_production`, if the section has it."""
    if "entropy_production" not in section:
        return {}
    is_infinite = section.entries["entropy_production"] in ("inf", math.inf)
    return {"entropy_production": math.inf if is_infinite else section.number("entropy_production")}


def read_pattern(section: Section, key: str) -> Any:
    """A number, a vector or a matrix, with NaN wherever the file says "free"."""
    if section.names_file(key):
        return section.array(key)

    def value_of(entry: Any) -> Any:
        if isinstance(entry, list):
            return [value_of(part) for part in entry]
        if key == "mask" and isinstance(entry, bool):
            return entry
        return math.nan if entry == "free" or entry != entry else section.evaluate(key, entry)

    values = value_of(section.require(key))
    try:
        pattern = np.array(values, dtype=float)
    except ValueError:
        raise section.error(key, f"{key} has rows of unequal length; give a rectangular matrix") from None
    if pattern.ndim > 2 or not pattern.size:
        raise section.error(
            key, f"{key} has the shape {pattern.shape}; give one matrix, as a list of its rows"
        )
    return pattern


def wanted_gaussian_state(section: Section) -> dict[str, Any]:
    """C, and any A, mean and entropy production."""
    covariance = np.atleast_1d(read_pattern(section, "covariance"))
    wanted = {"covariance": np.diag(covariance) if covariance.ndim == 1 else covariance}
    if "circulation" in section:
        circulation = read_pattern(section, "circulation")
        if not circulation.ndim and len(covariance) == 2:
            circulation = np.array([[0, circulation], [-circulation, 0]])
        elif not circulation.ndim and np.isnan(circulation):
            circulation = np.full((len(covariance),) * 2, np.nan)
        wanted["circulation"] = circulation
    if "mean" in section:
        wanted["mean"] = read_mean(section)
    return wanted | wanted_entropy_production(section)
