"""A steady state's fields on the axes of a figure, alike for Gaussian states, grids and meshes."""

from functools import cached_property
from typing import Any

import numpy as np

from nessfp.continuum import Grid
from nessfp.continuum.spectral.state import SpectralState
from nessfp.errors import ModelError
from nessfp.gaussian import GaussianState, scaling
from nessfp.plot.sections import Choice, Section, choose
from nessfp.plot.usual import refusal, usual_figure
from nessfp.studies import SampledState
from nessfp.support.arrays import Floats

_SPREADS_SHOWN = 4
_GAUSSIAN_CELLS = {1: 400, 2: 160}
_ROUND_OFF = 1e-9
_ROUND_OFF_SHARE = 1e-11
# Opposite currents cancel in a marginal only as well as the grid resolves them.
_CANCELLED = 1e-3


def names_of(state: Any) -> tuple[str, ...]:
    """The variables of a continuous steady state."""
    if isinstance(state, GaussianState) and state.covariance.ndim > 2:
        raise ModelError(f"this is a stack of {state.covariance.shape[:-2]} states; draw one model's state")
    if usual_figure(state) not in ("steady_state", "driven") or not state.variables:
        raise refusal("the steady state of a linear or Langevin model", state)
    return tuple(state.variables)


def picture_of(state: Any, variables: Any = None, at: Any = None) -> "FieldPicture | GaussianPicture":
    """The picture of any continuous steady state."""
    choice = choose(names_of(state), variables, at)
    return GaussianPicture(state, choice) if isinstance(state, GaussianState) else FieldPicture(state, choice)


class FieldPicture:
    """Scalar fields are ready for `paint`; `current` and `velocity` are None if only round-off."""

    def __init__(self, state: Any, choice: Choice) -> None:
        if isinstance(state, SpectralState) and choice.integrated:  # whose whole fields may be too large
            state, choice = state.marginal(*choice.shown, *choice.fixed), choice.for_marginal()
        self._state = state
        self._is_solved = not isinstance(state, SampledState)  # which has only a density and a current
        self._is_still = self._is_solved and state.diagnostics.current_share < _ROUND_OFF_SHARE
        self.section = Section(state.grid, choice, state.density)
        self.has_stream_function = not choice.fixed and self._is_solved

    @cached_property
    def density(self) -> Floats:
        return self.section.to_paint(self._state.density)

    @property
    def log_density(self) -> Floats:
        if not self.section.choice.integrated and self._is_solved:
            return self.section.to_paint(self._state.log_density)
        return np.log(np.where(self.density > 0, self.density, np.nan))

    @cached_property
    def current(self) -> Floats | None:
        if self._is_still:
            return None
        section, whole = self.section, np.nan_to_num(self._state.current)
        vectors = section.cut_vectors(whole)
        sizes = np.abs(whole / np.ptp(section.box, axis=1)).max(axis=-1)
        largest = np.nanmax(np.abs(vectors / np.ptp(section.bounds, axis=1)), initial=0)
        if section.choice.integrated:
            floor = _CANCELLED * np.nanmax(section.cut(sizes), initial=0)
        else:
            floor = _ROUND_OFF * sizes.max()
        return vectors if largest > floor else None

    @property
    def sampled_density(self) -> Floats:
        """P* at the same places as `current`."""
        return self.section.cut(self._state.density)

    @property
    def entropy_production_density(self) -> Floats | None:
        values = self._state.entropy_production_density if self._is_solved else None
        if values is None:
            return None
        return self.section.to_paint(np.zeros_like(values) if self._is_still else values)

    def stream_function(self) -> Floats:
        shown = _plane(self.section.choice)
        if self.current is None:
            return 0 * self.density
        if not self.section.choice.integrated:
            return self.section.to_paint(self._state.stream_function) * (1 if shown[0] < shown[1] else -1)
        state = (
            self._state if self.section.grid is self._state.grid else self._state.resampled(self.section.grid)
        )
        return self.section.cropped(state.marginal(*self.section.choice.labels).stream_function)


class GaussianPicture:
    """The same fields from closed forms, over four standard deviations or the given `bounds`."""

    def __init__(self, state: GaussianState, choice: Choice, bounds: Floats | None = None) -> None:
        self._state = state
        self.has_stream_function = not choice.fixed
        self._kept = [*choice.shown, *choice.fixed]
        shown, count = list(choice.shown), len(choice.shown)
        if bounds is None:
            reach = _SPREADS_SHOWN * np.sqrt(np.diagonal(state.covariance))[shown]
            bounds = np.stack([state.mean[shown] - reach, state.mean[shown] + reach], axis=1)
        grid = Grid(bounds, _GAUSSIAN_CELLS[count])
        self.section = _WholeSection(grid, choice)
        held = np.broadcast_to(list(choice.fixed.values()), (*grid.shape, len(choice.fixed)))
        self._points = np.concatenate([grid.points, held], axis=-1)
        self._marginal = state.marginal(self._kept)
        self.log_density = self._marginal.log_density_at(self._points)
        self.density = self.sampled_density = np.exp(self.log_density)

    @cached_property
    def current(self) -> Floats | None:
        count = len(self.section.choice.shown)
        block = np.ix_(self._kept[:count], self._kept)
        scale = scaling.circulation_scale(self._state.force, self._state.covariance)[block]
        if (
            np.abs(self._state.circulation[block]) <= (_ROUND_OFF + self._state.covariance_error) * scale
        ).all():
            return None
        return self._marginal.current_at(self._points)[..., :count]

    @property
    def entropy_production_density(self) -> Floats | None:
        """P* ⟨vᵀ D⁻¹ v⟩ for the irreversible velocity v, averaged over the variables integrated out."""
        state, kept = self._state, self._kept
        if not np.isfinite(state.entropy_production):
            return None
        if state.has_detailed_balance:
            return np.zeros_like(self.density)
        parity = np.where(np.isin(range(state.dimension), state.odd), -1, 1)
        irreversible_force = state.force * (parity == parity[:, None])
        spreads = scaling.spreads_of(state.noise)
        mobility = (
            2 * np.linalg.pinv(state.noise / scaling.outer(spreads), hermitian=True) / scaling.outer(spreads)
        )
        slope = state.noise / 2 @ state.precision - irreversible_force
        offset = (state.force - irreversible_force) @ state.mean * (parity > 0)
        offset -= irreversible_force @ state.mean * (parity < 0)
        regression = state.covariance[:, kept] @ self._marginal.precision
        hidden_covariance = state.covariance - regression @ state.covariance[kept]
        velocity = offset + (self._points - state.mean[kept]) @ (slope @ regression).T
        hidden_cost = np.trace(mobility @ slope @ hidden_covariance @ slope.T)
        return self.density * (((velocity @ mobility) * velocity).sum(axis=-1) + hidden_cost)

    def stream_function(self) -> Floats:
        _plane(self.section.choice)
        return self.density * (0 if self.current is None else self._marginal.circulation[0, 1])


def _plane(choice: Choice) -> tuple[int, ...]:
    if len(choice.shown) != 2:
        raise ModelError("a stream function needs two variables; in one, steady_state draws the current")
    return choice.shown


class _WholeSection(Section):
    """A grid over the shown variables alone, captioned as a section of the full state."""

    def __init__(self, grid: Grid, choice: Choice) -> None:
        self.domain, self.choice = grid, choice.for_marginal()
