"""What a simulation returns: paths, and averages with their standard errors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains import counting
from nessfp.chains.entries import stored_entries
from nessfp.chains.labels import LabelIndex, Labels
from nessfp.continuum import Grid
from nessfp.continuum.fields.cell_tables import cell_arrays, domain_record
from nessfp.formulas.scope import default_variables
from nessfp.support.arrays import Floats, Integers
from nessfp.support.frozen import Frozen
from nessfp.support.results import Contents, LabelColumn, Part, Quantity, Result, recorded
from nessfp.support.results.tabulating import columns_of
from nessfp.support.types import JumpValues
from nessfp.tracks import JumpPaths, Trajectories

_TITLE = "Averages over the run, ± one standard error"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Frozen):
    """An average over paths and time, with a standard error that allows for correlation in time.

    Attributes
    ----------
    value : float or array
        The average.
    error : float or array
        Its standard error, with `len(batches) - 1` degrees of freedom. It holds neither the bias of the time
        step nor that of too short a burn-in.
    batches : ndarray
        The same average over each batch, along a new first axis. A batch is a group of whole paths, or a long
        slice of one path if there are few.
    """

    value: Any
    error: Any
    batches: Floats

    def __repr__(self) -> str:
        if self.batches.ndim == 1:
            return f"{self.value:.6g} ± {self.error:.2g}"
        if isinstance(self.value, np.ndarray) and self.value.size <= 9:
            return f"{_compact(self.value, 5)} ± {_compact(self.error, 2)}"
        return f"<Estimate of shape {self.value.shape}>"


def _compact(array: Floats, digits: int) -> str:
    if array.ndim == 0:
        return f"{array:.{digits}g}"
    return f"[{', '.join(_compact(part, digits) for part in array)}]"


def estimate(batches: Floats, weights: Floats) -> Estimate:
    """The weighted mean of independent batches, and its standard error. The weights sum to 1."""
    count = len(batches)
    value = np.einsum("b,b...->...", weights, batches)
    error = np.full(np.shape(value), np.inf)
    if count > 1 and np.isfinite(value).all():
        deviations = batches - value
        scale = np.abs(deviations).max(axis=0)  # or squares could leave the range of floats
        deviations /= np.where(scale > 0, scale, 1)
        error = scale * np.sqrt(np.einsum("b,b...->...", weights**2, deviations**2) * count / (count - 1))
    return Estimate(value, error, batches) if value.ndim else Estimate(float(value), float(error), batches)


def _estimated(owner: object, name: str, *arguments: Any, **options: Any) -> Quantity:
    """An attribute that is an `Estimate`, or None."""

    def read(part: str) -> Any:
        return lambda: getattr(getattr(owner, name), part, None)

    return Quantity(name, read("value"), *arguments, error=read("error"), **options)


@dataclass(frozen=True, eq=False)
class FieldStatistics(Frozen, Result):
    """Averages over every step of a diffusion after the burn-in, as `run.statistics`.

    Attributes
    ----------
    mean : Estimate
        The mean position.
    covariance : Estimate
        The covariance of the position.
    circulation : Estimate
        A, the rate ½⟨x_i ∘ dx_j − x_j ∘ dx_i⟩/dt of enclosing area about the mean.
    velocity : Estimate
        ⟨dx⟩/dt, which in a steady state vanishes except round periodic axes.
    entropy_production : Estimate or None
        The entropy that flows to the medium per unit time, with odd variables reversed. None where it is
        undefined.
    grid : Grid or None
        The bins of the histogram, if there is one.
    density : Estimate or None
        P, averaged over each bin.
    current : Estimate or None
        K, averaged over each bin.
    notes : tuple of str
        Why anything is missing, and any bias of the time step.
    """

    mean: Estimate
    covariance: Estimate
    circulation: Estimate
    velocity: Estimate
    entropy_production: Estimate | None
    grid: Grid | None = None
    density: Estimate | None = None
    current: Estimate | None = None
    notes: tuple[str, ...] = ()

    def _contents(self, variables: Sequence[str] = ()) -> Contents:
        names, grid = variables or default_variables(len(self.mean.value)), self.grid
        parts: list[Part] = [
            _estimated(self, "entropy_production"),
            _estimated(self, "mean", labels=names),
            _estimated(self, "velocity", labels=names),
            _estimated(self, "covariance", "Covariance C", names),
            _estimated(self, "circulation", "Circulation A", names),
            *recorded(self, "notes"),
        ]
        if grid is not None:
            parts += [_estimated(self, name, is_shown=False) for name in ("density", "current")]
            parts += recorded(self, grid=lambda: domain_record(grid))
        return Contents(_TITLE, parts, notes=self.notes, arrays=lambda: cell_arrays(grid), digits=5)


@dataclass(frozen=True, eq=False, repr=False)
class ChainStatistics(Frozen, Result):
    """Averages along a chain's paths after the burn-in, as `run.statistics`.

    Attributes
    ----------
    states : sequence
        The labels, in the order of every array.
    probabilities : Estimate
        The share of time in each state.
    flows : Estimate
        Jumps from i to j per unit time. Value and error are sparse; batches follow `flows.value.data`.
    entropy_production : Estimate
        Σ ln(rates[i, j] / rates[j, i]) over the jumps, per unit time. It is infinite once a one-way jump has
        occurred.
    weights : ndarray
        Each batch's share of the simulated time.
    """

    states: Labels
    probabilities: Estimate
    flows: Estimate
    entropy_production: Estimate
    weights: Floats
    _channels: tuple[str, ...] = ()
    # The flows of the channels, side by side.
    _channel_flows: Estimate | None = None

    @cached_property
    def currents(self) -> Estimate:
        """K, the net jumps from i to j per unit time, in the sparse form of `flows`."""
        sources, targets, _, size = stored_entries(self.flows.value)
        sources, targets = sources.astype(np.int64), targets.astype(np.int64)
        keys, places = np.unique([sources * size + targets, targets * size + sources], return_inverse=True)
        forward, backward = places.reshape(2, -1)
        batches = np.zeros((len(self.weights), len(keys)))
        batches[:, forward] = self.flows.batches
        batches[:, backward] -= self.flows.batches
        pattern = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, size)), shape=(size, size))
        return sparse_estimate(batches, self.weights, pattern)

    def flux(self, observable: JumpValues) -> Estimate:
        """Estimate the mean rate at which jumps accumulate a quantity.

        Parameters
        ----------
        observable
            What each jump adds, as in `ChainState.flux`.

        Returns
        -------
        Estimate
            The amount per unit time, with its standard error.
        """
        counts = counting.numeric_observable(observable, LabelIndex(self.states, self._channels))
        flows = self._channel_flows or self.flows
        sources, places, _, size = stored_entries(flows.value)
        amounts = counting.counts_at(counts, sources, places % size, places // size)
        return estimate(flows.batches @ amounts, self.weights)

    def __repr__(self) -> str:
        return f"<ChainStatistics: {len(self.states):,} states, entropy production {self.entropy_production}>"

    def _contents(self) -> Contents:
        parts: list[Part] = [
            _estimated(self, "entropy_production"),
            _estimated(self, "probabilities", labels=self.states, is_keyed=True),
            _estimated(self, "currents", "Net currents K", self.states),
            *recorded(self, notes=()),
        ]
        return Contents(_TITLE, parts, digits=5)


def sparse_estimate(batches: Floats, weights: Floats, pattern: sparse.csr_array) -> Estimate:
    """An estimate of the entries that `pattern` stores."""
    entries = estimate(batches, weights)
    value, error = (
        sparse.csr_array((part, pattern.indices, pattern.indptr), shape=pattern.shape, copy=True)
        for part in (entries.value, entries.error)
    )
    return Estimate(value, error, batches)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Trajectories):
    """Simulated `Trajectories`, from `simulate`. They can be fitted, drawn and saved.

    Attributes
    ----------
    scheme : str
        The scheme that ran.
    seed : int
        The seed that repeats this run.
    statistics : FieldStatistics, ReactionStatistics or None
        The averages over every step, if they were gathered.
    """

    scheme: str
    seed: int
    statistics: FieldStatistics | None = None

    def _contents(self) -> Contents:
        return _run_contents(self, super()._contents(), self.statistics, self.variables)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SwitchingSimulation(Simulation):
    """The `Simulation` of a switching model, which also records the modes.

    Attributes
    ----------
    labels : tuple
        The names of the modes.
    modes : (paths, samples) array of int
        The mode of each sample, as its place among `labels`.
    """

    labels: tuple[Hashable, ...]
    modes: Integers

    def _contents(self) -> Contents:
        contents = super()._contents()
        column = ("mode", LabelColumn(self.labels, self.modes.ravel()))
        return replace(contents, table=lambda: [*columns_of(contents), column], named_table=None)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JumpSimulation(JumpPaths):
    """The simulated `JumpPaths` of a chain, from `simulate`. They can be fitted, drawn and saved.

    Attributes
    ----------
    scheme : str
        The scheme that ran.
    seed : int
        The seed that repeats this run.
    statistics : ChainStatistics or None
        The averages over the whole run, if they were gathered.
    """

    scheme: str
    seed: int
    statistics: ChainStatistics | None = None

    def _contents(self) -> Contents:
        return _run_contents(self, super()._contents(), self.statistics)


def _run_contents(run: Simulation | JumpSimulation, paths: Contents, gathered: Any, *names: Any) -> Contents:
    """The table and the figure are those of the paths. Statistics, if there are any, are what is shown."""
    title = f"{paths.title}, by the scheme {run.scheme}, with the seed {run.seed}"
    parts, notes = [*paths.parts, *recorded(run, "scheme", "seed")], paths.notes
    if gathered is not None:
        statistics = gathered._contents(*names)
        title += f". {statistics.title}"
        parts = [
            *(part for part in parts if isinstance(part, Quantity) and part.is_recorded),
            *statistics.parts,
        ]
        notes = (*notes, *statistics.notes)
    return replace(paths, title=title, parts=parts, notes=notes)
