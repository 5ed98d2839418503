"""What the options of a linear fit say about the model, and the parameters that they leave free."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference.steps import require_steps
from nessfp.support.alignment import by_label
from nessfp.support.arrays import Flags, Floats, real_array
from nessfp.support.names import unused_name


class Parts(NamedTuple):
    """F, N and the mean of all variables, and the variance of the error on each channel. Stacks too."""

    force: Floats
    noise: Floats
    mean: Floats
    errors: Floats


@dataclass(frozen=True, eq=False)
class Structure:
    """The variables are the measured `channels`, then any velocities, then any hidden ones.

    `mask` covers the channels and the hidden variables. With inertia it holds for springs and friction alike.
    """

    channels: int
    mask: Flags | None = None
    hidden: int = 0
    diagonal_noise: bool = False
    inertia: bool = False
    measurement_noise: bool = False
    separate_means: bool = False

    @property
    def size(self) -> int:
        return self.channels * (1 + self.inertia) + self.hidden

    @property
    def is_restricted(self) -> bool:
        return self.mask is not None or self.diagonal_noise

    @property
    def needs_filter(self) -> bool:
        """Whether the moments of even the best record are not enough."""
        is_blurred = self.measurement_noise and (self.is_restricted or self.separate_means)
        return self.inertia or self.hidden > 0 or is_blurred

    @property
    def is_velocity(self) -> Flags:
        return np.repeat([False, True, False], [self.channels, self.channels * self.inertia, self.hidden])

    @property
    def least_steps(self) -> int:
        return 40 + self.size + 9 * int(self.size if self.mask is None else self.free_force.sum(axis=1).max())

    def require(self, steps: int) -> None:
        """Refuse too few steps."""
        require_steps(steps, self.least_steps, f"a linear fit of {self.size:,} variables")

    def variables(self, measured: tuple[str, ...]) -> tuple[str, ...]:
        names = list(measured)
        hidden = ["h"] if self.hidden == 1 else [f"h{index + 1}" for index in range(self.hidden)]
        for name in [f"v_{name}" for name in measured if self.inertia] + hidden:
            names.append(unused_name(name, names))
        return tuple(names)

    @cached_property
    def free_force(self) -> Flags:
        nodes = self.channels + self.hidden
        mask = np.ones((nodes, nodes), dtype=bool) if self.mask is None else self.mask
        if not self.inertia:
            return mask
        owners = np.r_[: self.channels, :nodes]
        free = mask[np.ix_(owners, owners)]
        free[: self.channels] = False
        return free

    @cached_property
    def free_noise(self) -> Flags:
        """The free entries in the lower triangle of N, or of its root if variables are hidden."""
        free = np.eye(self.size, dtype=bool) if self.diagonal_noise else np.tri(self.size, dtype=bool)
        free[:, : self.channels * self.inertia] = False
        # A hidden variable has no unit of its own, so its noise sets one.
        free[self._hidden, self._hidden] = False
        return free

    @cached_property
    def _counts(self) -> list[int]:
        means, errors = self.channels * (not self.separate_means), self.channels * self.measurement_noise
        return [int(self.free_force.sum()), int(self.free_noise.sum()), means, errors]

    @property
    def parameters(self) -> int:
        return sum(self._counts)

    @property
    def _hidden(self) -> np.ndarray:
        return np.arange(self.size - self.hidden, self.size)

    def packed(self, parts: Parts) -> Floats:
        """The parameters of a model whose noise is diagonal."""
        noise = np.sqrt(parts.noise) if self.hidden else parts.noise
        entries = (parts.force[self.free_force], noise[self.free_noise], parts.mean, parts.errors)
        return np.concatenate([each[:count] for each, count in zip(entries, self._counts, strict=True)])

    def unpacked(self, parameters: Floats) -> Parts:
        """A stack of models from (stack, parameters)."""
        stack, channels = len(parameters), self.channels
        forces, noises, means, variances = np.split(parameters, np.cumsum(self._counts)[:-1], axis=1)
        force, noise = np.zeros((2, stack, self.size, self.size))
        force[:, self.free_force], noise[:, self.free_noise] = forces, noises
        if self.inertia:
            force[:, :channels, channels : 2 * channels] = -np.eye(channels)
        if self.hidden:  # what the data leaves free must not wander to a negative noise
            noise[:, self._hidden, self._hidden] = 1
            noise = noise @ noise.mT
        else:
            noise += np.tril(noise, -1).mT
        mean, errors = np.zeros((stack, self.size)), np.zeros((stack, channels))
        mean[:, : means.shape[1]], errors[:, : variances.shape[1]] = means, variances
        return Parts(force, noise, mean, errors)


def checked_mask(mask: Any, variables: tuple[str, ...], hidden: int) -> Flags | None:
    """The free entries of F among the measured and hidden variables. The diagonal is always free."""
    if mask is None:
        return None
    channels, nodes = len(variables), len(variables) + hidden
    if getattr(mask, "shape", None) == (channels, channels):
        mask = by_label(mask, variables, "mask")[0]
    entries = mask.toarray() if hasattr(mask, "toarray") else mask
    try:
        entries = np.asarray(entries, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("mask must be a matrix of true and false, or of numbers") from None
    entries = real_array(entries, "mask")
    if entries.shape not in ((channels, channels), (nodes, nodes)):
        larger = f", or ({nodes}, {nodes}) with the hidden variables" * (hidden > 0)
        raise ModelError(f"mask has the shape {entries.shape}; give ({channels}, {channels}){larger}")
    free = np.ones((nodes, nodes), dtype=bool)
    free[: len(entries), : len(entries)] = entries != 0
    return free | np.eye(nodes, dtype=bool)
