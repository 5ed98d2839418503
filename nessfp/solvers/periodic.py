"""dm/dt = W(t) m + s over a cycle, as polynomials in time on a few panels.

This is the discontinuous Galerkin method at Gauss's nodes. It damps stiff modes, conserves what W conserves,
and lets W jump between panels. Means over the cycle are of order 2 NODES − 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array, eye_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.oscillatory import gmres
from nessfp.support.arrays import Flags, Floats, Integers

NODES = 6
_ROOTS, _WEIGHTS = legendre.leggauss(NODES)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_ROOTS, NODES - 1))
[_AT_END] = legendre.legvander([1.0], NODES - 1) @ _TO_LEGENDRE
_SLOPES = legendre.legval(_ROOTS, legendre.legder(_TO_LEGENDRE))
# On a panel of width 1, dm/dt at the nodes is _DERIVATIVE (m − the value that flows in).
_DERIVATIVE = 2 * (np.outer(_AT_END, _AT_END) - _SLOPES * _WEIGHTS) / _WEIGHTS[:, None]
_SLOWEST_CORRECTED = 1e-5  # a rate, in cycles
_TIE = 1e-9  # likewise
_MOST_TURNS, _SETTLED = 6, 1e-6
_MOST_STEPS, _MOST_KRYLOV_ENTRIES = 300, 1.5e8


def _triangular_stand_in() -> Floats:
    """The inverse of Crout's lower factor of the integration matrix (van der Houwen and de Swart)."""
    lower = np.linalg.inv(_DERIVATIVE)
    for pivot in range(NODES - 1):
        lower[:, pivot + 1 :] -= np.outer(lower[:, pivot], lower[pivot, pivot + 1 :] / lower[pivot, pivot])
    return np.tril(np.linalg.inv(lower))


_SWEEP = _triangular_stand_in()


@dataclass(frozen=True, eq=False)
class Panels:
    """Stretches of time between rising `edges`, each with `NODES` nodes."""

    edges: Floats

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def times(self) -> Floats:
        return (self.edges[:-1, None] + self.widths[:, None] * (_ROOTS + 1) / 2).ravel()

    @property
    def weights(self) -> Floats:
        """The share of the whole time that each node stands for."""
        return np.outer(self.widths / self.widths.sum(), _WEIGHTS / 2).ravel()

    @property
    def derivative(self) -> Floats:
        """The matrix of d/dt at the nodes, round the cycle."""
        paces, inflow = np.diag(1 / self.widths), np.outer(_DERIVATIVE.sum(axis=1), _AT_END)
        return np.kron(paces, _DERIVATIVE) - np.kron(np.roll(paces, -1, axis=1), inflow)

    def halved(self, which: Flags | slice = slice(None)) -> "Panels":
        return Panels(np.union1d(self.edges, (self.edges[:-1] + self.widths / 2)[which]))

    def interpolation(self, times: Floats) -> tuple[Integers, Floats]:
        """For each time, the nodes (n, NODES) of its panel and their weights. An edge begins its panel."""
        panel = np.clip(
            np.searchsorted(self.edges, times + 1e-11 * self.edges[-1]) - 1, 0, len(self.edges) - 2
        )
        places = 2 * (times - self.edges[panel]) / self.widths[panel] - 1
        return NODES * panel[:, None] + np.arange(NODES), legendre.legvander(places, NODES - 1) @ _TO_LEGENDRE


def roughness(values: Floats) -> Floats:
    """For each panel of `values` (nodes, n), the likely L1 norm of the first polynomial that is left out."""
    sizes = np.abs(_TO_LEGENDRE[-3:] @ values.reshape(-1, NODES, values.shape[-1])).sum(axis=-1)
    last = np.maximum(sizes[:, 2], sizes[:, 1] * np.minimum(sizes[:, 1] / (sizes[:, 0] + 1e-300), 1) / 2)
    return last * np.minimum(np.sqrt(last / (sizes[:, 0] + 1e-300)), 1)


def final_value(values: Floats) -> Floats:
    """What flows out of the last panel."""
    return _AT_END @ values[-NODES:]


