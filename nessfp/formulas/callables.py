"""Call users' Python functions on many points, and check that they really are vectorised."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.scope import Scope
from nessfp.support.arrays import Floats, real_array

_ADVICE = (
    "it must take points of shape (..., d) and treat each alone: read a coordinate as x[..., 0], "
    "reduce with axis=-1, and join components with np.stack([...], axis=-1)"
)


class PointFunction:
    """A user's callable as a map from points (n, d) to values (n, ...). It pickles even if it is a lambda."""

    def __init__(self, function: Callable[[Floats], Any], name: str, scope: Scope) -> None:
        self.function = function
        self.name = name
        self.scope = scope
        self._is_verified = self._has_run = False

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return PointFunction, (_ByValue(cloudpickle.dumps(self.function)), self.name, self.scope)

    def __call__(self, points: Floats) -> Floats:
        count, dimension = points.shape
        if count == 0:
            return self(np.zeros((1, dimension)))[:0]
        # With more points than axes, a result's first axis cannot be mistaken for the coordinates.
        padded = points if count > dimension else points[np.arange(dimension + 1) % count]
        values = self._values(padded)
        if values.shape[:1] != (len(padded),):
            if not np.array_equal(values, self._values(np.full_like(padded, np.nan))):
                raise ModelError(
                    f"{self.name} is not vectorised: it gave the shape {values.shape} for points of shape "
                    f"{padded.shape}; {_ADVICE}"
                )
            return np.repeat(values[None], count, axis=0)
        if not self._is_verified and (count > 1 or not self._has_run):
            self._verify(padded, values)
        self._has_run = True
        return values[:count]

    def _values(self, points: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                result = self.function(points.copy())
        except ModelError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise ModelError(
                f"{self.name} failed on points of shape {points.shape}, with {error!r:.200}; {_ADVICE}"
            ) from error
        return real_array(result, f"the result of {self.name}", finite=False)

    def _verify(self, points: Floats, values: Floats) -> None:
        """A sum or a norm over the wrong axis keeps the shape, but lets the points affect each other."""
        is_finite = np.isfinite(values)
        sizes = np.abs(np.where(is_finite, values, 0))
        index = int(sizes.reshape(len(points), -1).sum(axis=1).argmax())
        alone = self._values(np.repeat(points[index : index + 1], points.shape[1] + 2, axis=0))
        with np.errstate(invalid="ignore"):
            agrees = alone.shape[1:] == values.shape[1:] and not np.any(
                np.abs(alone[0] - values[index]) > 1e-5 * sizes.max()
            )
        if not agrees:
            raise ModelError(
                f"{self.name} is not vectorised: its value at {self.scope.place(points[index])} depends on "
                f"the other points; {_ADVICE}"
            )
        self._is_verified = bool(sizes.any() and np.any(points != points[0]))


class _ByValue:
    """Unpickles as the function that was packed, which plain pickle could only name."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return cloudpickle.loads, (self.packed,)
