"""Gradients of Langevin and switching models: the choice of the route, the box and the cells."""

import re
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.accuracy.rungs import proportioned, scaled_domain
from nessfp.continuum.box.choice import boxed
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.driven.box import layered_box
from nessfp.continuum.driven.layers import LayeredProblem, Layers, Mode
from nessfp.continuum.driven.parts import observable_in_time
from nessfp.continuum.driven.route import LayeredRoute
from nessfp.continuum.fields import views
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.settling import converged, judged
from nessfp.continuum.routes.cell_route import box_tail
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.design.gradients.cell_adjoint import NOISE, CellAdjoint
from nessfp.design.gradients.cell_flows import signals, with_ends, with_panels_moved
from nessfp.design.gradients.differences import slopes_in
from nessfp.design.gradients.request import Sensitivity, Slopes
from nessfp.design.gradients.spectral import spectral_slopes
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, is_judging, unjudged

# The most unknowns at which an optimum is sought, without `rtol` and with it.
_MOST_UNKNOWNS = (70_000, 1_100_000)
_UNSEEN_IN_TIME = 1e-6
_LOOSE = 1e-5  # an `rtol` that a user's own grid is refined to
_SMALL = 1e-3  # the share of a derivative's gross size that `rtol` refers to at least
_TAIL_WEIGHT = 30  # a parameter moves the far tail by more than the bulk


@dataclass(frozen=True, eq=False)
class Rung:
    """The derivatives (measures, parameters) on one set of cells, as a ladder takes them."""

    grid: Domain
    values: Floats
    derivatives: Floats
    gross: Floats
    cut_off: Floats
    _order: float
    _doubts: tuple[Doubt, ...]


