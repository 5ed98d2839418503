"""What is to be differentiated, and what a kind of model must offer for that."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt


class Measure(NamedTuple):
    """One number of a steady state.

    `kind` is "entropy_production", "average" or "flux", with its observable as `spec`; or "density" or
    "current", for the squared distance from that of the target state in `spec`.
    """

    kind: str
    spec: Any = None

    @property
    def title(self) -> str:
        if self.kind == "average" and isinstance(self.spec, str):
            return f"the average of {self.spec!r:.60}"
        return f"the {self.kind.replace('_', ' ')}"


class Slopes(NamedTuple):
    """The value of each measure, and by parameter the derivative of each."""

    values: Floats
    derivatives: dict[str, Any]
    doubts: tuple[Doubt, ...] = ()


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of `measures` in the parameters `names`. `nessfp.kinds` lists one under "gradient".

    Only `at` is required. The other methods serve kinds whose answers depend on a resolution.
    """

    measures: tuple[Measure, ...]
    names: tuple[str, ...]
    grid: Any = None
    method: str = "auto"
    rtol: float | None = None

    def at(self, model: Any) -> Slopes:
        """From one solve."""
        raise NotImplementedError

    def judged(self, model: Any) -> Slopes:
        """Within 5% or `rtol`, or with a doubt."""
        return self.at(model)

    def refined(self, model: Any) -> "Sensitivity | None":
        """The same at a finer resolution, fit for models near this one. None if there is none."""
        return None

    def state(self, model: Any) -> Any:
        """The steady state at this resolution, as a user would get it."""
        return model.steady_state(method=self.method, rtol=self.rtol)


def plane_of(flux: Any) -> tuple[Any, Any, Any]:
    """The variable, the position and the region of a flux through a plane."""
    if not isinstance(flux, tuple | list) or len(flux) not in (2, 3):
        raise ModelError(
            f'a flux is (variable, position), such as ("x", 0), or these and a region; not {flux!r:.60}'
        )
    return flux[0], flux[1], flux[2] if len(flux) == 3 else None


def hellinger(masses: Floats, wanted: Floats) -> tuple[float, Floats]:
    """Σ (√masses − √wanted)², with what `wanted` lacks of 1, and its derivative in each mass."""
    wanted = np.maximum(wanted, 0)
    held = np.maximum(masses, 1e-24 * wanted + 1e-300)
    value = ((np.sqrt(held) - np.sqrt(wanted)) ** 2).sum() + max(1 - wanted.sum(), 0)
    return float(value), 1 - np.sqrt(wanted / held) * (masses == held)


def infinite_entropy_production() -> ModelError:
    return ModelError(
        "the entropy production is infinite, so it has no gradient; give every transition a reverse, "
        "or mark velocities with odd="
    )


def lost_digits(measure: Measure, noise: float, gross: float, allowed: float) -> list[Doubt]:
    """The doubt, if round-off in the adjoint is more than this share of its terms."""
    if not noise > allowed * gross:
        return []
    cause = (
        f"the gradient of {measure.title} may be off by a relative {min(noise / (gross or noise), 1):.0e}, "
        "since the model relaxes too slowly for double precision"
    )
    return [Doubt("the gradient", None, "lower the barriers, or treat each well on its own", cause)]
