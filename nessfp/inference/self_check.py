"""Whether a fit explains its record. What a right model cannot forecast is white noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from nessfp.inference.record import Record
from nessfp.support.arrays import Flags, Floats
from nessfp.support.frozen import Frozen

# The chance that one kind of test fails a right model.
_FALSE_ALARM = 1e-3
# A smaller correlation is harmless, however sure.
_LEAST_CORRELATION = 0.02
_LEAST_MISMATCH = 0.1
_FEWEST_PRODUCTS = 40
_MOST_PAIRS = 20_000
_PIECES_OF_A_TRACK = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class FitCheck(Frozen):
    """The evidence on the worst explained `variable`, for the figure.

    Its residuals, summed over about `lags` samples, have the `correlations` with the sum before, and a right
    model keeps these within `limits`. Its values have the `measured` and `fitted` correlations at `times`.
    """

    variable: str
    lags: Floats
    correlations: Floats
    limits: Floats
    times: Floats
    measured: Floats
    fitted: Floats
    has_passed: bool


class Whiteness(NamedTuple):
    """Correlations of residuals at `lags`, and their `limits`, as (lags, channels)."""

    lags: Floats
    correlations: Floats
    limits: Floats

    @property
    def excess(self) -> Floats:
        return np.abs(self.correlations) / self.limits

    @property
    def worst(self) -> tuple[int, int]:
        """The place among the lags, and the channel."""
        place, channel = np.unravel_index(self.excess.argmax(), self.excess.shape)
        return int(place), int(channel)

    @property
    def has_passed(self) -> bool:
        return bool(self.excess.max() <= 1)

    def improves_on(self, other: "Whiteness") -> bool:
        """Whether most of the other's failure is gone."""
        return bool(3 * self.excess.max() < other.excess.max() > 3)

    def finding(self, variables: tuple[str, ...]) -> str:
        place, channel = self.worst
        apart = self.lags[place]
        lag = "successive steps" if apart == 1 else f"steps about {apart:.0f} samples apart"
        return f"{lag} of {variables[channel]!r} have the correlation {self.correlations[place, channel]:.3f}"


def advice(cause: str, cure: str, *, is_whole: bool) -> str:
    """What to say of an option that was tried, and cures all or most."""
    if is_whole:
        return f"The likely cause is {cause}: {cure} passes this check"
    return f"The main cause seems to be {cause}: {cure} removes most of this, though not all"


def whiteness(residuals: Floats, *, slack: float = 0.0, skip: int = 0, widest: float = np.inf) -> Whiteness:
    """Test single residuals, then sums of 2, 4, 8, ..., in which a weak but lasting correlation adds up.

    Fitting itself may shift them by `slack` standard errors. With `skip`, neighbours are not tested.
    """
    columns = [list(_correlations(column, skip, widest)) for column in residuals.T]
    lags = np.array([lag for lag, _, _ in max(columns, key=len)] or [1.0])
    correlations, errors = np.zeros((len(lags), len(columns))), np.ones((len(lags), len(columns)))
    for channel, column in enumerate(columns):
        for place, (_, correlation, error) in enumerate(column):
            correlations[place, channel], errors[place, channel] = correlation, error
    reach = _reach(correlations.size) + slack
    return Whiteness(lags, correlations, np.maximum(errors * reach, _LEAST_CORRELATION))


def _correlations(column: Floats, skip: int, widest: float) -> Iterator[tuple[float, float, float]]:
    """Lags, correlations, and errors that hold even if the noise varies in strength."""
    sums, width = column[np.isfinite(column)], 1
    while len(sums) > _FEWEST_PRODUCTS and (width == 1 or width <= widest):
        variance = sums @ sums / len(sums)
        # An instrument leaves neighbours correlated, which widens the scatter at other lags.
        widening = 1 + 2 * skip * (sums[1:] @ sums[:-1] / len(sums) / variance) ** 2
        for shift in (1, 2, 3)[skip : 3 if width == 1 else 1 + skip]:
            products = sums[shift:] * sums[:-shift] / variance
            error = np.sqrt(widening * max(float(products @ products) / len(products), 1) / len(products))
            yield shift * width, products.mean(), float(error)
        for _ in range(2 if width == 1 else 1):
            sums, width = sums[:-1:2] + sums[1::2], 2 * width


