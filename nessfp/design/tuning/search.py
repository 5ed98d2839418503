"""Sequential quadratic programming on exact gradients, from one start at one resolution."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nessfp.design.gradients.differences import slopes_in
from nessfp.design.gradients.request import Sensitivity
from nessfp.design.tuning.goal import MISMATCH, Goal
from nessfp.design.tuning.knobs import Knobs
from nessfp.errors import ConvergenceError, ModelError, withheld_warnings
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, unjudged

FEASIBLE = 1e-6  # a margin, as a share of what it compares
_FIRST_STEP = 0.3
_REFUSED = 1e3  # the scaled cost of a model that cannot be solved, from which the line search backs off


class Trial(NamedTuple):
    """The goal's rows at one point, with their sizes and their derivatives in its coordinates."""

    point: Floats
    rows: Floats
    sizes: Floats
    slopes: Floats
    inputs: Floats
    current_mismatch: float
    doubts: tuple[Doubt, ...]
    has_stalled: bool = False

    @property
    def units(self) -> Floats:
        """Of each constraint."""
        return np.maximum(self.sizes, 1e-3 * np.abs(self.slopes).max(axis=1))[1:] + 1e-300


class Search:
    """`current_unit` is the squared current that counts as a mismatch of 1."""

    def __init__(self, knobs: Knobs, goal: Goal) -> None:
        self.knobs, self.goal, self.current_unit = knobs, goal, 1.0
        self.measured = [name for name in goal.inputs if name in goal.measures]
        self.refusal: Exception | None = None

    def trial(self, sensitivity: Sensitivity, point: Floats) -> Trial | None:
        """None where the model is refused, as an unstable one is, or a formula is not finite."""
        try:
            with withheld_warnings(), unjudged():
                return self._trial(sensitivity, np.clip(point, 0, 1))
        except (ModelError, ConvergenceError) as error:
            self.refusal = self.refusal or error
            return None

    def _trial(self, sensitivity: Sensitivity, point: Floats) -> Trial:
        knobs, model = self.knobs, self.knobs.model(point)
        known: dict[str, tuple[float, Floats]] = {}
        current, doubts = 0.0, tuple[Doubt, ...]()
        if self.measured:
            found = sensitivity.at(model)
            if found.values.ndim > 1:
                raise ModelError("tune takes one model, not a stack; tune each on its own")
            doubts = found.doubts
            pairs = list(zip(found.values.tolist(), knobs.slopes(point, found.derivatives), strict=True))
            known = dict(zip(self.measured, pairs, strict=False))
            if MISMATCH in known:  # the current's part is the last measure
                current, parts = pairs[-1][0], zip(known[MISMATCH], pairs[-1], strict=True)
                known[MISMATCH] = tuple(first + second / self.current_unit for first, second in parts)
        for name in self.goal.inputs:
            if name not in known:
                known[name] = (
                    float(model.parameters[name]),
                    knobs.slopes(point, _following(model, name, knobs))[0],
                )
        inputs, slopes = (np.array(part) for part in zip(*map(known.get, self.goal.inputs), strict=True))
        rows, sizes, partials = self.goal(inputs)
        if not (np.isfinite(rows).all() and np.isfinite(partials).all() and np.isfinite(slopes).all()):
            values = ", ".join(
                f"{name} = {value:.6g}" for name, value in zip(self.goal.inputs, inputs, strict=True)
            )
            raise ModelError(
                f"the objective, a constraint or a derivative is not finite at {values}; correct it"
            )
        return Trial(point, rows, sizes, partials @ slopes, inputs, current, doubts)

    def shortfalls(self, trial: Trial, units: Floats | None = None) -> Floats:
        """How far each constraint is from being met, with its sign."""
        margins = trial.rows[1:] / (trial.units if units is None else units)
        return np.where(self.goal.is_equality, margins, np.minimum(margins, 0))

    def rank(self, trial: Trial, slack: float = FEASIBLE) -> tuple[float, float]:
        """Those that meet the constraints come first, the best ahead."""
        worst = float(np.abs(self.shortfalls(trial)).max(initial=0))
        return worst if worst > slack else 0.0, float(trial.rows[0])

    def descend(self, sensitivity: Sensitivity, start: Trial, spread: float, tolerance: float) -> Trial:
        """A local optimum, or else the point nearest to meeting the constraints.

        `spread` is how much the objective varies within the bounds, and `tolerance` a share of that.
        """
        from scipy.optimize import minimize

        slack, size = max(FEASIBLE, 100 * tolerance), len(start.point)
        unit = max(np.linalg.norm(start.slopes[0]) / _FIRST_STEP, min(start.sizes[0], spread)) or 1.0
        units = np.append(unit, np.maximum(start.units, np.abs(start.slopes[1:]).max(axis=1)))
        known: dict[bytes, Trial | None] = {start.point.tobytes(): start}
        options = {"maxiter": 100 + 10 * size, "ftol": tolerance}

        def at(point: Floats) -> Trial | None:
            if (key := point.tobytes()) not in known:
                known[key] = self.trial(sensitivity, point)
            return known[key]

        def rows(point: Floats) -> Floats:
            if (trial := at(point)) is None:
                return np.append(_REFUSED, np.full(len(units) - 1, -_REFUSED))
            return (trial.rows - np.append(start.rows[0], np.zeros(len(units) - 1))) / units

        def slopes(point: Floats) -> Floats:
            trial = at(point)
            return np.zeros_like(start.slopes) if trial is None else trial.slopes / units[:, None]

        def condition(kind: str, is_chosen: Any) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda x: rows(x)[1:][is_chosen],
                "jac": lambda x: slopes(x)[1:][is_chosen],
            }

        def optimum(first: Trial) -> Trial:
            kinds = (("eq", self.goal.is_equality), ("ineq", ~self.goal.is_equality))
            calls, status = len(known), 0

            def stop_if_lost(_: Any) -> None:
                """On rough values a line search can fail again and again."""
                if len(known) - calls > 2 * options["maxiter"]:
                    raise StopIteration

            with suppress(StopIteration):
                status = 9
                outcome = minimize(
                    lambda x: (rows(x)[0], slopes(x)[0].copy()),
                    first.point,
                    jac=True,
                    method="SLSQP",
                    bounds=[(0, 1)] * size,
                    constraints=[condition(*each) for each in kinds if each[1].any()],
                    options=options,
                    callback=stop_if_lost,
                )
                status, last = outcome.status, at(outcome.x)
                if status == 0 and last is not None and not self.rank(last, slack)[0]:
                    return last
            best = min(filter(None, known.values()), key=lambda trial: self.rank(trial, slack))
            return best._replace(has_stalled=status in (9, 99))

        def violation(point: Floats) -> tuple[float, Floats]:
            if (trial := at(point)) is None:
                return _REFUSED**2, np.zeros(size)
            misses = self.shortfalls(trial, units[1:])
            return float(misses @ misses) / 2, misses @ slopes(point)[1:]

        if self.rank(start, slack)[0]:
            limits = {"ftol": 1e-12, "gtol": slack * 1e-3, "maxfun": options["maxiter"]}
            nearest = (
                at(minimize(violation, start.point, jac=True, bounds=[(0, 1)] * size, options=limits).x)
                or start
            )
            if self.rank(nearest, 1e-2)[0]:
                return nearest
            return optimum(nearest)
        return optimum(start)


def _following(model: Any, name: str, knobs: Knobs) -> dict[str, list[Any]]:
    """How one parameter changes with each that is tuned. In a file it may be a formula of those."""
    is_derived = name not in knobs.names and model._recipe is not None and model._recipe.is_file
    return {
        other: slopes_in(model, other, lambda changed: [np.float64(changed.parameters[name])])
        if is_derived
        else [model.parameters[other] * 0 + (other == name)]
        for other in knobs.names
    }