class Cycle:
    """The equations at all nodes. `matrices` holds W at each, and values have the shape (nodes, n).

    They are solved by GMRES, with one sweep through the nodes as its preconditioner. That sweep starts from
    what the mean W makes of the slow modes. So only matrices of the size of W are factorised.
    """

    def __init__(self, panels: Panels, matrices: Sequence[csr_array]) -> None:
        self.panels, self.matrices = panels, matrices
        shifts = np.outer(1 / panels.widths, _SWEEP.diagonal()).ravel()
        self._steps = [_resolvent(matrix, shift) for matrix, shift in zip(matrices, shifts, strict=True)]

    @cached_property
    def mean_matrix(self) -> csr_array:
        return weighted_sum(self.matrices, self.panels.weights[:, None])

    @cached_property
    def _slow_response(self) -> Callable[[Floats], Floats]:
        return _resolvent(self.mean_matrix, _SLOWEST_CORRECTED / self.panels.widths.sum())

    def image(self, values: Floats, start: Floats | None = None) -> Floats:
        """dm/dt − W m, from this `start`, or else round the cycle."""
        stacked = values.reshape(-1, NODES, values.shape[-1])
        inflows = np.roll(_AT_END @ stacked, 1, axis=0)
        if start is not None:
            inflows[0] = start
        changes = _DERIVATIVE @ (stacked - inflows[:, None]) / self.panels.widths[:, None, None]
        result = changes.reshape(values.shape)
        for row, matrix, value in zip(result, self.matrices, values, strict=True):
            row -= matrix @ value
        return result

    def steady(
        self, guess: Floats, total: Floats, reweigh: Callable[[Floats], Floats] | None = None
    ) -> Floats:
        """The periodic m with `total` · m = 1, which W conserves. `guess` is steady under the mean W.

        Round-off would set modes that outlast 1e13 cycles at random. If `reweigh` can put these right, they
        are tied to their last values, and the two take turns.
        """
        weights = self.panels.weights

        def correction(residual: Floats) -> Floats:
            start = self._slow_response(weights @ residual)
            # Round-off in the total would be magnified, as if that were a slow mode.
            change = self._sweep(residual, start - (start @ total) * guess[0])
            return change - (weights @ change @ total) * guess

        tie, last = _TIE / self.panels.widths.sum() if reweigh else 0.0, guess

        def image(change: Floats) -> Floats:
            return self.image(change) + tie * change

        def residual(values: Floats) -> Floats:
            return tie * last - image(values)

        for _ in range(_MOST_TURNS):
            values = _refined(last, image, residual, correction, 1e-13)
            values = reweigh(values) if reweigh else values
            if not reweigh or weights @ np.abs(values - last).sum(axis=1) < _SETTLED:
                break
            last = values
        return values

    def periodic(self, sources: Floats) -> Floats:
        """The periodic m under `sources`, for a W that loses all in the end."""
        return _refined(
            np.zeros_like(sources),
            self.image,
            lambda values: sources - self.image(values),
            lambda residual: self._sweep(residual, self._slow_response(self.panels.weights @ residual)),
            1e-13,
        )

    def adjoint(self, sources: Floats, masses: Floats) -> Floats:
        """A periodic λ under `sources`, for the transposes of a W that leaves `masses` periodic."""
        weights = self.panels.weights

        def correction(residual: Floats) -> Floats:
            start = self._slow_response(weights @ residual)
            change = self._sweep(residual, start - masses[0] @ start)
            return change - weights @ np.vecdot(masses, change)

        return _refined(
            np.zeros_like(sources), self.image, lambda values: sources - self.image(values), correction, 1e-13
        )

    def following(self, start: Floats, rtol: float = 1e-13) -> Floats:
        """The m that begins as `start`."""
        nothing = np.zeros_like(start)
        return _refined(
            self._sweep(np.zeros((len(self.matrices), len(start))), start),
            lambda values: self.image(values, nothing),
            lambda values: -self.image(values, start),
            lambda residual: self._sweep(residual, nothing),
            rtol,
        )

    def _sweep(self, sources: Floats, inflow: Floats) -> Floats:
        values = np.empty_like(sources)
        for panel, width in enumerate(self.panels.widths):
            first, weights = panel * NODES, _SWEEP / width
            supplies = sources[first : first + NODES] + np.outer(weights.sum(axis=1), inflow)
            for node in range(NODES):
                earlier = weights[node, :node] @ values[first : first + node]
                values[first + node] = self._steps[first + node](supplies[node] - earlier)
            inflow = final_value(values[: first + NODES])
        return values


def weighted_sum(matrices: Sequence[csr_array], weights: Floats) -> csr_array:
    """Each matrix has one weight, or one for each of its rows."""
    size = matrices[0].shape[0]
    rows = [np.repeat(np.arange(size, dtype=np.int32), np.diff(each.indptr)) for each in matrices]
    values = [
        each.data * np.broadcast_to(weight, size)[row]
        for each, weight, row in zip(matrices, weights, rows, strict=True)
    ]
    columns = np.concatenate([each.indices for each in matrices])
    return csr_array((np.concatenate(values), (np.concatenate(rows), columns)), shape=(size, size))


def _resolvent(matrix: csr_array, shift: float) -> Callable[[Floats], Floats]:
    from scipy.sparse.linalg import splu

    system = (shift * eye_array(matrix.shape[0]) - matrix).tocsc()
    try:
        return splu(system, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True}).solve
    except RuntimeError as error:
        raise ConvergenceError(
            "the rates span too many scales for a step in time; shrink the grid"
        ) from error


def _refined(
    values: Floats,
    image: Callable[[Floats], Floats],
    residual: Callable[[Floats], Floats],
    correction: Callable[[Floats], Floats],
    rtol: float,
) -> Floats:
    """Rounds of GMRES, each on the true residual, until only round-off is left."""
    shape, last = values.shape, np.inf
    most_steps = int(min(_MOST_STEPS, _MOST_KRYLOV_ENTRIES / values.size))
    for round_number in range(4):
        wanted = correction(residual(values)).ravel()
        size, scale = float(np.linalg.norm(wanted)), float(np.linalg.norm(values))
        if size <= rtol * scale or size > 0.1 * last:
            break
        aim = float(np.clip(rtol * scale / size, 1e-10, 1e-2))
        change = gmres(lambda each: correction(image(each.reshape(shape))).ravel(), wanted, aim, most_steps)
        if change is None and round_number == 0:
            raise ConvergenceError(
                "the iteration round the cycle stalls; refine the grid, or use nf.simulate"
            )
        if change is None:
            break
        values, last = values + change.reshape(shape), size
    return values
