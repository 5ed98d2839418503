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


def looks_like_clock(values: Floats) -> bool:
    """Whether most rows rise by about the same step."""
    values = values[np.abs(values) < LATEST_TIME][:5000]
    gaps = np.diff(values)
    if len(gaps) < 2:
        return False
    if gaps.min() >= 0 and gaps.any() and _follows_clock(values, gaps >= 0, float(gaps.mean())):
        return True
    step = np.median(gaps)
    return bool(step > 0 and np.mean(gaps > 0) > 0.8 and np.mean(np.abs(gaps - step) < 0.55 * step) > 0.7)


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
