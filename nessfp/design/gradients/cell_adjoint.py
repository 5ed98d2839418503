"""One forward and one adjoint solve on given cells.

With the masses m and the adjoint λ held, a measure Q changes with a parameter as Q + Σ flow × rise of λ does.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nessfp.continuum.accuracy.ladder import WIDEN
from nessfp.continuum.domains import Grid
from nessfp.continuum.driven.cycles import Stacks
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.steady import stationary_layers
from nessfp.continuum.fields.integrals import beyond_box
from nessfp.continuum.operators import quality
from nessfp.continuum.operators.subcell.findings import require_normalisable
from nessfp.design.gradients.cell_flows import CellFlows, Family
from nessfp.design.gradients.cell_forms import Form, form_of
from nessfp.design.gradients.differences import slopes_of
from nessfp.design.gradients.fitted_rates import fitted_slopes, moving_jumps, unfit_parameters
from nessfp.design.gradients.request import Measure, lost_digits
from nessfp.formulas.scope import Scope, checked_scope
from nessfp.solvers.classes import SeveralClosedClasses
from nessfp.solvers.periodic import Cycle, Panels
from nessfp.solvers.poisson import Poisson, Potential, centred
from nessfp.solvers.signed import require_room_for_lu
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt

_DOUBTFUL_ERROR = 1e-2
_CYCLE_NOISE, _ROUNDING = 1e-13, 1e-15
NOISE = 1e-8  # the share of its gross size below which a derivative is round-off


class CellAdjoint:
    """The `values` of measures on a problem's cells. `near` is a point where the density may be high."""

    def __init__(
        self, problem: LayeredProblem, method: str, measures: tuple[Measure, ...], near: Any
    ) -> None:
        self.problem, self.grid, self._method, self._measures = problem, problem.cells, method, measures
        stacks = Stacks(problem, method)
        solve, masses = _forward(stacks, near)
        self.whole = whole = CellFlows(problem, stacks.on(problem.panels), masses)
        self.peak = whole.stacks[0].points[masses[0].argmax() % whole.cells_per_mode]
        operators = [operator for stack in whole.stacks for operator in stack.operators]
        self._order = min(operator.order for operator in operators)
        doubts = [doubt for operator in operators for doubt in operator.doubts]
        if len(operators) == 1 and (doubt := quality.resolution(operators[0], whole.on_cells[0, 0])[1]):
            doubts.append(doubt)
        self._forms = [form_of(measure, whole) for measure in measures]
        self.values = np.array([form.value for form in self._forms])
        self._potentials = [solve(form.weights + whole.costs(form.counts)) for form in self._forms]
        self._rises = [self._rises_along(family) for family in whole.families]
        self._is_varying = np.array([not form.is_flat for form in self._forms])[:, None]
        self._doubts = (*doubts, *self._round_off())

    def _rises_along(self, family: Family) -> Floats:
        return np.array([each[family.node].rises(family.tails, family.heads) for each in self._potentials])

    def _responses(self, number: int, forms: list[Form]) -> tuple[Floats, Floats]:
        """To the forward and the backward flows of one family, of shape (measures, links)."""
        forward, backward = self._rises[number].copy(), -self._rises[number]
        for row, form in enumerate(forms):
            if form.counts:
                forward[row] += form.counts[number][0]
                backward[row] += form.counts[number][1]
        return forward, backward

    def _round_off(self) -> list[Doubt]:
        noise, gross = np.zeros((2, len(self._forms)))
        for number, (family, flows) in enumerate(zip(self.whole.families, self.whole.flows, strict=True)):
            sizes = np.abs(flows[0])
            noise += [
                sizes @ each[family.node].errors(family.tails, family.heads) for each in self._potentials
            ]
            gross += np.abs(self._responses(number, self._forms)[0]) @ sizes
        self._one_way = gross / len(self.whole.stacks)
        found = zip(self._measures, noise * self._is_varying[:, 0], gross, strict=True)
        return [doubt for each in found for doubt in lost_digits(*each, _DOUBTFUL_ERROR)]

    def cut_off(self) -> tuple[Floats, list[Doubt]]:
        """The share of each measure that an automatic box leaves out, and any doubt beyond that."""
        whole, shares, doubts = self.whole, np.zeros(len(self._forms)), []
        for row, (measure, form) in enumerate(zip(self._measures, self._forms, strict=True)):
            sizes = np.abs(whole.masses * (form.weights if measure.kind == "average" else 1))
            terms = (whole.shares @ whole.stacks[0].by_mode(sizes).sum(axis=1)).reshape(self.grid.shape)
            if terms.any():
                shares[row] = beyond_box(terms, self.grid, self.problem.open_ends).size / terms.sum()
            elif self.problem.open_ends:
                doubts.append(
                    Doubt(measure.title, None, WIDEN, f"{measure.title} is zero throughout the automatic box")
                )
        return shares, doubts

    def snapped(self) -> set[str]:
        """The parameters that move a jump which is read only at the cells' centres, as a staircase."""
        layers = self.problem.layers
        specs = [rate.spec for *_, rate in layers.switches] + self._reset_rates
        if not isinstance(self.grid, Grid):
            specs += [spec for mode in layers.modes for each in mode.specs.values() for spec in each]
            specs += self._observables
        return moving_jumps(specs, self._scope, in_space=True)

    def unfit(self) -> set[str]:
        """The parameters that `by_formulas` cannot take."""
        layers = self.problem.layers
        if self.problem.odd or any(form.rest for form in self._forms):
            return set(layers.parameters)
        names = _words(self._reset_rates)
        if layers.period is not None:
            specs = [rate.spec for *_, rate in layers.switches] + self._observables
            names |= moving_jumps(specs, self._scope, in_space=False)
        for stack in self.whole.stacks:
            names.update(*map(unfit_parameters, stack.coefficients, stack.operators))
        return names

    @property
    def _reset_rates(self) -> list[Any]:
        return [spec for mode in self.problem.layers.modes for spec in mode.specs["reset_rate"]]

    @property
    def _observables(self) -> list[Any]:
        return [spec for kind, spec in self._measures if kind == "average"]

    @property
    def _scope(self) -> Scope:
        layers = self.problem.layers
        values = {name: value for mode in layers.modes for name, value in mode.dynamics.parameters.items()}
        return checked_scope(layers.variables, values | layers.parameters_at(0.0))

    def by_formulas(self, names: list[str]) -> Floats:
        """The derivatives in parameters of smooth formulas, and their gross sizes: (2, measures, names)."""
        whole, layers, found = self.whole, self.problem.layers, np.zeros((2, len(self._forms), len(names)))
        of_switches = _words([rate.spec for *_, rate in layers.switches]).intersection(names)
        for number, (family, flows) in enumerate(zip(whole.families, whole.flows, strict=True)):
            coefficients, share = (
                whole.stacks[family.node].coefficients[family.mode],
                whole.shares[family.node],
            )
            forward, backward = self._responses(number, self._forms)
            if family.jumps is not None and _reads(coefficients.dynamics, names):
                slopes = fitted_slopes(
                    coefficients, family.jumps, names, forward * flows[0], backward * flows[1]
                )
                found += share * np.array(slopes)
            for name in of_switches if family.other_mode is not None else ():
                (changes,), _ = slopes_of(partial(self._switching, family, name), layers.parameters[name])
                terms = share * (forward * changes[0] + backward * changes[1])
                found[:, :, names.index(name)] += terms.sum(axis=1), np.abs(terms).sum(axis=1)
        parameters = layers.parameters
        for row, measure in enumerate(self._measures):
            for name in (
                _words(measure.spec).intersection(names) if measure.kind in ("average", "flux") else ()
            ):
                (slope,), _ = slopes_of(partial(self._observed, measure, name), parameters[name], 2)
                found[:, row, names.index(name)] += slope.sum(), np.abs(slope).sum()
        return found * self._is_varying

    def _switching(self, family: Family, name: str, value: float) -> list[Floats]:
        """The flows of one pair of switches."""
        layers, stack, masses = (
            self.problem.layers,
            self.whole.stacks[family.node],
            self.whole.masses[family.node],
        )
        rates = replace(layers, parameters=layers.parameters | {name: value}).switch_rates(
            stack.points, stack.time
        )
        pair = np.array([family.mode, family.other_mode])
        return [rates[pair, pair[::-1]] * masses[[family.tails, family.heads]]]

    def _observed(self, measure: Measure, name: str, value: float) -> list[Floats]:
        whole = self.whole
        form = form_of(measure, whole, self.problem.layers.parameters | {name: value})
        return [
            np.array([form.value]) if form.counts else whole.shares[:, None] * form.weights * whole.masses
        ]

    def by_operators(self, posed: Callable[[float], LayeredProblem], value: float) -> Floats:
        """The same (2, measures) for any parameter, from the operators of the problems beside this one."""

        def sample(other: float) -> list[Floats]:
            if other == value:
                return self._lagrangian(self.whole, self._forms)
            problem = posed(other)
            whole = CellFlows(problem, Stacks(problem, self._method).on(problem.panels), self.whole.masses)
            return self._lagrangian(whole, [form_of(measure, whole) for measure in self._measures])

        (_, terms), step = slopes_of(sample, value, 2)
        gross = np.abs(terms).sum(axis=1) + _ROUNDING / NOISE * self._one_way / step
        return np.array([terms.sum(axis=1), gross]) * self._is_varying.T

    def _lagrangian(self, whole: CellFlows, forms: list[Form]) -> list[Floats]:
        """Flows that show how far the parameter has moved, and the terms of Q + Σ flow × rise of λ."""
        size, own = whole.masses.shape[1], self.whole.families
        length = size * self.grid.dimension
        terms, probe = np.zeros((len(forms), length + 2)), np.zeros((2, size))
        for number, (family, flows) in enumerate(zip(whole.families, whole.flows, strict=True)):
            is_same = number < len(own) and family.node == own[number].node
            is_same = is_same and all(map(np.array_equal, family[2:4], own[number][2:4]))
            rises, share = (
                self._rises[number] if is_same else self._rises_along(family),
                whole.shares[family.node],
            )
            axis = 0 if family.jumps is None else int(np.argmax(family.jumps.links.offset or [0]))
            for row, form in enumerate(forms):
                parts = rises[row] * (flows[0] - flows[1])
                if form.rest is not None:
                    counts = (self._forms[row] if is_same else form).counts[number]
                    parts += counts[0] * flows[0] + counts[1] * flows[1]
                terms[row, :length] += np.bincount(family.tails + axis * size, share * parts, length)
            probe[int(family.jumps is None)] += np.bincount(family.tails, share * np.abs(flows[0]), size)
        terms[:, -2] = [form.value if form.rest is None else form.rest for form in forms]
        if (period := whole.problem.layers.period) is not None:  # λ · dm/dt, which equals the flows' part
            parts = zip(own, self._rises, self.whole.flows, strict=True)
            change = sum(
                self.whole.shares[each.node] * rises @ (flows[0] - flows[1]) for each, rises, flows in parts
            )
            terms[:, -1] = -change * (self.problem.layers.period or 0) / period
        traffic = sum(np.abs(flows[0]).sum() for flows in self.whole.flows) / len(whole.stacks)
        observed = [
            form.value / (abs(base.value) or 1) for form, base in zip(forms, self._forms, strict=True)
        ]
        is_observed = [measure.kind == "average" for measure in self._measures]
        moved = [*np.compress(is_observed, observed) / 1e3, (period or 0) / (self.problem.layers.period or 1)]
        return [np.concatenate([probe.ravel() / traffic, moved]), terms]


