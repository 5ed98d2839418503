"""Where a fitted field can be trusted, and a grid to solve it on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.inference.basis import Basis
from nessfp.support.arrays import Flags, Floats

_CELLS_PER_AXIS = {1: 512, 2: 128, 3: 40, 4: 16}
_MARGIN = 0.1
_TRIMMED_SHARES = (1e-4, 1e-3, 1e-2)
_PROBES = 20_000
# Beyond this correlation, the corners of a box lie far from all data.
_MOST_CORRELATION_IN_A_BOX = 0.5


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, and perhaps an ellipsoid in it: |(x - centre) @ shaping| < 1."""

    bounds: Floats
    is_periodic: Flags
    centre: Floats
    shaping: Floats | None

    @property
    def grid_shape(self) -> tuple[int, ...] | None:
        cells = _CELLS_PER_AXIS.get(len(self.bounds))
        return None if cells is None else (cells,) * len(self.bounds)

    def holds(self, points: Floats) -> Flags:
        is_between = (points >= self.bounds[:, 0]) & (points <= self.bounds[:, 1])
        is_inside = np.all(is_between | self.is_periodic, axis=1)
        if self.shaping is None:
            return is_inside
        return is_inside & (np.linalg.norm((points - self.centre) @ self.shaping, axis=1) <= 1)

    def region(self, variables: tuple[str, ...]) -> str | None:
        """The ellipsoid as a formula."""
        if self.shaping is None:
            return None
        offsets = [
            f"({name} - {centre!r})" for name, centre in zip(variables, self.centre.tolist(), strict=True)
        ]
        sums = (
            " + ".join(
                f"{weight!r}*{offset}" for weight, offset in zip(column, offsets, strict=True) if weight
            )
            for column in self.shaping.T.tolist()
        )
        return " + ".join(f"({terms})^2" for terms in sums) + " < 1"

    def probes(self) -> Floats:
        """Points all over the domain, its walls included."""
        fractions = np.random.default_rng(0).uniform(-0.1, 1.1, (_PROBES, len(self.bounds))).clip(0, 1)
        points = self.bounds[:, 0] + fractions * (self.bounds[:, 1] - self.bounds[:, 0])
        return points[self.holds(points)]


def data_bounds(samples: Floats, periods: tuple[float | None, ...]) -> Floats:
    """The range of the data. A period starts at 0, or at minus its half if the data lies about 0."""
    bounds = np.column_stack([samples.min(axis=0), samples.max(axis=0)])
    for axis, period in enumerate(periods):
        if period is not None:
            is_centred = bounds[axis, 0] < 0 and np.abs(bounds[axis]).max() < 0.51 * period
            bounds[axis] = (-period / 2, period / 2) if is_centred else (0, period)
    return bounds


def trusted_domain(samples: Floats, basis: Basis, is_sound: Callable[[Floats], bool] | None) -> Domain:
    """The data's range and a margin, or as much of it as the fitted noise `is_sound` on.

    Polynomials run wild away from the data, so the domain stays close to it.
    """
    is_periodic = np.array([period is not None for period in basis.periods])
    whole = data_bounds(samples, basis.periods)
    centre, shaping = _ellipsoid(samples, is_periodic) if basis.degree > 1 else (whole[:, 0], None)
    if shaping is not None:
        shaping = shaping / (1 + _MARGIN)
    margins = _MARGIN * (whole[:, 1:] - whole[:, :1]) * [-1, 1]
    for share in (None, 0, *_TRIMMED_SHARES):
        bounds = (
            np.quantile(samples, [share, 1 - share], axis=0).T if share else whole + margins * (share is None)
        )
        domain = Domain(np.where(is_periodic[:, None], whole, bounds), is_periodic, centre, shaping)
        if is_sound is None or is_sound(domain.probes()):
            if share and share > 1e-3:
                warn_accuracy(
                    "the fitted noise is not positive at the edge of the data, so the model's grid leaves "
                    f"out the outer {share:.0%} on each side; try another noise_degree= (--noise-degree)"
                )
            return domain
    raise ModelError(
        "the fitted noise is not positive all over the data; try another noise_degree= (--noise-degree)"
    )


def _ellipsoid(samples: Floats, is_periodic: Flags) -> tuple[Floats, Floats | None]:
    """The covariance ellipsoid that holds all samples, if a box would hold much empty space."""
    centre, flat = samples.mean(axis=0), samples[:, ~is_periodic]
    if flat.shape[1] < 2 or np.linalg.eigvalsh(np.corrcoef(flat.T))[0] > 1 - _MOST_CORRELATION_IN_A_BOX:
        return centre, None
    shaping = np.zeros((len(centre), flat.shape[1]))
    shaping[~is_periodic] = np.linalg.inv(np.linalg.cholesky(np.cov(flat.T))).T
    return centre, shaping / np.linalg.norm((samples - centre) @ shaping, axis=1).max()
