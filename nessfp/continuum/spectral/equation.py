"""The Fokker-Planck equation of a model, as terms that any basis can take."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import diffusion_trees
from nessfp.continuum.operators.coefficients import solve_diffusion
from nessfp.continuum.operators.dissipation import why_drift_is_one_way, why_noise_is_not_even
from nessfp.continuum.spectral.axes import Table
from nessfp.continuum.spectral.basis import ProductBasis
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.operator import Operator, Term
from nessfp.continuum.spectral.products import Split, split_function, split_tree, with_values
from nessfp.formulas.algebra import TreeMatrix, Trees, degree
from nessfp.formulas.tree import ZERO, Node, number
from nessfp.support.arrays import Floats

_RELATIVE_STEP = 1e-5


class Equation:
    """∂P/∂t = −∇·K with K = b̃ P − D ∇P. Against a test function it is ∫ ∇ψ·K, so walls reflect unasked.

    Parameters
    ----------
    lengths : ndarray (d,)
        Rough widths of the density, over a small part of which callable noise is differenced.
    """

    def __init__(self, dynamics: Dynamics, odd: tuple[int, ...], lengths: Floats) -> None:
        self.dynamics, self.odd, self.dimension = dynamics, odd, len(dynamics.variables)
        self._step = _RELATIVE_STEP * lengths
        self._parity = np.where([axis in odd for axis in range(self.dimension)], -1.0, 1.0)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.dynamics, self.odd, self._step / _RELATIVE_STEP)

    def drift(self, rows: Floats) -> Floats:
        """b̃ at points (n, d). It may be NaN or infinite."""
        return self.dynamics.unchecked_drift(rows, "flux", self._step)

    def diffusion(self, rows: Floats) -> Floats:
        """D at points (n, d), with a first axis of length 1 if it is constant."""
        constant = self.dynamics.constant_diffusion
        return self.dynamics.unchecked_diffusion(rows) if constant is None else constant[None]

    def irreversible_drift(self, rows: Floats) -> Floats:
        """The part of b̃ that does not turn round with time."""
        if not self.odd:
            return self.drift(rows)
        return (self.drift(rows) + self._parity * self.drift(self._parity * rows)) / 2

    @property
    def precision(self) -> float:
        """The relative error of the coefficients themselves."""
        is_differenced = self.dynamics.noise_trees is None and self.dynamics.convention != "isothermal"
        return 1e-10 if is_differenced else 2e-16

    @cached_property
    def currents(self) -> list[list[Term]]:
        """For each axis, the terms of ∫ ψ K_i."""
        axes, drifts, tensor = range(self.dimension), self._drift_trees, self._diffusion_trees
        if drifts is None:
            forces = self._columns(self.drift, self.dimension)
        else:
            forces = [split_tree(tree) for tree in drifts]
        if tensor is None:
            entries = self._columns(
                lambda rows: self.diffusion(rows).reshape(len(rows), -1), self.dimension**2
            )
        else:
            entries = [Split({}) if tree == ZERO else split_tree(tree) for row in tensor for tree in row]
        terms = [
            [Term(forces[i]), *(Term(entries[i * self.dimension + j], trial=j, scale=-1) for j in axes)]
            for i in axes
        ]
        return [[term for term in row if not term.field.is_zero] for row in terms]

    @cached_property
    def terms(self) -> list[Term]:
        """The generator: dc/dt = A c."""
        return [term._replace(test=axis) for axis, row in enumerate(self.currents) for term in row]

    def current(self, density: Expansion, axis: int) -> Expansion:
        """One component of K, in the basis of P. Its floor is that of P times the speeds that cancel."""
        basis, terms = density.basis, self.currents[axis]
        tables = basis.tables(is_shared=not self.is_separable)
        parts = [Operator(basis, [term], tables).once(density.coefficients) for term in terms]
        coefficients = sum(parts, np.zeros(len(basis)))
        coefficients[self.unreached(basis, axis)] = 0
        return Expansion(
            basis, coefficients, density.floor * sum(float(np.linalg.norm(part)) for part in parts)
        )

    def unreached(self, basis: ProductBasis, axis: int) -> np.ndarray:
        """The equation empties all whole planes but for this product, which no test function reaches."""
        is_last = basis.indices[:, axis] == basis.shape[axis] - 1
        return basis.confined_to([axis]) & is_last & (not basis.axes[axis].periodic)

    def spreading(self, density: Expansion) -> tuple[tuple[Expansion, ...], ...]:
        """The entries of D P, in the basis of P."""
        basis = density.basis
        tables, rows = basis.tables(is_shared=not self.is_separable), []
        for terms in self.currents:
            parts = {each.trial: Operator(basis, [Term(each.field)], tables) for each in terms}
            values = (
                parts[j].once(density.coefficients) if j in parts else np.zeros(len(basis))
                for j in range(self.dimension)
            )
            rows.append(tuple(Expansion(basis, each) for each in values))
        return tuple(rows)

    def dissipation(self, basis: ProductBasis, tables: list[Table]) -> tuple[Floats, Floats]:
        """Two vectors whose sum g has g·c = ∫ Kᵀ D⁻¹ K / P in a steady state, for the irreversible part of K.

        Since ∫ K·∇ln P = 0, that is ∫ b_irr D⁻¹ b_irr P + ∫ (b_rev − b_irr)·∇P, and nothing is divided by P.
        """
        rules = {axis: (table.nodes, table.values * table.values[0]) for axis, table in enumerate(tables)}
        power, *slopes = self._dissipation_fields
        result = np.zeros(len(basis))
        for axis, (field, table) in enumerate(zip(slopes, tables, strict=True)):
            sloped = {**rules, axis: (table.nodes, table.trial_slopes * table.values[0])}
            result += basis.functional(field, sloped, axis)
        return basis.functional(power, rules), result

    @cached_property
    def is_separable(self) -> bool:
        """Whether the generator and the dissipation are sums of products alone."""
        fields = [*(term.field for term in self.terms), *self._dissipation_fields]
        return not any(field.joints for field in fields)

    def is_polynomial_along(self, axis: int) -> bool:
        """Whether all terms are products whose factors on this axis are polynomials."""
        return axis in self._polynomial_axes

    @cached_property
    def _polynomial_axes(self) -> set[int]:
        if any(term.field.joints for term in self.terms):
            return set()
        factors = {factor for term in self.terms for product in term.field.products for factor in product}
        return set(range(self.dimension)) - {axis for axis, tree in factors if degree(tree, ()) == np.inf}

    def why_no_dissipation(self, rows: Floats) -> str | None:
        """Why reversed paths are impossible, if these points show that they are."""
        tensors, drifts = self.diffusion(rows), (self.irreversible_drift(rows), self.drift(rows))
        reason = why_noise_is_not_even(tensors, self.diffusion(self._parity * rows), self._parity)
        return reason or why_drift_is_one_way(tensors, *drifts, self.dynamics.variables)

    @cached_property
    def _dissipation_fields(self) -> list[Split]:
        """b_irr D⁻¹ b_irr, and then the components of b_rev − b_irr."""
        drifts, inverse = self._drift_trees, self._inverse_trees
        if drifts is None or inverse is None:
            return self._columns(self._dissipation_values, 1 + self.dimension)
        mirrored = [
            Node("product", number(sign), with_values(tree, (), self.odd))
            for sign, tree in zip(self._parity, drifts, strict=True)
        ]
        halves = [
            Node("product", number(0.5), Node("sum", *pair)) for pair in zip(drifts, mirrored, strict=True)
        ]
        parts = halves if self.odd else drifts
        powers = [Node("product", parts[i], entry, parts[j]) for (i, j), entry in inverse.items()]
        return [
            split_tree(Node("sum", ZERO, *powers)),
            *(split_tree(Node("negative", tree)) for tree in mirrored),
        ]

    def _dissipation_values(self, rows: Floats) -> Floats:
        part = self.irreversible_drift(rows)
        with np.errstate(all="ignore"):
            power = np.vecdot(part, solve_diffusion(self.diffusion(rows), part)[0])
        return np.column_stack([power, self.drift(rows) - 2 * part if self.odd else -part])

    @cached_property
    def _inverse_trees(self) -> dict[tuple[int, int], Node] | None:
        """The entries of D⁻¹ on the noisy axes, if D is constant or diagonal."""
        constant, tensor, axes = (
            self.dynamics.constant_diffusion,
            self._diffusion_trees,
            range(self.dimension),
        )
        if constant is not None:
            inverse = solve_diffusion(constant[None], np.eye(self.dimension))[0]
            return {(i, j): number(inverse[i, j]) for i in axes for j in axes if inverse[i, j]}
        if tensor is None or any(tensor[i][j] != ZERO for i in axes for j in axes if i != j):
            return None
        return {(i, i): Node("reciprocal", tensor[i][i]) for i in axes if tensor[i][i] != ZERO}

    @cached_property
    def _drift_trees(self) -> Trees | None:
        dynamics = self.dynamics
        trees = dynamics.drift_trees
        if trees is None or dynamics.noise_trees is None:
            return None
        if dynamics.constant_diffusion is None:
            trees = tuple(
                Node("sum", *pair) for pair in zip(trees, dynamics.correction_trees("flux"), strict=True)
            )
        return tuple(with_values(tree, dynamics.scope.parameter_values) for tree in trees)

    @cached_property
    def _diffusion_trees(self) -> TreeMatrix | None:
        dynamics = self.dynamics
        if dynamics.constant_diffusion is not None:
            return tuple(tuple(map(number, row)) for row in dynamics.constant_diffusion)
        if dynamics.noise_trees is None:
            return None
        tensor = diffusion_trees(dynamics.noise_kind, dynamics.noise_trees)
        return tuple(
            tuple(with_values(tree, dynamics.scope.parameter_values) for tree in row) for row in tensor
        )

    def _columns(self, function: Callable[[Floats], Floats], count: int) -> list[Split]:
        """The columns of a function, which is called once for all of them on the same points."""
        last = [np.empty(0), np.empty(0)]

        def column(index: int) -> Callable[[Floats], Floats]:
            def values(rows: Floats) -> Floats:
                if not np.array_equal(rows, last[0]):
                    last[:] = rows, function(rows)
                return last[1][:, index]

            return values

        return [split_function(column(index), self.dimension) for index in range(count)]
