"""Absorbing sets: walls by name, and regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nessfp.continuum.domains.geometry import Geometry
from nessfp.continuum.domains.interpolation import containing_cells
from nessfp.continuum.domains.regions import RegionTest, flag_array
from nessfp.continuum.domains.thin_regions import Region, placed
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
        self.formulas: list[tuple[int, Region]] = []  # and callables: the regions that can be thin
        self.face_sets = np.full(len(domain._wall_places(1.0)), -1)
        walls = domain._wall_tests(variables)
        for number, (name, parts) in enumerate(sets.items()):
            for part in _parts(parts, name):
                if isinstance(part, str) and part.strip().isidentifier():
                    if part.strip() not in walls:
                        raise unknown_name(f"wall in {name}:", part, walls)
                    self._add_wall(number, walls[part.strip()])
                elif isinstance(part, str) or callable(part):
                    self._add_formula(number, Region(part, domain, variables, parameters))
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

    def _add_formula(self, number: int, contains: Region) -> None:
        self._regions.append((number, contains))
        self.formulas.append((number, contains))
        if len(self.face_sets):
            # Flat faces lie a little within a curved wall, so look a little beyond them.
            self.face_sets[contains(self.domain._wall_places(1.5))] = number

    def _add_cells(self, number: int, members: Flags) -> None:
        self._regions.append((number, lambda points: members[containing_cells(self.domain, points)]))

    def _sets_at(self, coordinates: Floats) -> Integers:
        points = placed(self.domain, coordinates)
        sets = np.full(len(points), -1)
        for number, contains in self._regions if len(points) else ():
            sets[contains(points)] = number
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
        for number, region in self.formulas:
            trials = region.trials(starts, spans)
            rows, columns = np.nonzero(trials < reach[:, None])
            if len(rows):
                fractions = trials[rows, columns]
                is_inside = region(placed(self.domain, starts[rows] + spans[rows] * fractions[:, None]))
                sets[rows[is_inside]] = number
                np.minimum.at(reach, rows[is_inside], fractions[is_inside])
        meets = sets >= 0
        starts, spans, inside = starts[meets], spans[meets], reach[meets]
        bracket = np.minimum(inside, 1 / samples)
        for halvings in range(1, _BISECTIONS):
            trial = inside - 0.5**halvings * bracket
            inside = np.where(self._sets_at(starts + spans * trial[:, None]) >= 0, trial, inside)
        reach[meets] = np.maximum(inside, _LEAST_REACH)
        return sets, reach

    def missed(self, is_met: Flags) -> Integers:
        """The cells that hold a speck of a region, but lie two or more cells from all that `is_met`."""
        from scipy.ndimage import maximum_filter

        if not self.formulas or self.domain.dimension == 1:
            return np.empty(0, dtype=int)
        is_near = maximum_filter((is_met | ~self.is_free).reshape(self.domain.shape), 3, mode="wrap")
        cells = np.flatnonzero(~is_near)
        return cells[np.concatenate([region.specks(self._points[cells]) for _, region in self.formulas])]


def _parts(regions: Any, name: str) -> list[Any]:
    """A list of regions as it is; anything else, nested lists of flags too, as one region."""
    if regions is None or (isinstance(regions, list | tuple) and not regions):
        raise ModelError(f"{name} is empty; give a wall such as 'x_max', or a region such as 'x > 1'")
    is_list = isinstance(regions, list | tuple) and any(
        isinstance(part, str) or callable(part) for part in regions
    )
    return list(regions) if is_list else [regions]
