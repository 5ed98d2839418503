"""Where an evolution starts, on the cells of any rung."""

from typing import Any

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.interpolation import containing_cells, locate, wrapped
from nessfp.continuum.fields.cell_shapes import cell_densities
from nessfp.continuum.fields.resampling import inside_of
from nessfp.continuum.fields.views import cell_values, is_function
from nessfp.continuum.problem import Problem
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, real_array
from nessfp.support.doubts import unjudged


class Start:
    """A point, a state, or a density as a formula, a function or an array over the problem's cells."""

    def __init__(self, start: Any, problem: Problem) -> None:
        self._start, self._dynamics, self._home = start, problem.dynamics, problem.cells
        is_general = hasattr(start, "density_at") or isinstance(start, str) or callable(start)
        self._is_point = not is_general and self._has_point_shape()

    def masses(self, domain: Domain) -> Floats:
        """The probability in each cell."""
        start, home = self._start, self._home
        if self._is_point:
            point = real_array(start, "start").reshape(1, -1)
            if not locate(domain, point)[1][0]:
                raise ModelError(
                    f"start, {point[0].tolist()}, lies outside {domain!r}; give a grid that holds it"
                )
            return _shared_out(domain, point, np.ones(1))
        if hasattr(start, "density_at"):
            with unjudged():
                density = cell_densities(start.density_at, getattr(start, "_profile", None), domain)
            density = real_array(density, "start")
        elif is_function(start) or domain is home:
            density = self._density(domain)
        elif domain.size < home.size:
            masses = (self._density(home) * home.cell_volume).ravel()
            return _shared_out(domain, home.points.reshape(home.size, -1), masses)
        else:
            density = self._density(home).flat[containing_cells(home, domain.points.reshape(domain.size, -1))]
        density = density.reshape(domain.shape) * inside_of(domain)
        if not density.max() > 0:
            raise ModelError("start is zero in every cell; widen it, move it into the grid, or give a point")
        masses = (density / density.max() * domain.cell_volume).ravel()
        return masses / masses.sum()

    def _density(self, domain: Domain) -> Floats:
        dynamics = self._dynamics
        density = cell_values(self._start, domain, dynamics.variables, dynamics.parameters.items(), "start")
        if density.min() < 0:
            raise ModelError(f"start is {density.min():g} in some cell; a density cannot be negative")
        return density

    def _has_point_shape(self) -> bool:
        start, home = self._start, self._home
        if hasattr(start, "free_symbols"):
            return False
        shape = (1,) if is_function(start) else real_array(start, "start", finite=False).shape
        if shape not in (home.shape, (home.dimension,)):
            raise ModelError(
                f"start has the shape {shape}; give a point with {home.dimension} coordinates, a formula, "
                f"or a density of shape {home.shape}"
            )
        return shape == (home.dimension,)


def _shared_out(domain: Domain, points: Floats, weights: Floats) -> Floats:
    """Among the cells round each point, so that the mean is right."""
    masses = np.zeros(domain.size)
    for cells, shares in domain._shares(wrapped(domain, points)):
        masses += np.bincount(cells, shares * weights, domain.size)
    return masses / masses.sum()
