"""The numbers that are read off a steady state on cells, as quantities that a ladder can judge."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity, Solution
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.domains.regions import RegionTest
from nessfp.continuum.fields import norms, views
from nessfp.continuum.fields.cell_shapes import sharp_density
from nessfp.continuum.fields.integrals import OpenEnds, Tail, beyond_box, integral_terms
from nessfp.continuum.fields.judged import Reading
from nessfp.continuum.fields.reports import Diagnostics
from nessfp.continuum.fields.resampling import inside_of, values_on
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats
from nessfp.support.types import Observable

# A net flux counts as small, and as round-off, against this share of the one-way flows between cells.
_SHARE_OF_ONE_WAY = 1e-2


class CellState(Protocol):
    """What is needed here of a `FieldState`."""

    @property
    def grid(self) -> Domain: ...
    @property
    def variables(self) -> tuple[str, ...]: ...
    @property
    def parameters(self) -> tuple[tuple[str, float], ...]: ...
    @property
    def density(self) -> Floats: ...
    @property
    def current(self) -> Floats: ...
    @property
    def face_fluxes(self) -> tuple[Floats, ...]: ...
    @property
    def squared_current_norm(self) -> float: ...
    @property
    def diagnostics(self) -> Diagnostics: ...
    @property
    def _open_ends(self) -> OpenEnds: ...
    @property
    def _profile(self) -> Profile | None: ...
    @property
    def _moments(self) -> tuple[Floats, Floats]: ...


State = TypeVar("State", bound=CellState)


def cut_mass(state: CellState) -> float:
    """A bound on the probability beyond an automatic box."""
    return beyond_box(state.density * state.grid.cell_volume, state.grid, state._open_ends).size


def gross_per_net(state: CellState) -> float:
    """How many times larger the current would be if little cancelled in it."""
    share = state.diagnostics.current_share
    return max(1.0, _SHARE_OF_ONE_WAY / share) if share else 1.0


def average(ladder: Ladder[State], observable: Observable, extrapolates: bool) -> Reading[State]:
    own = ladder.own

    def terms_of(state: CellState) -> Floats:
        density, domain, profile = state.density, state.grid, state._profile
        if state is not own and not views.is_function(observable):  # an array has only its own cells
            density, domain = values_on(density[..., None], domain, own.grid)[..., 0], own.grid
        return integral_terms(
            observable,
            density,
            domain,
            own.variables,
            own.parameters,
            profile if domain is state.grid else None,
        )

    return integral(ladder, observable, terms_of, extrapolates)


def integral(
    ladder: Ladder[State], observable: Observable, terms_of: Callable[[State], Floats], extrapolates: bool
) -> Reading[State]:
    """An average from its terms, which have the grid's shape, or a further axis before that."""
    own = ladder.own
    terms = terms_of(own)
    name = f"the average of {observable!r:.60}" if isinstance(observable, str) else "the average"
    by_cell = terms.reshape(-1, *own.grid.shape).sum(axis=0)
    tail = _tail(own, by_cell) if terms.any() else _unseen(own, observable)
    quantity = Quantity[State](
        name,
        lambda state: (terms if state is own else terms_of(state)).sum(),
        gross := np.abs(terms).sum(),
        truncation=tail.size,
        floor=_wall_share(own) * gross,
    )
    return Reading(ladder, quantity, extrapolates and views.is_function(observable), tail.divergence)


def mean(ladder: Ladder[State], extrapolates: bool) -> Reading[State]:
    own = ladder.own
    terms = np.moveaxis(own.grid.points, -1, 0) * (own.density * own.grid.cell_volume)
    sizes, divergences = np.transpose([_tail(own, each) for each in terms])
    quantity = Quantity[State](
        lambda axis: f"the mean of {own.variables[axis]}",
        lambda state: state._moments[0],
        gross := np.abs(terms).reshape(len(terms), -1).sum(axis=1),
        truncation=sizes,
        floor=_wall_share(own) * gross,
    )
    return Reading(ladder, quantity, extrapolates, divergences)


def covariance(ladder: Ladder[State], extrapolates: bool) -> Reading[State]:
    own = ladder.own
    names, masses = own.variables, own.density * own.grid.cell_volume
    offsets = np.moveaxis(own.grid.points - own._moments[0], -1, 0)
    tails = np.zeros((len(names), len(names), 2))
    for row, column in zip(*np.triu_indices(len(names)), strict=True) if own._open_ends else ():
        tails[row, column] = tails[column, row] = _tail(own, offsets[row] * offsets[column] * masses)

    def name(entry: int) -> str:
        first, second = (names[axis] for axis in divmod(entry, len(names)))
        return f"the variance of {first}" if first == second else f"the covariance of {first} and {second}"

    spreads = np.sqrt(np.abs(own._moments[1].diagonal()))
    quantity = Quantity[State](
        name,
        lambda state: state._moments[1],
        gross := np.outer(spreads, spreads),
        truncation=tails[..., 0],
        floor=_wall_share(own) * gross,
    )
    return Reading(ladder, quantity, extrapolates, tails[..., 1])


