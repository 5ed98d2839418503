"""Check a linear fit, and find the option that cures a failure by trying it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nessfp.errors import ModelError, warn_accuracy, withheld_warnings
from nessfp.inference import self_check
from nessfp.inference.estimators import Estimate, estimate, is_affordable
from nessfp.inference.record import Record
from nessfp.inference.structure import Structure

_TRIAL_ROWS = 40_000
# Of the longest fit allowed: a second or two.
_TRIAL_SHARE = 0.004
# Blur within a frame correlates successive steps by a quarter at most.
MOST_BLUR = 0.3
_TOO_MANY = (
    "No option cures that for so many variables. The cause may be measurement noise, a hidden variable or a "
    "mask that is too narrow; to find out, fit a few variables with columns= (--columns)"
)
_NO_CURE = (
    "No one further option cures that. The forces may not be linear, for which there is fit_field "
    "(--model field), or the signal may be filtered, or drift, or need several options together"
)
_NOT_LINEAR = "a force that is not linear: try fit_field (--model field)"
_DRIFT = "a centre that drifts, which looks much the same: subtract the trend"


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The tests of one fit to a standardised record."""

    record: Record
    structure: Structure
    fit: Estimate
    variables: tuple[str, ...]

    @cached_property
    def crowding(self) -> float:
        """About the bias of a rate, in standard errors: a row's free entries against the relaxation times."""
        free = self.structure.free_force.sum(axis=1).max()
        rate = 1 / np.mean(1 / self.fit.models.rates[0].real) / self.fit.unit
        means = 2 * len(self.record.starts) if self._is_centred else 2
        return float((free + 1 + means) / np.sqrt(2 * rate * self.record.times[-1]))

    @cached_property
    def whiteness(self) -> self_check.Whiteness:
        rows = len(self.record.gaps)
        # A track's residuals sum to nothing once it has lost its mean.
        widest = rows / len(self.record.starts) ** 2 / 4 if self._is_centred else np.inf
        return self_check.whiteness(
            self.fit.residuals, slack=self._slack, skip=self.fit.has_instrument, widest=widest
        )

    @cached_property
    def finding(self) -> str | None:
        """What the fit fails to explain, if anything."""
        if self._centres_differ:
            return "the tracks do not share one centre"
        if self._missed_link:
            return self._missed_link
        if not self.whiteness.has_passed:
            return self.whiteness.finding(self.variables)
        if self._remembers:
            return "the tracks are drawn to their own past means"
        if self._autocorrelation.excess > 1:
            return (
                f"the fitted correlations of {self.variables[self.whiteness.worst[1]]!r} are not the data's"
            )
        if self._bent_channel is not None:
            return f"the steps of {self.variables[self._bent_channel]!r} are not linear in its value"
        return None

    def report(self) -> self_check.FitCheck:
        """Warn of any failure, and keep the evidence."""
        if self.finding:
            warn_accuracy(
                f"the fit does not explain the data, so it may be biased: {self.finding}. {self._advice()}"
            )
        channel, curve = self.whiteness.worst[1], self._autocorrelation
        return self_check.FitCheck(
            variable=self.variables[channel],
            lags=self.whiteness.lags,
            correlations=self.whiteness.correlations[:, channel],
            limits=self.whiteness.limits[:, channel],
            times=curve.times,
            measured=curve.measured,
            fitted=curve.fitted,
            has_passed=self.finding is None,
        )

    @property
    def _is_centred(self) -> bool:
        return self.structure.separate_means and not self.fit.is_filtered

    @cached_property
    def _centres_differ(self) -> bool:
        is_tested = len(self.record.starts) > 1 and not self.structure.separate_means
        return is_tested and self_check.centres_differ(self.fit.residuals, self.record)

    @property
    def _slack(self) -> float:
        """The standard errors by which a fit of many variables shifts the correlations of its residuals."""
        return 0 if self.structure.channels < 10 else min(1.5 * self.crowding, 5)

    @cached_property
    def _remembers(self) -> bool:
        """In short tracks a weak force mimics their offsets, but for this."""
        if len(self.record.starts) == 1 or self.structure.separate_means:
            return False
        lag = 1 + self.fit.has_instrument
        residuals, means = self.fit.residuals[lag:], self_check.past_means(self._about_mean)[:-lag]
        is_own = np.eye(self.structure.channels, dtype=bool)
        return self_check.strongest_link(residuals, means, is_own, self._slack) is not None

    @cached_property
    def _bent_channel(self) -> int | None:
        if self.structure.separate_means:  # a track's mean holds its future
            return None
        lag = 1 + self.fit.has_instrument
        return self_check.bent_channel(self.fit.residuals[lag:], self._about_mean.values[:-lag], self._slack)

    @cached_property
    def _missed_link(self) -> str | None:
        residuals, channels, mask = self.fit.residuals, self.structure.channels, self.structure.mask
        if self.structure.diagonal_noise and (
            pair := self_check.strongest_link(residuals, residuals, np.tri(channels, k=-1, dtype=bool))
        ):
            return "the kicks of {1!r} and {0!r} are correlated".format(
                *(self.variables[axis] for axis in pair)
            )
        earlier = self._about_mean.values[: len(residuals) - 1]
        if mask is not None and (
            pair := self_check.strongest_link(residuals[1:], earlier, ~mask[:channels, :channels])
        ):
            return "{1!r} seems to drive {0!r}".format(*(self.variables[axis] for axis in pair))
        return None

    @cached_property
    def _about_mean(self) -> Record:
        record = self.record.head(len(self.fit.residuals))
        if self.structure.separate_means:
            return record.centred()
        return replace(record, values=record.values - self.fit.models.mean[0, : record.channels])

    @cached_property
    def _autocorrelation(self) -> self_check.Autocorrelation:
        models, channel, errors = self.fit.models, self.whiteness.worst[1], self.fit.measurement_noise
        rates, modes = np.linalg.eig(models.force[0] / self.fit.unit)
        amplitudes = modes[channel] * np.linalg.lstsq(modes, models.covariance[0, :, channel])[0]
        amplitudes = np.append(amplitudes, 0 if errors is None else errors[0, channel, channel])
        record = self._about_mean
        alone = Record(record.values[:, [channel]], record.gaps)
        return self_check.autocorrelation(alone, 0, rates, amplitudes)

    def _advice(self) -> str:
        record, untried, partly = self.record.head(_TRIAL_ROWS), [], []
        now = self if record is self.record else self._trial(record, self.structure)
        if now is None or now.finding is None:  # the flaw shows only in the whole
            record, now = self.record, self
        for cause, cure, structure in self._cures():
            is_direct = not (structure.needs_filter or self.fit.is_filtered)
            is_quick = is_direct and not structure.is_restricted
            if not (is_quick or is_affordable(record, structure, _TRIAL_SHARE)):
                if is_direct or is_affordable(self.record, structure):
                    untried.append(f"{cause}: try {cure}")
            elif trial := self._trial(record, structure):
                if trial.finding is None:
                    return self_check.advice(cause, cure, is_whole=True)
                if trial.whiteness.improves_on(now.whiteness):
                    partly.append(self_check.advice(cause, cure, is_whole=False))
        if self._bent_channel is not None:
            untried.insert(0 if self.whiteness.has_passed else min(len(untried), 1), _NOT_LINEAR)
            untried.append(_DRIFT)
        if untried:
            return f"The cause may be {'; or '.join(untried[:2])}"
        if partly:
            return partly[0]
        if not is_affordable(self.record, replace(self.structure, hidden=1)):
            return _TOO_MANY
        return _NO_CURE

    def _trial(self, record: Record, structure: Structure) -> "Diagnosis | None":
        """Another fit, if it can be made."""
        with withheld_warnings() as doubts:
            try:
                fit = estimate(record, structure)
            except ModelError:
                return None
        return None if doubts else Diagnosis(record, structure, fit, self.variables)

    def _cures(self) -> Iterator[tuple[str, str, Structure]]:
        """Causes, options and the structures that they give, the likeliest and simplest first."""
        now, channel = self.structure, self.whiteness.worst[1]
        first = 0 if self.fit.has_instrument else self.whiteness.correlations[0, channel]
        inertia = ("inertia", "inertia=True (--inertia)", replace(now, inertia=True, measurement_noise=False))
        if self._centres_differ or self._remembers:
            cure = "separate_means=True (--separate-means)"
            yield "an offset of each track", cure, replace(now, separate_means=True)
        if self._missed_link and now.diagonal_noise:
            cure = "leaving out diagonal_noise= (--diagonal-noise)"
            yield "a noise that variables share", cure, replace(now, diagonal_noise=False)
        if self._missed_link and now.mask is not None:
            yield "a link that the mask forbids", "leaving out mask= (--mask)", replace(now, mask=None)
        if first > MOST_BLUR and not now.inertia:
            yield inertia
        if not now.measurement_noise:
            cause = "measurement noise" if first < 0 else "motion blur"
            yield cause, "measurement_noise=True (--measurement-noise)", replace(now, measurement_noise=True)
        if first <= MOST_BLUR and not now.inertia:
            yield (inertia[0], f"{inertia[1]} in its place", inertia[2]) if now.measurement_noise else inertia
        if not now.inertia:
            cure = "inertia=True with measurement_noise=True (--inertia --measurement-noise)"
            yield "inertia and measurement noise", cure, replace(now, inertia=True, measurement_noise=True)
        mask = None if now.mask is None else np.pad(now.mask, (0, 1), constant_values=True)
        cure = f"hidden={now.hidden + 1} (--hidden {now.hidden + 1})"
        yield "a hidden variable", cure, replace(now, hidden=now.hidden + 1, mask=mask)
