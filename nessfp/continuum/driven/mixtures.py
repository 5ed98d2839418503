"""Weighted sums of states on the same cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.continuum.fields import views
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.operators import quality
from nessfp.support.arrays import Floats, read_only


def mixed_fields(states: Sequence[FieldState], weights: Floats) -> dict[str, Any]:
    """The fields of Σ weight × state, for weights that sum to 1. Those that interpolate may be negative."""
    weights, states = weights[weights != 0], [states[index] for index in np.flatnonzero(weights).tolist()]
    first, grid = states[0], states[0].grid

    def mean(parts: Sequence[Any]) -> Any:
        if any(part is None for part in parts):
            return None
        # Infinite entropy production stays so, whatever the sign of its weight.
        return sum(
            np.where(np.isinf(part), part, weight * part) for weight, part in zip(weights, parts, strict=True)
        )

    def mean_of(name: str) -> Any:
        return mean([vars(state)[name] for state in states])

    density, current, rate = mean_of("density"), mean_of("current"), mean_of("entropy_production")
    faces = tuple(
        read_only(mean(parts)) for parts in zip(*(state.face_fluxes for state in states), strict=True)
    )
    one_way = np.abs(weights) @ [
        _size(state.face_fluxes) / (state.diagnostics.current_share or np.inf) for state in states
    ]
    masses = (density * grid.cell_volume).ravel()
    diagnostics = replace(
        first.diagnostics,
        **{
            name: max(getattr(each.diagnostics, name) for each in states) for name in ("peclet", "resolution")
        },
        wall_mass=quality.wall_mass(grid, masses),
        negative_mass=quality.negative_mass(masses),
        current_share=float(_size(faces) / one_way) if one_way else 0.0,
    )

    def by_mass(parts: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
        shares = [
            abs(weight) * np.abs(state.density).reshape(shape) + 1e-300
            for weight, state in zip(weights, states, strict=True)
        ]
        return np.asarray(sum(share * part for share, part in zip(shares, parts, strict=True)) / sum(shares))

    profile = next((state._profile for state in states if state._profile is not None), None)
    if profile is not None:
        centroids = [
            0 * profile.centroids if each._profile is None else each._profile.centroids for each in states
        ]
        profile = replace(profile, centroids=by_mass(centroids, (-1, 1)))
    tensors = [state._diffusion for state in states if state._diffusion is not None]
    is_constant = all(np.array_equal(each, tensors[0]) and each.ndim == 2 for each in tensors)
    return {
        "grid": grid,
        "variables": first.variables,
        "method": first.method,
        "density": density,
        "current": current,
        "face_fluxes": faces,
        "entropy_production": None if rate is None else float(rate),
        "entropy_production_density": mean_of("entropy_production_density"),
        "squared_current_norm": views.squared_norm(grid, current),
        "diagnostics": diagnostics,
        "_open_ends": first._open_ends,
        "_profile": profile,
        "_diffusion": first._diffusion if is_constant else by_mass(tensors, (*grid.shape, 1, 1)),
        "_odd": first._odd,
        "_is_marginal": first._is_marginal,
    }


def _size(face_fluxes: tuple[Floats, ...]) -> float:
    return float(sum(np.abs(part).sum() for part in face_fluxes))
