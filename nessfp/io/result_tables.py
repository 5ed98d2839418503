"""Models and results as flat tables, for a spreadsheet."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError

Rows = tuple[Sequence[str], Iterable[Sequence[Any]]]


def table_of(value: Any, variables: Sequence[str] | None = None) -> Rows:
    """The header and the rows that show `value`."""
    name = type(value).__name__
    if name in ("Chain", "ChainState"):
        return _transition_rows(value, with_state=name == "ChainState")
    if name == "GaussianState" and value.covariance.ndim == 2:
        return ("quantity", "row", "column", "value"), _gaussian_rows(
            value, variables or range(value.dimension)
        )
    if name == "FieldState":
        currents = {
            f"current_{axis}": value.current[..., index] for index, axis in enumerate(value.variables)
        }
        return cell_rows(value, {"density": value.density, **currents})
    if name == "ScalarField":
        return cell_rows(value, {value.name: value.values})
    raise ModelError(f"this {name} does not fit one table; save it as .npz")


def _transition_rows(chain: Any, *, with_state: bool) -> Rows:
    """A table of rates, which reads back as the chain. A state adds K* and P* at both ends."""
    labels = [str(label) for label in chain.states]
    if len(set(labels)) < len(labels):
        raise ModelError("two states have labels that look alike as text, such as 1 and '1'; save as .npz")
    jumps = chain.rates.tocoo()
    origins, destinations, weights = jumps.row, jumps.col, jumps.data
    ends = np.stack([origins, destinations], axis=1).ravel()
    if list(dict.fromkeys(ends.tolist())) != list(range(len(labels))):
        # Rows from each state to itself fix the order of the states, and keep those without transitions.
        every = np.arange(len(labels))
        staying = np.maximum(1 - chain.rates.sum(axis=1), 0) if chain.is_discrete else np.zeros(len(labels))
        origins, destinations = np.concatenate([every, origins]), np.concatenate([every, destinations])
        weights = np.concatenate([staying, weights])
    columns = {"probability" if chain.is_discrete else "rate": weights}
    if with_state:
        columns["current"] = chain.currents[origins, destinations]
        columns["from_probability"] = chain.probabilities[origins]
        columns["to_probability"] = chain.probabilities[destinations]
    named_ends = ((labels[state] for state in states) for states in (origins, destinations))
    return ("from", "to", *columns), zip(*named_ends, *columns.values(), strict=True)


def _gaussian_rows(state: Any, names: Sequence[Any]) -> Iterator[Sequence[Any]]:
    for quantity in ("entropy_production", "squared_current_norm"):
        yield quantity, None, None, getattr(state, quantity)
    for name, mean in zip(names, state.mean, strict=True):
        yield "mean", name, None, mean
    for quantity in ("covariance", "circulation", "force", "noise"):
        for (row, column), entry in np.ndenumerate(getattr(state, quantity)):
            yield quantity, names[row], names[column], entry


def cell_rows(field: Any, columns: dict[str, np.ndarray]) -> Rows:
    """One row for each cell of the domain of `field`: its centre, its volume and the given values."""
    grid = field.grid
    inside = np.ones(grid.shape, dtype=bool) if grid.mask is None else grid.mask
    volumes = np.broadcast_to(grid.cell_volume, grid.shape)
    cells = np.column_stack(
        [grid.points[inside], volumes[inside], *(part[inside] for part in columns.values())]
    )
    return (*field.variables, "cell_volume", *columns), (row.tolist() for row in cells)
