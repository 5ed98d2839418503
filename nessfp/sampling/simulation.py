"""The front of the simulator: one function for every kind of model."""

import secrets

from nessfp.continuum import Grid
from nessfp.errors import ModelError
from nessfp.kinds import handler_for
from nessfp.sampling.blocks import Request, Start
from nessfp.sampling.executors import Executors
from nessfp.sampling.results import JumpSimulation, Simulation
from nessfp.support.arrays import positive_number, real_number, whole_number
from nessfp.support.protocols import Model


def simulate(
    model: Model,
    duration: float,
    dt: float | None = None,
    *,
    paths: int = 1,
    start: Start = None,
    seed: int | None = None,
    save_every: int | None = 1,
    scheme: str = "auto",
    grid: Grid | None = None,
    burn_in: float = 0,
    accumulate: bool | None = None,
    histogram: Grid | None = None,
    workers: int | None = None,
    executor: Executors | None = None,
) -> Simulation | JumpSimulation:
    """Simulate independent random paths of a model, and gather averages along them.

    Parameters
    ----------
    model
        A chain, a reaction network, or a linear, Langevin or switching model.
    duration
        The length of each path, which takes the whole steps that fit. For a chain in discrete time, the
        number of steps.
    dt
        The time step. Chains and reaction networks need none: there it only sets the clock of `times` and
        `positions`.
    paths
        The number of paths.
    start
        One point or label, one for each path, or a steady state to draw from. By default a linear model's
        mean, the origin (or the middle of a domain that excludes it), a chain's first state, or a network's
        `start`. An absorbing or singular origin gives way to a zero of the drift, or else draws a warning.
    seed
        The same seed gives the same paths, whatever runs them. By default a fresh one, kept in the result.
    save_every
        Keep every so many steps. None keeps only the final positions.
    scheme : {"auto", "exact", "euler", "platen", "gillespie"}
        "auto" takes exact steps for a linear model without walls, Gillespie's method for jumps, and else
        Platen's scheme, whose averages have an error of order dt². That of Euler-Maruyama is of order dt.
    grid
        Its walls and mask reflect, and its periodic axes wrap. Walls reverse the model's `odd` velocities. By
        default the model's own grid, or else its periods and limits.
    burn_in
        Time to run, unrecorded, before time 0.
    accumulate
        Gather `statistics` over every step. By default only with a histogram, or if no paths are kept.
        Coarser runs then measure the bias of `dt`, and warn if it exceeds a standard error.
    histogram
        Bins in which to accumulate the density and the current. It puts no walls in the paths' way.
    workers
        Local threads: by default all cores, or one for Python functions. With an executor, the most blocks of
        paths that are submitted at a time.
    executor
        A `concurrent.futures` executor, a Dask client or a Dask scheduler's address.

    Returns
    -------
    Simulation or JumpSimulation
        The second for a chain. It has `times`, `positions` of shape (paths, samples, d), and `statistics`.

    Raises
    ------
    ConvergenceError
        If a path blows up.

    Examples
    --------
    A trap that rotates at the angular frequency ω produces entropy at the rate 2 ω².

    >>> import nessfp as nf
    >>> trap = nf.OrnsteinUhlenbeck([[1, -2], [2, 1]], diffusion=1)
    >>> nf.simulate(trap, duration=1, dt=0.1, paths=5, seed=0).positions.shape
    (5, 11, 2)
    >>> run = nf.simulate(trap, duration=100, dt=0.01, paths=64, seed=0, burn_in=5, save_every=None)
    >>> round(run.statistics.entropy_production.value)
    8
    """
    if accumulate not in (None, True, False):
        raise ModelError(f"accumulate must be True or False, but is {accumulate!r:.60}")
    if histogram is not None and accumulate is False:
        raise ModelError(
            "a histogram is accumulated along the paths; drop accumulate=False, or the histogram"
        )
    request = Request(
        duration=positive_number(duration, "duration"),
        burn_in=real_number(burn_in, "burn_in"),
        dt=None if dt is None else positive_number(dt, "dt"),
        paths=whole_number(paths, "paths"),
        seed=secrets.randbits(53) if seed is None else whole_number(seed, "seed", least=0),
        save_every=None if save_every is None else whole_number(save_every, "save_every"),
        accumulate=histogram is not None or save_every is None if accumulate is None else bool(accumulate),
        workers=None if workers is None else whole_number(workers, "workers"),
        executor=executor,
    )
    if request.burn_in < 0:
        raise ModelError(f"burn_in must not be negative, but is {request.burn_in:g}")
    return handler_for(model, "simulate")(model, request, start, scheme, grid, histogram)
