"""`crosscheck`: the front of the comparisons between routes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from nessfp.errors import ModelError
from nessfp.kinds import handler_for
from nessfp.studies.checks.result import CrossCheck
from nessfp.support.arrays import whole_number
from nessfp.support.progress import progress
from nessfp.support.protocols import Model
from nessfp.support.types import Cells


def crosscheck(
    model: Model,
    grid: Cells | Sequence[Cells] | None = None,
    *,
    target: Mapping[str, Any] | None = None,
    simulate: bool | None = None,
    seed: int = 0,
) -> CrossCheck:
    """Solve a model by every route that applies, and judge whether the routes agree.

    Each pair of routes is compared in P*, K*, entropy production and `|K*|²`. The tolerance is the sum of the
    two routes' own errors: for a grid route, from solving again at half and a quarter of the resolution.

    Parameters
    ----------
    model
        A model of any kind.
    grid
        A `Grid` or a mesh, or a list of them at several resolutions. By default the model's own, or else an
        automatic one that is refined as far as the verdict needs.
    target
        What a designed model should reach, as the keywords of its `from_steady_state`. That of a linear model
        or a chain may add "entropy_production".
    simulate
        Whether simulation joins the routes. By default only if there is no other second route.
    seed
        The seed of that simulation.

    Returns
    -------
    CrossCheck
        Its `passed` is False if routes disagree, and also if the errors are too large to tell.

    Notes
    -----
    With diagonal noise, the "fipy" and "chain" routes are one scheme, assembled twice. The independent
    witness for a nonlinear model is the spectral route, or simulation.

    Examples
    --------
    >>> import nessfp as nf
    >>> check = nf.crosscheck(nf.models.biased_ring())
    >>> check.verdict, round(check["trees"].entropy_production, 4)  # ln 2
    ('pass', 0.6931)
    """
    seed = whole_number(seed, "seed", least=0)
    if simulate not in (None, False, True):
        raise ModelError(f"simulate must be True or False, but is {simulate!r:.60}")
    with progress("Checking"):
        check = handler_for(model, "crosscheck")(model, grid, target, simulate, seed).conclusion()
    return dataclasses.replace(check, variables=tuple(model.variables))
