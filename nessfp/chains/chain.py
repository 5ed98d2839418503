"""A Markov chain given by its rates: the front of the master-equation engine."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nessfp.chains import balance, evolution, substitution
from nessfp.chains.arithmetic import as_floats, exact_array
from nessfp.chains.channels import (
    Channels,
    channel_links,
    read_channels,
    shares_a_pair,
    summed_rates,
    uniform,
)
from nessfp.chains.entries import Entries, Links, aligned_links, links_of, presence, stored_entries
from nessfp.chains.labels import LabelIndex, Labels, describe_groups
from nessfp.chains.rate_input import Stored, read_rates
from nessfp.chains.reactive import ChainReactiveFlux, reactive_flux
from nessfp.chains.results import ChainEvolution, ChainModes, Committor, PassageTimes
from nessfp.chains.state import ChainState
from nessfp.chains.target_rates import rates_for_target
from nessfp.errors import ModelError
from nessfp.solvers.classes import SeveralClosedClasses, closed_classes
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.arrays import Flags, Floats, Integers, positive_number, read_only, whole_number
from nessfp.support.memory import require_memory
from nessfp.support.names import listing
from nessfp.support.parameters import Parametrised, Recipe
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import JumpValues, Matrix, States, StateValues


class Chain(Parametrised):
    """A master equation, dP_j/dt = Σ_i (P_i rates[i, j] - P_j rates[j, i]).

    Parameters
    ----------
    rates : matrix or dict
        The rate from i to j: dense, sparse, or {(from, to): rate} with any hashable labels. A matrix's
        diagonal is zero, or makes the rows sum to zero. With a Fraction or a SymPy expression among the
        rates, the functions of `nessfp.chains` give exact answers. Symbols are the chain's `parameters`.
    states : sequence, optional
        The labels. By default 0, 1, ... for a matrix, and a dict's labels in order of first appearance.

    Examples
    --------
    >>> state = Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]], states=["a", "b", "c"]).steady_state()
    >>> state.probabilities.round(4), round(state.entropy_production, 4)
    (array([0.3333, 0.3333, 0.3333]), 0.6931)
    """

    states: Labels
    is_discrete: bool
    _stored: Stored
    _channels: Channels = ()
    variables: tuple[str, ...] = ()
    _HOW_TO_NAME_PARAMETERS = "write the rates with SymPy symbols, or in a model file with [parameters]"

    def __init__(self, rates: JumpValues, states: Iterable[Hashable] | None = None) -> None:
        stored, labels = read_rates(rates, states, "rates")
        self._set(_stored=stored, states=labels, is_discrete=False)

    @classmethod
    def from_master_matrix(cls, matrix: Matrix, states: Iterable[Hashable] | None = None) -> "Chain":
        """The chain dP/dt = W P of the paper's W, whose columns sum to zero."""
        return assemble(*read_rates(matrix, states, "master matrix"), is_discrete=False)

    @classmethod
    def from_transition_matrix(cls, matrix: JumpValues, states: Iterable[Hashable] | None = None) -> "Chain":
        """A chain in discrete time, from the probability T[i, j] of a step from i to j. Rows sum to 1."""
        return assemble(*read_rates(matrix, states, "transition matrix"), is_discrete=True)

    @classmethod
    def from_channels(
        cls, channels: Mapping[str, JumpValues], states: Iterable[Hashable] | None = None
    ) -> "Chain":
        """A chain with several transitions between the same states, such as one for each reservoir.

        `channels` maps names to rates, in any form that `Chain` takes. P* follows from their sum, `rates`.
        Entropy production and detailed balance compare each jump with its reverse in the same channel.

        Examples
        --------
        >>> dot = Chain.from_channels({"left": {(0, 1): 2, (1, 0): 1}, "right": {(0, 1): 1, (1, 0): 3}})
        >>> state = dot.steady_state()
        >>> round(state.flux({"left": {(0, 1): 1}}), 4), round(state.entropy_production, 4)
        (0.7143, 1.2798)
        """
        return assemble_channels(*read_channels(channels, states))

    @classmethod
    def from_steady_state(
        cls,
        probabilities: StateValues,
        currents: JumpValues,
        *,
        traffic: JumpValues | None = None,
        entropy_production: float | None = None,
        states: Iterable[Hashable] | None = None,
        discrete: bool = False,
    ) -> "Chain":
        """A chain that reaches {P*, K*}: rates[i, j] = (traffic[i, j] + K*[i, j]) / (2 P*[i]).

        Parameters
        ----------
        probabilities : vector or dict
            P*, all positive.
        currents : matrix or dict
            K*, from i to j, free of divergence. One direction of a pair is enough.
        traffic : matrix, dict or number
            Symmetric, and at least |K*|. A number serves every pair that `currents` lists.
        entropy_production : float
            In place of `traffic`: the member of least traffic that produces this much. With inf, every
            current runs one way. States that no current reaches are joined by balanced transitions.
        discrete : bool
            Build a chain in discrete time, where no more than P*[i] can leave state i in a step.
        """
        rates, labels = rates_for_target(
            probabilities, currents, traffic, entropy_production, states, discrete
        )
        return assemble(rates, labels, is_discrete=bool(discrete))

    def __repr__(self) -> str:
        time = "discrete" if self.is_discrete else "continuous"
        labels = textwrap.shorten(listing(self.states, most=5), 70, placeholder=" ...")
        channels = f", {len(self._channels):,} channels" if self._channels else ""
        return f"Chain({len(self.states):,} states in {time} time{channels}: {labels})"

    def __reduce__(self) -> tuple[Any, ...]:
        extras = {"_recipe": self._recipe, "_channels": self._channels}
        return assemble, (self._stored, self.states, self.is_discrete), extras

    def _symbols(self) -> dict[str, Any]:
        return substitution.symbols_by_name(self._stored, *dict(self._channels).values())

    def _own_parameters(self) -> dict[str, Any]:
        return self._symbols() or self.channels or {"rates": self.rates}

    def _own_keywords(self) -> tuple[str, ...]:
        return (*self._symbols(), *(dict(self._channels) or ["rates"]))

    def _rebuilt(self, values: dict[str, Any]) -> "Chain":
        if values.keys() <= (unset := self._symbols()).keys():
            return _at_values(self, unset, values)
        if kept := dict(self._channels):
            given = {name: values.pop(name) for name in kept if name in values}
            changed = uniform((kept | dict(read_channels(given, self.states)[0])).items())
            return assemble_channels(changed, self.states).with_parameters(**values)
        rates, _ = read_rates(values["rates"], self.states, "rates")
        if self.is_discrete:
            entries = rate_entries(assemble(rates, self.states, True))
            rates = substitution.checked_rates(entries, self.states, True)
        others = {name: value for name, value in values.items() if name != "rates"}
        return assemble(rates, self.states, self.is_discrete).with_parameters(**others)

    @cached_property
    def _index(self) -> LabelIndex:
        return LabelIndex(self.states)

    def index(self, label: Hashable) -> int:
        """The position of a state in every array."""
        return self._index.of(label)

    @cached_property
    def rates(self) -> sparse.csr_array:
        """The rate, or the probability per step, from i to j. The diagonal is zero."""
        return _in_floats(self._stored)

    @property
    def channels(self) -> dict[str, sparse.csr_array]:
        """The rates of each channel, which add up to `rates`. It is empty unless they were given."""
        return {name: _in_floats(rates) for name, rates in self._channels}

    @cached_property
    def exact_rates(self) -> Any:
        """The rates as a SymPy matrix if they were given exactly, and otherwise None."""
        return self._stored.matrix() if isinstance(self._stored, Entries) else None

    @cached_property
    def master_matrix(self) -> sparse.csr_array:
        """The paper's W, with dP/dt = W P. In discrete time, P(t + 1) - P(t) = W P(t)."""
        return read_only((self.rates.T - sparse.diags_array(self.rates.sum(axis=1))).tocsr())

    @property
    def transition_matrix(self) -> sparse.csr_array:
        """In discrete time, the probability of a step from i to j, staying included."""
        if not self.is_discrete:
            raise ModelError("a chain in continuous time has no transition matrix; use rates or evolve")
        return evolution.transition_matrix(self.rates)

    @cached_property
    def has_detailed_balance(self) -> bool:
        """Whether Kolmogorov's criterion holds in every closed class, so that no steady current flows."""
        return balance.irreversible_loop(balance.recurrent_links(rate_links(self))) is None

    def routes(self) -> tuple[str, ...]:
        """The values of `method` that `steady_state` takes, besides "auto"."""
        return ("elimination", "iteration")

    def steady_state(self, method: str = "auto", *, rtol: float | None = None) -> ChainState:
        """The unique steady state.

        Parameters
        ----------
        method : {"auto", "elimination", "iteration"}
            "auto" chooses by the predicted work and memory. `state.method` says which ran.
        rtol : float, optional
            As for other models. A chain has no grid, so here and in the other methods that take `rtol` it is
            solved as accurately as round-off allows, whatever is asked.
        """
        _check_tolerance(rtol)
        rates = self._stored if isinstance(self._stored, np.ndarray) else self.rates
        try:
            solution = stationary_vector(rates, method)
        except SeveralClosedClasses as error:
            raise _several_classes(error.classes, self.states) from None
        return self._state(solution.probabilities, rates, solution.method, solution.residual)

    def _state(self, probabilities: Floats, rates: Any, method: str, residual: float) -> ChainState:
        channels = tuple(self.channels.items())
        return ChainState(self.states, probabilities, rates, self.is_discrete, method, residual, channels)

    def steady_states(self, method: str = "auto") -> list[ChainState]:
        """One steady state for each closed class, each over all the states."""
        classes, size = closed_classes(self.rates), len(self.states)
        require_memory(8.0 * len(classes) * size, f"{len(classes):,} steady states", "split the chain")
        states = []
        for members in classes:
            solution = stationary_vector(self.rates[members][:, members], method)
            probabilities = np.zeros(size)
            probabilities[members] = solution.probabilities
            states.append(self._state(probabilities, self.rates, solution.method, solution.residual))
        return states

    def evolve(
        self, start: Hashable | StateValues, times: ArrayLike, *, rtol: float = 1e-8
    ) -> ChainEvolution:
        """P(t), of shape times.shape + (states,), with an error of about `rtol` of the total probability.

        `start` is a label, {label: probability}, or one probability per state. In discrete time, `times`
        are whole numbers of steps.
        """
        distribution = evolution.start_distribution(start, self._index)
        checked = evolution.checked_times(times, self.is_discrete)
        probabilities = evolution.evolve(
            self.rates, distribution, checked, self.is_discrete, positive_number(rtol, "rtol")
        )
        return ChainEvolution._of(probabilities, times=checked, states=self.states)

    def eigenvalues(self, k: int | None = None, *, rtol: float | None = None) -> Eigenvalues:
        """The `k` leading eigenvalues, or all of them, as complex numbers.

        They are those of W nearest zero, by falling real part. In discrete time they are those of the
        transition matrix, by falling modulus.
        """
        from nessfp.solvers.spectrum.by_class import leading_by_class

        _check_tolerance(rtol)
        values = leading_by_class(self.rates, self._mode_count(k), self.is_discrete)[0]
        return Eigenvalues._of(values + self.is_discrete)

    def modes(self, k: int | None = None) -> ChainModes:
        """`eigenvalues(k)`, and as rows the changes of P that decay with them. The first row is P*."""
        from nessfp.solvers.spectrum.whole_modes import leading_modes

        values, modes = leading_modes(self.rates, self._mode_count(k), self.is_discrete)
        return ChainModes._of((values + self.is_discrete, modes), states=self.states)

    def _mode_count(self, k: int | None) -> int:
        size = len(self.states)
        count = size if k is None else whole_number(k, "k")
        if count > size:
            raise ModelError(f"k is {count}, but a chain of {size} states has only {size} eigenvalues")
        return count

    def mean_first_passage_time(self, targets: States, *, rtol: float | None = None) -> PassageTimes:
        """From each state, the mean time until one of `targets` is reached; inf if that is not certain."""
        _check_tolerance(rtol)
        times = evolution.passage_times(self.rates, self._index.chosen(targets, "targets"))
        return PassageTimes._of(times, states=self.states)

    def committor(self, sources: States, targets: States, *, rtol: float | None = None) -> Committor:
        """From each state, the probability of reaching one of `targets` before any of `sources`."""
        _check_tolerance(rtol)
        return Committor._of(
            evolution.committor(self.rates, *self._two_sets(sources, targets)), states=self.states
        )

    def reactive_flux(
        self, sources: States, targets: States, *, rtol: float | None = None
    ) -> ChainReactiveFlux:
        """The steady flow of paths that leave `sources` and reach `targets` before they return.

        Examples
        --------
        >>> round(Chain({(0, 1): 1, (1, 0): 1, (1, 2): 1, (2, 1): 1}).reactive_flux(0, 2).rate, 4)
        0.1667
        """
        sets = self._two_sets(sources, targets)
        return reactive_flux(self.rates, self.steady_state(rtol=rtol).probabilities, self.states, *sets)

    def _two_sets(self, sources: States, targets: States) -> tuple[Flags, Flags]:
        is_source, is_target = self._index.chosen(sources, "sources"), self._index.chosen(targets, "targets")
        if (is_both := is_source & is_target).any():
            label = self.states[int(np.argmax(is_both))]
            raise ModelError(f"{label!r} is among both the sources and the targets; they must not overlap")
        return is_source, is_target


