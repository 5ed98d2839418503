"""Find the regular clock behind time stamps that are rounded and full of gaps.

Rows come sorted by track and stamp, with no repeats. A result gives the whole number of ticks from each
row to the next, infinite where a new track begins or the clock slips, and the length of a tick.
"""

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.tracks.trajectories import CLOCK_TOLERANCE

# Beyond this, a stamp is a placeholder for a missing time.
LATEST_TIME = 1e100
# A longer gap is a pause between recordings, and need not last a whole number of ticks.
_LONGEST_GAP = 4
_MOST_MEAN_STRAY = 0.15
_LEAST_ROWS_FOR_A_TREND = 30
# C's %g, with which most programs print.
_PRINTED_DIGITS = 6


class UnevenTimes(ModelError):
    """The stamps follow no regular clock."""


def find_ticks(stamps: Floats, tracks: Integers) -> tuple[Floats, float]:
    """The clock behind times."""
    is_inside, gaps = _gaps(stamps, tracks)
    ticks = np.full(len(is_inside), np.inf)
    if _follows_clock(stamps, is_inside, float(gaps.mean())):
        ticks[is_inside] = 1
        return ticks, float(gaps.mean())
    guess = float(np.quantile(gaps, 0.2, method="lower"))
    tick = float(gaps[(gaps > 0.55 * guess) & (gaps < 1.6 * guess)].mean())
    counts = np.rint(gaps / tick)
    strays = np.abs(gaps / tick - counts)
    is_short, has_slipped = counts <= _LONGEST_GAP, (counts < 1) | (strays > CLOCK_TOLERANCE)
    if has_slipped[is_short].mean() > 0.02 or strays[is_short].mean() > _MOST_MEAN_STRAY:
        raise UnevenTimes(
            f"the times are not evenly spaced: steps run from {gaps.min():.6g} to {gaps.max():.6g}. If the "
            'rows are evenly spaced and only their stamps are poor, give time="none" (--time none) with '
            "dt= (--dt)"
        )
    ticks[is_inside] = np.where(has_slipped, np.inf, counts)
    # Over a run of rows the rounding of all but its ends cancels.
    is_counted = is_short & ~has_slipped
    return ticks, float(gaps[is_counted].sum() / counts[is_counted].sum())


def find_frame_ticks(frames: Floats, tracks: Integers) -> tuple[Floats, float]:
    """The clock behind frame numbers, whose tick is their commonest stride."""
    is_inside, gaps = _gaps(frames, tracks)
    strides, counts = np.unique(gaps, return_counts=True)
    stride = float(strides[counts.argmax()])
    ticks = np.full(len(is_inside), np.inf)
    ticks[is_inside] = np.where(gaps % stride == 0, gaps / stride, np.inf)
    return ticks, stride


def looks_like_clock(values: Floats, slack: float = 0.55) -> bool:
    """Whether most rows rise by the same step, to within this share of it."""
    values = values[np.abs(values) < LATEST_TIME][:5000]
    gaps = np.diff(values)
    if len(gaps) < 2:
        return False
    if gaps.min() >= 0 and gaps.any() and _follows_clock(values, gaps >= 0, float(gaps.mean())):
        return True
    step = np.median(gaps)
    return bool(step > 0 and np.mean(gaps > 0) >= 0.8 and np.mean(np.abs(gaps - step) < slack * step) > 0.7)


def counts_rows(values: Floats) -> bool:
    """Whether these are the numbers of the rows, of which a few may have been removed."""
    gaps = np.diff(values)
    return bool(len(gaps) > 2 and np.all(gaps >= 1) and np.mean(gaps == 1) > 0.7 and not np.any(values % 1))


def unrounded(stamps: Floats, tracks: Integers, is_one_series: bool) -> Floats:
    """The even times behind stamps that grew too large for their six digits to show each step.

    Equal stamps may also be tracks side by side, so unless the format `is_one_series` some must show it.
    """
    if not np.all(np.abs(stamps) < LATEST_TIME):
        return stamps
    gaps = np.diff(stamps)
    starts = np.flatnonzero(np.append(True, (gaps < 0) | (np.diff(tracks) != 0)))
    stops, exact = np.append(starts[1:], len(stamps)), stamps.copy()
    for start, stop in np.column_stack([starts, stops])[stops - starts >= _LEAST_ROWS_FOR_A_TREND]:
        run = stamps[start:stop]
        step = (run[-1] - run[0]) / (len(run) - 1)
        if 0 < step < np.abs(run).max() * 10.0 ** (2 - _PRINTED_DIGITS) and np.ptp(np.diff(run)) > step / 10:
            exact[start:stop] = _line_through(run, is_one_series)
    return exact


def _line_through(stamps: Floats, is_one_series: bool) -> Floats:
    """The clock of the roundest step that rounds to these stamps, or else the stamps."""
    leading = 10.0 ** np.floor(np.log10(np.maximum(np.abs(stamps), 1e-100)) + 1e-13)
    units, rows = leading * 10.0 ** (1 - _PRINTED_DIGITS), np.arange(len(stamps))
    slope = np.polyfit(rows, stamps - stamps[0], 1)[0]
    is_printed = np.allclose(stamps / units, np.rint(stamps / units), rtol=1e-12, atol=0)
    # One row too many or too few among stamps that do show each step is a fault, not rounding.
    shows_steps = abs(slope / units.max() - max(1, round(slope / units.max()))) * len(stamps) < 3
    if not is_printed or shows_steps or (slope < units.min() and not is_one_series):
        return stamps
    for step in (float(f"{slope:.{digits}g}") for digits in range(1, 10)):
        starts = stamps - step * rows
        low, high = (starts - 0.500001 * units).max(), (starts + 0.500001 * units).min()
        if low <= high:
            start = step * np.ceil(low / step)
            return (start if start <= high else (low + high) / 2) + step * rows
    return stamps


def _gaps(stamps: Floats, tracks: Integers) -> tuple[Flags, Floats]:
    is_inside = tracks[1:] == tracks[:-1]
    if not is_inside.any():
        raise ModelError(
            "no track has two samples; check the columns for time= (--time) and track= (--track)"
        )
    gaps = np.diff(stamps)[is_inside]
    if gaps.min() < 1e-100:
        raise ModelError(
            f"two times are only {gaps.min():.3g} apart; correct them, or use another unit of time"
        )
    return is_inside, gaps


def _follows_clock(stamps: Floats, is_inside: Flags, tick: float) -> bool:
    """Whether rows are consecutive ticks. The trend shows it even where rounding hides it in each gap."""
    first_rows = np.flatnonzero(np.concatenate([[True], ~is_inside]))
    lengths = np.diff(first_rows, append=len(stamps))
    places = np.arange(len(stamps)) - np.repeat(first_rows, lengths)
    strays = (stamps - np.repeat(stamps[first_rows], lengths)) / tick - places
    spans = np.maximum.reduceat(strays, first_rows) - np.minimum.reduceat(strays, first_rows)
    return bool(lengths.max() >= _LEAST_ROWS_FOR_A_TREND and spans.max() < 0.8)
