"""How a counted observable fluctuates at long times, from the top eigenvalue of the tilted generator."""

from functools import cached_property
from math import comb

import numpy as np

from nessfp.chains.counting import counts_on, flux_from_currents
from nessfp.chains.entries import Links
from nessfp.chains.flows import SteadyFlows
from nessfp.chains.forests import spanning_forest
from nessfp.errors import warn_accuracy
from nessfp.solvers.doob import TiltedJumps
from nessfp.solvers.legendre import Point
from nessfp.solvers.poisson_iteration import RESIDUAL, iterated_poisson_solver
from nessfp.solvers.tilted import Current, derivatives_at_zero, poisson_solver
from nessfp.support.arrays import Floats

_ROUNDING = 2 * np.finfo(float).eps
_DOUBTFUL_ERROR = 1e-6


class CountedJumps(Current):
    """The current of a chain whose jumps add `counts`. `by_iteration` is for one that is too entangled."""

    def __init__(
        self,
        steady: SteadyFlows,
        probabilities: Floats,
        counts: Links,
        *,
        is_discrete: bool = False,
        by_iteration: bool = False,
    ) -> None:
        self._steady, self._probabilities, self._counts = (
            steady,
            probabilities,
            counts_on(steady.rates, counts),
        )
        self._is_discrete, self._by_iteration = is_discrete, by_iteration
        self.length = float(np.abs([self._counts.forward, self._counts.backward]).max(initial=0)) or 1.0

    def derivatives(self, order: int) -> Floats:
        cumulants = cumulant_rates(
            self._steady, self._probabilities, self._counts, order, by_iteration=self._by_iteration
        )
        return per_step(cumulants) if self._is_discrete else cumulants

    def point(self, tilt: float) -> Point:
        return self.jumps(tilt)

    @cached_property
    def jumps(self) -> TiltedJumps:
        rates, counts = self._steady.rates, self._counts
        values = np.concatenate([rates.forward, rates.backward])
        parts = ((rates.first, rates.second), (rates.second, rates.first), (counts.forward, counts.backward))
        sources, targets, steps = (np.concatenate(pair)[values > 0] for pair in parts)
        return TiltedJumps(
            (sources, targets),
            values[values > 0],
            steps.astype(np.float64, copy=False),
            iterated_poisson_solver if self._by_iteration else poisson_solver,
            is_discrete=self._is_discrete,
            by_iteration=self._by_iteration,
        )


def cumulant_rates(
    steady: SteadyFlows, probabilities: Floats, counts: Links, order: int, *, by_iteration: bool
) -> Floats:
    """Derivatives at s = 0 of the top eigenvalue of the generator tilted by exp(s J), with J on its links."""
    rates, flows = steady.rates, steady.flows
    counts = _off_fast_links(flows, counts)
    scale = max(np.abs(counts.forward).max(initial=0.0), np.abs(counts.backward).max(initial=0.0))
    if scale == 0:
        return np.zeros(order)
    counts = counts.holding(counts.forward / scale, counts.backward / scale)
    mean = float(flux_from_currents(flows, steady.net, counts))
    solve = (iterated_poisson_solver if by_iteration else poisson_solver)(
        rates.entries().matrix(), probabilities
    )
    if order > 2:
        counts = _spread_out(flows, counts, solve(_tilted(rates, counts, 1).row_sums() - mean))
    tilted = {power: _tilted(rates, counts, power).entries().matrix() for power in range(1, order + 1)}

    def expanded(jitter: float) -> Floats:
        """Order by order, with each sum moved by `jitter` times the size of its terms."""
        random = np.random.default_rng(0)

        def image(power: int, term: Floats) -> Floats:
            noise = abs(tilted[power]) @ np.abs(term) * random.standard_normal(rates.size) if jitter else 0
            return tilted[power] @ term + jitter * noise

        return derivatives_at_zero(image, solve, (probabilities, np.ones(rates.size)), order, mean)

    cumulants = expanded(0.0)
    errors = np.abs(expanded(RESIDUAL if by_iteration else _ROUNDING) - cumulants)
    # A cumulant may vanish, so it is judged against the variance too, in units of the largest count.
    step = max(np.abs(counts.forward).max(), np.abs(counts.backward).max())
    sizes = np.maximum(np.abs(cumulants), abs(cumulants[1]) * min(step, 1.0) ** np.arange(-1.0, order - 1))
    units = scale ** np.arange(1, order + 1)
    if (is_doubtful := ~(errors <= _DOUBTFUL_ERROR * sizes)).any():
        first = int(np.argmax(is_doubtful))
        warn_accuracy(
            f"cumulant {first + 1} is uncertain by about {errors[first] * units[first]:.0e}, because the "
            "terms of a metastable chain cancel in it; "
            + ('use steady_state(method="elimination")' if by_iteration else "count within each well apart")
        )
    return cumulants * units


def per_step(cumulants: Floats) -> Floats:
    """Cumulants in discrete time: the derivatives of ln(1 + θ(s)), from those of θ(s)."""
    logs: list[float] = []
    for degree, derivative in enumerate(cumulants):
        earlier = sum(
            comb(degree, lower) * logs[lower] * cumulants[degree - 1 - lower] for lower in range(degree)
        )
        logs.append(derivative - earlier)
    return np.array(logs)


def _tilted(rates: Links, counts: Links, power: int) -> Links:
    return rates.holding(rates.forward * counts.forward**power, rates.backward * counts.backward**power)


def _quieter(flows: Links, counts: Links, rises: Floats) -> Links:
    """Subtract the `rises` of a function of the state, which changes no cumulant, if less then cancels."""
    moved = counts.holding(counts.forward - rises, counts.backward + rises)
    return min(counts, moved, key=lambda gauge: _tilted(flows, gauge, 2).row_sums().sum())


def _off_fast_links(flows: Links, counts: Links) -> Links:
    """Move the count off the fastest links, whose back-and-forth jumps would cancel only in round-off."""
    odd_part = (counts.forward - counts.backward) / 2
    forest = spanning_forest(flows, flows.forward + flows.backward)
    heights = forest.along_paths(odd_part, -odd_part)
    rises = heights[flows.second] - heights[flows.first]
    rises[forest.links] = odd_part[forest.links]
    return _quieter(flows, counts, rises)


def _spread_out(flows: Links, counts: Links, leads: Floats) -> Links:
    """Share the count along long cycles, by each state's lead in it, unless a trap makes the leads huge."""
    if np.abs(leads).max() > 1e3:
        return counts
    return _quieter(flows, counts, leads[flows.first] - leads[flows.second])
