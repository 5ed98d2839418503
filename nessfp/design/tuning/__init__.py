"""Vary a model's parameters within bounds, to optimise its steady state or to match a target."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.chains import ChainState
from nessfp.design.gradients import sensitivity_of
from nessfp.design.gradients.gaussian_forms import circulation_norm
from nessfp.design.gradients.request import Measure, Sensitivity, plane_of
from nessfp.design.tuning.goal import MISMATCH, Goal
from nessfp.design.tuning.knobs import Knobs
from nessfp.design.tuning.result import Tuning
from nessfp.design.tuning.search import FEASIBLE, Search, Trial
from nessfp.errors import ModelError, warn_accuracy, withheld_warnings
from nessfp.gaussian import GaussianState
from nessfp.kinds import handler_for, kind_of
from nessfp.support.arrays import whole_number
from nessfp.support.doubts import unjudged
from nessfp.support.progress import progress
from nessfp.support.protocols import Model, State
from nessfp.support.types import Cells, Flux, Observable, StateValues

_SCREENED_PER_START = 3
# Shares of the objective: where a rough and a final descent stop; the error aimed at, and that warned of.
_ROUGH, _FINE, _AIM, _LARGEST_ERROR = 1e-6, 1e-13, 1e-5, 0.05
_GOOD_MATCH = 1e-3


def tune(
    model: Model,
    bounds: Mapping[str, Any],
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    averages: Mapping[str, Observable | StateValues] | None = None,
    fluxes: Mapping[str, Flux] | None = None,
    subject_to: str | Iterable[str] = (),
    match: State | Model | None = None,
    starts: int = 4,
    grid: Cells | None = None,
    method: str = "auto",
    rtol: float | None = None,
) -> Tuning:
    """Find the parameters, within bounds, that optimise a steady state or match a target.

    Parameters
    ----------
    model
        A model of any kind.
    bounds
        `{parameter: (low, high)}`. For an array such as "force" or "rates", that range holds for each entry
        that is not zero; or give a range for each entry, as in `{"rates": {("A", "B"): (1, 10)}}`.
    maximize, minimize
        The objective, as one of the two: a formula in `entropy_production`, the parameters, and the names of
        `averages` and `fluxes`.
    averages, fluxes
        By name, what `nessfp.gradient` takes as `average` and as `flux`.
    subject_to
        Comparisons by `<`, `>` or `==` in the same names, such as "entropy_production < 2".
    match
        A steady state to reach, or a model that has it. The distance from its P* and K* has the name
        `mismatch`, and is by default minimised.
    starts
        The number of descents: from the model's own values, and from the best of a fixed sample of others.
    grid, method, rtol
        As in the model's `steady_state`. The optimum is sought again on finer cells until its value settles.

    Returns
    -------
    Tuning
        The best `parameters`, with their `value`, `model` and `state`. If the constraints cannot be met, it
        is the nearest point, with an `AccuracyWarning`.

    Notes
    -----
    The result is the best local optimum found, and is the same on every run. A positive range of two decades
    or more is searched in its logarithm. A model that is refused, as an unstable one is, counts as out of
    bounds.

    Examples
    --------
    >>> import nessfp as nf
    >>> trap = nf.OrnsteinUhlenbeck([["k"]], diffusion=1, parameters={"k": 1})
    >>> best = nf.design.tune(trap, {"k": (0.1, 9)}, minimize="variance + k/4", averages={"variance": "x^2"})
    >>> round(best.parameters["k"], 5), round(best.value, 5)
    (2.0, 1.0)
    """
    handler_for(model, "gradient")
    count, target = whole_number(starts, "starts"), _target_state(match)
    search = Search(
        Knobs(model, bounds), goal := Goal(model, maximize, minimize, averages, fluxes, subject_to, target)
    )
    measures = [goal.measures[name] for name in search.measured] + [Measure("current", target)] * (
        match is not None
    )
    rough = sensitivity_of(model, measures, search.knobs.names, grid, method, rtol)
    with progress("Tuning", count + 2) as report:
        screened = _screened(search, rough, count, target)
        spread = float(np.ptp([trial.rows[0] for trial in screened]))
        if goal.text == MISMATCH:  # it has a scale of its own
            spread = max(spread, 1e3 * _GOOD_MATCH / _LARGEST_ERROR)
        report.advance()
        optima = []
        for start in screened[:count]:
            optima.append(search.descend(rough, start, spread, _ROUGH))
            report.advance()
        optima.sort(key=lambda trial: search.rank(trial, 100 * _ROUGH))
        best, finest, error = _confirmed(search, rough, optima[0], spread)
        for other in optima[1:]:  # coarse cells may have flattered the first
            if search.rank(other, 100 * _ROUGH) < (
                search.rank(best)[0],
                best.rows[0] - 1e-3 * _size(best, spread),
            ):
                found = _confirmed(search, rough, other, spread)
                best, finest, error = min((best, finest, error), found, key=lambda each: search.rank(each[0]))
        return _result(search, best, finest, error, spread, target)


def _target_state(match: Any) -> Any:
    state = match.steady_state() if kind_of(match) else match
    if not (state is None or hasattr(state, "squared_current_norm")):
        raise ModelError(
            f"match must be a steady state or a model, not a {type(match).__name__}; see from_steady_state"
        )
    return state


def _screened(search: Search, rough: Sensitivity, count: int, target: Any) -> list[Trial]:
    """The model's own point, and then those of a Halton sequence, the best first."""
    from scipy.stats import qmc

    own = search.knobs.start()
    sequence = qmc.Halton(len(own), seed=0)
    points = [own, *sequence.random(_SCREENED_PER_START * (count - 1))]
    trials = [search.trial(rough, point) for point in points]
    if not any(trials):
        points = list(sequence.random(8))
        trials = [None, *(search.trial(rough, point) for point in points)]
    if not (found := [trial for trial in trials if trial]):
        assert search.refusal is not None
        raise search.refusal
    if target is not None:
        with unjudged(), withheld_warnings():
            tried = rough.state(search.knobs.model(found[-1].point))
            is_exact = isinstance(target, GaussianState) and isinstance(tried, GaussianState)
            search.current_unit = circulation_norm(target) if is_exact else target.squared_current_norm
        # A target without currents gives them no scale, so those of the models that were tried serve.
        if _is_still(target):
            typical = float(np.median([trial.current_mismatch for trial in found]))
            search.current_unit = np.inf if _is_still(tried) or not typical else typical
        found = [trial for each in found if (trial := search.trial(rough, each.point))]
    keeps_own = int(trials[0] is not None)
    return found[:keeps_own] + sorted(found[keeps_own:], key=search.rank)


