"""The steps of measured paths, and sums over them in blocks."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference.record import Record
from nessfp.support.arrays import Floats, Integers
from nessfp.support.progress import progress
from nessfp.tracks import Trajectories

_CHUNK = 16_384


@dataclass(frozen=True, eq=False)
class Steps:
    """All samples end to end, and the rows from which a step of one tick leads on.

    `rows` are those that a fit uses; `chained` are those that a step of one tick also leads into. If the
    times are uneven, a tick is whatever leads to the next sample, and `durations` holds each row's.
    """

    samples: Floats
    present: Integers
    rows: Integers
    chained: Integers
    periods: tuple[float | None, ...]
    dt: float
    durations: Floats | None = None

    @classmethod
    def of(cls, tracks: Trajectories, *, need_previous: bool, longest: float = np.inf) -> "Steps":
        """The steps, but for uneven ones that last over `longest`."""
        is_present = np.asarray(~np.isnan(tracks.positions).any(axis=-1))
        leads_on = np.zeros_like(is_present)
        leads_on[:, :-1] = is_present[:, :-1] & is_present[:, 1:]
        durations = None
        if not tracks._is_even:
            durations = np.diff(tracks._path_times, append=np.nan).ravel()
            leads_on &= (durations <= longest).reshape(leads_on.shape)
        rows = np.flatnonzero(leads_on)
        chained = rows[1:][np.diff(rows) == 1]
        samples = tracks.positions.reshape(-1, tracks.dimension)
        used = chained if need_previous else rows
        dt = tracks.dt if durations is None or not used.size else float(durations[used].mean())
        return cls(samples, np.flatnonzero(is_present), used, chained, tracks.periods, dt, durations)

    def shares(self, rows: Integers) -> Floats:
        """How long each step lasts, in units of `dt`, as a column."""
        return np.ones((len(rows), 1)) if self.durations is None else self.durations[rows, None] / self.dt

    def increments(self, rows: Integers) -> Floats:
        """The step that leaves each row; for an angle, the shorter way round."""
        increments = self.samples[rows + 1] - self.samples[rows]
        for axis, period in enumerate(self.periods):
            if period is not None:
                increments[:, axis] -= period * np.rint(increments[:, axis] / period)
        return increments

    def require(self, least: int, what: str) -> None:
        """Refuse data that has fewer than `least` usable steps."""
        require_steps(len(self.rows), least, what)


def require_steps(count: int, least: int, what: str) -> None:
    if count < least:
        raise ModelError(
            f"the data has {count:,} usable steps, and {what} needs at least {least:,}; record "
            "more, or fit fewer variables with columns= (--columns). Samples run down the rows of a table"
        )


def block_products(
    rows: Integers, blocks: int, factors: Callable[[Integers], tuple[Floats, Floats]]
) -> Floats:
    """`left.T @ right` over each of `blocks` consecutive runs of rows, in chunks that bound memory."""
    edges = [len(rows) * block // blocks for block in range(blocks + 1)]
    sums: list[Any] = [0.0] * blocks
    with progress("Fitting", len(rows)) as report:
        for start in range(0, len(rows), _CHUNK):
            left, right = factors(rows[start : start + _CHUNK])
            for block in range(bisect_right(edges, start) - 1, bisect_left(edges, start + len(left))):
                part = slice(max(edges[block] - start, 0), edges[block + 1] - start)
                sums[block] = sums[block] + left[part].T @ right[part]
            report.advance(len(left))
    return np.array(sums)


def check_variables(record: Record, variables: tuple[str, ...], periods: tuple[float | None, ...]) -> None:
    """Refuse a variable that never moves, and one that jumps as a wrapped angle does."""
    for axis, (name, period) in enumerate(zip(variables, periods, strict=True)):
        values, sizes = record.moves(axis)
        if not sizes.any():
            flaw = "never changes" if sizes.size else "has two values in no track"
            raise ModelError(f"{name!r} {flaw}; leave it out with columns= (--columns)")
        extent = np.ptp(values)
        if not 1e-100 < extent < 1e100:
            raise ModelError(f"{name!r} spans {extent:.3g}, too far from 1 for its moments; rescale it")
        if period and np.abs(values).max() > 1e12 * period:
            raise ModelError(f"{name!r} is too large for its phase to be known; check periods= (--period)")
        if period is None and sizes.max() > 0.9 * extent:
            # Coarse sampling and short records also cross their range, but not after small steps alone.
            ordinary = sizes[sizes < extent / 2] / extent
            if ordinary.size and np.sqrt(np.mean(ordinary**2)) < 0.13:
                raise ModelError(
                    f"{name!r} jumps across its whole range of {extent:.4g} in one step. If it is an angle, "
                    "give its period with periods= (--period); if the jump is a glitch, mark that sample as "
                    "missing"
                )


def check_independent(covariance: Floats, what: str) -> None:
    """Refuse variables of which some combination is constant to round-off."""
    variances = np.diagonal(covariance)
    if (
        variances.min() <= 0
        or np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] < 1e-11
    ):
        raise ModelError(
            f"{what} of these variables are linearly dependent or free of noise: a column repeats others, or "
            "counts time; choose the variables with columns= (--columns)"
        )
