"""Keep a box where the model is defined, when that region has slanted edges."""

from dataclasses import replace
from functools import cache

import numpy as np

from nessfp.continuum.box.draft import OUTWARD, Draft
from nessfp.continuum.box.walls import Walls, is_defined
from nessfp.continuum.dynamics import Dynamics
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt

_SHRINKAGE = 0.97
_CLEAR = 3.5  # standard deviations between the centre and a wall that costs nothing


@cache
def lattice(dimension: int) -> Floats:
    """Points (n, d) in the unit box, which all but touch its faces and corners."""
    count = max(2, min(17, int(3000 ** (1 / dimension))))
    ticks = np.linspace(1e-9, 1 - 1e-9, count + count % 2)
    return np.stack(np.meshgrid(*[ticks] * dimension), axis=-1).reshape(-1, dimension)


def within_model(dynamics: Dynamics, draft: Draft, walls: Walls) -> Draft:
    """The box drawn in until the model is defined in all of it.

    Walls at zero come first, since such variables are mostly amounts of something.
    """

    def faults(bounds: Floats) -> Floats:
        points = bounds[:, 0] + np.ptp(bounds, axis=1) * lattice(len(bounds))
        return points[~is_defined(dynamics, points)]

    draft = draft.within(walls.bounds)
    is_polynomial = dynamics.drift_degree is not None and dynamics.constant_diffusion is not None
    if is_polynomial or not len(undefined := faults(draft.bounds)):
        return draft
    bounds, centre = draft.bounds.copy(), draft.centre
    is_amount = (centre > 0) & (undefined < 0).any(axis=0)
    bounds[is_amount, 0] = 0
    at_zero = bounds.copy()
    for _ in range(200):
        if not len(undefined := faults(bounds)):
            break
        # Draw in the face that holds the most faults.
        shares = (undefined - bounds[:, 0]) / np.ptp(bounds, axis=1)
        counts = np.stack([(shares < 1e-6).sum(axis=0), (shares > 1 - 1e-6).sum(axis=0)], axis=1)
        if not counts.any():  # a hole, which the solver will name
            return draft
        room = np.abs(bounds - centre[:, None]) / draft.finest[:, None]
        axis, side = np.unravel_index((counts * room).argmax(), counts.shape)
        bounds[axis, side] = centre[axis] + _SHRINKAGE * (bounds[axis, side] - centre[axis])
    fences = np.where(
        bounds != draft.bounds, bounds, draft.walls(np.tile(np.inf * OUTWARD, (len(centre), 1)))
    )
    draft = replace(draft, bounds=bounds, fences=fences)
    if not np.any((np.abs(bounds - centre[:, None]) < _CLEAR * draft.finest[:, None]) & (bounds != at_zero)):
        return draft
    cause = "the model is undefined beyond a slanted edge, and no box within it holds the density"
    doubt = Doubt("the density", cure="give a grid whose mask= is the region within that edge", cause=cause)
    return replace(draft, doubts=(*draft.doubts, doubt))


def fence_notes(dynamics: Dynamics, draft: Draft) -> tuple[str, ...]:
    """In words, the fences that the box meets."""
    places = " and ".join(
        f"{dynamics.variables[axis]} = {draft.bounds[axis, side]:.4g}"
        for axis, side in np.argwhere(draft.bounds == draft.fences)
    )
    note = f"the box has a wall at {places}, since the drift or the noise is undefined in places beyond"
    return (note,) if places else ()
