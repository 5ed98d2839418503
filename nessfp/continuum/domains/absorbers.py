"""Absorbing sets: walls by name, and regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nessfp.continuum.domains.geometry import Geometry
from nessfp.continuum.domains.interpolation import containing_cells, wrapped
from nessfp.continuum.domains.regions import RegionTest, flag_array, region_test
from nessfp.continuum.domains.stretch import from_even
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.names import unknown_name

_BISECTIONS = 42
_LEAST_REACH = 1e-6


class Absorbers:
    """Named sets that absorb. `cell_sets` holds the number of each cell's set, or -1.

    `face_sets` does so for the wall faces of a mesh. A grid meets its walls as regions, along its links.
    """

    def __init__(
        self,
        domain: Geometry,
        sets: Mapping[str, Any],
        variables: Sequence[str],
        parameters: Mapping[str, float],
    ) -> None:
        self.domain = domain
        self.names = tuple(sets)
        self._points = domain._even.points.reshape(-1, domain.dimension)
        self._regions: list[tuple[int, RegionTest]] = []
        self.face_sets = np.full(len(domain._wall_places(1.0)), -1)
        walls = domain._wall_tests(variables)
        for number, (name, parts) in enumerate(sets.items()):
            for part in _parts(parts, name):
                if isinstance(part, str) and part.strip().isidentifier():
                    if part.strip() not in walls:
                        raise unknown_name(f"wall in {name}:", part, walls)
                    self._add_wall(number, walls[part.strip()])
                elif isinstance(part, str) or callable(part):
                    self._add_formula(number, region_test(part, variables, parameters))
                else:
                    self._add_cells(number, flag_array(part, domain.shape, name).ravel())
        inside = np.ones(domain.size, dtype=bool) if domain.mask is None else domain.mask.ravel()
        self.cell_sets = np.full(domain.size, -1)
        for number, contains in self._regions:
            members = contains(domain.points.reshape(-1, domain.dimension))
            if np.any(members & inside & ~np.isin(self.cell_sets, (-1, number))):
                raise ModelError(f"{' and '.join(self.names)} overlap; make them disjoint")
            self.cell_sets[members] = number
        self.is_free = inside & (self.cell_sets < 0)
        if not self.is_free.any():
            raise ModelError(f"no cell lies outside {' and '.join(self.names)}; enlarge the grid")

    def _add_wall(self, number: int, contains: RegionTest) -> None:
        if len(self.face_sets):
            self.face_sets[contains(self.domain._wall_places(1.0))] = number
        else:
            self._regions.append((number, contains))

    def _add_formula(self, number: int, contains: RegionTest) -> None:
        self._regions.append((number, contains))
        if len(self.face_sets):
            # Flat faces lie a little within a curved wall, so look a little beyond them.
            self.face_sets[contains(self.domain._wall_places(1.5))] = number

    def _add_cells(self, number: int, members: Flags) -> None:
        self._regions.append((number, lambda points: members[containing_cells(self.domain, points)]))

    def _sets_at(self, coordinates: Floats) -> Integers:
        points = from_even(self.domain.stretch, coordinates)
        sets = np.full(len(points), -1)
        for number, contains in self._regions if len(points) else ():
            sets[contains(wrapped(self.domain, points))] = number
        return sets

    def first_contact(self, cells: Integers, spans: Floats, samples: int) -> tuple[Integers, Floats]:
        """The set that each segment from a cell's centre meets first (or -1), and after what fraction.

        Placing the boundary within the link, not on the nearest face, keeps second order. On a stretched
        grid the segments are those of the even one.
        """
        starts = self._points[cells]
        sets, reach = np.full(len(cells), -1), np.ones(len(cells))
        for sample in range(samples, 0, -1):
            found = self._sets_at(starts + spans * (sample / samples))
            sets[found >= 0], reach[found >= 0] = found[found >= 0], sample / samples
        meets = sets >= 0
        starts, spans, inside = starts[meets], spans[meets], reach[meets]
        for halvings in range(1, _BISECTIONS):
            trial = inside - 0.5**halvings / samples
            inside = np.where(self._sets_at(starts + spans * trial[:, None]) >= 0, trial, inside)
        reach[meets] = np.maximum(inside, _LEAST_REACH)
        return sets, reach


def _parts(regions: Any, name: str) -> list[Any]:
    """A list of regions as it is; anything else, nested lists of flags too, as one region."""
    if regions is None or (isinstance(regions, list | tuple) and not regions):
        raise ModelError(f"{name} is empty; give a wall such as 'x_max', or a region such as 'x > 1'")
    is_list = isinstance(regions, list | tuple) and any(
        isinstance(part, str) or callable(part) for part in regions
    )
    return list(regions) if is_list else [regions]