@dataclass(frozen=True, eq=False)
class FieldSensitivity(Sensitivity):
    """`at` begins on half the usual cells. Once refined it keeps the box of `_anchor`, and so is smooth."""

    _fineness: float = 0.5
    _anchor: Any = None

    def judged(self, model: Any) -> Slopes:
        if (found := self._by_series(model, is_judged=True)) is not None:
            return found
        problem = self._posed(model)
        if self.rtol is not None:
            problem = replace(problem, domain=proportioned(problem.cells))
        solve = _Solver(self, model, problem)
        ladder = Ladder(solve, problem.cells)
        # A rough rung shows the finer ones where the density peaks.
        rough = ladder.rung(-2 * ladder.stride) if is_judging.get() else None
        if problem.panels is not None and rough is not None:
            halved = replace(problem, panels=problem.panels.halved())
            ladder.wider = rough, _Solver(self, model, halved)(2.0**-ladder.stride)
        if self.rtol is None:
            refines = self.grid is None and model.grid is None
            ladder, doubts = judged(ladder, lambda own: [self._quantity(own)], refines=refines)
            return self._slopes(ladder.own, (*problem.doubts, *doubts))
        ladder, doubts = converged(ladder, self._shortfall, self.rtol)
        appraisal = ladder.appraise(self._quantity(ladder.own))
        own = ladder.own if appraisal is None else replace(ladder.own, derivatives=appraisal.limit)
        return self._slopes(own, (*problem.doubts, *doubts))

    def at(self, model: Any) -> Slopes:
        if (found := self._by_series(model, is_judged=False)) is not None:
            return found
        problem = self._posed(model)
        with unjudged():
            rung = _Solver(self, model, problem)(self._usable_fineness(problem.cells))
        return self._slopes(rung, (*problem.doubts, *rung._doubts))

    def refined(self, model: Any) -> Sensitivity | None:
        if self._by_series(model, is_judged=False) is not None:
            return replace(self, _fineness=1.0) if self._fineness < 1 else None
        problem = replace(self, _anchor=None)._posed(model)
        cells, layers = (
            problem.cells,
            len(problem.layers.modes) * len(problem.panels.times if problem.panels else [0]),
        )
        fineness = self._usable_fineness(cells)
        fineness *= 2 if cells.dimension < 3 or fineness < 1 else 2**0.5
        most = _MOST_UNKNOWNS[self.rtol is not None] * (4 if problem.panels else 1)
        if not cells.is_scalable or (fineness > 1 and cells.size * layers * fineness**cells.dimension > most):
            return None
        return replace(self, _fineness=fineness, _anchor=problem)

    def state(self, model: Any) -> Any:
        if self._by_series(model, is_judged=False) is not None:
            return model.steady_state(self.grid, "spectral", self.rtol)
        problem = self._boxed(model)
        cells = scaled_domain(problem.cells, max(self._fineness, 1))
        return model._route(self.method).steady_state(problem.on(cells), None)

    def _usable_fineness(self, cells: Domain) -> float:
        is_fine = cells.is_scalable and cells.mask is None and min(cells.shape) >= 32
        return self._fineness if is_fine else max(self._fineness, 1)

    def _by_series(self, model: Any, is_judged: bool) -> Slopes | None:
        """By the spectral route, if that is asked for, or "auto" prefers it and it succeeds."""
        model._route(self.method)
        problem, is_asked = model._whole_problem(self.grid), self.method == "spectral"
        is_hard = self.rtol is not None and (problem.domain is None or self.rtol < _LOOSE)
        is_hard |= len(model.variables) > 3 and (problem.domain is None or self.rtol is not None)
        if not (is_asked or (self.method == "auto" and is_hard)):
            return None
        if isinstance(problem, LayeredProblem) or any(
            kind in ("density", "current") for kind, _ in self.measures
        ):
            if is_asked:
                raise ModelError(
                    "the spectral route has no gradient for a drive, modes, resets or match=; use 'auto'"
                )
            return None
        with suppress(*([] if is_asked else [Refusal])):
            found = spectral_slopes(self, model, is_judged, is_strict=self._fineness >= 1)
            if is_asked or not found.doubts or len(model.variables) > 3:
                return found
        return None

    def _boxed(self, model: Any) -> Problem:
        problem, tail = model._whole_problem(self.grid), box_tail(self.rtol and self.rtol / _TAIL_WEIGHT**2)
        if problem.domain is None and self._anchor is not None:
            return self._beside(self._anchor, model, np.ones(self._anchor.cells.bounds.shape, dtype=bool))
        return (
            layered_box(problem, tail=tail)
            if isinstance(problem, LayeredProblem)
            else boxed(problem, tail=tail)
        )

    def _posed(self, model: Any) -> LayeredProblem:
        """With a box, and under a drive with panels. A plain model is one layer."""
        problem = _layered(self._boxed(model))
        if problem.layers.period is None:
            return problem
        timed = LayeredRoute(self._scheme(problem))._timed(problem, self.rtol)
        assert timed.panels is not None
        panels = signals(problem, self._observables)[-1].resolved(timed.panels, _UNSEEN_IN_TIME)
        return replace(problem, panels=panels)

    def _scheme(self, problem: LayeredProblem) -> str:
        return LayeredRoute(self.method)._chosen(problem).name

    @property
    def _observables(self) -> list[Any]:
        specs = (observable_in_time(spec) for kind, spec in self.measures if kind == "average")
        return [spec for spec in specs if spec is not None]

    def _beside(self, problem: Problem, model: Any, may_move: np.ndarray) -> Problem:
        """The problem of a similar model on the same cells, but for the walls that its parameters move."""
        other, cells = model._whole_problem(self.grid), problem.cells
        if other.domain is None:
            bounds = other.extent.bounds(cells.dimension)
            may_move = may_move.copy()
            may_move[*np.reshape(problem.open_ends, (-1, 2)).astype(int).T] = False
            if np.any(may_move & (cells.bounds != problem.extent.bounds(cells.dimension))):
                bounds = model._boxed(other).cells.bounds
        else:
            bounds = other.domain.bounds
        if isinstance(cells, Grid):
            cells = with_ends(cells, np.where(may_move, bounds, cells.bounds))
        return replace(other, domain=cells, open_ends=problem.open_ends)

    def _quantity(self, own: Rung) -> Quantity[Rung]:
        def name(entry: int) -> str:
            row, column = divmod(entry, len(self.names))
            return f"the derivative of {self.measures[row].title} in {self.names[column]}"

        cut_off = _TAIL_WEIGHT * own.cut_off[:, None] * own.gross
        return Quantity(
            name, lambda rung: rung.derivatives, own.gross, truncation=cut_off, floor=NOISE * own.gross
        )

    def _shortfall(self, ladder: Ladder[Rung]) -> tuple[float, float]:
        found = ladder.appraise(self._quantity(ladder.own))
        assert found is not None
        sizes = (
            np.maximum(np.abs(found.limit), np.where(found.is_zero, 1, _SMALL) * ladder.own.gross) + 1e-300
        )
        return float((found.uncertainty / sizes).max()), float((found.truncation / sizes).max())

    def _slopes(self, rung: Rung, doubts: tuple[Doubt, ...]) -> Slopes:
        return Slopes(rung.values, dict(zip(self.names, rung.derivatives.T, strict=True)), doubts)


