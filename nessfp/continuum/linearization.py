"""The linear model that agrees with a Langevin model near a point."""

import numpy as np

from nessfp.continuum.box.scales import rough_units
from nessfp.continuum.box.walls import model_walls
from nessfp.continuum.problem import Problem
from nessfp.errors import ModelError
from nessfp.formulas.algebra import derivative, total
from nessfp.formulas.fields import TreeField, slopes
from nessfp.formulas.formula import finite_values
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.arrays import Floats, point_array
from nessfp.support.types import Points

_STEPS = 10.0 ** -np.arange(2, 11)  # of a variable's rough length


def linearized(problem: Problem, point: Points) -> OrnsteinUhlenbeck:
    """The tangent of the Itô drift at `point`, with the noise there."""
    dynamics = problem.dynamics
    dimension = len(dynamics.variables)
    rows = point_array(point, dimension, "point").reshape(-1, dimension)
    if len(rows) != 1:
        raise ModelError(f"point holds {len(rows)} points; give one, with a coordinate for each variable")
    diffusion, drift = dynamics.diffusion(rows)[0], dynamics.ito_drift(rows)[0]
    jacobian = finite_values(_jacobian(problem, rows), rows, "the drift's slope", dynamics.scope)
    force = 0 - jacobian[0]
    try:
        shift = np.linalg.solve(force, drift) if drift.any() else drift
    except np.linalg.LinAlgError:
        raise ModelError(
            f"at {dynamics.scope.place(rows[0])} the drift is not zero and its slope is singular, so the "
            "linear model has no mean; choose a point at which the drift vanishes"
        ) from None
    return OrnsteinUhlenbeck(
        force, diffusion=diffusion, mean=rows[0] + shift, odd=problem.odd, variables=dynamics.variables
    )


def _jacobian(problem: Problem, rows: Floats) -> Floats:
    dynamics, dimension = problem.dynamics, rows.shape[1]
    if dynamics.drift_trees is not None and dynamics.noise_trees is not None:
        drift = map(total, zip(dynamics.drift_trees, dynamics.correction_trees("ito"), strict=True))
        trees = [derivative(tree, axis) for tree in drift for axis in range(dimension)]
        return TreeField(trees, (dimension, dimension), dynamics.scope)(rows)
    units = rough_units(dynamics, model_walls(dynamics, problem.extent))
    units = np.where(units > 0, units, 1)

    def differenced(steps: Floats) -> Floats:
        return slopes(
            lambda near: dynamics.unchecked_drift(near, "ito", steps), rows, (rows[0] + steps) - rows[0]
        )

    # Long steps see the curvature and short ones the round-off, so take each entry where it changes least.
    estimates = np.array([differenced(share * units) for share in _STEPS])
    changes = np.nan_to_num(np.abs(np.diff(estimates, axis=0)), nan=np.inf)
    is_lost = (estimates[1:] == 0) & (estimates[0] != 0)
    return np.take_along_axis(estimates[1:], np.where(is_lost, np.inf, changes).argmin(axis=0)[None], axis=0)[
        0
    ]
