"""Regions of space, given as formulas, functions or boolean arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas import as_function
from nessfp.support.arrays import Flags, Floats, real_array

RegionTest = Callable[[Floats], Flags]


def region_test(region: Any, variables: Sequence[str], parameters: Mapping[str, float]) -> RegionTest:
    """A function that says which points lie in `region`, a formula or a callable."""
    function = as_function(region, variables, parameters, name="region")
    name = f"the region {region!r}" if isinstance(region, str) else "the region"
    return lambda points: flag_array(function(points), points.shape[:-1], name)


def flag_array(values: Any, shape: tuple[int, ...], name: str) -> Flags:
    """`values` as booleans. Other numbers than 0 and 1 are refused, since they hint at a missing `<`."""
    array = real_array(values, name)
    if array.shape != shape:
        raise ModelError(f"{name} has the shape {array.shape}; give one flag per cell, in the shape {shape}")
    flags = array != 0
    if np.any(array != flags):
        raise ModelError(f"{name} must be true or false at each point; write a comparison, such as x^2 < 4")
    return flags
