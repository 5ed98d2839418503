"""One solve of a driven problem in one basis of smooth functions."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from nessfp.continuum.driven.cycles import refined_in_time
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.parts import time_weights
from nessfp.continuum.driven.spectral_state import Strata
from nessfp.continuum.spectral.basis import ProductBasis
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.operator import Operator, Term
from nessfp.continuum.spectral.products import Split, split_function, split_observable
from nessfp.continuum.spectral.refusal import Refusal
from nessfp.continuum.spectral.system import TooLarge
from nessfp.solvers.periodic import NODES, Cycle, Panels, roughness
from nessfp.support.arrays import Floats

_MOST_ENTRIES = 1.2e7  # of all matrices together
_MOST_STATES = 40_000


class Snapshot:
    """All modes at one time: an equation for each, and the rates of the switches as fields."""

    def __init__(self, problem: LayeredProblem, time: float, widths: Floats) -> None:
        layers, self.time = problem.layers, time
        self.layers, self.equations = (
            layers,
            [Equation(each, problem.odd, widths) for each in layers.dynamics_at(time)],
        )
        parameters = layers.parameters_at(time)
        self.switches = {
            (source, target): split_observable(rate.spec, layers.variables, parameters.items(), rate.name)
            if isinstance(rate.spec, str)
            else split_function(
                partial(rate.at, variables=layers.variables, parameters=parameters), len(widths)
            )
            for source, target, rate in layers.switches
        }

    def matrix(self, basis: ProductBasis, copies: int) -> csr_array:
        """The A of dc/dt = A c, for the modes' coefficients in a row. So many `copies` must fit."""

        def block(terms: list[Term]) -> csr_array:
            operator = Operator(basis, terms)
            entries = len(basis) * min(operator.width, len(basis)) * copies * len(self.equations)
            if entries > _MOST_ENTRIES or len(basis) * len(self.equations) > _MOST_STATES:
                raise TooLarge("its layers would need too many functions")
            return operator.sparse() if operator.width < len(basis) / 4 else csr_array(operator.dense())

        count = len(self.equations)
        blocks = [[csr_array((len(basis),) * 2)] * count for _ in range(count)]
        for mode, equation in enumerate(self.equations):
            blocks[mode][mode] = block(equation.terms)
        for (source, target), rate in self.switches.items():
            blocks[target][source] = moved = block([Term(rate)])
            blocks[source][source] = blocks[source][source] - moved
        return csr_array(sparse.block_array(blocks))

    def fields(self, basis: ProductBasis, coefficients: Floats) -> tuple[Floats, Floats]:
        """[mode, field, product] as `Strata` has them, and the sizes of what cancels in K."""
        rows, speeds = [], np.zeros(len(basis.axes))
        for equation, own in zip(self.equations, coefficients, strict=True):
            density = Expansion(basis, own, 1.0)
            currents = [_current(equation, density, axis) for axis in range(len(speeds))]
            speeds += [each.floor for each in currents]
            if (constant := equation.dynamics.constant_diffusion) is not None:
                spread = np.outer(constant, own)
            else:
                spread = np.array([each.coefficients for row in equation.spreading(density) for each in row])
            rows.append(np.vstack([own, *(each.coefficients for each in currents), spread]))
        return np.array(rows), speeds

    def heat(self, basis: ProductBasis, coefficients: Floats) -> Floats:
        """The entropy that goes to the medium per unit time, and the size of the terms that cancel in it."""
        parts, dimension = [], len(basis.axes)
        for equation, own in zip(self.equations, coefficients, strict=True):
            parts += [
                each @ own for each in equation.dissipation(basis, basis.tables(not equation.is_separable))
            ]
        tables = basis.tables(is_shared=True)
        rules = {axis: (table.nodes, table.values * table.values[0]) for axis, table in enumerate(tables)}
        for source, target in self.switches:
            field: Split = split_function(partial(self._switch_heat, source, target), dimension)
            parts.append(basis.functional(field, rules) @ coefficients[source])
        if not np.isfinite(parts).all():
            raise Refusal(
                "a switch is not reversed everywhere, or the noise vanishes where the density does not"
            )
        return np.array([np.sum(parts), np.abs(parts).sum()])

    def _switch_heat(self, source: int, target: int, rows: Floats) -> Floats:
        rates = self.layers.switch_rates(rows, self.time)
        with np.errstate(all="ignore"):
            forward = rates[source, target]
            return np.where(forward > 0, forward * np.log(forward / rates[target, source]), 0)


