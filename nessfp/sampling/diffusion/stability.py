"""Say when the time step is too long for the model, and what to try instead."""

import numpy as np

from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.formulas.fields import slopes
from nessfp.sampling.diffusion.process import LinearDynamics, Process
from nessfp.support.arrays import Floats

_PROBED_PATHS = 16
_RUNAWAY = 1e15


class LostPathError(Exception):
    """A path stopped being finite. Its arguments are those of `blow_up`, after the process."""


def require_stable_steps(process: Process, steps: int) -> None:
    """Refuse a scheme that would amplify a decaying mode of a linear model more than tenfold."""
    if process.scheme == "exact" or process.is_bounded or not isinstance(process.dynamics, LinearDynamics):
        return
    rates = np.linalg.eigvals(process.dynamics.force).astype(complex)
    rates = rates[rates.real > 0]
    decay = rates * process.dt
    growth = np.abs(1 - decay + (decay**2 / 2 if process.scheme == "platen" else 0)).max(initial=1)
    if steps * np.log(growth) > np.log(10):
        limit = (2 * rates.real / np.abs(rates) / np.abs(rates)).min()
        raise ConvergenceError(
            f"the paths would blow up: dt = {process.dt:g} is too long for the scheme {process.scheme!r}; "
            f'lower dt well below {limit:.3g}, or use scheme="exact", which is right at any dt'
        )


def fastest_rate(process: Process, points: Floats) -> float:
    """The median, over some points, of the largest eigenvalue of the drift's Jacobian in magnitude."""
    dynamics = process.dynamics
    if isinstance(dynamics, LinearDynamics):
        return float(np.abs(np.linalg.eigvals(dynamics.force)).max())
    points = points[:_PROBED_PATHS]
    sizes = np.maximum(np.ptp(points, axis=0), 1e-3 * np.abs(points).max(axis=0))
    step = 1e-5 * np.where(sizes > 0, sizes, sizes.max() or 1.0)
    jacobians = slopes(lambda rows: dynamics.unchecked_drift(rows, None), points, step)
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    return float(np.median(np.abs(np.linalg.eigvals(jacobians)).max(axis=1))) if len(jacobians) else 0.0


def check_resolution(process: Process, final_points: Floats) -> None:
    """Warn of steps that stayed finite, but are too long to follow the drift."""
    rate = 0.0 if process.scheme == "exact" else fastest_rate(process, final_points)
    if rate * process.dt > 1 + 1e-6:
        warn_accuracy(
            f"dt = {process.dt:g} is longer than the drift's fastest time scale, {1 / rate:.3g}, where "
            "the paths ended, so they are inaccurate or blowing up; lower dt well below that"
        )


def blow_up(process: Process, path: int, time: float, last_point: Floats) -> Exception:
    """The error for a path that stopped being finite in the step after `last_point`."""
    dynamics = process.dynamics
    when = f"at t = {time:.6g}" if time >= 0 else "during the burn-in"
    if process.scheme == "exact":
        return ConvergenceError(f"path {path} blew up {when}, because the model is unstable; lower duration")
    advice = f"lower dt, say to {process.dt / 10:g}, and check that the drift confines the paths"
    if not isinstance(dynamics, LinearDynamics) and np.abs(last_point).max() < _RUNAWAY:
        try:
            dynamics.diffusion(last_point)
        except ModelError as error:
            return ModelError(
                f"path {path} {when}: {error}. If the exact paths never get there, lower dt. If they do, the "
                "model must say what happens next: change it, or give limits= or a grid, whose walls reflect"
            )
        advice += ", and that the model is defined wherever they go"
    return ConvergenceError(f"path {path} blew up {when}, after {dynamics.scope.place(last_point)}; {advice}")