class _Solver:
    """Gives the `Rung` of one model at any fineness."""

    def __init__(self, request: FieldSensitivity, model: Any, problem: LayeredProblem) -> None:
        self._request, self._model, self._problem = request, model, problem
        self._scheme, self._peak = request._scheme(problem), None

    def __call__(self, fineness: float) -> Rung:
        request, model = self._request, self._model
        problem = replace(self._problem, domain=scaled_domain(self._problem.cells, fineness))
        adjoint = CellAdjoint(problem, self._scheme, request.measures, self._peak)
        self._peak, inner, unfit = adjoint.peak, list(problem.layers.parameters), adjoint.unfit()
        holds_mass = _holds_mass(adjoint.whole.mean_masses, problem.cells)

        def posed(name: str, value: float) -> LayeredProblem:
            other = model.with_parameters(**{name: value})
            beside = _layered(request._beside(problem, other, holds_mass))
            return with_panels_moved(beside, problem, request._observables)

        chains, snapped = {}, adjoint.snapped()
        for name in request.names:
            slopes, moves_more = self._chain_rule(name, inner, holds_mass)
            if snapped.intersection(followers := np.compress(slopes != 0, inner)):
                raise ModelError(
                    f"{name} moves a jump in a rate of switching or resetting, or on a mesh, which the "
                    f"cells see as a staircase; smooth the jump with tanh, or leave {name} out"
                )
            if not (moves_more or unfit.intersection(followers)):
                chains[name] = slopes
        used = np.any(list(chains.values()), axis=0) if chains else np.zeros(len(inner), dtype=bool)
        quick = adjoint.by_formulas(np.compress(used, inner).tolist())
        columns = []
        for name in request.names:
            column = np.full((2, 1), np.nan)
            if name in chains:
                column = np.array([quick[0] @ chains[name][used], quick[1] @ np.abs(chains[name][used])])
            if not np.isfinite(column).all():
                column = adjoint.by_operators(partial(posed, name), model.parameters[name])
            columns.append(column)
        derivatives, gross = np.stack(columns, axis=-1)
        cut_off, doubts = adjoint.cut_off()
        return Rung(
            problem.cells,
            adjoint.values,
            derivatives,
            gross,
            cut_off,
            adjoint._order,
            (*adjoint._doubts, *doubts),
        )

    def _chain_rule(self, name: str, inner: list[str], holds_mass: np.ndarray) -> tuple[Floats, bool]:
        """How the parameters of the formulas follow this one, and whether it changes anything else."""
        model, request = self._model, self._request
        if model._recipe is None:
            drives = [mode._driving for mode in getattr(model, "_modes", [model]) if mode._driving]
            texts = " ".join(text for each in drives for text in (each.period or "", *each.reset_to))
            return np.equal(inner, name) * 1.0, name in re.findall(r"\w+", texts)

        def values(other: Any) -> list[Floats]:
            problem = _layered(request._beside(self._problem, other, holds_mass))
            layers, places = problem.layers, [problem.cells.bounds.ravel(), [problem.layers.period or 0]]
            places += [mode.reset_to for mode in layers.modes if mode.reset_to is not None]
            texts = [
                str(mode.specs)
                for mode in (*layers.modes, *self._problem.layers.modes)
                if mode.dynamics.drift_texts
            ]
            is_changed = texts[: len(texts) // 2] != texts[len(texts) // 2 :]
            if request.grid is None and model.grid is not None:
                _require_same_cells(model.grid, other.grid, name)
            return [
                np.array([layers.parameters[each] for each in inner]),
                np.concatenate([*places, [is_changed * other.parameters[name]]]),
            ]

        slopes, others = slopes_in(model, name, values)
        return slopes, bool(others.any())


def _layered(problem: Problem) -> LayeredProblem:
    if isinstance(problem, LayeredProblem):
        return problem
    parts = {field.name: getattr(problem, field.name) for field in fields(problem)}
    return LayeredProblem(**parts, layers=Layers((Mode(problem.dynamics),), problem.dynamics.parameters))


def _holds_mass(masses: Floats, cells: Domain) -> np.ndarray:
    """For each end (d, 2) of the box, whether it matters where it lies."""
    if not isinstance(cells, Grid):
        return np.ones(cells.bounds.shape, dtype=bool)
    ends = [views.summed(np.abs(masses), [axis])[[0, -1]] for axis in range(cells.dimension)]
    return (np.array(ends) > 1e-9) | np.array(cells.periodic)[:, None]


def _require_same_cells(own: Domain, other: Domain, name: str) -> None:
    """A file's parameters may move the walls of a plain box, and of nothing else."""
    if isinstance(own, Grid) and isinstance(other, Grid):
        read = [
            {key: value for key, value in each.region_parameters if key in str(each.region)}
            for each in (own, other)
        ]
        if read[0] == read[1]:
            return
    elif np.array_equal(own.points, other.points):
        return
    raise ModelError(f"{name} moves the edge of a mask or a mesh, so it has no gradient; leave it out")