def _is_still(target: Any) -> bool:
    """Whether its currents are only round-off."""
    if isinstance(target, GaussianState):
        return circulation_norm(target) <= 1e-20 * np.trace(target.noise @ target.precision) ** 2
    if isinstance(target, ChainState):
        return target.squared_current_norm == 0
    return bool(target.diagnostics.current_share < 1e-10)


def _confirmed(
    search: Search, sensitivity: Sensitivity, best: Trial, spread: float
) -> tuple[Trial, Sensitivity, float | None]:
    """The optimum on ever finer cells, those cells, and the last change of its value."""
    error = None
    if sensitivity.rtol is not None:  # or the first change would be the rough descent's own
        best = search.descend(sensitivity, best, spread, _FINE * 100)
    while error is None or error > (sensitivity.rtol or _AIM) * _size(best, spread):
        with unjudged():
            finer = sensitivity.refined(search.knobs.model(best.point)) if search.measured else None
        if finer is None or (start := search.trial(finer, best.point)) is None:
            break
        found = search.descend(finer, start, spread, _FINE * 100)
        best, sensitivity, error = found, finer, float(abs(found.rows[0] - best.rows[0]))
    return search.descend(sensitivity, best, spread, _FINE) if error is None else best, sensitivity, error


def _size(best: Trial, spread: float) -> float:
    """What an error of the objective is measured against, even if the optimum is zero."""
    return max(float(best.sizes[0]), 1e-3 * spread)


