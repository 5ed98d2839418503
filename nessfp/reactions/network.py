"""A network as checked arrays and formula trees."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.formulas.algebra import product, total
from nessfp.formulas.formula import as_text, constant_value
from nessfp.formulas.parser import parse
from nessfp.formulas.program import Program, constant_of
from nessfp.formulas.scope import checked_scope
from nessfp.formulas.tree import ZERO, Node, number
from nessfp.reactions.equations import Equation, parse_equation
from nessfp.reactions.lattice import Lattice
from nessfp.support.arrays import Floats, Integers, real_array, whole_number
from nessfp.support.names import axis_of

_MOST_SPECIES = 500
_HIGHEST_ORDER = 32
_LARGEST_COUNT = 10**12


def rates_as_text(reactions: Any) -> dict[str, str | list[str]]:
    """The reactions as they were written, with their one rate, or two, as formulas."""
    if not isinstance(reactions, Mapping) or not reactions:
        raise ModelError('reactions must be a dict from reactions to rates, such as {"-> X": 5, "X ->": 1}')
    texts: dict[str, str | list[str]] = {}
    for text, rate in reactions.items():
        is_two_way, name = parse_equation(text)[1], f"the rate of {text!r:.80}"
        is_list = isinstance(rate, list | tuple) or (isinstance(rate, np.ndarray) and rate.ndim > 0)
        if is_list != is_two_way or (is_list and len(rate) != 2):
            raise ModelError(f"{name} is {rate!r:.60}; give one rate for ->, and (forward, backward) for <->")
        texts[text] = [as_text(each, name) for each in rate] if is_list else as_text(rate, name)
    return texts


class Network:
    """One-way reactions among species. A name that is a parameter is a species held at that amount.

    Attributes
    ----------
    changes : (reactions, species) array
    channels : dict
        By name, a reaction's number, and that of its reverse if it has one.
    propensities, macroscopic : trees
        The rates in the master equation, with k n (n − 1) ⋯, and those for large counts, with k n^order.
    start : (species,) array
        Zeros unless `has_start`.
    walls : (species, 2) array
        The least and greatest count that the user's limits allow.
    """

    def __init__(
        self, reactions: Mapping[str, Any], parameters: Mapping[str, float], start: Any, limits: Any
    ) -> None:
        self.equations, rates = _one_way(reactions)
        names = (name for equation in self.equations for side in equation for name in side)
        self.species = tuple(name for name in dict.fromkeys(names) if name not in parameters)
        if len(self.species) > _MOST_SPECIES:
            raise ModelError(f"there are {len(self.species):,} species; the limit is {_MOST_SPECIES}")
        self.scope = checked_scope(self.species, parameters)
        self.changes = np.array(
            [equation.change(self.species) for equation in self.equations], dtype=np.int64
        )
        for equation, change in zip(self.equations, self.changes, strict=True):
            if not change.any():
                raise ModelError(
                    f"the reaction {equation.text()!r:.80} changes no count; correct it, and note that "
                    "a name among the parameters is held constant"
                )
        self.channels = _channels(self.equations)
        self.lattice = Lattice.of(self.changes)
        self.walls = self._walls(limits)
        self.has_start = start is not None
        self.start = self.counts(start) if self.has_start else self.walls[:, 0].astype(np.int64)
        self.propensities, self.macroscopic = zip(*map(self._trees, self.equations, rates), strict=True)
        self.program = Program(self.propensities)

    def counts(self, given: Any) -> Integers:
        """A state from {species: count}, in which the others are zero, or from a count for each species."""
        if not isinstance(given, Mapping):
            listed = np.atleast_1d(real_array(given, "start"))
            if listed.shape != (len(self.species),):
                raise ModelError(
                    f"start needs a count for each of {', '.join(self.species)}, or {{species: count}}"
                )
            given = dict(zip(self.species, listed.tolist(), strict=True))
        counts = np.zeros(len(self.species), dtype=np.int64)
        for name, count in given.items():
            role = f"the start of {name}"
            value = whole_number(constant_value(count, self.scope.parameters, name=role), role, least=0)
            if value > _LARGEST_COUNT:
                raise ModelError(f"{role} is {value:.3g}; give a count of up to {_LARGEST_COUNT:.0e}")
            counts[axis_of(name, self.species, "species")] = value
        if ((counts < self.walls[:, 0]) | (counts > self.walls[:, 1])).any():
            raise ModelError(
                f"the start, {self.scope.place(counts.astype(float))}, is outside the limits; change either"
            )
        return counts

    def _walls(self, limits: Any) -> Floats:
        walls = np.tile([0.0, np.inf], (len(self.species), 1))
        if not isinstance(limits, Mapping | None):
            raise ModelError(f'limits must be a dict, such as {{"X": (0, 100)}}, but is {limits!r:.60}')
        for name, given in (limits or {}).items():
            ends = real_array(given, f"the limits of {name}", finite=False)
            if (
                ends.shape != (2,)
                or not 0 <= ends[0] < min(ends[1], _LARGEST_COUNT)
                or (np.floor(ends) != ends).any()
            ):
                raise ModelError(
                    f"the limits of {name} are {given!r:.60}; give whole numbers with 0 ≤ low < high"
                )
            walls[axis_of(name, self.species, "species")] = ends
        return walls

    def _trees(self, equation: Equation, text: str) -> tuple[Node, Node]:
        name, scope = f"the rate of {equation.text()!r:.80}", self.scope
        rate = parse(text, scope, name)
        needs = {scope.leaf(each): count for each, count in equation.reactants.items()}
        counted = {leaf: count for leaf, count in needs.items() if leaf.axes}
        if rate.axes:
            exact, macroscopic = rate, rate
            conditions = [Node(">=", leaf, number(count)) for leaf, count in counted.items()]
        else:
            if sum(needs.values()) > _HIGHEST_ORDER:
                raise ModelError(
                    f"{name} is of an order above {_HIGHEST_ORDER}; give the whole rate as a formula"
                )
            held = [leaf for leaf, count in needs.items() if not leaf.axes for _ in range(count)]
            for part in (rate, *held):
                if not 0 <= (value := constant_of(part, scope.parameter_values)) < math.inf:
                    raise ModelError(f"{name} has the factor {value:g}; it must be finite and not negative")
            factors = [(leaf, taken) for leaf, count in counted.items() for taken in range(count)]
            exact = product(rate, *held, *(total([leaf, number(-taken)]) for leaf, taken in factors))
            macroscopic, conditions = product(rate, *held, *(leaf for leaf, _ in factors)), []
        for each, change, (low, high) in zip(
            self.species, equation.change(self.species), self.walls, strict=True
        ):
            if (change < 0 < low) or (change > 0 and high < np.inf):
                sign, wall = ("<=", high) if change > 0 else (">=", low)
                conditions.append(Node(sign, scope.leaf(each), number(wall - change)))
        for condition in conditions:
            exact = Node("where", condition, exact, ZERO)
        return exact, macroscopic

    def rates(self, counts: np.ndarray) -> Floats:
        """The propensities (states, reactions), unchecked."""
        return self.program(counts.astype(np.float64), self.scope.parameter_values)

    def bad_rate(self, counts: np.ndarray) -> ModelError:
        """The error for a state in which a rate is negative or not finite."""
        rates = self.rates(counts[None])[0]
        worst = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
        return ModelError(
            f"the rate of {self.equations[worst].text()!r:.80} is {rates[worst]:g} at "
            f"{self.scope.place(counts)}; it must be finite and not negative, so correct it or give limits"
        )

    @property
    def totals(self) -> list[str]:
        """The conserved totals, as formulas."""
        terms = (
            (
                f"{'+-'[int(weight < 0)]} {f'{abs(weight)}*' * int(abs(weight) > 1)}{name}"
                for weight, name in zip(law, self.species, strict=True)
                if weight
            )
            for law in self.lattice.laws
        )
        return [" ".join(each).removeprefix("+ ") for each in terms]

    def require_start(self) -> None:
        """Refuse conserved totals that nothing sets."""
        if self.totals and not self.has_start:
            example = ", ".join(
                f'"{self.species[axis]}": 10' for axis in (self.lattice.laws != 0).argmax(axis=1)
            )
            raise ModelError(
                f"the reactions conserve {' and '.join(self.totals):.200}, so the result depends on the "
                f"start; give the counts, as in start={{{example:.100}}}. If a name is misspelt, correct it; "
                "to hold a species constant, list it among the parameters"
            )

    @cached_property
    def bounds(self) -> Floats:
        """The walls, narrowed to what the conserved totals allow."""
        self.require_start()
        bounds, units = self.walls.copy(), np.eye(len(self.species))
        for axis in np.flatnonzero(self.lattice.laws.any(axis=0)):
            ends = [self.lattice.extreme(sign * units[axis], self.start, self.walls) for sign in (-1, 1)]
            bounds[axis] = np.floor(np.array(ends) + 1e-6) * [-1, 1] + 0.0
        return bounds


def _one_way(reactions: Mapping[str, Any]) -> tuple[list[Equation], list[str]]:
    equations: list[Equation] = []
    rates = []
    for text, rate in reactions.items():
        forward, is_two_way = parse_equation(text)
        for equation in [forward, forward.reversed()][
            : 1 + (is_two_way and forward.products != forward.reactants)
        ]:
            if equation in equations:
                raise ModelError(
                    f"the reaction {equation.text()!r:.80} is listed twice; keep one, or tell two "
                    'reservoirs apart by species that are parameters, as in "A <-> X" and "B <-> X"'
                )
            rates.append(rate[equation is not forward] if is_two_way else rate)
            equations.append(equation)
    return equations, rates


def _channels(equations: list[Equation]) -> dict[str, tuple[int, ...]]:
    channels: dict[str, tuple[int, ...]] = {}
    for place, equation in enumerate(equations):
        if equation.reversed() not in equations:
            channels[equation.text()] = (place,)
        elif (reverse := equations.index(equation.reversed())) > place:
            channels[equation.text("<->")] = (place, reverse)
    return channels
