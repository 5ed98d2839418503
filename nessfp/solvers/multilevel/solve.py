"""Balance a chain twice over, and accept only what both runs agree on and the range of doubles can hold.

The unknowns are the flows out of the states, so the chain is that of the jumps, whatever their pace.
"""

import threading

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.elimination.certified import likely_state
from nessfp.solvers.elimination.graph import undirected
from nessfp.solvers.multilevel.aggregates import Links, sorted_links
from nessfp.solvers.multilevel.guess import guessed_logarithms
from nessfp.solvers.multilevel.levels import LEAST_FLOW
from nessfp.solvers.multilevel.run import CLEAR_OF_FLOOR, CURE, PEAK_FLOW, balance
from nessfp.solvers.two_starts import AGREEMENT, disagreement, from_two_starts
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats, Integers
from nessfp.support.memory import require_memory

_TRICKLE = 1e-250
_CLEAR_OF_TRICKLE = 1e25 * PEAK_FLOW * _TRICKLE * _TRICKLE
_NEAR_STATES = 64
_BYTES_PER_EDGE = 100
_BYTES_PER_STATE = 400


def multilevel_stationary_vector(rates: csr_array) -> Floats:
    """The stationary vector of an irreducible chain, each probability above 1e-300 to about nine digits."""
    order = _better_order(rates)
    if order is None:
        return _solved(rates)
    probabilities = np.empty(len(order))
    probabilities[order] = _solved(rates[order][:, order])
    return probabilities


def multilevel_bytes(states: int, edges: int) -> float:
    """The peak of memory, if every link counts as two edges."""
    return float(_BYTES_PER_STATE * states + _BYTES_PER_EDGE * edges)


def _better_order(rates: csr_array) -> Integers | None:
    """Breadth first, if the states are scattered. Sweeps then follow the flow, and stay in the cache."""
    sample = np.arange(0, rates.shape[0], 1 + rates.shape[0] // 4096)
    jumps = rates[sample].tocoo()
    has_near_neighbour = np.bincount(jumps.row, np.abs(jumps.col - sample[jumps.row]) <= _NEAR_STATES) > 0
    if has_near_neighbour.mean() > 0.5:
        return None
    farthest = csgraph.breadth_first_order(rates, 0, return_predecessors=False)[-1]
    return np.asarray(csgraph.breadth_first_order(rates, farthest, return_predecessors=False))


def _solved(rates: csr_array) -> Floats:
    leaving = rates @ np.ones(rates.shape[0])
    flows = _steady_flows(rates, leaving)
    if not all(each.min() > CLEAR_OF_FLOOR for each in flows):
        flows = _flows_under_a_trickle(rates, leaving, flows[0])
    first, second = (_probabilities(each, leaving) for each in flows)
    if not _is_linked(rates, leaving, flows[0], first):
        raise _out_of_range()
    if not (gap := disagreement(first, second)) <= AGREEMENT:
        raise ConvergenceError(
            f"iteration from two starts gave probabilities that differ by a relative {gap:.2g}; {CURE}"
        )
    return (first + second) / 2


def _steady_flows(rates: csr_array, leaving: Floats, start: Floats | None = None) -> list[Floats]:
    links, jumps, roots = _jump_chain(rates, leaving)

    def run(seed: int, is_cancelled: threading.Event) -> Floats:
        if start is not None:
            return balance(links, jumps, start.copy(), seed, is_cancelled)
        flows = guessed_logarithms(links, jumps, roots[seed])
        flows = np.maximum(np.exp(flows + (np.log(PEAK_FLOW) - flows.max())), LEAST_FLOW)
        return balance(links, jumps, flows, seed, is_cancelled)

    return from_two_starts(run)


def _jump_chain(rates: csr_array, leaving: Floats) -> tuple[Links, Floats, list[int]]:
    """The links, the chance that each neighbour jumps along its edge, and a likely state for each run."""
    graph = undirected(rates)[0]
    needed = multilevel_bytes(graph.size, len(graph.neighbours))
    require_memory(needed, f"iterating {graph.size:,} states that mix slowly", "use fewer states")
    jumps = leaving[graph.neighbours]
    np.divide(graph.incoming, jumps, out=jumps)
    if np.count_nonzero(jumps > SMALLEST_RELIABLE) < np.count_nonzero(graph.incoming):
        raise _out_of_range()
    roots = [likely_state(graph, graph.size * third // 3) for third in (1, 2)]
    return sorted_links(graph.starts, graph.neighbours), jumps, roots


def _flows_under_a_trickle(rates: csr_array, leaving: Floats, flows: Floats) -> list[Floats]:
    """Flows that rest on the floor may hide a well. A trickle from the peak to every state fills any such.

    It passes through one more state, since it is too thin for one jump.
    """
    size, peak = len(flows), int(flows.argmax())
    inlet, outlets = csr_array(([_TRICKLE], ([peak], [0])), shape=(size, 1)), np.full((1, size), _TRICKLE)
    outlets[0, peak] = 1
    jumps = csr_array((rates.data / np.repeat(leaving, np.diff(rates.indptr)), rates.indices, rates.indptr))
    watered = sparse.block_array([[jumps, inlet], [csr_array(outlets), None]], format="csr")
    start = np.append(flows + PEAK_FLOW * _TRICKLE * _TRICKLE, PEAK_FLOW * _TRICKLE)
    raised = [each[:-1] for each in _steady_flows(watered, np.ones(size + 1), start)]
    if not all(each.min() > CLEAR_OF_FLOOR for each in raised):
        raise _out_of_range()
    return raised


def _probabilities(flows: Floats, leaving: Floats) -> Floats:
    """Flows over rates, whose quotient may pass the range of doubles before it is normalised."""
    (flow_digits, flow_powers), (rate_digits, rate_powers) = np.frexp(flows), np.frexp(leaving)
    powers = flow_powers - rate_powers
    weights = np.ldexp(flow_digits / rate_digits, powers - powers.max())
    return np.asarray(weights / weights.sum())


def _is_linked(rates: csr_array, leaving: Floats, flows: Floats, probabilities: Floats) -> bool:
    """Whether all states that count reach each other by flows that dwarf the trickle."""
    if flows.min() * (rates.data.min() / leaving.max()) > _CLEAR_OF_TRICKLE:
        return True
    strong, degrees = rates.copy(), np.diff(rates.indptr)
    strong.data *= strong.data / np.repeat(leaving, degrees) * np.repeat(flows, degrees) > _CLEAR_OF_TRICKLE
    strong.eliminate_zeros()
    classes = csgraph.connected_components(strong, connection="strong")[1]
    return bool((classes[probabilities > SMALLEST_RELIABLE] == classes[flows.argmax()]).all())


def _out_of_range() -> ConvergenceError:
    return ConvergenceError(f"a barrier of this chain is too high for iteration in doubles; {CURE}")
