"""A base class for immutable, picklable models and states."""

from typing import Any

import numpy as np

from nessfp.support.arrays import read_only


class Frozen:
    """Attributes are set once, through `_set`, and arrays among them stay locked, across pickling too.

    A frozen dataclass may inherit from it to get its array fields locked. `functools.cached_property`
    works on both.
    """

    def _set(self, **attributes: Any) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray) or hasattr(value, "indptr"):
                read_only(value)
        vars(self).update(attributes)

    def __post_init__(self) -> None:
        self._set(**vars(self))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self._set(**attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable, so {name} cannot be deleted")