class Level(NamedTuple):
    """`relaxation` is about the longest time of relaxation, and `heat` is that of `Snapshot`."""

    strata: Strata
    snapshots: list[Snapshot]
    panels: Panels | None
    heat: Floats
    relaxation: float
    residual: float


def solve_level(
    problem: LayeredProblem,
    basis: ProductBasis,
    widths: Floats,
    panels: Panels | None,
    tolerance: float,
    has_heat: bool,
) -> Level:
    """With the panels refined to this tolerance."""
    known: dict[float, tuple[Snapshot, csr_array]] = {}
    count = len(problem.layers.modes)
    total = np.tile(np.eye(1, len(basis))[0], count)

    def solve(panels: Panels | None) -> tuple[tuple[Floats, list[Snapshot], float, float, float], Floats]:
        times = [0.0] if panels is None else panels.times.tolist()
        for time in set(times) - known.keys():
            known[time] = (snapshot := Snapshot(problem, time, widths)), snapshot.matrix(basis, len(times))
        snapshots, matrices = zip(*(known[time] for time in times), strict=True)
        cycle = panels and Cycle(panels, matrices)
        guess, gain = _mean_state(cycle.mean_matrix if cycle else matrices[0], total, basis)
        values = cycle.steady(np.tile(guess, (len(times), 1)), total) if cycle else guess[None]
        residuals = cycle.image(values) if cycle else (matrices[0] @ guess)[None]
        sizes = np.linalg.norm(abs(matrices[0]) @ np.abs(values[0]))
        return (
            values,
            list(snapshots),
            gain,
            float(np.linalg.norm(residuals, axis=1).mean()),
            float(sizes),
        ), values

    found, panels = (solve(None)[0], None) if panels is None else refined_in_time(panels, solve, tolerance)
    values, snapshots, gain, residual, sizes = found
    if not np.isfinite(values).all():
        raise Refusal("its equations are singular, as they are if the steady state is not unique")
    precision = max(equation.precision for equation in snapshots[0].equations)
    floor = 3 * gain * (residual + 10 * precision * sizes) + 2e-15 * float(np.linalg.norm(values[0]))
    coefficients, edges = values.reshape(len(values), count, -1), None if panels is None else panels.edges
    fields, speeds = zip(
        *(each.fields(basis, row) for each, row in zip(snapshots, coefficients, strict=True)), strict=True
    )
    heats = [
        each.heat(basis, row) if has_heat else (0, 0)
        for each, row in zip(snapshots, coefficients, strict=True)
    ]
    lag = float(roughness(values).max()) if len(values) >= NODES else 0.0
    strata = Strata(basis, np.array(fields), edges, floor, lag, np.max(speeds, axis=0))
    return Level(
        strata, snapshots, panels, time_weights(edges) @ np.array(heats), gain, residual / (sizes + 1e-300)
    )


def _current(equation: Equation, density: Expansion, axis: int) -> Expansion:
    """As `Equation.current`, but for a layer whose planes need not be empty."""
    basis = density.basis
    tables = basis.tables(is_shared=not equation.is_separable)
    parts = [Operator(basis, [term], tables).once(density.coefficients) for term in equation.currents[axis]]
    return Expansion(
        basis, sum(parts, np.zeros(len(basis))), sum(float(np.linalg.norm(each)) for each in parts)
    )


def _mean_state(matrix: csr_array, total: Floats, basis: ProductBasis) -> tuple[Floats, float]:
    """The steady state of this matrix, and its largest response to a few smooth sources."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(sparse.vstack([csr_array(total[None]), matrix[1:]], format="csc"))
    except RuntimeError:
        raise Refusal("its equations are singular, as they are if the steady state is not unique") from None
    degrees = np.tile(basis.degrees.sum(axis=1), len(total) // len(basis))
    sources = (
        np.random.default_rng(1).normal(size=(len(total), 3))
        * ((degrees <= 4) / np.maximum(degrees, 1) ** 2)[:, None]
    )
    sources[0] = 0
    responses = factors.solve(sources / np.linalg.norm(sources, axis=0))
    return factors.solve(np.eye(1, len(total))[0]), float(np.linalg.norm(responses, axis=0).max())