def assemble(rates: Stored, states: Labels, is_discrete: bool) -> Chain:
    """A chain that takes over rates and labels which are known to be valid, with no copy."""
    if isinstance(rates, Entries):
        is_float = rates.values.dtype != object
        rates = rates.matrix() if is_float else rates._replace(values=exact_array(rates.values))
    chain = Chain.__new__(Chain)
    chain._set(_stored=rates, states=states, is_discrete=is_discrete)
    return chain


def assemble_channels(channels: Channels, states: Labels) -> Chain:
    """The same for the rates of channels."""
    chain = assemble(summed_rates(channels), states, is_discrete=False)
    chain._set(_channels=channels)
    return chain


def _in_floats(rates: Stored) -> sparse.csr_array:
    if isinstance(rates, Entries):
        rates = rates._replace(values=as_floats(rates.values, "a numerical method")).matrix()
    return read_only(sparse.csr_array(rates) if isinstance(rates, np.ndarray) else rates)


def _at_values(symbolic: Chain, before: dict[str, Any], changes: dict[str, Any]) -> Chain:
    """The chain keeps its symbolic form, so that its parameters can be set again."""
    values = before | changes
    at_values = partial(
        substitution.substituted, states=symbolic.states, is_discrete=symbolic.is_discrete, values=values
    )
    if symbolic._channels:
        channels = uniform((name, at_values(rates)) for name, rates in symbolic._channels)
        chain = assemble_channels(channels, symbolic.states)
    else:
        chain = assemble(at_values(rate_entries(symbolic)), symbolic.states, symbolic.is_discrete)
    chain._set(_recipe=Recipe(partial(_at_values, symbolic, values), values))
    return chain


