"""What the results of a linear model show of themselves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.results import Chart, Columns, Contents, Part, Quantity, Rows, recorded
from nessfp.support.results.relaxation import evolution_contents, named_curves
from nessfp.support.results.tabulating import entry_columns

_TOTALS = ("entropy_production", "squared_current_norm")
_MATRICES = {"covariance": "Covariance C", "circulation": "Circulation A, with K* = A grad P*"}


def of_state(state: Any) -> Contents:
    """The totals and the matrices. A stack has a row for each member."""
    names, stack = state.variables, state.mean.shape[:-1]
    totals = [Quantity.of(state, name) for name in _TOTALS]
    arrays = [
        Quantity.of(state, "mean", labels=names),
        *(Quantity.of(state, name, title, names, digits=10) for name, title in _MATRICES.items()),
        *(Quantity.of(state, name, labels=names, is_shown=False) for name in ("force", "noise")),
    ]
    balance = Quantity.of(state, "has_detailed_balance", "detailed balance")
    parts: list[Part] = [*totals, balance, *arrays]

    def table(labels: Sequence[Any]) -> Columns:
        if len(labels) != len(names):
            raise ModelError(f"variables has {len(labels)} names, but the state has {len(names)} variables")
        if stack:
            return _by_member(state, labels, (*_TOTALS, *(array.name for array in arrays)))
        return entry_columns([*totals, *(replace(array, labels=labels) for array in arrays)])

    subject = f"{state.dimension} variable{'s' * (state.dimension > 1)}"
    contents = Contents(
        f"The steady state of a linear model of {subject}, solved exactly",
        [*parts, *recorded(state, "method", "variables")],
        table=lambda: table(names if stack else range(len(names))),
        named_table=table,
        figure="steady_state",
        arrays=lambda: {name: getattr(state, name) for name in ("circulation", *_TOTALS)},
    )
    if not stack:
        return contents
    return replace(
        contents,
        title=f"The steady states of a stack of {stack} linear models of {subject}",
        parts=[Rows("", lambda: _by_member(state, names, _TOTALS), digits=8), *recorded(state, *_TOTALS)],
        figure=Chart(curves=1),
    )


def _by_member(state: Any, variables: Sequence[str], quantities: Sequence[str]) -> Columns:
    """A row for each member of a stack, and a column for each entry of each quantity."""
    stack = state.mean.shape[:-1]
    columns = [("member", np.arange(np.prod(stack)))]
    for name in quantities:
        values = getattr(state, name)
        for entry in np.ndindex(values.shape[len(stack) :]):
            heading = f"{name}[{','.join(variables[axis] for axis in entry)}]" if entry else name
            columns.append((heading, values[..., *entry].ravel()))
    return columns


def of_moments(mean: np.ndarray, covariance: np.ndarray, times: Any, variables: Sequence[str]) -> Contents:
    """The mean and the variance of each variable in time."""

    def curves() -> Columns:
        moments = (("mean", mean), ("variance", np.diagonal(covariance, axis1=-2, axis2=-1)))
        return [curve for name, values in moments for curve in named_curves(name, variables, values, times)]

    record = recorded(None, variables=variables, mean=mean, covariance=covariance)
    return evolution_contents("Moments in time", times, curves, record, figure=Chart("moment"))
