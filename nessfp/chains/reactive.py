"""The paths of a chain that lead from one set of states to another, without returning first."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nessfp.chains import evolution
from nessfp.chains.flows import support_of
from nessfp.chains.labels import Labels
from nessfp.errors import ModelError
from nessfp.solvers.classes import restricted
from nessfp.support.arrays import Flags, Floats
from nessfp.support.frozen import Frozen
from nessfp.support.results import Columns, Contents, LabelColumn, Quantity, Result, label_keys, recorded


@dataclass(frozen=True, eq=False, repr=False)
class ChainReactiveFlux(Frozen, Result):
    """The steady flow of paths from the sources to the targets, from `Chain.reactive_flux`.

    Attributes
    ----------
    states : sequence
        The labels, in the order of every array.
    rate : float
        The number of such passages per unit time, or per step.
    rate_constant : float
        `rate` over the share of time in which the sources were visited last.
    current : csr_array
        Their net current from i to j. It is antisymmetric, like `ChainState.currents`.
    committor : (n,) array
        q⁺, the chance that the targets come next.
    backward_committor : (n,) array
        q⁻, the chance that the sources came last. It is NaN on states without probability.
    """

    states: Labels
    rate: float
    rate_constant: float
    current: sparse.csr_array
    committor: Floats
    backward_committor: Floats

    def __repr__(self) -> str:
        return f"ChainReactiveFlux({len(self.states):,} states, rate={self.rate:.6g})"

    def _contents(self) -> Contents:
        backward = Quantity.of(self, "backward_committor", labels=self.states, is_keyed=True)
        parts = [
            *(Quantity.of(self, name) for name in ("rate", "rate_constant")),
            Quantity.of(self, "committor", labels=self.states, is_keyed=True),
            backward,
            Quantity.of(self, "current", "Net reactive current", self.states),
            *recorded(None, states=lambda: label_keys(self.states)),
        ]
        return Contents("Reactive flux", parts, table=self._columns)

    def _columns(self) -> Columns:
        entries = self.current.maximum(0).tocoo()
        ends = [
            (name, LabelColumn(self.states, each, False))
            for name, each in zip(("from", "to"), entries.coords, strict=True)
        ]
        return [*ends, ("current", entries.data)]

    def _fits_together(self) -> bool:
        size = len(self.states)
        return self.current.shape == (
            size,
            size,
        ) and self.committor.shape == self.backward_committor.shape == (size,)


def reactive_flux(
    rates: sparse.csr_array, probabilities: Floats, states: Labels, is_source: Flags, is_target: Flags
) -> ChainReactiveFlux:
    """P* is split by the set that was visited last, so nothing is divided by it or subtracted from it."""
    from nessfp.solvers.factorization import passage_solver

    is_held = support_of(rates, probabilities)
    if not (is_held & is_source).any():
        raise ModelError("the sources are left for good, so no steady flux starts there; use committor")
    free = np.flatnonzero(is_held & ~is_source & ~is_target)
    last = probabilities[:, None] * np.column_stack([is_source, is_target])
    if len(free):
        solver = passage_solver(restricted(rates, free), rates[free] @ (is_source | is_target).astype(float))
        last[free] = solver.solve_transposed((rates.T @ last)[free])
    forward = evolution.committor(rates, is_source, is_target)
    flows = sparse.diags_array(last[:, 0]) @ rates @ sparse.diags_array(forward)
    rate = float(flows.sum(axis=1)[is_source].sum())
    with np.errstate(invalid="ignore"):
        backward, constant = last[:, 0] / last.sum(axis=1), float(rate / last[:, 0].sum())
    return ChainReactiveFlux(states, rate, constant, sparse.csr_array(flows - flows.T), forward, backward)
