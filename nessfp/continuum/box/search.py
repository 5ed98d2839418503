"""Fit a box round a steady state, by solving on coarse grids."""

from dataclasses import replace

import numpy as np

from nessfp.continuum.box.draft import HIGHEST_MOMENT, OUTWARD, Draft
from nessfp.continuum.box.validity import within_model
from nessfp.continuum.box.walls import Walls
from nessfp.continuum.box.wells import Wells
from nessfp.continuum.domains import Grid
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.views import summed
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.operators.stationary import stationary_masses
from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.arrays import Floats, Integers

_CELLS = {2: 48, 3: 20}
_MOST_CELLS = 70_000
_MOST_ROUNDS = 24
_GROWTH = 0.5  # of the box, in one round
_MOST_GROWTH = 1e4
_WIDEST_EVEN = 36  # in interquartile ranges
_FARTHEST = 1e12  # likewise


def search_cells(draft: Draft) -> Integers | None:
    """Enough cells that none steps over a well, or None if that takes too many."""
    widths = np.ptp(draft.evened(draft.bounds), axis=1)
    least = _CELLS.get(len(widths), 8) * np.where(np.isfinite(draft.scales), 1.5, 1)
    cells = np.maximum(least, np.ceil(widths / draft.finest / 4))
    return cells.astype(int) if cells.prod() <= _MOST_CELLS else None


def fitted_box(
    dynamics: Dynamics, walls: Walls, draft: Draft, wells: Wells, depth: float, most_smear: float = np.inf
) -> Draft | None:
    """Move the ends until about exp(−depth) lies beyond each.

    None if they run away, or if the net flux exceeds the share `most_smear` of the one-way flow. Cells
    add about a third of its square to the diffusion.
    """
    first_widths = draft.widths
    for _ in range(_MOST_ROUNDS):
        draft = within_model(dynamics, draft, walls)
        if (cells := search_cells(draft)) is None:
            return None
        try:
            grid = draft.grid(cells.tolist(), walls.periodic)
            masses, smear = _rough_masses(dynamics, grid)
        except (ModelError, ConvergenceError):
            return None
        if smear > most_smear:
            return None
        ends = draft.evened(draft.bounds)
        widths = np.ptp(ends, axis=1, keepdims=True)
        marginals = [summed(masses, [axis]) for axis in range(len(ends))]
        growth = np.array([_growths(draft, axis, marginal, depth) for axis, marginal in enumerate(marginals)])
        growth[walls.periodic] = 0
        growth = np.where(draft.bounds == draft.walls(walls.bounds), np.minimum(growth, 0), growth)
        if growth.max() > 0.1:  # a well that looks empty may fill once the box is wide enough
            growth = np.maximum(growth, 0)
        bounds = np.where(growth == 0, draft.bounds, draft.placed(ends + OUTWARD * widths * growth))
        quartiles = draft.placed(ends[:, :1] + widths * np.array([_quartiles(each) for each in marginals]))
        cores = quartiles[:, 2] - quartiles[:, 0]
        is_even = np.isinf(draft.scales)
        draft = replace(draft, bounds=bounds, centre=np.where(is_even, quartiles[:, 1], draft.centre)).within(
            walls.bounds
        )
        is_heavy = is_even & (growth.max(axis=1) > 0.1) & (draft.widths > _WIDEST_EVEN * cores)
        is_heavy &= np.all((growth <= 0.1) | (np.array([each[[0, -1]] for each in marginals]) < 1e-2), axis=1)
        if growth.max() <= 0.1 and growth.sum(axis=1).min() > -0.4:
            # Out of equilibrium, coarse cells can misjudge the weight of a well by many decades.
            homes, is_inside = grid._locate(wells.places)
            is_light = masses.flat[homes] * is_inside < 0.01 * masses.max()
            doubtful = wells.chosen(wells.is_sink & is_light & (smear > 1e-3) & (wells.is_sink.sum() > 1))
            return draft.holding(doubtful.reach(depth)).within(walls.bounds)
        if np.any(
            draft.widths > np.where(is_even, _MOST_GROWTH * first_widths, 10 * _FARTHEST * draft.scales)
        ):
            return None
        draft = replace(draft, scales=np.where(is_heavy, cores, draft.scales))
    return None


def _rough_masses(dynamics: Dynamics, grid: Grid) -> tuple[Floats, float]:
    coefficients = Coefficients(dynamics, grid)
    operator, stationary = stationary_masses(build_operator(coefficients, "chain"), coefficients)
    masses = stationary.probabilities
    net = sum(np.abs(flux).sum() for _, flux in operator.fluxes(masses))
    return masses.reshape(grid.shape), float(net / (masses @ operator.rates).sum())


def _quartiles(masses: Floats) -> Floats:
    """As shares of the box."""
    return np.interp([0.25, 0.5, 0.75], np.append(0, np.cumsum(masses)), np.linspace(0, 1, len(masses) + 1))


def _growths(draft: Draft, axis: int, masses: Floats, depth: float) -> Floats:
    """How far each end should move out, as a share of the box."""
    growths = np.array([_growth(masses[::way], depth) for way in (1, -1)])
    if np.isinf(draft.scales[axis]):
        return growths
    low, high = (draft.evened(draft.bounds)[axis] - draft.centre[axis]) / draft.scales[axis]
    leverage = np.cosh(low + (high - low) * (np.arange(len(masses)) + 0.5) / len(masses))
    for power in range(1, HIGHEST_MOMENT + 1):
        moments = masses * leverage**power
        for side, way in enumerate((1, -1)):
            # A moment exists if it falls toward the end, at least as distance^(−0.4).
            if moments[::way][2] < moments[::way][5] * np.exp(-0.4 * 3 * (high - low) / len(masses)):
                growths[side] = max(growths[side], _growth(moments[::way] / moments.sum(), 0.5 * depth))
    room = (np.arcsinh(_FARTHEST) - np.abs([low, high])) / (high - low)
    is_thin = masses[[0, -1]] < 1e-4
    return np.where(is_thin, np.minimum(growths, room), np.minimum(growths, np.maximum(room, 0.11)))


def _growth(masses: Floats, depth: float) -> float:
    """`masses` run from the end inward."""
    levels = np.log(np.maximum(masses, 1e-300))
    if levels[0] > -depth:
        # Currents pile up mass on the wall, so the slope may be steeper a little within it.
        slope = max(np.diff(levels[:4]).max(), 1e-9)
        return min((depth + levels[0]) / slope / len(masses), _GROWTH)
    within = np.logaddexp.accumulate(levels)
    return -float(np.interp(-depth, within, np.arange(len(masses)))) / len(masses)