def centres_differ(residuals: Floats, record: Record) -> bool:
    """Whether the tracks' mean residuals scatter more than chance, and than their own pieces', explain."""
    rows, count = len(residuals), len(record.starts)
    tracks = record.tracks[:rows]
    pieces = (np.arange(rows) - record.starts[tracks]) * _PIECES_OF_A_TRACK // record.lengths[tracks]
    cells = tracks * _PIECES_OF_A_TRACK + pieces
    for column in residuals.T:
        is_known = np.isfinite(column)
        counts, sums = (
            np.bincount(cells[is_known], weights, count * _PIECES_OF_A_TRACK).reshape(count, -1)
            for weights in (None, column[is_known])
        )
        tracks_seen, pieces_seen = np.count_nonzero(counts.any(axis=1)), np.count_nonzero(counts)
        if not 1 < tracks_seen < pieces_seen:
            continue
        between = np.sum(sums.sum(axis=1) ** 2 / np.maximum(counts.sum(axis=1), 1))
        within = (np.sum(sums**2 / np.maximum(counts, 1)) - between) / (pieces_seen - tracks_seen)
        ratio = between / tracks_seen / within
        is_beyond_noise = special.chdtrc(tracks_seen, between) < _FALSE_ALARM / record.channels
        is_beyond_pieces = special.fdtrc(tracks_seen, pieces_seen - tracks_seen, ratio) < 10 * _FALSE_ALARM
        if is_beyond_noise and is_beyond_pieces and ratio > 1 + 2 * _LEAST_CORRELATION:
            return True
    return False


def past_means(record: Record) -> Floats:
    """The mean of each track up to each row, less what the row's own value says of it."""
    values, is_known = np.nan_to_num(record.values), np.isfinite(record.values)
    sums, counts = (
        totals - (totals - each)[record.starts][record.tracks]
        for each, totals in ((each, np.cumsum(each, axis=0)) for each in (values, is_known.astype(float)))
    )
    means = sums / np.maximum(counts, 1)
    return means - values * np.sum(means * values, axis=0) / np.maximum(np.sum(values**2, axis=0), 1e-300)


def bent_channel(residuals: Floats, earlier: Floats, slack: float) -> int | None:
    """A channel whose residuals follow the square or the cube of its earlier value, if any does."""
    values, is_known = np.nan_to_num(earlier), np.isfinite(earlier)
    squares = np.maximum(np.sum(values**2, axis=0), 1e-300)
    powers = []
    for power in (values**2, values * values**2):
        # The fit has used up the constant and the linear part.
        level = np.where(is_known, power - power.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1), 0)
        powers.append(level - values * np.sum(level * values, axis=0) / squares)
    is_own = np.tile(np.eye(values.shape[1], dtype=bool), 2)
    with np.errstate(invalid="ignore"):  # a signal of two levels has no such powers
        pair = strongest_link(residuals, np.hstack(powers), is_own, slack)
    return None if pair is None else pair[0]


def strongest_link(
    residuals: Floats, others: Floats, is_tested: Flags, slack: float = 0.0
) -> tuple[int, int] | None:
    """The tested pair of a residual and another column that is most surely correlated, if any is."""
    left, right = np.nan_to_num(residuals), np.nan_to_num(others)
    sums = left.T @ right
    errors = np.sqrt((left**2).T @ right**2)
    sizes = np.abs(sums) / np.sqrt(np.outer(np.sum(left**2, axis=0), np.sum(right**2, axis=0)))
    scores = np.divide(np.abs(sums), errors, out=np.zeros(sums.shape), where=is_tested & (errors > 0))
    scores[sizes < _LEAST_CORRELATION / 2] = 0
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return (int(row), int(column)) if scores.max() > _reach(max(is_tested.sum(), 1)) + slack else None


class Autocorrelation(NamedTuple):
    """A channel's measured and fitted correlations, and how far apart chance could put them."""

    times: Floats
    measured: Floats
    fitted: Floats
    limit: float

    @property
    def excess(self) -> float:
        return float(np.abs(self.measured - self.fitted).max(initial=0) / self.limit)


def autocorrelation(
    record: Record, channel: int, rates: np.ndarray, amplitudes: np.ndarray
) -> Autocorrelation:
    """Compare with the covariance Σ amplitude exp(-rate t), each as a share of its variance.

    The record is about its mean. `amplitudes` ends with the variance of the error on a sample.
    """
    slowest, variance = rates.real.min(), amplitudes.sum().real
    points = []
    for lag in np.unique(np.rint(2 ** np.arange(0, 20, 0.5)).astype(int)):
        earlier, later, times = record.lagged_pairs(channel, lag, _MOST_PAIRS)
        if len(times) < _FEWEST_PRODUCTS or lag > record.lengths.max() / 4:
            break
        few = times[:: len(times) // 200 + 1] if np.ptp(times) else times[:1]
        fitted = np.mean(np.exp(-np.outer(few, rates)) @ amplitudes[:-1]).real / variance
        points.append((few.mean(), 2 * (earlier @ later) / (earlier @ earlier + later @ later), fitted))
        if few.mean() * slowest > 5:
            break
    times, measured, fitted = np.reshape(points, (-1, 3)).T
    # Tracks of few relaxation times may start anywhere, and need not show the steady correlations.
    spans = slowest * record.times[-1]
    limit = 8 / np.sqrt(min(spans, _MOST_PAIRS)) if spans > 50 * len(record.starts) else np.inf
    return Autocorrelation(times, measured, fitted, max(limit, _LEAST_MISMATCH))


def _reach(tests: int) -> float:
    return float(-special.ndtri(_FALSE_ALARM / (2 * tests)))
