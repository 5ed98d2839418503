"""Fit the rates of a chain to observed jumps."""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csgraph, csr_array

from nessfp.errors import ModelError, warn_accuracy
from nessfp.inference.entropy_interval import Dissipation
from nessfp.inference.results import ChainFit, entropy_fields
from nessfp.solvers.factorization import factorize
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Floats, Integers
from nessfp.support.names import listing
from nessfp.tracks import JumpPaths
from nessfp.tracks.conversion import JumpData, as_jump_paths

_MOST_EXITS_PER_SAMPLE = 0.1


def fit_chain(paths: JumpData, *, dt: float | None = None) -> ChainFit:
    """Estimate the rates of a Markov chain from observed jumps, with its entropy production.

    Each rate is its count over the time spent in its source. No reversibility is imposed.

    Parameters
    ----------
    paths
        `JumpPaths`, a sequence of states, a list of such lists, or a data frame or dict of columns. The
        columns are `state`, or `from` and `to`; and `time`, when each state was entered, or `dwell`, how long
        each visit lasted.
    dt
        The time between the entries of a sequence. Without it, a sequence gives a chain in discrete time.

    Returns
    -------
    ChainFit
        The `rates` with their errors, the entropy production, and the fitted `model`.

    Notes
    -----
    If a jump was never seen in reverse, entropy production is infinite, with a warning. The fit does not test
    whether the states are Markovian.

    Examples
    --------
    Two jumps leave a in the time 4, and one leaves b in the time 8.

    >>> import nessfp as nf
    >>> nf.fit_chain({"state": ["a", "b", "a", "b"], "dwell": [1, 2, 3, 6]}).rates.toarray()
    array([[0.   , 0.5  ],
           [0.125, 0.   ]])
    """
    paths = as_jump_paths(paths, dt=dt)
    states, counts, residence_times = _counts(paths)
    sources = _sources(counts)
    if np.any(residence_times[sources] < 1e-100):
        fleeting = states[sources[np.argmin(residence_times[sources])]]
        raise ModelError(f"no time is spent in the state {fleeting!r}, yet it is left; give its dwell times")
    rates, errors = counts.astype(float), counts.astype(float)
    rates.data /= residence_times[sources]
    errors.data = np.sqrt(counts.data * (1 - rates.data * paths.is_discrete)) / residence_times[sources]
    _warn_of_missed_jumps(paths, rates)
    core = _recurrent_core(states, counts)
    entropy = _entropy_fields(
        [states[state] for state in core], counts[core][:, core], residence_times[core], paths.is_discrete
    )
    return ChainFit(
        **entropy,
        states=states,
        rates=rates,
        rates_error=errors,
        counts=counts,
        residence_times=residence_times,
        is_discrete=paths.is_discrete,
        notes=paths.notes,
    )


def _counts(paths: JumpPaths) -> tuple[tuple[Any, ...], csr_array, Floats]:
    """The states that were visited, the jumps between them, and the time in each."""
    seen, visited = np.unique(paths.visited, return_inverse=True)
    is_jump = visited[1:] != visited[:-1]
    is_jump[paths.offsets[1:-1] - 1] = False
    if not is_jump.any():
        raise ModelError("the paths hold no jump, so no rate can be estimated; record for longer")
    ends = (visited[:-1][is_jump], visited[1:][is_jump])
    counts = csr_array((np.ones(is_jump.sum(), dtype=np.int64), ends), shape=(len(seen), len(seen)))
    states = tuple(paths.states[state] for state in seen.tolist())
    return states, counts, np.bincount(visited, weights=paths.dwell_times).astype(float)


def _sources(matrix: csr_array) -> Integers:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _warn_of_missed_jumps(paths: JumpPaths, rates: csr_array) -> None:
    if paths.dt is None or paths.is_discrete:
        return
    ticks = paths.entry_times / paths.dt
    share = rates.sum(axis=1).max() * paths.dt
    if share > _MOST_EXITS_PER_SAMPLE and np.allclose(ticks, np.rint(ticks), rtol=1e-9):
        warn_accuracy(
            f"a state is left in {share:.0%} of its samples, so jumps between samples are missed and rates "
            "are "
            'too low; sample faster, or fit in discrete time, with no dt and time="none" (--time none)'
        )


