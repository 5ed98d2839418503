"""F C = D + A for a sparse F and a complete C, by normal equations with one unknown for each edge."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from nessfp.design.patterns import Terms
from nessfp.design.semidefinite import filled, free_entries
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory

_NULL = 1e-12
_CLEAR_PIVOT = 1e-5
_REFINEMENTS = 6
# After a step this small, what is left is round-off.
_SETTLED = 1e-8


class Network:
    """The factored normal equations. The free entries of A drop out, and the edges are eliminated first."""

    def __init__(self, given: Terms) -> None:
        self._given, self._edges = given, np.nonzero(np.isnan(given.force))
        (heads, tails), (rows, columns) = self._edges, free_entries(given.diffusion)
        require_memory(32 * (len(heads) + len(rows)) ** 2, "this design", "free fewer entries")
        self._circulation = np.nan_to_num(given.circulation)
        self._counts = np.where(rows == columns, 1.0, 2.0)

        factor, pivots, rank = _pivoted_root(self._gram(1.0, 1.0 * ~np.isnan(given.circulation)))
        self._kept, self._factor = pivots[:rank], np.asfortranarray(factor[:rank, :rank])
        # The changes of F that only alter free entries of A.
        self._idle = np.zeros((len(heads), len(heads) - rank))
        self._idle[self._kept] = -self._back(factor[:rank, rank:])
        self._idle[pivots[rank:], range(len(heads) - rank)] = 1

        at_tails, heads = given.covariance[tails], heads[:, None]
        coupling = (heads == rows) * at_tails.take(columns, 1) + (heads == columns) * at_tails.take(rows, 1)
        self._coupling = self._forward(coupling * self._counts / 2)
        strengths, axes = np.linalg.eigh(np.diag(self._counts) - self._coupling.T @ self._coupling)
        is_felt = strengths > _NULL
        self._strengths, self._felt, self._unfelt = strengths[is_felt], axes[:, is_felt], axes[:, ~is_felt]

    def equations_of_diffusion(self) -> tuple[Floats, Floats]:
        """The system and the target of the least squares that remain for the free entries of D."""
        pattern, entries = self._given.diffusion, np.zeros(len(self._counts))
        force = np.nan_to_num(self._given.force)
        for _ in range(_REFINEMENTS):
            diffusion = filled(pattern, entries)
            self._improve(force, diffusion)
            misfit = self._misfit(force, diffusion)
            slopes = self._counts * (misfit + misfit.T)[free_entries(pattern)] / 2
            step = self._felt @ (slopes @ self._felt / self._strengths)
            entries += step
            self._move(force, self._coupling @ step)
            if np.linalg.norm(step) <= _SETTLED * np.linalg.norm(entries):
                break
        system = np.sqrt(self._strengths)[:, None] * self._felt.T
        return system, system @ entries

    def force_at(self, diffusion: Floats) -> Floats:
        """The best F for this D. Of equally good ones, that with the least ‖A‖."""
        force, covariance = np.nan_to_num(self._given.force), self._given.covariance
        self._improve(force, diffusion)
        if self._idle.size:
            flow, idle = force @ covariance, self._idle
            slopes = ((flow - flow.T) @ covariance)[self._edges] / 2
            curvature = idle.T @ self._gram(0.0, np.ones_like(flow)) @ idle
            force[self._edges] -= idle @ np.linalg.solve(curvature, slopes @ idle)
        for _ in range(_REFINEMENTS):
            if self._improve(force, diffusion) <= _SETTLED * np.linalg.norm(force):
                break
        return force

    def directions(self) -> Floats:
        """The changes of (F, D, C) that keep the residual, as an array (count, 3, d, d)."""
        idle, count = self._idle.shape[1], self._idle.shape[1] + self._unfelt.shape[1]
        require_memory(160 * count * self._given.force.size, "this design", "free fewer entries")
        directions = np.zeros((count, 3, *self._given.force.shape))
        directions[:idle, 0, self._edges[0], self._edges[1]] = self._idle.T
        directions[idle:, 1] = filled(0 * self._given.diffusion, self._unfelt.T)
        self._move(directions[idle:, 0], self._coupling @ self._unfelt)
        return directions

    def _gram(self, symmetric: float, antisymmetric: Floats) -> Floats:
        """The products of the edges' changes of F C, with these weights on its two parts."""
        (heads, tails), covariance = self._edges, self._given.covariance
        gram, weighted = np.empty((len(heads),) * 2), (symmetric - antisymmetric) / 2
        at_heads, at_tails = covariance.take(heads, axis=1), covariance.take(tails, axis=1)
        starts = np.searchsorted(heads, range(len(covariance) + 1))
        for node, edges in enumerate(map(slice, starts, starts[1:])):
            inputs = covariance[tails[edges]]
            gram[edges] = at_heads[tails[edges]] * (weighted[node, heads] * at_tails[node])
            gram[edges, edges] += (inputs * (symmetric - weighted[node])) @ inputs.T
        return gram

    def _misfit(self, force: Floats, diffusion: Floats) -> Floats:
        return self._given.misfit(force @ self._given.covariance - diffusion - self._circulation)

    def _improve(self, force: Floats, diffusion: Floats) -> float:
        """One Newton step on the edges of `force`, in place, and its length."""
        slopes = (self._misfit(force, diffusion) @ self._given.covariance)[self._edges]
        return self._move(force, -self._forward(slopes))

    def _move(self, force: Floats, halfway: Floats) -> float:
        step = self._back(halfway).T
        force[..., self._edges[0][self._kept], self._edges[1][self._kept]] += step
        return float(np.linalg.norm(step))

    def _forward(self, values: Floats) -> Floats:
        return solve_triangular(self._factor, values[self._kept], trans="T", check_finite=False)

    def _back(self, values: Floats) -> Floats:
        return solve_triangular(self._factor, values, check_finite=False)


def _pivoted_root(gram: Floats) -> tuple[Floats, Integers, int]:
    """The upper Cholesky factor, the order of its columns, and its rank. Pivoting takes twice as long."""
    size = np.diagonal(gram).max(initial=1)
    factor, failure = lapack.dpotrf(gram.T, clean=False)
    if not failure and (np.diagonal(factor) ** 2 > _CLEAR_PIVOT * size).all():
        return factor, np.arange(len(gram)), len(gram)
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, _NULL * size, overwrite_a=True)
    return factor, pivots - 1, rank
