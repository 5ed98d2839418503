"""The whole operator of a driven problem on cells: one plain operator for each mode, and the jumps."""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.interpolation import locate, wrapped
from nessfp.continuum.domains.stretch import from_even
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.operators.backward import backward_rates
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.routes.stretched import check_reversal
from nessfp.errors import ModelError
from nessfp.solvers.factorization import master_matrix
from nessfp.support.arrays import Floats


class Stack:
    """All modes at one time. A state is a mode and a free cell, in that order.

    Attributes
    ----------
    coefficients, operators : list
        One for each mode.
    points : ndarray (free cells, d)
    switch_rates : ndarray (modes, modes, free cells)
    """

    def __init__(
        self, problem: LayeredProblem, method: str, time: float = 0.0, absorbers: Absorbers | None = None
    ) -> None:
        self.problem, self.time, layers, domain = problem, time, problem.layers, problem.cells
        check_reversal(domain, problem.odd, layers.variables)
        self.dynamics = layers.dynamics_at(time)
        self.coefficients = [Coefficients(each, domain) for each in self.dynamics]
        self.operators = [build_operator(each, method, absorbers, problem.odd) for each in self.coefficients]
        self.restrict, self._expand = self.operators[0].restrict, self.operators[0].expand
        self.points = from_even(domain.stretch, self.restrict(self.coefficients[0].points.T).T)
        self.switch_rates = layers.switch_rates(self.points, time)

    @property
    def is_generator(self) -> bool:
        return all(operator.is_generator for operator in self.operators)

    def by_mode(self, values: np.ndarray) -> np.ndarray:
        """Values on the states, along the last axis, as values (..., modes, all cells)."""
        return self._expand(values.reshape(*values.shape[:-1], len(self.operators), -1))

    @cached_property
    def rates(self) -> csr_array:
        """[i, j] from state i to state j."""
        return self._joined([operator.rates for operator in self.operators])

    @cached_property
    def exit_rates(self) -> Floats:
        """[set, state]. A reset into an absorbing set is an exit too."""
        exits = [operator.exit_rates for operator in self.operators]
        return np.hstack(exits) + self._resets[1]

    @cached_property
    def master_matrix(self) -> csr_array:
        """The W of dm/dt = W m."""
        return master_matrix(self.rates, self.exit_rates.sum(axis=0))

    def backward(self) -> tuple[csr_array, Floats]:
        """`rates` and `exit_rates` as they act on functions of the start."""
        rates, exits = zip(*map(backward_rates, self.operators, self.coefficients), strict=True)
        return self._joined(list(rates)), np.hstack(exits) + self._resets[1]

    def _joined(self, blocks: list[csr_array]) -> csr_array:
        size, resets = len(self.points), self._resets[0]
        if len(blocks) == 1:
            return csr_array(blocks[0] + resets) if resets.nnz else blocks[0]
        sources, targets, cells = np.nonzero(self.switch_rates)
        places = (sources * size + cells).astype(np.int32), (targets * size + cells).astype(np.int32)
        switches = csr_array((self.switch_rates[sources, targets, cells], places), shape=resets.shape)
        return csr_array(sparse.block_diag(blocks, format="csr") + switches + resets)

    @cached_property
    def _resets(self) -> tuple[csr_array, Floats]:
        size, absorbers = len(self.points), self.operators[0].absorbers
        sets = range(len(absorbers.names) if absorbers else 0)
        blocks, exits = [], np.zeros((len(sets), len(self.operators), size))
        if not any(mode.reset_rate for mode in self.problem.layers.modes):
            return csr_array((size * len(self.operators),) * 2), exits.reshape(
                len(sets), size * len(self.operators)
            )
        for index, (mode, dynamics) in enumerate(zip(self.problem.layers.modes, self.dynamics, strict=True)):
            if mode.reset_rate is None or mode.reset_to is None:
                blocks.append(csr_array((size, size)))
                continue
            rates = mode.reset_rate.at(self.points, dynamics.variables, dynamics.parameters)
            shares = landing_shares(self.problem.cells, mode.reset_to)
            jumps = csr_array(rates[:, None]) @ csr_array(self.restrict(shares)[None])
            blocks.append(csr_array(jumps - sparse.diags_array(jumps.diagonal())))
            for number in sets if absorbers else ():
                exits[number, index] = rates * shares[absorbers.cell_sets == number].sum()  # type: ignore[union-attr]
        return csr_array(sparse.block_diag(blocks, format="csr")), exits.reshape(
            len(sets), size * len(blocks)
        )

    def start_shares(self) -> Floats:
        """[mode, free cell]: how a path that begins in a cell is shared among the modes."""
        count, start_mode = len(self.operators), self.problem.start_mode
        if start_mode is not None or count == 1:
            return np.eye(count)[start_mode or 0][:, None] * np.ones(len(self.points))
        return local_balance(self.switch_rates)


def local_balance(switch_rates: Floats) -> Floats:
    """[mode, point]: where the switches alone would lead from an even share, at each point."""
    rates, count = np.moveaxis(switch_rates, -1, 0), len(switch_rates)
    leaving = rates.sum(axis=2)
    leak = 1e-12 * leaving.max(axis=1)[:, None] + 1e-100
    system = (leaving + leak)[:, :, None] * np.eye(count) - rates
    shares = np.linalg.solve(system.mT, np.ones((len(rates), count, 1)))[..., 0]
    return (shares / shares.sum(axis=1, keepdims=True)).T


def landing_shares(domain: Domain, point: Floats) -> Floats:
    """The share of each cell in a reset to `point`.

    A cubic spline adds the same variance wherever the point lies in its cell, so its error extrapolates.
    """
    place = wrapped(domain, point[None])
    if not locate(domain, place)[1][0]:
        raise ModelError(f"reset_to, {point.tolist()}, lies outside {domain!r}; give a grid that holds it")
    if not isinstance(domain, Grid):
        shares = sum(np.bincount(cells, weights, domain.size) for cells, weights in domain._shares(place))
        return np.asarray(shares / np.sum(shares))
    lines = []
    for position, count, wraps in zip(
        domain._positions(place)[0] - 0.5, domain.shape, domain.periodic, strict=True
    ):
        cells = np.arange(-1, 3) + int(np.floor(position))
        distances = np.abs(cells - position)
        spline = (2 - distances) ** 3 - 4 * np.maximum(1 - distances, 0) ** 3
        mirrored = np.minimum(cells % (2 * count), (-1 - cells) % (2 * count))
        lines.append(np.bincount(cells % count if wraps else mirrored, spline, count))
    shares = (reduce(np.multiply.outer, lines) * (1 if domain.mask is None else domain.mask)).ravel()
    return shares / shares.sum()
