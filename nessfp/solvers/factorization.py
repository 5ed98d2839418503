"""Factor M = diag(rates out + exit rates) - rates once, for many solves."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.pinned import PinnedNetwork
from nessfp.solvers.plain.jobs import Solve, is_plainly_narrow, plain_solves
from nessfp.solvers.small import LARGEST_SMALL_CHAIN, eliminate_small
from nessfp.support.arrays import Floats
from nessfp.support.memory import GIB, require_memory

if TYPE_CHECKING:
    from nessfp.solvers.costs import Costs


class Factorization:
    """Solves with M and its transpose, for one right-hand side or for the columns of a matrix.

    `pins` holds a state of each deep well, if the rates are signed.
    """

    def __init__(self, solve: Solve, solve_transposed: Solve, pins: Sequence[int] = ()) -> None:
        self._solves, self.pins = (solve, solve_transposed), pins

    def solve(self, costs: Floats) -> Floats:
        """M x = costs: from each state, the cost that accrues before the exit."""
        return _checked_solve(self._solves[0], costs)

    def solve_transposed(self, sources: Floats) -> Floats:
        """Mᵀ x = sources: the occupation of each state under a steady supply."""
        return _checked_solve(self._solves[1], sources)


def factorize(rates: csr_array, exit_rates: Floats, pins: Sequence[int] = ()) -> Factorization:
    """Every state must reach an exit. Nothing is subtracted, unless negative rates call for LU.

    The `pins` of an earlier factorisation spare LU the search for them.
    """
    rates = csr_array(rates)
    exit_rates = np.broadcast_to(np.asarray(exit_rates, dtype=float), rates.shape[:1])
    if has_negative_rates(rates, exit_rates):
        return _factorize_signed(PinnedNetwork(rates, exit_rates, list(pins)))
    if rates.shape[0] <= LARGEST_SMALL_CHAIN:
        return _factorize_small(rates, exit_rates)
    return _factorize_plainly(rates, exit_rates) or _factorize_large(
        rates, exit_rates, _surveyed(rates, exit_rates)
    )


def passage_solver(rates: csr_array, exit_rates: Floats) -> Factorization:
    """As `factorize`, for a few solves: it iterates where elimination is costly, to about nine digits."""
    if has_negative_rates(rates, exit_rates) or rates.shape[0] <= LARGEST_SMALL_CHAIN:
        return factorize(rates, exit_rates)
    if plain := _factorize_plainly(rates, exit_rates):
        return plain
    from nessfp.solvers.elimination.survey import is_many_body

    costs = cache(lambda: _surveyed(rates, exit_rates))
    factors = cache(lambda: _factorize_large(rates, exit_rates, costs()))
    if not (is_many_body(rates) or costs().looks_hopeless or costs().is_costly):
        return factors()
    from nessfp.solvers import restarts

    def solve(values: Floats, is_transposed: bool) -> Floats:
        if not factors.cache_info().currsize:
            iterate = partial(restarts.occupation if is_transposed else restarts.accrued, rates, exit_rates)
            parts = {sign: np.maximum(sign * values, 0) for sign in (1, -1) if (sign * values > 0).any()}
            try:
                return sum((sign * iterate(part) for sign, part in parts.items()), np.zeros(len(values)))
            except ConvergenceError as failure:
                if costs().is_hopeless:
                    raise _too_large(len(values), costs().memory) from failure
        return factors().solve_transposed(values) if is_transposed else factors().solve(values)

    return Factorization(partial(solve, is_transposed=False), partial(solve, is_transposed=True))


def has_negative_rates(rates: csr_array, exit_rates: Floats) -> bool:
    return bool(rates.data.min(initial=0) < 0 or exit_rates.min(initial=0) < 0)


def master_matrix(rates: csr_array, exit_rates: Floats) -> csr_array:
    """W = -Mᵀ, for dP/dt = W P."""
    return csr_array(rates.T - sparse.diags_array(rates.sum(axis=1) + exit_rates))


def factorization_seconds(rates: csr_array) -> float:
    """A rough prediction of the time that `factorize` and a few dozen solves take."""
    if rates.shape[0] <= LARGEST_SMALL_CHAIN:
        return 0.0
    solving = 1e-6 * rates.nnz
    if is_plainly_narrow(rates):
        return solving
    from nessfp.solvers.elimination.survey import OPERATIONS_PER_SECOND, Survey, is_many_body

    if is_many_body(rates):
        return 2 * (rates.shape[0] / 4) ** 3 / OPERATIONS_PER_SECOND
    return Survey(rates).elimination_seconds + solving


def _checked_solve(solve: Solve, values: Floats) -> Floats:
    values = np.asarray(values)
    if np.iscomplexobj(values):
        return _checked_solve(solve, values.real) + 1j * _checked_solve(solve, values.imag)
    if values.ndim == 2:
        return np.stack([_checked_solve(solve, column) for column in values.T], axis=1)
    with np.errstate(all="ignore"):
        solution = solve(values.astype(float, copy=False))
    if not np.isfinite(solution).all():
        raise _too_slow()
    return solution


def _too_slow() -> ConvergenceError:
    return ConvergenceError(
        "some state takes more than about 1e300 of the fastest jumps to reach an exit, which doubles "
        "cannot hold; lower the barriers, or move the target closer"
    )


def _too_large(size: int, memory: float) -> ConvergenceError:
    return ConvergenceError(
        f"iteration did not settle the passages of {size:,} states, and eliminating them would take too long "
        f"or too much memory ({memory / GIB:.3g} GiB); lower the barriers, or use fewer states"
    )


def _factorize_signed(network: PinnedNetwork) -> Factorization:
    pins, others = network.pins, network.others
    if not pins:
        return Factorization(network.solve, network.solve_transposed)
    wells = _factorize_small(csr_array(network.among_pins), network.pin_exits)

    def solve(costs: Floats) -> Floats:
        until_pin = network.solve(costs[others])
        at_pins = wells.solve(costs[pins] + network.from_pins @ until_pin)
        return network.joined(at_pins, until_pin + network.arrivals @ at_pins)

    def solve_transposed(sources: Floats) -> Floats:
        at_pins = wells.solve_transposed(sources[pins] + sources[others] @ network.arrivals)
        return network.joined(
            at_pins, network.solve_transposed(sources[others] + at_pins @ network.from_pins)
        )

    return Factorization(solve, solve_transposed, pins)


def _factorize_small(rates: csr_array, exit_rates: Floats) -> Factorization:
    size = len(exit_rates)
    with_exit = np.zeros((size + 1, size + 1))
    with_exit[:size, :size], with_exit[:size, size] = rates.toarray(), exit_rates
    with np.errstate(all="ignore"):
        packed = -eliminate_small(with_exit)[:size, :size]
    np.fill_diagonal(packed, -packed.diagonal())
    if not (packed.diagonal() > np.finfo(float).tiny).all():
        raise _too_slow()

    def triangular(values: Floats, lower: bool, trans: str) -> Floats:
        return solve_triangular(packed, values, trans, lower, unit_diagonal=not lower, check_finite=False)

    return Factorization(
        lambda costs: triangular(triangular(costs, True, "N"), False, "N"),
        lambda sources: triangular(triangular(sources, False, "T"), True, "T"),
    )


def _factorize_plainly(rates: csr_array, exit_rates: Floats) -> Factorization | None:
    def compiled() -> tuple[Solve, Solve]:
        factors = _factorize_large(rates, exit_rates, _surveyed(rates, exit_rates))
        return factors.solve, factors.solve_transposed

    solves = plain_solves(rates, exit_rates, compiled)
    return None if solves is None else Factorization(*solves)


def _surveyed(rates: csr_array, exit_rates: Floats) -> "Costs":
    """The exit is one more state, the last."""
    from nessfp.solvers.costs import Costs
    from nessfp.solvers.elimination.survey import Survey

    size = len(exit_rates)
    with_exit = sparse.hstack([rates, csr_array(exit_rates[:, None])], format="csr")
    with_exit.resize(size + 1, size + 1)
    return Costs(Survey(with_exit, late=size), root=size, keeps_jumps=True)


def _factorize_large(rates: csr_array, exit_rates: Floats, costs: "Costs") -> Factorization:
    from nessfp.solvers.elimination import substitution
    from nessfp.solvers.elimination.fronts import HEADROOM
    from nessfp.solvers.elimination.multifrontal import eliminate, rate_scale

    size, plan = len(exit_rates), costs.plan
    require_memory(costs.memory, f"factorising {size:,} states", "use fewer states")
    fastest = max(rates.data.max(initial=0), exit_rates.max())
    scale = rate_scale(fastest, int((np.diff(rates.indptr) + (exit_rates != 0)).max()))
    factor = eliminate(costs.survey.graph, plan, scale, keep_jumps=True)
    if not (factor.pivots > np.finfo(float).tiny).all():
        raise _too_slow()
    states, ranks = plan.states[:size].astype(np.intp), plan.ranks[:size].astype(np.intp)

    def solver(first_stage: Callable[..., None], second_stage: Callable[..., None]) -> Solve:
        def solve(values: Floats) -> Floats:
            # Unit-sized values leave the whole range of doubles to the solution.
            unit = float(np.abs(values).max()) or 1.0
            ranked, spare = np.append(values[states] / unit, 0.0), np.empty(size + 16)
            first_stage(plan, factor, ranked, spare)
            ranked[-1] = 0
            second_stage(plan, factor, ranked, spare)
            return ranked[ranks] * (scale / HEADROOM * unit)

        return solve

    return Factorization(
        solver(substitution.collect_costs, substitution.average_over_jumps),
        solver(substitution.forward_sources, substitution.spread_inflow),
    )
