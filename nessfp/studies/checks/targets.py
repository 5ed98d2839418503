"""The target of a linear or Langevin design, as one more route that the model's answer must meet."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.continuum import Langevin
from nessfp.errors import ModelError
from nessfp.formulas import as_function
from nessfp.gaussian import OrnsteinUhlenbeck, inputs, inverse
from nessfp.studies.checks.evidence import Evidence
from nessfp.studies.checks.known_answers import KnownAnswer
from nessfp.studies.checks.matrix_routes import gaussian_one_way_sizes, gaussian_readings
from nessfp.studies.checks.promises import TARGET_DESCRIPTION, checked_target, promised
from nessfp.support.arrays import Floats

_RELATIVE_STEP = 1e-6


def compare_linear(evidence: Evidence, model: OrnsteinUhlenbeck, target: Any) -> None:
    """Compare the exact state with the target's mean, C and A."""
    entries = checked_target(target, "covariance", "circulation", "mean", "entropy_production")
    exact = model.steady_state()
    covariance = inverse.target_covariance(entries["covariance"])
    if covariance.shape != exact.covariance.shape:
        raise ModelError(
            f"the target's covariance has the shape {covariance.shape}, but the model has "
            f"{model.dimension} variables"
        )
    circulation = inverse.target_circulation(entries.get("circulation"), covariance, model.noise)
    state = dataclasses.replace(
        exact,
        covariance=covariance,
        force=inverse.force_for(covariance, circulation, model.noise),
        mean=inputs.vectors(entries.get("mean", exact.mean), "mean", model.dimension),
    )
    one_way = gaussian_one_way_sizes(exact)
    readings = promised(gaussian_readings(state, exact), entries, one_way)
    evidence.add_route("target", TARGET_DESCRIPTION, state, readings)
    evidence.required.append("target")
    evidence.compare({"exact": gaussian_readings(exact, exact), "target": readings}, one_way)


def field_target(model: Langevin, target: Any) -> KnownAnswer:
    """P* ∝ exp(log_density) and K* = ∇·(A P*) + current, differenced without the design's algebra."""
    entries = checked_target(target, "log_density", "circulation", "current")
    dimension = len(model.variables)
    if not dimension:
        raise ModelError("a target needs the model's variables; give the model variables=, or a grid")

    def function_of(spec: Any, name: str) -> Callable[[Floats], Floats]:
        return as_function(spec, model.variables, model.parameters, name=f"the target's {name}")

    circulation = np.array(entries.get("circulation", np.zeros((dimension, dimension))), dtype=object)
    if circulation.ndim == 0:
        circulation = np.array(
            [[0, circulation.item()], [0, 0]] if circulation.item() != 0 else 0, dtype=object
        )
    winding = np.atleast_1d(np.array(entries.get("current", [0] * dimension), dtype=object))
    if circulation.shape not in ((), (dimension, dimension)) or winding.shape != (dimension,):
        raise ModelError(
            f"the model has {dimension} variables, so the target's circulation must be {dimension} by "
            f"{dimension}, and its current must have {dimension} components"
        )
    pairs = zip(*np.triu_indices(dimension, 1), strict=True) if circulation.ndim else ()
    turning = {pair: function_of(circulation[pair], "circulation") for pair in pairs}
    carried = [function_of(component, "current") for component in winding]

    def current(points: Floats, density: Callable[[Floats], Floats], lengths: Floats) -> Floats:
        result = np.stack([component(points) for component in carried], axis=-1).astype(float)
        steps = _RELATIVE_STEP * np.diag(lengths)
        for (first, second), entry in turning.items():
            for row, axis, sign in ((first, second, 1), (second, first, -1)):
                ahead, behind = points + steps[axis], points - steps[axis]
                change = entry(ahead) * density(ahead) - entry(behind) * density(behind)
                result[..., row] += sign * change / (ahead - behind)[..., axis]
        return result

    return KnownAnswer(
        "target", TARGET_DESCRIPTION, function_of(entries["log_density"], "log_density"), current
    )