def flux(
    ladder: Ladder[State], axis: int, position: float, contains: RegionTest | None, extrapolates: bool
) -> Reading[State]:
    own = ladder.own

    def measure(state: CellState) -> float:
        place = position if contains is not None else _quietest_plane(state, axis, position)
        return views.plane_flux(state.grid, state.face_fluxes, axis, place, contains)

    value, sizes = measure(own), tuple(map(np.abs, own.face_fluxes))
    one_way, truncation = sum(each.sum() for each in sizes) * gross_per_net(own), 0.0
    gross = abs(value)
    if isinstance(own.grid, Grid):
        place = position if contains is not None else _quietest_plane(own, axis, position)
        row = int(np.abs(own.grid.axes[axis] - place).argmin())
        through = sizes[axis].take([row], axis)
        one_way *= np.abs(own.density * own.grid.cell_volume).take(row, axis).sum()
        gross += through.sum()
        across = tuple(end for end in own._open_ends if end[0] != axis)
        truncation = beyond_box(through, own.grid, across).size + 10 * cut_mass(own) * gross
    name = f"the flux through {own.variables[axis]} = {position:g}"
    return Reading(
        ladder, Quantity[State](name, measure, gross + one_way, truncation=truncation), extrapolates
    )


def current(own: CellState) -> Quantity[CellState]:
    quantity = norms.current(norms.spreads(own.grid, own.density))
    return replace(quantity, gross=np.asarray(quantity.measure(own)) * gross_per_net(own))


def squared_current_norm(own: CellState) -> Quantity[CellState]:
    gross = own.squared_current_norm * gross_per_net(own) ** 2
    return total(own, "squared_current_norm", "the squared norm of the current", gross)


def total(own: CellState, attribute: str, name: str, gross: float) -> Quantity[Any]:
    """What a box cuts off lies far out, where it weighs more in these than in the mass."""
    return Quantity(
        name,
        lambda state: np.nan if (value := getattr(state, attribute)) is None else value,
        gross,
        truncation=100 * cut_mass(own) * getattr(own, attribute),
    )


def field_at(name: str, read: Callable[[Solution], Floats], gross: float = 0.0) -> Quantity[Solution]:
    """A field at some points, judged as a whole over those where it is finite."""
    known: dict[int, Floats] = {}

    def values(solution: Solution) -> Floats:
        if id(solution) not in known:
            found = read(solution)
            known[id(solution)] = np.where(np.isfinite(found), found, np.nan)
        return known[id(solution)]

    return Quantity(
        name,
        lambda solution: np.nansum(np.abs(values(solution))),
        gross,
        lambda finer, coarser: np.nansum(np.abs(values(finer) - values(coarser))),
    )


def density_at(state: CellState, points: Floats) -> Floats:
    """Logarithms keep steep tails positive. They fail only beside cells without a positive density."""
    grid, is_positive = state.grid, state.density > 0
    linear = interpolate(grid, state.density, points, 0.0)
    logarithm = interpolate(grid, np.log(np.where(is_positive, state.density, 1.0)), points, -np.inf)
    is_positive |= ~inside_of(grid)
    is_safe = is_positive.all() or interpolate(grid, (~is_positive).astype(float), points, 0.0) == 0
    smooth = np.where(is_safe, np.exp(logarithm), linear)
    if state._profile is None or not isinstance(grid, Grid):
        return smooth
    sharp = sharp_density(grid, state.density, state._profile, points.reshape(-1, grid.dimension))
    return np.where(np.isnan(sharp), smooth.ravel(), sharp).reshape(smooth.shape)


def _wall_share(state: CellState) -> float:
    """Far walls break a symmetry by about this much, which is still as good as zero."""
    return min(1e3 * state.diagnostics.wall_mass, 1e-6)


def _tail(state: CellState, terms: Floats) -> Tail:
    """What is cut off is missing from the normalisation too."""
    if not state._open_ends:
        return Tail()
    tail = beyond_box(terms, state.grid, state._open_ends)
    return tail._replace(size=tail.size + cut_mass(state) * abs(terms.sum()))


def _unseen(state: CellState, observable: Observable) -> Tail:
    """An observable that is zero throughout an automatic box may live beyond it."""
    if not (state._open_ends and views.is_function(observable)):
        return Tail()
    bounds = np.array(state.grid.bounds)
    for axis, side in state._open_ends:
        bounds[axis, side] += (2 * side - 1) * 3 * np.ptp(state.grid.bounds[axis])
    wider = Grid(bounds, round(20_000 ** (1 / len(bounds))))
    try:
        values = views.cell_values(observable, wider, state.variables, state.parameters, "observable")
    except ModelError:
        return Tail()
    return Tail(max(cut_mass(state), 1e-200) * float(np.abs(values).max()))


def _quietest_plane(state: CellState, axis: int, position: float) -> float:
    """All whole planes of a ring carry one flux. It cancels least where the density is lowest."""
    grid = state.grid
    if not (isinstance(grid, Grid) and grid.periodic[axis]):
        return position
    totals = views.summed(state.face_fluxes[axis], [axis])
    if np.ptp(totals) > 1e-9 * np.abs(state.face_fluxes[axis]).sum() * gross_per_net(state):
        return position
    return float(grid.axes[axis][views.summed(np.abs(state.density), [axis]).argmin()])
