"""The mean of any function of independent standard normal variables, with an estimate of its error.

Up to three variables are integrated one within another, on adaptive panels. More are sampled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nessfp.solvers.closed_rule import NODES, WEIGHTS, rule_error
from nessfp.support.arrays import Floats

Function = Callable[[Floats], Floats]

MOST_NESTED = 3
# By the number of variables: the relative error to aim at, and the panels within ±8 if no landmark guides.
_AIMS = {1: 1e-12, 2: 1e-9, 3: 1e-7}
_BLIND_PANELS = {1: 4096, 2: 64, 3: 8}
_GUIDED_PANELS = {1: 256, 2: 8, 3: 6}
_REACH = 37.0  # the density underflows beyond
_DEEPEST = 48
_MOST_EVALUATIONS = 3e7
_POINTS_PER_CALL = 200_000

# The ends are read just inside, so that a jump on an edge belongs to neither panel.
_INSET = 1e-13


class Integral(NamedTuple):
    """A value, its absolute error, and the integral of the absolute value."""

    value: float
    error: float
    magnitude: float


def normal_mean(function: Function, dimension: int, landmarks: Function | None = None) -> Integral:
    """The mean of `function`, which maps points (n, dimension) to values (n,).

    `landmarks` gives smooth quantities (n, m), at whose zeros and extrema the function may jump or peak.
    """
    with np.errstate(all="ignore"):
        if dimension > MOST_NESTED:
            return _sampled_mean(function, dimension)
        return Integral(*_Nested(function, dimension, landmarks).along_lines(np.empty((1, 0)))[:, 0])


class _Nested:
    def __init__(self, function: Function, dimension: int, landmarks: Function | None) -> None:
        self._function, self._dimension, self._landmarks = function, dimension, landmarks
        panels = (_BLIND_PANELS if landmarks is None else _GUIDED_PANELS)[dimension]
        self._edges = np.concatenate([[-_REACH], np.linspace(-8, 8, panels + 1) + 0.01 / panels, [_REACH]])
        self._evaluations = 0
        self._largest = np.zeros(dimension)  # by depth, so that lines far in the tails are not refined

    def along_lines(self, outer: Floats) -> Floats:
        """Value, error and magnitude (3, n) over all further variables, given the first ones (n, depth)."""
        count, depth = outer.shape
        edges = self._edges_on(outer)
        line = np.repeat(np.arange(count), edges.shape[1] - 1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        is_open = high - low > 4 * _INSET * np.maximum(1, np.abs(low))
        line, low, high = line[is_open], low[is_open], high[is_open]
        totals = np.zeros((3, count))
        for level in range(_DEEPEST + 1):
            sums, roughness = self._panels(outer[line], low, high)
            magnitudes = totals[2] + np.bincount(line, sums[2], count)
            self._largest[depth] = max(self._largest[depth], magnitudes.max())
            allowed = _AIMS[self._dimension] * self._largest[depth] * (0.1 if depth else 1)
            is_split = (roughness > allowed + sums[1]) & (high - low > 16 * _INSET * np.abs(low))
            is_split &= level < _DEEPEST and self._evaluations < _MOST_EVALUATIONS
            sums[1] += roughness
            totals += [np.bincount(line[~is_split], row[~is_split], count) for row in sums]
            if not is_split.any():
                break
            line, low, high = line[is_split], low[is_split], high[is_split]
            middle = (low + high) / 2
            line, low, high = np.tile(line, 2), np.append(low, middle), np.append(middle, high)
        return totals

    def _panels(self, outer: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Each panel's three sums, and the error of its own rule."""
        half = (high - low) / 2
        inset = np.minimum(_INSET * np.maximum(1, np.abs(low)), half / 1000)
        places = (low + half)[:, None] + (half - inset)[:, None] * NODES
        points = np.column_stack([np.repeat(outer, len(NODES), axis=0), places.ravel()])
        is_innermost = points.shape[1] == self._dimension
        batch = _POINTS_PER_CALL // (1 if is_innermost else len(self._edges) * len(NODES))
        inner = self._integrand if is_innermost else self.along_lines
        terms = np.hstack([inner(points[first : first + batch]) for first in range(0, len(points), batch)])
        terms = terms.reshape(3, *places.shape)
        is_lost = ~np.isfinite(terms.sum(axis=0))
        terms[:, is_lost] = 0
        sums = terms @ WEIGHTS * half
        roughness = rule_error(terms[0]) * half
        # Where the integrand ends or overflows, it must have died away, or else its integral may diverge.
        is_last = np.abs(places) > _REACH - 1e-6
        is_last[:, 1:] |= is_lost[:, :-1]
        is_last[:, :-1] |= is_lost[:, 1:]
        sums[1] += np.where(is_last, terms[2], 0).max(axis=1)
        return sums, roughness

    def _integrand(self, points: Floats) -> Floats:
        self._evaluations += len(points)
        exponents = -np.einsum("nk,nk->n", points, points) / 2
        terms = self._function(points) * np.exp(exponents) / math.sqrt(2 * math.pi) ** self._dimension
        return np.stack([terms, np.zeros_like(terms), np.abs(terms)])

    def _edges_on(self, outer: Floats) -> Floats:
        """The panels' edges (n, k) on each line. Some may coincide."""
        edges = np.tile(self._edges, (len(outer), 1))
        if (landmarks := self._landmarks) is None:
            return edges
        step = 1e-5 * np.eye(self._dimension)[outer.shape[1]]
        # Extrema come first, since two zeros that lie close together have one between them.
        edges = self._with_zeros(lambda at: landmarks(at + step) - landmarks(at - step), outer, edges)
        return self._with_zeros(landmarks, outer, edges)

    def _with_zeros(self, quantities: Function, outer: Floats, edges: Floats) -> Floats:
        def signs(line: np.ndarray, places: Floats) -> Floats:
            points = np.zeros((len(line), self._dimension))
            points[:, : outer.shape[1] + 1] = np.column_stack([outer[line], places])
            return np.sign(quantities(points))

        found = signs(np.repeat(np.arange(len(edges)), edges.shape[1]), edges.ravel())
        found = found.reshape(*edges.shape, -1)
        line, panel, which = np.nonzero(found[:, :-1] * found[:, 1:] < 0)
        if not len(line):
            return edges
        low, high, sign_below = edges[line, panel], edges[line, panel + 1], found[line, panel, which]
        for _ in range(54):
            middle = (low + high) / 2
            is_below = signs(line, middle)[np.arange(len(line)), which] == sign_below
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        rank = np.arange(len(line)) - np.searchsorted(line, line)
        zeros = np.full((len(edges), rank.max() + 1), _REACH)
        zeros[line, rank] = high
        return np.sort(np.hstack([edges, zeros]), axis=1)


def _sampled_mean(function: Function, dimension: int) -> Integral:
    """By scrambled Sobol points, with an error of five times the standard error of eight scramblings."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    size = 2 ** int(np.clip(math.log2(2e6 / dimension), 8, 17))
    samples = (qmc.Sobol(dimension, seed=seed).random(size) + 2.0**-31 for seed in range(8))
    values = np.array([function(ndtri(sample)) for sample in samples])
    means = values.mean(axis=1)
    return Integral(means.mean(), 5 * means.std(ddof=1) / math.sqrt(len(means)), np.abs(values).mean())