def _result(
    search: Search, best: Trial, finest: Sensitivity, error: float | None, spread: float, target: Any
) -> Tuning:
    knobs, goal = search.knobs, search.goal
    model = knobs.model(best.point)
    state = replace(
        finest, measures=(*finest.measures, *(m for m in goal.measures.values() if m.kind == "flux"))
    ).state(model)
    known = dict(zip(goal.inputs, best.inputs.tolist(), strict=True))
    quantities = {
        name: known[name] if name == MISMATCH and target is not None else _read(state, measure)
        for name, measure in goal.measures.items()
        if name in known or measure.kind != "entropy_production"
    }
    value = goal.sign * float(
        goal(np.array([quantities.get(name, known[name]) for name in goal.inputs]))[0][0]
    )
    binding, notes, doubts = _findings(search, best)
    if error is not None and error > (finest.rtol or _LARGEST_ERROR) * _size(best, spread):
        doubts.append(
            f"the optimum changed by {error:.1g} on the finest affordable cells; give a grid, or loosen rtol"
        )
    doubts += [str(doubt) for doubt in best.doubts if not doubt.needs_finer_cells]  # the state judges those
    if best.has_stalled:
        doubts.append("the search stopped before it settled; tune the result again, or narrow the bounds")
    if goal.text == MISMATCH and value > _GOOD_MATCH:
        notes.append("the target is not reached within these bounds")
    if doubts:
        warn_accuracy("; also, ".join(doubts))
    ranges = [
        (value, knob.low, knob.high, place)
        for knob, value, place in zip(knobs.knobs, knobs.values(best.point), best.point, strict=True)
    ]
    return Tuning(
        goal=f"{goal.verb} {goal.text}",
        parameters=knobs.parameters(best.point),
        value=value,
        error=error,
        model=model,
        state=state,
        quantities=quantities,
        is_met=not search.rank(best)[0],
        binding=tuple(binding),
        notes=(*notes, *doubts),
        target=target,
        _labels=tuple(knob.label for knob in knobs.knobs),
        _ranges=np.array(ranges),
    )


def _read(state: Any, measure: Measure) -> float:
    kind, spec = measure
    if kind == "flux":
        return float(state.flux(spec) if isinstance(state, ChainState) else state.flux(*plane_of(spec)))
    return float(state.average(spec) if kind == "average" else state.entropy_production)


def _findings(search: Search, best: Trial) -> tuple[list[str], list[str], list[str]]:
    """What binds, notes on that, and the constraints that are missed."""
    goal, misses = search.goal, search.shortfalls(best)
    missed = [
        f"{text} cannot be met within the bounds: the nearest point found misses it by {abs(margin):.3g}"
        for text, margin, miss in zip(goal.constraints, best.rows[1:], misses, strict=True)
        if abs(miss) > FEASIBLE
    ]
    is_active = np.abs(best.rows[1:]) <= 10 * FEASIBLE * best.units
    is_free, normals = np.abs(best.point - 0.5) < 0.5 - 1e-9, best.slopes[1:][is_active]
    prices = np.linalg.lstsq(normals.T[is_free], best.slopes[0][is_free])[0]
    pushes = -misses / best.units @ best.slopes[1:] if missed else prices @ normals - best.slopes[0]
    binding = [] if missed else np.compress(is_active, goal.constraints).tolist()
    notes = [
        f"{text} binds" + f": each unit by which it is eased gains {abs(price):.3g}" * bool(price)
        for text, price in zip(binding, prices, strict=False)
    ]
    for knob, place, push in zip(search.knobs.knobs, best.point, pushes, strict=True):
        if abs(place - 0.5) >= 0.5 - 1e-9 and push * (place - 0.5) > 1e-12 * best.sizes[0] * (not missed):
            binding.append(
                f"{knob.label} <= {knob.high:g}" if place > 0.5 else f"{knob.label} >= {knob.low:g}"
            )
            notes.append(f"the bound {binding[-1]} binds")
    return binding, notes, missed
