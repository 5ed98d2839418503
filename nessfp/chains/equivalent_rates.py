"""Members of the class of rates that share {P*, K*}, as functions of arrays.

A member is fixed by the weaker of the two flows on each link. The stronger is that plus |K*|.
"""

import math
from typing import Any

import numpy as np

from nessfp.chains.arithmetic import is_exact, signs, tidy
from nessfp.chains.entries import Entries, Links
from nessfp.chains.labels import Labels
from nessfp.errors import ModelError, warn_accuracy
from nessfp.support.arrays import Floats, real_array

TOLERANCE = 1e-9  # of a current or a probability
ROUNDING = 1e-13  # of the flows whose difference a current is
_LARGEST_AFFINITY = 600.0
_SMALLEST_AFFINITY = 1e-10
_STEP_ROUNDING = 1e-12


def flows_with(currents: Links, weaker: np.ndarray) -> Links:
    """The flows that carry `currents`, with `weaker` running against each."""
    is_forward = signs(currents.forward) > 0
    return currents.holding(
        np.where(is_forward, weaker + currents.forward, weaker),
        np.where(is_forward, weaker, weaker - currents.forward),
    )


def rates_of(flows: Links, probabilities: np.ndarray) -> Entries:
    """The rates that make `flows` out of `probabilities`."""
    entries = flows.entries()
    return entries._replace(values=tidy(entries.values / probabilities[entries.sources]))


def require_steps(rates: Entries, states: Labels) -> None:
    """The extra constraint of discrete time: the probabilities of leaving a state sum to at most 1."""
    totals = tidy(rates.row_sums())
    is_over = signs(tidy(totals - 1)) > 0 if is_exact(totals) else totals > 1 + _STEP_ROUNDING
    if is_over.any():
        state = int(np.argmax(is_over))
        raise ModelError(
            f"in discrete time, the probabilities of leaving {states[state]!r} would sum to {totals[state]}, "
            "which is above 1; lower the traffic through it, or the currents"
        )


def checked_entropy_production(value: Any) -> float:
    """A number from zero to infinity."""
    array = real_array(value, "entropy_production", finite=False)
    if array.ndim or not array >= 0:
        raise ModelError(f"entropy_production must be one number from 0 to inf, but is {value!r}")
    return float(array)


def spare_flow(currents: Links, limits: Floats, states: Labels) -> Floats:
    """What may still leave each state, within `limits` on its outflow, once the currents are carried."""
    needed = flows_with(currents, np.zeros(len(currents.first))).row_sums()
    if (is_over := needed > limits * (1 + _STEP_ROUNDING)).any():
        state = int(np.argmax(is_over))
        raise ModelError(
            f"the currents alone take {needed[state]:g} out of {states[state]!r}, which can give at most "
            f"{limits[state]:g}; no rates within this limit reach that steady state"
        )
    return np.maximum(limits - needed, 0.0)


def fitted_into(links: Links, flows: Floats, room: Floats) -> Floats:
    """`flows`, scaled down wherever they exceed the room at either end."""
    used = links.holding(flows, flows).row_sums()
    shares = np.divide(room, used, out=np.ones_like(used), where=used > room)
    return flows * np.minimum(shares[links.first], shares[links.second])


def weaker_flows_for(currents: Links, entropy_production: float, spare: Floats | None = None) -> Floats:
    """Counter-flows that give this entropy production, within each state's `spare` outflow if there is one.

    One common affinity on all links costs the least traffic.
    """
    sizes = np.abs(currents.forward)
    if sizes.any() != (entropy_production > 0):
        raise ModelError(
            "a steady state with currents always produces entropy; ask for a positive entropy_production"
            if sizes.any()
            else "a steady state with no currents produces no entropy, whatever the rates; ask for 0"
        )
    if entropy_production in (0, math.inf):
        return np.zeros_like(sizes)
    affinity = entropy_production / sizes.sum()
    if affinity > _LARGEST_AFFINITY:
        raise ModelError(
            f"an entropy production of {entropy_production:g} needs backward rates of exp(-{affinity:.4g}) "
            f"times the forward ones, which underflow; ask for inf, or for at most "
            f"{_LARGEST_AFFINITY * sizes.sum():.4g}"
        )
    if affinity < _SMALLEST_AFFINITY:
        warn_accuracy(
            f"so little entropy production needs flows {1 / affinity:.1g} times the currents, which floats "
            "then blur; ask for more, or give an exact traffic="
        )
    weaker = sizes / math.expm1(affinity)
    if spare is None or (currents.holding(weaker, weaker).row_sums() <= spare).all():
        return weaker
    weaker[sizes > 0] = _within_spare(currents.where(sizes > 0), entropy_production, spare)
    return weaker


def _within_spare(currents: Links, entropy_production: float, spare: Floats) -> Floats:
    from scipy.optimize import brentq

    sizes = np.abs(currents.forward)
    is_saturated = (np.minimum(spare[currents.first], spare[currents.second]) == 0).any()
    gentlest = sizes * 0 if is_saturated else _least_dissipating(currents, spare)

    def produced(log_share: float) -> float:
        return float(sizes @ np.logaddexp(0, np.log(sizes / gentlest) - log_share))

    least = math.inf if is_saturated else produced(0.0)
    if least > entropy_production:
        raise ModelError(
            f"in discrete time this steady state produces at least {least:.6g} per step, since no more "
            f"than its probability can leave a state; {entropy_production:g} is out of reach"
        )
    lowest = -entropy_production / sizes.sum() - np.log(gentlest / sizes).max() - 1
    log_share = brentq(lambda guess: produced(guess) - entropy_production, lowest, 0.0, xtol=1e-14)
    return gentlest * math.exp(log_share)


def _least_dissipating(currents: Links, spare: Floats) -> Floats:
    """Minimise Σ K ln(1 + K / weaker), a convex problem, by adjusting a price on each state's outflow."""
    sizes, prices = np.abs(currents.forward), np.ones(currents.size)
    for _ in range(5_000):
        price = prices[currents.first] + prices[currents.second]
        weaker = 2 * sizes / (price + np.sqrt(price * (price + 4)))
        used = currents.holding(weaker, weaker).row_sums()
        loads = np.divide(used, spare, out=np.ones_like(used), where=used > 0)
        if loads.max() < 1 + 1e-10 and prices @ (spare * np.abs(1 - loads)) < 1e-10 * (prices @ used):
            break
        prices *= loads
    return fitted_into(currents, weaker, spare)
