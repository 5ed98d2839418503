"""Drift and noise as checked functions of position, in any convention."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.continuum.dynamics import noise as tensors
from nessfp.continuum.dynamics.noise import CONVENTIONS, UNCORRECTED, Convention, Reading
from nessfp.errors import ModelError
from nessfp.formulas.algebra import TreeMatrix, Trees, degree, derivative
from nessfp.formulas.fields import Entries, Field, TreeField, slopes
from nessfp.formulas.formula import finite_values, point_rows
from nessfp.formulas.scope import Scope, checked_scope, default_variables
from nessfp.support.arrays import Floats, read_only, real_array, whole_number
from nessfp.support.frozen import Frozen
from nessfp.support.names import one_of
from nessfp.support.noise import NoiseKind, chosen_noise, noise_covariance

# The best relative step of a central difference is about the cube root of the machine's precision.
_RELATIVE_STEP = 6e-6
_WORST_CONDITION = 1e10


class Dynamics(Frozen):
    """The equation dx = b(x) dt + B(x) dW, with N = B Bᵀ = 2 D.

    Methods take points of shape (..., d) and refuse values that are not finite. Formulas are differentiated
    exactly. Callable noise is differenced over ±`step`, one length per axis.

    Attributes
    ----------
    dimension : int or None
        None if only callables and scalars were given. `with_dimension` settles it.
    drift_texts, noise_texts
        The formulas in the shape they were given in, or None if a callable is among them.
    """

    dimension: int | None
    convention: Convention
    noise_kind: NoiseKind
    scope: Scope
    _drift: Entries
    _noise: Entries

    def __init__(
        self,
        drift: Any,
        *,
        noise: Any = None,
        diffusion: Any = None,
        sigma: Any = None,
        variables: Iterable[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        convention: str = "ito",
        dimension: int | None = None,
    ) -> None:
        kind, given_noise = chosen_noise(noise, diffusion, sigma)
        self._set(
            convention=one_of("convention", convention, CONVENTIONS),
            noise_kind=kind,
            scope=checked_scope(variables, parameters),
            _drift=Entries(drift, "drift"),
            _noise=Entries(given_noise, kind),
        )
        self._settle(dimension)

    def _settle(self, dimension: int | None) -> None:
        drift, noise = self._drift, self._noise
        if drift.shape[1:] not in ((), (1,)):
            raise ModelError(f"drift has the shape {drift.shape}; give one formula for each variable")
        counts = {
            "variables": len(self.variables),
            "drift": len(drift.entries) if drift.shape or drift.is_text else 0,
            "the domain": 0 if dimension is None else whole_number(dimension, "dimension"),
        }
        known = {source: count for source, count in counts.items() if count}
        if len(set(known.values())) > 1:
            found = " and ".join(f"{source} has {count}" for source, count in known.items())
            raise ModelError(f"the dimensions disagree: {found}; give one drift formula for each variable")
        settled = next(iter(known.values()), noise.shape[0] if noise.shape else None)
        self._set(dimension=settled)
        if settled is not None:
            self._set(scope=checked_scope(self.variables or default_variables(settled), self.parameters))
            tensors.check_noise_shape(self.noise_kind, noise.shape, settled)
            self._drift_field, self._noise_field  # noqa: B018  (parses, so that bad formulas are refused now)
        may_vary = not noise.is_text if settled is None else self.constant_diffusion is None
        if may_vary and self.convention == "stratonovich" and self.noise_kind != "sigma":
            raise ModelError(
                f"Stratonovich noise that varies depends on B itself, not only on {self.noise_kind}; "
                "give it as sigma=B, with N = B Bᵀ"
            )

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached fields and trees, which are rebuilt on demand."""
        return {name: value for name, value in vars(self).items() if not hasattr(Dynamics, name)}

    def __repr__(self) -> str:
        drift, noise = self.drift_texts or "<callable>", self.noise_texts or "<callable>"
        return f"Dynamics(drift={drift}, {self.noise_kind}={noise}, convention={self.convention!r})"

    def with_dimension(self, dimension: int) -> "Dynamics":
        """These dynamics in `dimension` variables. Refused if they already have another number."""
        if dimension == self.dimension:
            return self
        settled = object.__new__(Dynamics)
        settled._set(**self.__getstate__())
        settled._settle(dimension)
        return settled

    def with_parameters(self, values: Mapping[str, float]) -> "Dynamics":
        """These dynamics with other values of some of their parameters."""
        scope, entries = (
            checked_scope(self.variables, self.parameters | dict(values)),
            (self._drift, self._noise),
        )
        if not all(each.is_text for each in entries):
            texts = [text for each in entries for text in each.entries if isinstance(text, str)]
            for name in values.keys() - set(re.findall(r"\w+", " ".join(texts))):
                if scope.parameters[name] != self.parameters[name]:
                    raise ModelError(
                        f"{name} is in none of the model's formulas, and a Python function cannot read it; "
                        "build the model again with another function, or give it as a formula"
                    )
        changed = object.__new__(Dynamics)
        changed._set(**self.__getstate__() | {"scope": scope})
        changed._settle(self.dimension)
        return changed

    @property
    def variables(self) -> tuple[str, ...]:
        return self.scope.variables

    @property
    def parameters(self) -> dict[str, float]:
        return self.scope.parameters

    @property
    def drift_texts(self) -> tuple[str, ...] | None:
        return tuple(self._drift.entries) if self._drift.is_text else None

    @property
    def noise_texts(self) -> Any:
        return self._noise.texts

    @cached_property
    def drift_trees(self) -> Trees | None:
        return tuple(self._drift.trees(self.scope)) if self._drift.is_text else None

    @cached_property
    def noise_trees(self) -> TreeMatrix | None:
        """The matrix of `noise_kind`, with scalars and diagonals written out."""
        if self.dimension is None or not self._noise.is_text:
            return None
        return tensors.tree_matrix(self._noise.trees(self.scope), self._noise.shape, self.dimension)

    @cached_property
    def drift_degree(self) -> int | None:
        """The degree of the drift as a polynomial, or None if it is not known to be one."""
        if self.drift_trees is None:
            return None
        bound = max(degree(tree, self.scope.parameter_values) for tree in self.drift_trees)
        return None if bound == math.inf else int(max(bound, 0))

    @cached_property
    def constant_diffusion(self) -> Floats | None:
        """D of shape (d, d), or None if it may vary."""
        if self.noise_trees is None:
            return None
        if any(degree(tree, self.scope.parameter_values) > 0 for row in self.noise_trees for tree in row):
            return None
        # Not the origin, where a term that a zero parameter switches off may be singular.
        given = self.unchecked_noise(np.full((1, len(self.variables)), 0.37))[0]
        return read_only(noise_covariance(self.noise_kind, given, len(self.variables)) / 2)

    def linear_form(self) -> tuple[Floats, Floats] | None:
        """F and the mean if the drift is -F (x - mean) and the noise is constant, else None."""
        if self.drift_trees is None or self.drift_degree not in (0, 1) or self.constant_diffusion is None:
            return None
        dimension = len(self.variables)
        origin = np.zeros((1, dimension))
        jacobian = [derivative(tree, axis) for tree in self.drift_trees for axis in range(dimension)]
        force = 0 - TreeField(jacobian, (dimension, dimension), self.scope)(origin)[0]
        offset = self._drift_field(origin)[0].reshape(dimension)
        if not (np.isfinite(force).all() and np.isfinite(offset).all()):
            return None
        if not offset.any():
            return force, origin[0]
        try:
            # The condition number in the best units. Round-off can hide a singular F, which has no mean.
            condition = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(force)) @ np.abs(force))).max()
        except np.linalg.LinAlgError:
            return None
        return (force, np.linalg.solve(force, offset)) if condition < _WORST_CONDITION else None

    def drift(self, points: Any) -> Floats:
        """The drift as it was given, of shape (..., d)."""
        return self._checked_drift(points, None, None)

    def ito_drift(self, points: Any, step: Any = None) -> Floats:
        """The drift of the same process in Itô's convention."""
        return self._checked_drift(points, "ito", step)

    def flux_drift(self, points: Any, step: Any = None) -> Floats:
        """The b̃ of the current K = b̃ P - D ∇P."""
        return self._checked_drift(points, "flux", step)

    def diffusion(self, points: Any) -> Floats:
        """D = N/2, of shape (..., d, d). A read-only view if it is constant."""
        settled, rows, shape = self._rows(points)
        if (constant := settled.constant_diffusion) is not None:
            return np.broadcast_to(constant, shape + constant.shape)
        values = finite_values(settled.unchecked_diffusion(rows), rows, self.noise_kind, settled.scope)
        if self.noise_kind != "sigma":
            values = tensors.checked_diffusion(values, rows, self.noise_kind, settled.scope)
        return values.reshape(shape + values.shape[1:])

    def sigma(self, points: Any) -> Floats:
        """B of shape (..., d, m): as it was given, or else the lower triangular root of N."""
        if self.noise_kind != "sigma":
            return tensors.lower_root(2 * self.diffusion(points))
        settled, rows, shape = self._rows(points)
        values = finite_values(settled.unchecked_noise(rows), rows, "sigma", settled.scope)
        return values.reshape(shape + values.shape[1:])

    def unchecked_drift(self, rows: Floats, reading: Reading | None, step: Any = None) -> Floats:
        """The drift (n, d) at points (n, d), which may be NaN or infinite."""
        values = self._drift_field(rows)
        if values[:1].size != rows[:1].size or values.shape[2:] not in ((), (1,)):
            raise ModelError(
                f"drift gave the shape {values.shape} for points of shape {rows.shape}; it must give one "
                "component for each variable, on the last axis"
            )
        values = values.reshape(rows.shape)
        if (
            reading is None
            or (self.convention, reading) in UNCORRECTED
            or self.constant_diffusion is not None
        ):
            return values
        with np.errstate(all="ignore"):
            if self.noise_trees is None:
                return values + self._differenced_correction(rows, reading, step)
            return values + (self._ito_correction if reading == "ito" else self._flux_correction)(rows)

    def unchecked_noise(self, rows: Floats) -> Floats:
        """The matrix of `noise_kind` at points (n, d), which may be NaN or infinite."""
        return tensors.value_matrices(self.noise_kind, self._noise_field(rows), rows.shape[1])

    def unchecked_diffusion(self, rows: Floats) -> Floats:
        """D (n, d, d) at points (n, d), which may be NaN, infinite or indefinite."""
        with np.errstate(all="ignore"):
            return tensors.diffusion_values(self.noise_kind, self.unchecked_noise(rows))

    def correction_trees(self, reading: Reading) -> Trees:
        """What the convention adds to the drift. Only for noise that is given as formulas."""
        assert self.noise_trees is not None
        return tensors.correction_trees(self.noise_kind, self.noise_trees, self.convention, reading)

    @cached_property
    def _drift_field(self) -> Field:
        return self._drift.field(self.scope)

    @cached_property
    def _noise_field(self) -> Field:
        return self._noise.field(self.scope)

    @cached_property
    def _ito_correction(self) -> Field:
        return TreeField(self.correction_trees("ito"), (len(self.variables),), self.scope)

    @cached_property
    def _flux_correction(self) -> Field:
        return TreeField(self.correction_trees("flux"), (len(self.variables),), self.scope)

    def _rows(self, points: Any) -> tuple["Dynamics", Floats, tuple[int, ...]]:
        settled = self if self.dimension else self.with_dimension(np.atleast_1d(points).shape[-1])
        return settled, *point_rows(points, len(settled.variables))

    def _checked_drift(self, points: Any, reading: Reading | None, step: Any) -> Floats:
        settled, rows, shape = self._rows(points)
        values = settled.unchecked_drift(rows, reading, step)
        if not np.isfinite(values).all():
            finite_values(settled.unchecked_drift(rows, None), rows, "drift", settled.scope)
            settled.diffusion(rows)
            finite_values(values, rows, f"the derivative of {self.noise_kind}", settled.scope)
        return values.reshape(shape + rows.shape[1:])

    def _differenced_correction(self, rows: Floats, reading: Reading, step: Any) -> Floats:
        if step is None:
            spread, size = np.ptp(rows, axis=0), np.abs(rows).max(axis=0)
            lengths = np.where(spread > 0, np.maximum(spread, 1e-3 * size), size)
            step = _RELATIVE_STEP * np.where(lengths > 0, lengths, lengths.max() or 1.0)
        step = np.broadcast_to(real_array(step, "step"), rows.shape[1:])
        if self.convention != "stratonovich":
            divergence = np.einsum("nijj->ni", slopes(self.unchecked_diffusion, rows, step))
            return divergence if reading == "ito" else -divergence
        sigma, gradient = self.unchecked_noise(rows), slopes(self.unchecked_noise, rows, step)
        if reading == "ito":
            # Along its own axis a row is differenced as a square, which is smooth where √x ends.
            own = np.einsum("niii->ni", slopes(self.unchecked_diffusion, rows, step)) / 2
            return own + np.einsum("njk,nikj,ij->ni", sigma, gradient, 1 - np.eye(len(step))) / 2
        return -np.einsum("nik,njkj->ni", sigma, gradient) / 2
