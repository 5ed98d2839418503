"""The distance along an axis, as a current of the whole operator on given cells."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from nessfp.chains.cumulants import CountedJumps
from nessfp.chains.flows import steady_flows
from nessfp.continuum.driven.cycles import Stacks, refined_in_time
from nessfp.continuum.driven.steady import stationary_layers
from nessfp.continuum.driven.transient import CyclicTransient
from nessfp.continuum.routes.cell_transient import Transient
from nessfp.errors import ModelError
from nessfp.solvers.factorization import master_matrix
from nessfp.solvers.legendre import Point
from nessfp.solvers.oscillatory import LinearMap
from nessfp.solvers.periodic import Cycle, Panels
from nessfp.solvers.signed import require_room_for_lu
from nessfp.solvers.tilted import OVERFLOW, Current, LinearCurrent, poisson_solver
from nessfp.support.arrays import Floats, Integers

# A jump must reach less than half way round the ring, or its direction is lost.
FEWEST_CELLS = 16
_COPIES = 5
_MOST_TO_FACTORISE = 400_000


class Ring:
    """The place of each state along a periodic axis. Switches and resets travel no distance."""

    def __init__(self, transient: Transient, axis: int) -> None:
        domain = transient.domain
        self.places = transient.operator.restrict(domain.points[..., axis].ravel())
        self.length, self.dimension = float(np.ptp(domain.bounds[axis])), domain.dimension

    def steps(self, sources: Integers, targets: Integers) -> Floats:
        size = len(self.places)
        steps = self.places[targets % size] - self.places[sources % size]
        return steps - self.length * np.round(steps / self.length)

    def is_open(self, rates: csr_array) -> bool:
        """Whether some loop winds round it. Only then do copies of the cells, laid end to end, join up."""
        from scipy.sparse.csgraph import connected_components

        (sources, targets), size = rates.tocoo().coords, rates.shape[0]
        turns = np.round((self.places[sources] - self.places[targets]) / self.length).astype(int)
        copies = np.arange(_COPIES)[:, None]
        ends = (copies * size + sources).ravel(), ((copies + turns) % _COPIES * size + targets).ravel()
        chained = csr_array((np.ones(len(ends[0])), ends), shape=(_COPIES * size,) * 2)
        return connected_components(chained, False)[0] < _COPIES * connected_components(rates, False)[0]


def cell_current(transient: Transient, axis: int, is_bounded: bool) -> Current:
    """`is_bounded` says that the domain's walls are all the model's own."""
    ring = Ring(transient, axis)
    if transient.domain.mask is not None and not ring.is_open(
        sum(abs(each.rates) for each, _ in transient.layers)
    ):
        raise ModelError(
            f"the mask blocks every way round {transient.dynamics.variables[axis]}, so the distance along it "
            "stays bounded and carries no current; leave a gap that is a few cells wide"
        )
    if isinstance(transient, CyclicTransient):
        return CyclicCurrent(transient, ring)
    rates, masses = transient.system.rates, transient.steady_masses()
    moving = csr_array(sparse.block_diag([each.rates for each, _ in transient.layers], format="csr"))
    current: Current
    if transient.system.is_generator:
        others = csr_array(rates - moving)
        steady = steady_flows(rates, masses, channels=(moving, others) if others.nnz else ())
        links = steady.rates
        steps = ring.steps(links.first, links.second) * (links.channel is None or links.channel == 0)
        current = CountedJumps(steady, masses, links.holding(steps, -steps))
        current.length = ring.length
    else:
        current = SignedCurrent(
            master_matrix(rates, np.zeros(len(masses))), moving, ring, np.ones(len(masses)), masses
        )
    if is_bounded and all(each.is_silent[:, axis].all() for _, each in transient.layers):
        speeds = np.array([each.drift(each.points)[:, axis] for _, each in transient.layers])
        current.speeds = float(speeds.min()), float(speeds.max())
    return current


class SignedCurrent(LinearCurrent):
    """`matrix` acts on masses. Of its rates, those in `moving` travel along the ring."""

    def __init__(
        self, matrix: csr_array, moving: csr_array, ring: Ring, total: Floats, steady: Floats
    ) -> None:
        super().__init__(total, steady, ring.length)
        self._matrix, self._moving, self._ring = matrix, moving.T.tocoo(), ring
        self._steps = ring.steps(self._moving.col, self._moving.row)

    def _part(self, power: int, tilt: float) -> csr_array:
        exponents = tilt * self._steps
        if np.abs(exponents).max() > 300:
            raise ModelError(OVERFLOW)
        weights = self._steps**power * np.exp(exponents) if power else np.expm1(exponents)
        return csr_array((self._moving.data * weights, self._moving.coords), shape=self._moving.shape)

    def image(self, power: int, density: Floats, tilt: float = 0.0) -> Floats:
        return self._part(power, tilt) @ density

    def ceiling(self, tilt: float) -> float:
        gains = self._part(0, tilt).sum(axis=0)
        return (
            float(gains.max() + 0.01 * np.abs(gains) @ np.abs(self.total * self.steady)) + 1e-11 * self._pace
        )

    @property
    def _pace(self) -> float:
        return float(np.abs(self._matrix.diagonal() * self.total) @ np.abs(self.steady))

    def poisson(self) -> LinearMap:
        require_room_for_lu(len(self.steady), self._ring.dimension)
        rates = csr_array(self._matrix.T - sparse.diags_array(self._matrix.diagonal()))
        return poisson_solver(rates, self.steady, transposed=True)

    def resolvents(self, tilt: float, shift: float) -> tuple[LinearMap, LinearMap]:
        from scipy.sparse.linalg import splu

        require_room_for_lu(len(self.steady), self._ring.dimension)
        system = (shift * sparse.eye_array(len(self.steady)) - self._matrix - self._part(0, tilt)).tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
        return factors.solve, lambda sources: factors.solve(sources, "T")


class _OnPanels(SignedCurrent):
    """W(t) − d/dt on the masses at all nodes of a cycle. Its eigenvalue is Floquet's exponent."""

    def __init__(self, whole: Stacks, ring: Ring, panels: Panels) -> None:
        stacks, masses = whole.on(panels), stationary_layers(whole, panels).probabilities
        self.panels, self._nodes, self.shape = panels, [stack.master_matrix for stack in stacks], masses.shape
        matrix = sparse.block_diag(self._nodes) - sparse.kron(
            panels.derivative, sparse.eye_array(self.shape[1])
        )
        moving = sparse.block_diag([operator.rates for stack in stacks for operator in stack.operators])
        total = np.repeat(panels.weights, self.shape[1])
        super().__init__(csr_array(matrix), csr_array(moving), ring, total, masses.ravel())

    def poisson(self) -> LinearMap:
        return self._inverse(Cycle(self.panels, self._nodes))

    def resolvents(self, tilt: float, shift: float) -> tuple[LinearMap, LinearMap]:
        if self._ring.dimension == 1 and len(self.steady) <= _MOST_TO_FACTORISE:
            return super().resolvents(tilt, shift)
        size, edges = self.shape[1], self.panels.edges
        added = csr_array(self._part(0, tilt) - shift * sparse.eye_array(len(self.steady)))
        nodes = [
            csr_array(node + added[start : start + size, start : start + size])
            for start, node in zip(range(0, len(self.steady), size), self._nodes, strict=True)
        ]
        # The transposed equations run against time.
        backward = cache(
            lambda: Cycle(Panels(edges[-1] - edges[::-1]), [csr_array(node.T) for node in nodes[::-1]])
        )

        def solve_transposed(sources: Floats) -> Floats:
            return (
                self.total
                * backward().periodic((sources / self.total).reshape(self.shape)[::-1])[::-1].ravel()
            )

        return self._inverse(Cycle(self.panels, nodes)), solve_transposed

    def _inverse(self, cycle: Cycle) -> LinearMap:
        return lambda sources: cycle.periodic(sources.reshape(self.shape)).ravel()


class CyclicCurrent(Current):
    """Under a periodic drive. The panels in time are halved until they resolve each eigenvector."""

    def __init__(self, transient: CyclicTransient, ring: Ring) -> None:
        self._stacks, self._ring, self.length = transient.stacks, ring, ring.length
        # An eigenvalue converges as the square of its vector.
        self._tolerance = 30 * transient.tolerance
        self._latest = _OnPanels(self._stacks, ring, transient.panels)

    def _on(self, panels: Panels) -> _OnPanels:
        if panels is not self._latest.panels:
            self._latest = _OnPanels(self._stacks, self._ring, panels)
        return self._latest

    def derivatives(self, order: int) -> Floats:
        def solve(panels: Panels) -> tuple[_OnPanels, Floats]:
            current = self._on(panels)
            return current, current.steady.reshape(current.shape)

        return refined_in_time(self._latest.panels, solve, self._tolerance)[0].derivatives(order)

    def point(self, tilt: float) -> Point:
        def solve(panels: Panels) -> tuple[Point, Floats]:
            current = self._on(panels)
            return current.point(tilt), current.vectors[1].reshape(current.shape)

        return refined_in_time(self._latest.panels, solve, self._tolerance)[0]