def _check_tolerance(rtol: float | None) -> None:
    if rtol is not None:
        positive_number(rtol, "rtol")


def require_chain(chain: Any) -> Chain:
    """`chain`, if it is one."""
    if not isinstance(chain, Chain):
        raise ModelError(f"this needs a Chain, not a {type(chain).__name__}; build one with Chain(rates)")
    return chain


def require_single_links(chain: Chain, purpose: str) -> None:
    """Refuse channels where a jump is known by its two states alone."""
    if require_chain(chain)._channels and shares_a_pair(rate_links(chain)):
        raise ModelError(
            f"{purpose} needs one link between two states, but this chain's channels share some; "
            "Chain(chain.rates, chain.states) has the same P* and K*, but hides entropy production"
        )


def rate_entries(chain: Chain) -> Entries:
    """The transitions, with exact rates if the chain has them."""
    stored = require_chain(chain)._stored
    return stored if isinstance(stored, Entries) else stored_entries(chain.rates)


def rate_links(chain: Chain) -> Links:
    """The linked pairs of each channel, with exact rates if the chain has them."""
    stored = require_chain(chain)._stored
    if chain._channels:
        return channel_links(dict(chain._channels).values())
    return aligned_links(stored)[0] if isinstance(stored, Entries) else links_of(chain.rates)


def closed_class(chain: Chain) -> Integers:
    """The recurrent states of a chain whose steady state is unique."""
    classes = closed_classes(presence(rate_entries(chain)).matrix())
    if len(classes) > 1:
        raise _several_classes(classes, chain.states)
    return classes[0]


def _several_classes(classes: list[Any], states: Labels) -> ModelError:
    """The refusal of a chain whose steady state is not unique."""
    return ModelError(
        f"the steady state is not unique, as the chain has {len(classes):,} closed classes: "
        f"{describe_groups(classes, states)}; add transitions between them, or call steady_states() for all"
    )
