"""What the evolutions and the spectra of all kinds of model share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nessfp.support.results.contents import Chart, Columns, Contents, Part, Rows, recorded
from nessfp.support.results.labelled import LabelledArray

_DIGITS = 8


def evolution_contents(
    title: str, times: Any, curves: Callable[[], Columns], record: Sequence[Part], **options: Any
) -> Contents:
    """A table of `curves` against time. `options` are those of `Contents`."""

    def columns() -> Columns:
        return [("time", np.ravel(times)), *((name, np.ravel(curve)) for name, curve in curves())]

    parts = [Rows("", columns, keeps_largest=True), *recorded(None, times=times), *record]
    return Contents(title, parts, table=columns, digits=_DIGITS, **options)


def named_curves(quantity: str, variables: Sequence[str], values: np.ndarray, times: Any) -> Columns:
    """A curve for each variable, from values of shape times.shape + a stack's shape + (d,)."""
    by_time = values.reshape(np.size(times), *values.shape[np.ndim(times) :])
    return [
        (f"{quantity} of {variables[axis]}{member_suffix(member)}", by_time[:, *member, axis])
        for *member, axis in np.ndindex(by_time.shape[1:])
    ]


def member_suffix(member: Sequence[int]) -> str:
    """What tells one member of a stack from the others in a column's name."""
    return f" [{','.join(map(str, member))}]" if member else ""


def spectrum_contents(title: str, eigenvalues: np.ndarray, error: Any = None, **options: Any) -> Contents:
    """Eigenvalues in the complex plane. Those of a stack follow each other. `options` go to `Contents`."""
    values = np.asarray(eigenvalues, dtype=complex)

    def columns() -> Columns:
        return [("real", values.real.flatten()), ("imaginary", values.imag.flatten()), *members(values.shape)]

    bounds = {} if error is None else {"error": error}
    parts = [
        Rows(
            "", lambda: [*columns(), *((name, [f"{size:.2g}" for size in bounds[name]]) for name in bounds)]
        ),
        *recorded(None, eigenvalues=values, **bounds),
    ]
    figure = Chart("imaginary part", "real part", is_joined=False, curves=1)
    return Contents(title, parts, table=columns, figure=figure, digits=_DIGITS, **options)


def members(shape: tuple[int, ...]) -> Columns:
    """For an array of a stack's shape and one more axis, the column that counts the stack's members."""
    return [("member", np.arange(np.prod(shape, dtype=int)) // max(shape[-1], 1))] if len(shape) > 1 else []


class Eigenvalues(LabelledArray):
    """An array of a model's leading eigenvalues, which can also be tabulated and drawn."""

    _names = ("eigenvalues",)

    def _contents(self) -> Contents:
        return spectrum_contents("Eigenvalues", self._plain())
