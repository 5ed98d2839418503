"""What a record is too short or too coarse to show, and the bias that can be taken off."""

from dataclasses import replace

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.inference.bias import CORRECTED, Bias
from nessfp.inference.entropy_interval import Dissipation
from nessfp.inference.estimators import Estimate
from nessfp.inference.jackknife import standard_error
from nessfp.inference.record import Record
from nessfp.inference.structure import Structure

# A free random walk seems to span more than this only rarely.
_LEAST_RELAXATION_TIMES = 30
_FASTEST_SAFE_TURN = 0.75 * np.pi
# Biases, in standard errors: one that is left alone, one that needs a second generation, and one that is
# too large to leave without a warning.
_SLIGHT, _STRONG, _HARMFUL = 0.3, 0.6, 0.6
_TOO_SHORT = (
    "the record is too short for so many variables, so the force and the entropy production stay biased, and "
    "their intervals may miss; record for longer, fit fewer variables with columns= (--columns), or give the "
    "network with mask= (--mask)"
)


def warn_of_unresolved_modes(fit: Estimate, record: Record, structure: Structure, is_even: bool) -> bool:
    """Warn of a mode that is too slow for the record or too fast for its steps. True if there is none."""
    rates = fit.models.rates / fit.unit
    slowest, fastest = rates.real.min(axis=1), rates.real.max(axis=1)
    gap = 1 if is_even else np.quantile(record.gaps[np.isfinite(record.gaps)], 0.1)
    turn = np.abs(rates[0].imag).max()
    flaws = []
    is_vague = np.any(2 * standard_error(rates.real) > rates[0].real)
    if structure.inertia and is_vague and gap * fastest[0] > 3:
        raise ModelError(
            "the data shows no inertia: the velocity is forgotten from one sample to the next; leave "
            "inertia= (--inertia) out, or sample faster"
        )
    if structure.hidden and is_vague:
        flaws.append(
            "a rate is under twice its error, so the data does not show so many hidden variables, and the "
            "intervals may miss; lower hidden= (--hidden), or record for longer"
        )
    elif slowest[0] * record.times[-1] < _LEAST_RELAXATION_TIMES and slowest[0] < 4 * standard_error(slowest):
        flaws.append(
            "the record spans too few relaxation times to show that there is a steady state, so the force is "
            "biased upward and the intervals are too narrow; record for longer"
        )
    if 4 * gap * standard_error(fastest) > 1 or has_unbounded_rate(fit, gap):
        flaws.append(
            "the fastest mode is all but forgotten from one sample to the next, so the force, the noise and "
            "the entropy production are unreliable; sample faster"
        )
    elif is_even and turn > _FASTEST_SAFE_TURN:
        flaws.append(
            f"the fitted rotation turns by {turn:.2f} radians a sample, near the limit of pi; a faster "
            "rotation, in either sense, would be aliased to the same data. Sample faster"
        )
    for flaw in flaws:
        warn_accuracy(flaw)
    return not flaws


def has_unbounded_rate(fit: Estimate, gap: float = 1.0) -> bool:
    """Whether a mode keeps so little over this gap that any faster rate would fit as well."""
    return bool(gap * fit.models.rates[0].real.max() / fit.unit > np.log(fit.steps))


def unbiased(
    fit: Estimate, dissipation: Dissipation | None, crowding: float, unit: float
) -> tuple[Estimate, Dissipation | None]:
    """The fit less its bias, where that matters; and a warning where it matters and cannot be removed."""
    if crowding < _SLIGHT:
        return fit, dissipation
    models, bias = fit.models, None
    if fit.experiment is not None and dissipation is not None:
        first = replace(models, **{name: stack[:1] for name, stack in vars(models).items()})
        records = max(min(100, 1000 // models.mean.shape[1]), 24)
        bias = fit.experiment.bias(first, records, 1 + (crowding > _STRONG))
    if bias is None or dissipation is None:
        if crowding > _HARMFUL:
            warn_accuracy(_TOO_SHORT)
        return fit, dissipation
    corrected = replace(models, **{name: getattr(models, name) - bias.sizes[name] for name in CORRECTED})
    is_sound = (
        np.linalg.eigvals(corrected.force[0]).real.min() > 0 < np.linalg.eigvalsh(corrected.noise[0])[0]
    )
    dissipation = _with_bias(dissipation, bias, unit)
    if not (is_sound and _is_trusted(bias, dissipation, fit, unit)):
        warn_accuracy(_TOO_SHORT)
    return replace(fit, models=corrected if is_sound else models), dissipation


def _with_bias(dissipation: Dissipation, bias: Bias, unit: float) -> Dissipation:
    """The law with the measured bias. The jackknife overstates the scatter by as much as it does the bias."""
    size = float(bias.sizes["production"]) / unit
    if dissipation.bias <= 0 or size <= 0:
        return dissipation
    share = min(size / dissipation.bias, 1)
    variance = share**2 * dissipation.null_variance + (bias.production_error / unit) ** 2
    return Dissipation(dissipation.plain, size, variance, share * dissipation.slope)


def _is_trusted(bias: Bias, dissipation: Dissipation, fit: Estimate, unit: float) -> bool:
    """Whether the next term of the series, guessed as the square of the last over the first, is small."""
    rates, changes = (np.trace(each["force"]) for each in (bias.sizes, bias.changes))
    rate_error = np.diagonal(standard_error(fit.models.force)).sum()
    change = float(bias.changes["production"]) / unit
    return bool(
        changes**2 <= _HARMFUL * rate_error * abs(rates)
        and change**2 <= _HARMFUL * dissipation.error * dissipation.bias
    )