def _words(spec: Any) -> set[str]:
    return set(re.findall(r"\w+", str(spec)))


def _reads(dynamics: Any, names: list[str]) -> bool:
    return bool(_words((dynamics.drift_texts, dynamics.noise_texts)).intersection(names))


def _forward(stacks: Stacks, near: Any) -> tuple[Callable[[Floats], list[Potential]], Floats]:
    """The map from costs (nodes, states) to λ at each node, and the masses."""
    panels, first = stacks.problem.panels, stacks.on(stacks.problem.panels)[0]
    if panels is not None:
        masses = stationary_layers(stacks, panels).probabilities
        # The adjoint of Galerkin's method in time is the same method, run backward.
        matrices = [stack.master_matrix.T.tocsr() for stack in stacks.on(panels)]
        cycle = Cycle(Panels(-panels.edges[::-1]), matrices[::-1])

        def round_cycle(costs: Floats) -> list[Potential]:
            values = cycle.adjoint(centred(costs, panels.weights[:, None] * masses)[::-1], masses[::-1])[::-1]
            return [Potential(each, _CYCLE_NOISE * np.abs(each)) for each in values]

        return round_cycle, masses
    if len(first.operators) == 1 and not stacks.problem.layers.modes[0].reset_rate:
        require_normalisable(first.coefficients[0])
    if not first.is_generator:
        require_room_for_lu(first.rates.shape[0], first.points.shape[1])
    spans = np.ptp(first.points, axis=0) + 1e-300
    root = None if near is None else int((np.abs(first.points - near) / spans).sum(axis=1).argmin())
    try:
        poisson = Poisson(first.rates, root)
    except SeveralClosedClasses:
        stationary_layers(stacks, None)  # says where they lie
        raise
    return lambda costs: [poisson.potential(costs[0])], poisson.masses[None]
