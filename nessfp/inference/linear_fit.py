"""Fit an Ornstein-Uhlenbeck model to trajectories."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError, warn_accuracy
from nessfp.inference.diagnosis import Diagnosis
from nessfp.inference.estimators import Estimate, estimate
from nessfp.inference.jackknife import standard_error
from nessfp.inference.linear_entropy import noise_and_dissipation, reversible
from nessfp.inference.record import Record
from nessfp.inference.results import LinearFit, entropy_fields
from nessfp.inference.short_records import has_unbounded_rate, unbiased, warn_of_unresolved_modes
from nessfp.inference.steps import check_variables
from nessfp.inference.structure import Structure, checked_mask
from nessfp.support.arrays import Floats, whole_number
from nessfp.support.types import Variables
from nessfp.tracks import Trajectories
from nessfp.tracks.conversion import PathData, as_trajectories, chosen_variables

_MOST_HIDDEN = 10
_HIDDEN_NOTE = (
    "the data fixes the rates, the frequencies, and the mean, N, C and A of the measured variables. An entry "
    "with an infinite error is not determined: the value given is that of one model among many that fit "
    "equally well, and their entropy productions differ"
)


def fit_linear(
    trajectories: PathData,
    *,
    dt: float | None = None,
    measurement_noise: bool = False,
    odd: Variables = (),
    mask: ArrayLike | None = None,
    diagonal_noise: bool = False,
    inertia: bool = False,
    hidden: int = 0,
    separate_means: bool = False,
) -> LinearFit:
    """Estimate a linear model, dx = −F (x − mean) dt + noise, and its entropy production from data.

    The likelihood is exact, so there is no error from a finite time step. Times may be uneven, channels may
    be sampled at different times, and the paths need not start in the steady state. The fit checks that it
    explains the data, and else warns and names a cure.

    Parameters
    ----------
    trajectories
        `Trajectories`, a data frame, a list of tracks, or an array of shape (samples,), (samples, d) or
        (paths, samples, d). NaN marks a missing value. Files go through `read_trajectories`.
    dt
        The time between samples, where the data does not hold it.
    measurement_noise
        Allow for an error on each sample that is independent from one sample to the next, and for motion blur
        within one frame.
    odd
        The names or indices of the measured variables that are velocities. Entries of F, N and the mean that
        would make a reversed path impossible are then set to zero, with a warning if the data disagrees.
    mask
        The network, of shape (d, d): F[i, j], by which j drives i, is zero where `mask[i, j]` is false or
        zero. The diagonal is always free. It may cover hidden variables too.
    diagonal_noise
        Each variable has a noise of its own.
    inertia
        The data are positions. The model's variables are these, then their velocities, whose rows of F hold
        the springs and then the friction, each over the mass.
    hidden
        The number of variables that were not measured. They come last in the model. The data then fixes the
        fit's `rates` and `frequencies`, but in general neither F nor the entropy production.
    separate_means
        Each track has a centre of its own. `mean` is then their average.

    Returns
    -------
    LinearFit
        F, N, the mean, C and A with their errors, the entropy production, and the fitted `model`.

    Notes
    -----
    The options combine. Never resample uneven data: that biases F. A rotation of more than half a turn per
    sample is aliased, and the data cannot always show it.

    Examples
    --------
    A path that decays by the factor exp(−2 dt) between random kicks has F = 2.

    >>> import numpy as np
    >>> import nessfp as nf
    >>> path = np.random.default_rng(0).normal(size=20_000)
    >>> for index in range(1, len(path)):
    ...     path[index] += np.exp(-2 * 0.5) * path[index - 1]
    >>> nf.fit_linear(path, dt=0.5).force.round(1)
    array([[2.]])
    """
    tracks = as_trajectories(trajectories, dt=dt)
    if (hidden := whole_number(hidden, "hidden", least=0)) > _MOST_HIDDEN:
        raise ModelError(f"hidden is {hidden}, past the limit of {_MOST_HIDDEN}; start with hidden=1")
    options = map(bool, (diagonal_noise, inertia, measurement_noise, separate_means))
    structure = Structure(tracks.dimension, checked_mask(mask, tracks.variables, hidden), hidden, *options)
    named_odd = chosen_variables(tracks, odd, "odd")
    if named_odd and inertia:
        raise ModelError("with inertia=True (--inertia) the data are positions; leave odd= (--odd) out")
    is_odd = structure.is_velocity | np.isin(range(structure.size), named_odd)
    record, centre, spread = _standardised(tracks, structure)
    fit = estimate(record, structure)
    diagnosis = Diagnosis(record, structure, fit, tracks.variables)
    check = diagnosis.report()
    is_resolved = warn_of_unresolved_modes(fit, record, structure, tracks._is_even)

    unit = fit.unit * tracks.dt
    scales = np.concatenate([spread, (spread / unit)[: inertia * len(spread)], np.full(hidden, unit**0.5)])
    centre = np.pad(centre, (0, len(scales) - len(centre)))
    models, dissipation, notes = fit.models, None, tracks.notes
    noise = models.noise[0]
    if fit.undetermined and hidden:
        notes += (_HIDDEN_NOTE,)
    elif fit.undetermined:
        warn_accuracy(
            "the data does not determine the entries with an infinite error, nor entropy production"
        )
    elif fit.is_filtered or not (structure.is_restricted and has_unbounded_rate(fit)):
        if named_odd:
            models = reversible(models, is_odd, centre / scales)
        noise, dissipation = noise_and_dissipation(models, is_odd, centre / scales, unit)
    fit = replace(fit, models=replace(models, noise=np.concatenate([noise[None], models.noise[1:]])))
    if is_resolved and check.has_passed:
        fit = replace(fit, experiment=None) if named_odd else fit
        fit, dissipation = unbiased(fit, dissipation, diagnosis.crowding, unit)

    fields = _in_user_units(fit, scales, unit, hidden > 0)
    fields["mean"] += centre
    if separate_means:
        fields["mean"][: len(spread)], fields["mean_error"][: len(spread)] = _mean_centre(
            record, fit, centre, spread
        )
    return LinearFit(
        **fields,
        **entropy_fields(dissipation, dissipation.p_value if dissipation else np.nan),
        variables=structure.variables(tracks.variables),
        odd=tuple(np.flatnonzero(is_odd).tolist()),
        dt=tracks.dt,
        steps=fit.steps,
        blocks=len(models.force) - 1,
        notes=notes,
        _check=replace(check, times=check.times * tracks.dt),
    )


def _standardised(tracks: Trajectories, structure: Structure) -> tuple[Record, Floats, Floats]:
    """A record of zero mean and unit variance, so that neither units nor offsets cost digits."""
    record = Record.of(tracks)
    structure.require(record.steps)
    check_variables(record, tracks.variables, tracks.periods)
    values = record.values.copy()
    for axis, period in enumerate(tracks.periods):
        if period is not None:
            values[:, axis] = _one_turn(record, axis, period, tracks.variables[axis])
    record = Record(values, record.gaps)
    centre = np.nanmean(values, axis=0)
    values -= centre
    spread = np.sqrt(
        np.nanmean((record.centred().values if structure.separate_means else values) ** 2, axis=0)
    )
    values /= spread
    return record, centre, spread


def _one_turn(record: Record, axis: int, period: float, name: str) -> Floats:
    """An angle within half a turn of its mean direction, which it must never leave."""
    angles = record.values[:, axis]
    direction = np.angle(np.nansum(np.exp(2j * np.pi / period * angles))) * period / (2 * np.pi)
    angles = angles - period * np.rint((angles - direction) / period)
    if Record(angles[:, None], record.gaps).moves(0)[1].max() > period / 2:
        raise ModelError(
            f"{name!r} goes round its period, as no linear model does; use fit_field (--model field)"
        )
    return angles


def _in_user_units(fit: Estimate, scales: Floats, unit: float, has_rates: bool) -> dict[str, Any]:
    """The estimates and their errors, as the fields of a result."""
    squared = np.outer(scales, scales)
    factors = {
        "force": scales[:, None] / scales / unit,
        "noise": squared / unit,
        "mean": scales,
        "covariance": squared,
        "circulation": squared / unit,
    }
    estimates = {name: getattr(fit.models, name) * factor for name, factor in factors.items()}
    if fit.measurement_noise is not None:
        channels = fit.measurement_noise.shape[-1]
        estimates["measurement_noise"] = fit.measurement_noise * squared[:channels, :channels]
    if has_rates:
        estimates |= {
            "rates": fit.models.rates.real / unit,
            "frequencies": np.abs(fit.models.rates.imag) / unit,
        }
    fields = {name: stack[0].copy() for name, stack in estimates.items()}
    for name, stack in estimates.items():
        is_free = fit.undetermined.get("rates" if name == "frequencies" else name, False)
        fields[f"{name}_error"] = np.where(is_free, np.inf, standard_error(stack))
    return fields


def _mean_centre(record: Record, fit: Estimate, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The average of the tracks' means, and the larger of its errors by their scatter and by the model."""
    means, channels = record.track_means(), record.channels
    counts = np.count_nonzero(np.isfinite(means), axis=0)
    pushed = np.linalg.solve(fit.models.force[0], fit.models.noise[0])
    wander = (
        np.diagonal(np.linalg.solve(fit.models.force[0], pushed.T))[:channels] * fit.unit / record.times[-1]
    )
    scatter = np.nanvar(means, axis=0) / np.maximum(counts - 1, 1)
    return centre[:channels] + spread * np.nanmean(means, axis=0), spread * np.sqrt(
        np.maximum(scatter, wander)
    )
