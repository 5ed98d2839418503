"""Results on a domain other than the steady state: evolutions, modes and fields of first passage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nessfp.continuum.accuracy.ladder import LARGEST_ERROR, WIDEN
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import interpolate, wrapped
from nessfp.continuum.fields import contents, norms
from nessfp.continuum.fields.edges import beside_edges
from nessfp.continuum.fields.integrals import OpenEnds, beyond_open_ends, integral_terms, mass_centres
from nessfp.continuum.fields.judged import Judged, Reading, judged_when_read
from nessfp.continuum.fields.resampling import cubic_at, values_on
from nessfp.continuum.fields.views import is_function
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.support.arrays import Floats, point_array
from nessfp.support.doubts import Doubt, is_judging, show, unresolved
from nessfp.support.frozen import Frozen
from nessfp.support.results import Contents, Result
from nessfp.support.types import Observable, Points

_EDGE_SHARE = 0.05


@judged_when_read(current=lambda own: norms.at_each_time(own, "current", own._least_current))
@dataclass(frozen=True, eq=False, repr=False)
class FieldEvolution(Judged, Result):
    """The density P and the current K in time, from `Langevin.evolve`.

    Arrays begin with the shape of `times`, which is empty for a single time.

    Attributes
    ----------
    grid : Grid or Mesh
        The domain.
    variables : tuple of str
        The names of its axes.
    parameters : tuple
        The pairs (name, value) that formulas may read.
    method : str
        The route that ran.
    times : ndarray
        The times that were asked for.
    density : ndarray
        P, of shape `times.shape + grid.shape`. Its integral is `survival`.
    current : ndarray
        K, of shape `times.shape + grid.shape + (d,)`.
    survival : ndarray
        The probability that has not been absorbed, at each time.
    notes : tuple of str
        In words, whatever limits the result.
    """

    grid: Domain
    variables: tuple[str, ...]
    parameters: tuple[tuple[str, float], ...]
    method: str
    times: Floats
    density: Floats
    current: Floats
    survival: Floats
    notes: tuple[str, ...] = ()
    _doubts: tuple[Doubt, ...] = ()
    _order: float = 2
    _coarser: tuple["FieldEvolution", ...] = ()
    _wider: tuple["FieldEvolution", ...] = ()
    _least_current: float = 0.0  # what is left of it by the error of time stepping
    _profile: Profile | None = None

    def _contents(self) -> Contents:
        return contents.of_evolution(self)

    def __repr__(self) -> str:
        return f"FieldEvolution({self.grid!r}, method={self.method!r}, {self.times.size} times)"

    @property
    def mean(self) -> Floats:
        """The mean position of the survivors at each time."""

        def terms(evolution: FieldEvolution) -> Floats:
            masses = evolution.density * evolution.grid.cell_volume
            return (
                masses.reshape(-1, 1, evolution.grid.size)
                * mass_centres(evolution.grid, evolution._profile).reshape(evolution.grid.size, -1).T
            )

        return self._taken([f"the mean of {name}" for name in self.variables], terms)

    def average(self, observable: Observable) -> Floats:
        """Average an observable over the paths that survive, at each time.

        Parameters
        ----------
        observable
            A formula, a vectorised function of points (..., d), or an array of the grid's shape.

        Returns
        -------
        ndarray
            The means, in the shape of `times`.
        """

        def terms(evolution: FieldEvolution) -> Floats:
            grid = evolution.grid
            densities = evolution.density.reshape(-1, *grid.shape)
            if grid is not self.grid and not is_function(observable):  # an array has only its own cells
                moved = values_on(np.moveaxis(densities, 0, -1), grid, self.grid)
                grid, densities = self.grid, np.moveaxis(moved, -1, 0)
            profile = evolution._profile if grid is evolution.grid else None
            return integral_terms(
                observable, densities, grid, self.variables, self.parameters, profile
            ).reshape(-1, 1, grid.size)

        name = f"the average of {observable!r:.60}" if isinstance(observable, str) else "the average"
        return self._taken([name], terms)[..., 0][()]

    def _taken(self, names: list[str], terms: Callable[["FieldEvolution"], Floats]) -> Floats:
        """`terms` has the shape (times, names, cells)."""
        times, own_terms = self.times.ravel(), terms(self)

        def among_survivors(evolution: FieldEvolution, sums: Floats) -> Floats:
            return sums / np.where(evolution.survival > 0, evolution.survival, np.nan).reshape(-1, 1)

        values = among_survivors(self, own_terms.sum(axis=-1))

        def measure(evolution: FieldEvolution) -> Floats:
            if evolution.grid is self.grid:
                return values
            # A start that is a point has no width to converge to.
            return np.where(
                times[:, None] > 0, among_survivors(evolution, terms(evolution).sum(axis=-1)), values
            )

        quantity = Quantity(
            lambda entry: f"{names[entry % len(names)]} at t = {times[entry // len(names)]:g}",
            measure,
            gross := among_survivors(self, np.abs(own_terms).sum(axis=-1)),
            floor=1e-6 * np.where(gross > np.abs(values), gross, 0),  # the error of time stepping
        )
        return Reading(self._ladder, quantity).taken().reshape(*self.times.shape, len(names)).copy()


@dataclass(frozen=True, eq=False, repr=False)
class FieldModes(Frozen, Result):
    """The slowest modes of relaxation, from `Langevin.modes`.

    Attributes
    ----------
    grid : Grid or Mesh
        The domain.
    variables : tuple of str
        The names of its axes.
    method : str
        The route that ran.
    eigenvalues : (k,) complex array
        By falling real part. A mode decays as exp(eigenvalue × t).
    modes : ndarray
        Their shapes, as an array `(k,) + grid.shape`. Each one's absolute value has the integral 1.
    error : (k,) array or None
        A bound on the absolute error of each eigenvalue. It is None on a FiPy mesh of your own.
    notes : tuple of str
        In words, whatever limits the result.
    """

    grid: Domain
    variables: tuple[str, ...]
    method: str
    eigenvalues: np.ndarray
    modes: np.ndarray
    notes: tuple[str, ...] = ()
    error: Floats | None = None
    _doubts: tuple[Doubt, ...] = ()
    _order: float = 2

    def _contents(self) -> Contents:
        return contents.of_modes(self)

    def __repr__(self) -> str:
        values = np.array2string(self.eigenvalues, precision=4, threshold=8)
        return f"FieldModes({self.grid!r}, method={self.method!r}, eigenvalues={values})"


@dataclass(frozen=True, eq=False, repr=False)
class ScalarField(Judged, Result):
    """One number for each starting cell: a mean first-passage time or a committor.

    Attributes
    ----------
    grid : Grid or Mesh
        The domain.
    variables : tuple of str
        The names of its axes.
    method : str
        The route that ran.
    name : str
        Which of the two it is, in words.
    values : ndarray
        The field at the cell centres, in the grid's shape. Masked cells hold NaN. With `rtol`, it is
        extrapolated.
    error : ndarray or None
        With `rtol`, a bound on the absolute error of each value.
    notes : tuple of str
        In words, whatever limits the result.
    """

    grid: Domain
    variables: tuple[str, ...]
    method: str
    name: str
    values: Floats
    notes: tuple[str, ...] = ()
    error: Floats | None = None
    _doubts: tuple[Doubt, ...] = ()
    _order: float = 2
    _coarser: tuple["ScalarField", ...] = ()
    _wider: tuple["ScalarField", ...] = ()
    _edges: Floats | None = None

    def _contents(self) -> Contents:
        return contents.of_scalar_field(self)

    def __repr__(self) -> str:
        return f"ScalarField({self.name!r}, {self.grid!r}, method={self.method!r})"

    def at(self, points: Points) -> Floats:
        """Interpolate the field, with a warning where it may be 5% off.

        Parameters
        ----------
        points
            Positions of shape (..., d). In one dimension, plain numbers will do.

        Returns
        -------
        ndarray
            One value for each point, and NaN outside the domain.

        Notes
        -----
        For points that an automatic box misses or disturbs, the field is solved again in one that holds them.
        """
        places = point_array(points, self.grid.dimension)
        rows = places.reshape(-1, self.grid.dimension)
        values = self._at(rows)
        if is_judging.get():
            source = vars(self).get("_source")
            is_far = np.isnan(values) & np.isfinite(rows).all(axis=1) & (source is not None)
            doubts = self._doubts_at(rows[~is_far], values[~is_far])
            if source and not self._doubts and any(doubt.cure == WIDEN for doubt in doubts):
                is_far[:], doubts = np.isfinite(rows).all(axis=1), []
            if source and is_far.any():
                values[is_far] = source(rows[is_far]).at(rows[is_far])
            show(doubts)
        return values.reshape(places.shape[:-1])[()]

    def _at(self, points: Floats) -> Floats:
        smooth = self._cubic(points, interpolate(self.grid, self.values, points, np.nan))
        if self._edges is None or not isinstance(self.grid, Grid):
            return smooth
        rows = points.reshape(-1, self.grid.dimension)
        near = beside_edges(self.grid, self.values, self._edges, rows).reshape(smooth.shape)
        return np.where(np.isnan(near), smooth, np.minimum(near, 1 if self.name == "committor" else np.inf))

    def _cubic(self, points: Floats, linear: Floats) -> Floats:
        """Cubic among cells that do not absorb, unless the field is too steep for that. Else `linear`."""
        if not isinstance(self.grid, Grid) or self.grid.dimension > 3:
            return linear
        is_free = np.isfinite(self.values) & (self.values != 0) & (self.values != 1)
        rows = points.reshape(-1, self.grid.dimension)
        cubic = cubic_at(np.where(is_free, self.values, np.nan), self.grid, rows).reshape(linear.shape)
        margin = np.minimum(np.abs(linear), np.abs(1 - linear) if self.name == "committor" else np.inf)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(cubic - linear) < 0.2 * margin, cubic, linear)

    def _doubts_at(self, rows: Floats, values: Floats) -> list[Doubt]:
        def name(entry: int) -> str:
            place = ", ".join(
                f"{axis} = {at:g}" for axis, at in zip(self.variables, rows[entry], strict=True)
            )
            return f"the {self.name} at {place}"

        if self._wider and (is_cut := beyond_open_ends(self.grid, self._open_ends, rows)).any():
            label = name(int(is_cut.argmax()))
            return [Doubt(label, None, WIDEN, f"{label} lies beyond the automatic box")]
        rows, values = rows[~np.isinf(values)], values[~np.isinf(values)]
        if not len(rows):
            return []
        # On an absorbing edge the field is zero, and has no relative error.
        floor = _EDGE_SHARE * self._beside_zero(rows)
        if self.error is None:
            return self._ladder.judge([Quantity(name, lambda field: field._at(rows), floor=floor)])
        with np.errstate(invalid="ignore"):
            shares = interpolate(self.grid, self.error, rows, np.nan) / np.where(
                np.abs(values) > floor, values, np.nan
            )
        worst = int(np.nan_to_num(shares).argmax()) if len(rows) else None
        return (
            [unresolved(name(worst), shares[worst])]
            if worst is not None and shares[worst] > LARGEST_ERROR
            else []
        )

    @property
    def _open_ends(self) -> OpenEnds:
        narrow, wide = (field.grid.bounds for field in self._wider)
        return tuple((axis, side) for axis, side in np.argwhere(narrow != wide).tolist())

    def _beside_zero(self, rows: Floats) -> Floats:
        """The largest value in the cells round each point."""
        corners = self.grid._shares(wrapped(self.grid, rows))
        return np.nan_to_num(
            np.max([np.abs(self.values.flat[cells]) for cells, _ in corners], axis=0), posinf=0
        )