def _recurrent_core(states: tuple[Any, ...], counts: csr_array) -> Integers:
    """The set of mutually reachable states that holds the most jumps."""
    _, classes = csgraph.connected_components(counts, connection="strong")
    source_classes = classes[_sources(counts)]
    inner_jumps = counts.data * (source_classes == classes[counts.indices])
    is_core = classes == np.bincount(source_classes, weights=inner_jumps).argmax()
    if not is_core.all():
        outside = [state for state, is_inside in zip(states, is_core, strict=True) if not is_inside]
        warn_accuracy(
            f"the jumps seen do not lead both to and from {listing(outside)}, so the fitted chain's steady "
            "state is unreliable, and entropy production is that of the other states; record for longer"
        )
    return np.flatnonzero(is_core)


def _entropy_fields(states: list[Any], counts: csr_array, times: Floats, is_discrete: bool) -> dict[str, Any]:
    """The fitted chain's entropy production. At equilibrium it is 2 / T times a chi-square over cycles."""
    if len(states) < 2:
        return entropy_fields(None, math.nan)
    counts.sort_indices()
    rates = counts.astype(float)
    rates.data /= times[_sources(counts)]
    probabilities = stationary_vector(rates).probabilities
    flows = rates.copy()
    flows.data *= probabilities[_sources(flows)]
    traffic = flows + flows.T
    cycles = traffic.nnz // 2 - len(states) + 1
    if cycles == 0:
        return entropy_fields(Dissipation(0.0, 0.0, 0.0, 0.0), 1.0)
    duration = float(times.sum())
    currents = (flows - flows.T)[_sources(traffic), traffic.indices]
    p_value = float(special.chdtrc(cycles, duration * np.sum(currents * (currents / traffic.data)) / 2))
    reverse_flows = flows[flows.indices, _sources(flows)]
    if not reverse_flows.all():
        edge = int(np.argmin(reverse_flows))
        warn_accuracy(
            f"the jump from {states[_sources(flows)[edge]]!r} to {states[flows.indices[edge]]!r} was never "
            "seen in reverse, so the data sets no upper bound on entropy production; record for longer"
        )
        return entropy_fields(None, p_value) | {"entropy_production": math.inf}
    plain, gradient = _production_and_gradient(rates, flows, reverse_flows, probabilities)
    variance = np.sum(gradient**2 / counts.data)
    if is_discrete:  # the steps out of a state are multinomial
        variance -= np.sum(np.bincount(_sources(counts), weights=gradient) ** 2 / times)
    slope = float(variance / plain) if plain > 1e-12 / duration else 8 / duration
    return entropy_fields(Dissipation(plain, 2 * cycles / duration, 8 * cycles / duration**2, slope), p_value)


def _production_and_gradient(
    rates: csr_array, flows: csr_array, reverse_flows: Floats, probabilities: Floats
) -> tuple[float, Floats]:
    """Entropy production, and its derivative by the logarithm of each rate, from one adjoint solve."""
    sources, targets = _sources(rates), rates.indices
    affinities = np.log(flows.data / reverse_flows)
    production = float(np.sum((flows.data - reverse_flows) * affinities) / 2)
    excess: Any = np.bincount(sources, weights=rates.data * affinities) - production
    anchor = int(probabilities.argmax())
    others = np.delete(np.arange(len(probabilities)), anchor)
    outlook = np.zeros(len(probabilities))
    exits = rates[others][:, [anchor]].toarray().ravel()
    outlook[others] = factorize(rates[others][:, others], exits).solve(excess[others])
    return production, flows.data * (affinities + outlook[targets] - outlook[sources] + 1) - reverse_flows
