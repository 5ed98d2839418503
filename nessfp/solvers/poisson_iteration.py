"""Poisson's equation by Gauss-Seidel sweeps and BiCGStab, for chains too connected to eliminate.

Its sources have both signs, so unlike a passage problem it cannot be posed as a stationary one.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from nessfp.errors import ConvergenceError
from nessfp.solvers.classes import restricted
from nessfp.support.arrays import Floats

RESIDUAL = 1e-12
_MOST_ROUNDS = 12
_STEPS_PER_ROUND = 1000
_GAIN_PER_ROUND = 1e-7


def iterated_poisson_solver(rates: csr_array, masses: Floats) -> Callable[[Floats], Floats]:
    """Solves −L x = source, for rates within one closed class. Under `masses`, both have the mean zero."""
    from nessfp.solvers.gauss_seidel import Bicgstab, backward_equations, swept_supply

    members = np.flatnonzero(np.diff(rates.indptr))
    if not len(members):
        return np.zeros_like
    rates, masses = restricted(rates, members), masses[members]
    leaving, balance = rates @ np.ones(len(members)), backward_equations(rates)
    visits = masses * leaving / (masses @ leaving)

    def correction(residual: Floats) -> Floats:
        size = np.abs(residual).max()
        supply = swept_supply(balance, (residual - visits @ residual) / size)
        solver = Bicgstab(balance, np.zeros(len(members)), supply)
        for _ in range(_STEPS_PER_ROUND):
            if not solver.step(0.0, _GAIN_PER_ROUND):
                break
        return size * (solver.weights - masses @ solver.weights)

    def solve(source: Floats) -> Floats:
        per_visit, values = source[members] / leaving, np.zeros(len(members))
        for _ in range(_MOST_ROUNDS):
            residual, sizes = per_visit + rates @ values / leaving - values, np.abs(values)
            residual -= visits @ residual  # which the error of the masses leaves, and no values can change
            # Each state is held to its own scale, since a slow one would hide the others in a norm.
            allowed = RESIDUAL * (np.abs(per_visit) + sizes + rates @ sizes / leaving + masses @ sizes)
            if not np.isfinite(allowed).all():
                break
            if (np.abs(residual) <= allowed).all():
                solution = np.zeros(len(source))
                solution[members] = values
                return solution
            with np.errstate(over="ignore", invalid="ignore"):
                values += correction(np.where(np.abs(residual) > allowed / 100, residual, 0.0))
        raise ConvergenceError(
            'iteration for cumulants or gradients did not converge; use steady_state(method="elimination")'
        )

    return solve
