"""A Markov chain given by its rates: the front of the master-equation engine."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping
from copy import deepcopy
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nessfp.chains import balance, evolution, storage, substitution
from nessfp.chains.arithmetic import exact_array
from nessfp.chains.channels import (
    Channels,
    read_channels,
    summed_rates,
    uniform,
)
from nessfp.chains.entries import Entries
from nessfp.chains.labels import LabelIndex, Labels, checked_labels
from nessfp.chains.rate_input import Stored, read_rates
from nessfp.chains.reactive import ChainReactiveFlux, reactive_flux
from nessfp.chains.results import ChainEvolution, ChainModes, Committor, PassageTimes
from nessfp.chains.state import ChainState
from nessfp.chains.target_rates import rates_for_target
from nessfp.errors import ModelError
from nessfp.formulas.scope import checked_scope
from nessfp.formulas.tables import evaluated
from nessfp.solvers.classes import SeveralClosedClasses
from nessfp.solvers.stationary import stationary_vector
from nessfp.support.alignment import by_label
from nessfp.support.arrays import Flags, Floats, positive_number, read_only, whole_number
from nessfp.support.names import listing
from nessfp.support.parameters import Parametrised, Recipe
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import JumpRates, JumpValues, Matrix, Parameters, States, StateValues


class Chain(Parametrised):
    """A Markov chain: a master equation over discrete states.

    The probabilities obey dP[j]/dt = Σᵢ (P[i] rates[i, j] − P[j] rates[j, i]). Use it for enzymes, molecular
    motors, lattice gases and any other system that jumps between states at known rates.

    Parameters
    ----------
    rates
        The rate from i to j: an (n, n) matrix, dense, sparse or a labelled data frame, or
        `{(from, to): rate}` with any hashable labels. A matrix's diagonal is zero, or makes the rows sum to
        zero.
    states
        The labels of the states, in the order of every array. By default 0, 1, ... for a matrix, and a dict's
        labels in order of first appearance.
    parameters
        Values for the names in rates that are formulas, such as "2*k". The rates are then floats.

    Attributes
    ----------
    states : sequence
        The labels, in the order of every array.
    is_discrete : bool
        Whether time is discrete. Times are then whole steps, and all that is per unit time is per step.
    variables : tuple
        Empty, since a chain has labels in place of coordinates.

    Notes
    -----
    With a `Fraction` or a SymPy expression among the rates, the functions of `nessfp.chains` give exact
    answers, and a float beside it counts as the decimal that it prints as. Symbols are the chain's
    `parameters`; the numerical methods need values for them, from `with_parameters`.

    Examples
    --------
    A ring with the rate 2 one way and 1 the other produces entropy at the rate ln 2.

    >>> import nessfp as nf
    >>> state = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]], states=["a", "b", "c"]).steady_state()
    >>> state.probabilities.round(4), round(state.entropy_production, 4)
    (array([0.3333, 0.3333, 0.3333]), 0.6931)
    >>> gate = nf.Chain({("shut", "open"): "k", ("open", "shut"): 1}, parameters={"k": 1})
    >>> gate.with_parameters(k=3).steady_state().probabilities
    array([0.25, 0.75])
    """

    states: Labels
    is_discrete: bool
    _stored: Stored
    _channels: Channels = ()
    variables: tuple[str, ...] = ()
    _HOW_TO_NAME_PARAMETERS = (
        "declare it with parameters=, as a SymPy symbol, or under [parameters] in a model file"
    )

    def __init__(
        self,
        rates: JumpRates,
        states: Iterable[Hashable] | None = None,
        *,
        parameters: Parameters | None = None,
    ) -> None:
        if values := checked_scope((), parameters).parameters:
            rates, states = by_label(rates, None if states is None else checked_labels(states), "rates")
            self._set(_recipe=Recipe(partial(_from_formulas, deepcopy(rates), states, values), values))
            rates = evaluated(rates, "rates", values)
        stored, labels = read_rates(rates, states, "rates")
        self._set(_stored=stored, states=labels, is_discrete=False)

    @classmethod
    def from_master_matrix(cls, matrix: Matrix, states: Iterable[Hashable] | None = None) -> "Chain":
        """Build a chain from the matrix W of dP/dt = W P, as Zia and Schmittmann write it.

        Parameters
        ----------
        matrix
            W, of shape (n, n), dense or sparse. W[j, i] is the rate from i to j, and columns sum to zero.
        states
            The labels of the states, as for `Chain`.

        Returns
        -------
        Chain
            Its `rates` are the transpose of W, without the diagonal.
        """
        return assemble(*read_rates(matrix, states, "master matrix"), is_discrete=False)

    @classmethod
    def from_transition_matrix(cls, matrix: JumpValues, states: Iterable[Hashable] | None = None) -> "Chain":
        """Build a chain in discrete time.

        Parameters
        ----------
        matrix
            T[i, j], the probability of a step from i to j, as a matrix or a dict. Rows sum to 1.
        states
            The labels of the states, as for `Chain`.

        Returns
        -------
        Chain
            Its `rates` are the off-diagonal part of T, and its times are whole steps.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Chain.from_transition_matrix([[0.7, 0.3], [0.1, 0.9]]).steady_state().probabilities
        array([0.25, 0.75])
        """
        return assemble(*read_rates(matrix, states, "transition matrix"), is_discrete=True)

    @classmethod
    def from_channels(
        cls, channels: Mapping[str, JumpValues], states: Iterable[Hashable] | None = None
    ) -> "Chain":
        """Build a chain with several transitions between the same states, such as one for each reservoir.

        Two reservoirs on one link drive a current that the summed rates do not show. P* follows from that
        sum, but entropy production and detailed balance compare each jump with its reverse in the same
        channel.

        Parameters
        ----------
        channels
            `{name: rates}`, with the rates as a matrix or as `{(from, to): rate}`.
        states
            The labels of the states, as for `Chain`.

        Returns
        -------
        Chain
            In continuous time. Its `rates` are summed over its `channels`, whose names are its `parameters`.

        Notes
        -----
        A channel that runs one way produces infinite entropy.

        Examples
        --------
        A quantum dot between two leads carries the current 5/7, and produces entropy at (5/7) ln 6.

        >>> import nessfp as nf
        >>> dot = nf.Chain.from_channels({"left": {(0, 1): 2, (1, 0): 1}, "right": {(0, 1): 1, (1, 0): 3}})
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
        """Design a chain that reaches a given {P*, K*}.

        All rates of the form (traffic[i, j] + K*[i, j]) / (2 P*[i]) do. Choose among them with exactly one of
        `traffic` and `entropy_production`.

        Parameters
        ----------
        probabilities
            P*, all positive, as a vector or as `{label: probability}`.
        currents
            K* from i to j, free of divergence, as a matrix or as `{(from, to): current}`. One direction of a
            pair is enough.
        traffic
            The sum of the two flows on each link: symmetric, and at least `|K*|`. A matrix, a dict, or one
            number for every pair that `currents` lists.
        entropy_production
            Take the least traffic that produces this much. With inf, every current runs one way. States that
            no current reaches are joined by balanced transitions.
        states
            The labels of the states, as for `Chain`.
        discrete
            Build a chain in discrete time, where no more than P*[i] can leave state i in a step.

        Returns
        -------
        Chain
            A chain with that steady state.

        Examples
        --------
        >>> import nessfp as nf
        >>> currents = {(0, 1): 0.1, (1, 2): 0.1, (2, 0): 0.1}
        >>> nf.Chain.from_steady_state([0.5, 0.3, 0.2], currents, traffic=1).steady_state().probabilities
        array([0.5, 0.3, 0.2])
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
            rates = substitution.checked_rates(storage.as_entries(rates), self.states, True)
        others = {name: value for name, value in values.items() if name != "rates"}
        return assemble(rates, self.states, self.is_discrete).with_parameters(**others)

    @cached_property
    def _index(self) -> LabelIndex:
        return LabelIndex(self.states)

    def index(self, label: Hashable) -> int:
        """Find the position of a state in every array.

        Parameters
        ----------
        label
            One of `states`.

        Returns
        -------
        int
            Its position, from 0.
        """
        return self._index.of(label)

    @cached_property
    def rates(self) -> sparse.csr_array:
        """The rate from i to j, or the probability per step: sparse (n, n), with a zero diagonal."""
        return storage.float_rates(self._stored)

    @property
    def channels(self) -> dict[str, sparse.csr_array]:
        """The rates of each channel, which add up to `rates`. It is empty unless they were given."""
        return {name: storage.float_rates(rates) for name, rates in self._channels}

    @cached_property
    def exact_rates(self) -> Any:
        """The rates as a SymPy matrix if they were given exactly, and otherwise None."""
        return self._stored.matrix() if isinstance(self._stored, Entries) else None

    @cached_property
    def master_matrix(self) -> sparse.csr_array:
        """The sparse W of dP/dt = W P. In discrete time, P(t + 1) − P(t) = W P(t)."""
        return read_only((self.rates.T - sparse.diags_array(self.rates.sum(axis=1))).tocsr())

    @property
    def transition_matrix(self) -> sparse.csr_array:
        """In discrete time, the probability of a step from i to j, staying included."""
        if not self.is_discrete:
            raise ModelError("a chain in continuous time has no transition matrix; use rates or evolve")
        return evolution.transition_matrix(self.rates)

    @cached_property
    def has_detailed_balance(self) -> bool:
        """Whether Kolmogorov's criterion holds in every closed class, so that no steady current flows.

        With floats, a loop passes if its affinity is within about 6e-14 (1 + `|ln rate ratio|`) per link.
        """
        return (
            balance.irreversible_loop(balance.recurrent_links(storage.as_links(self._stored, self._channels)))
            is None
        )

    def routes(self) -> tuple[str, ...]:
        """List the solvers of the steady state.

        Returns
        -------
        tuple of str
            The values of `method` that `steady_state` takes, besides "auto".
        """
        return ("elimination", "iteration")

    def steady_state(self, method: str = "auto", *, rtol: float | None = None) -> ChainState:
        """Solve for the steady probabilities P* and currents K*.

        Parameters
        ----------
        method : {"auto", "elimination", "iteration"}
            Elimination never subtracts, so each probability keeps its relative accuracy. Iteration suits
            large chains, of many bodies or in three dimensions, and gives about nine digits in every
            state, or seven to eight on some mildly metastable chains. "auto" chooses by the predicted work
            and memory.
        rtol
            Without effect: a chain has no grid, and is solved as accurately as its method allows.

        Returns
        -------
        ChainState
            The unique steady state. Transient states have probability zero.

        Raises
        ------
        ModelError
            If the chain has several closed classes. Use `steady_states` then.
        ConvergenceError
            If iteration cannot be trusted and elimination cannot take over.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Chain({("shut", "open"): 3, ("open", "shut"): 1}).steady_state().probabilities
        array([0.25, 0.75])
        """
        _check_tolerance(rtol)
        rates = self._stored if isinstance(self._stored, np.ndarray) else self.rates
        try:
            solution = stationary_vector(rates, method)
        except SeveralClosedClasses as error:
            raise storage.several_classes(error.classes, self.states) from None
        return self._state(solution.probabilities, rates, solution.method, solution.residual)

    def _state(self, probabilities: Floats, rates: Any, method: str, residual: float) -> ChainState:
        channels = tuple(self.channels.items())
        return ChainState(self.states, probabilities, rates, self.is_discrete, method, residual, channels)

    def steady_states(self, method: str = "auto") -> list[ChainState]:
        """Solve for the steady state of each closed class, that is, each set of states with no way out.

        Parameters
        ----------
        method
            As in `steady_state`.

        Returns
        -------
        list of ChainState
            One for each class. Each spans all the states, and is zero outside its class.
        """
        solutions = storage.solutions_by_class(self.rates, method)
        return [
            self._state(probabilities, self.rates, solver, residual)
            for probabilities, solver, residual in solutions
        ]

    def evolve(
        self, start: Hashable | StateValues, times: ArrayLike, *, rtol: float = 1e-8
    ) -> ChainEvolution:
        """Follow the probabilities in time. Stiff rates do not slow it.

        Parameters
        ----------
        start
            P at time 0: a label, `{label: probability}`, or one probability for each state.
        times
            Non-negative times, in any shape and order. In discrete time, whole numbers of steps.
        rtol
            The error to aim at, as a share of the total probability and not of each state's.

        Returns
        -------
        ChainEvolution
            P(t), an array of shape `times.shape + (n,)`.

        Examples
        --------
        A decay at the rate 1 leaves exp(−t).

        >>> import nessfp as nf
        >>> nf.Chain({("excited", "ground"): 1}).evolve("excited", [0, 1]).round(4)
        array([[1.    , 0.    ],
               [0.3679, 0.6321]])
        """
        distribution = evolution.start_distribution(start, self._index)
        checked = evolution.checked_times(times, self.is_discrete)
        probabilities = evolution.evolve(
            self.rates, distribution, checked, self.is_discrete, positive_number(rtol, "rtol")
        )
        return ChainEvolution._of(probabilities, times=checked, states=self.states)

    def eigenvalues(self, k: int | None = None, *, rtol: float | None = None) -> Eigenvalues:
        """Find the slowest rates of relaxation, as eigenvalues of the generator W.

        Parameters
        ----------
        k
            How many, counting the zero of the steady state. By default all.
        rtol
            Without effect: a chain has no grid, and is solved as accurately as its method allows.

        Returns
        -------
        Eigenvalues
            A complex array of shape (k,): those nearest zero, by falling real part. In discrete time, those
            of the transition matrix, by falling modulus.

        Examples
        --------
        >>> import nessfp as nf
        >>> walk = nf.Chain({(0, 1): 1, (1, 0): 1, (1, 2): 1, (2, 1): 1})
        >>> abs(walk.eigenvalues()).round(9)
        array([0., 1., 3.])
        """
        from nessfp.solvers.spectrum.by_class import leading_by_class

        _check_tolerance(rtol)
        values = leading_by_class(self.rates, self._mode_count(k), self.is_discrete)[0]
        return Eigenvalues._of(values + self.is_discrete)

    def modes(self, k: int | None = None) -> ChainModes:
        """Find the slowest modes of relaxation: the changes of P that decay with each eigenvalue.

        Parameters
        ----------
        k
            How many, counting the steady state. By default all.

        Returns
        -------
        ChainModes
            The tuple `(eigenvalues, modes)`, of shapes (k,) and (k, n). The first row of `modes` is P*.

        Raises
        ------
        ConvergenceError
            If a mode fails its check against the rates.
        """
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
        """Find the mean time until a set of states is first reached, from every state.

        Parameters
        ----------
        targets
            One label, a list of labels, a flag for each state, or a function that is true of their labels.
        rtol
            Without effect. Values are right to round-off, or to about nine digits if iterated.

        Returns
        -------
        PassageTimes
            An array of shape (n,): zero on the targets, and inf where arrival is not certain.

        Examples
        --------
        >>> import nessfp as nf
        >>> walk = nf.Chain({(0, 1): 1, (1, 0): 1, (1, 2): 1, (2, 1): 1})
        >>> walk.mean_first_passage_time(2)
        array([3., 2., 0.])
        """
        _check_tolerance(rtol)
        times = evolution.passage_times(self.rates, self._index.chosen(targets, "targets"))
        return PassageTimes._of(times, states=self.states)

    def committor(self, sources: States, targets: States, *, rtol: float | None = None) -> Committor:
        """Find the probability of reaching the targets before the sources, from every state.

        Parameters
        ----------
        sources, targets
            Two sets of states that do not overlap. Each is given as in `mean_first_passage_time`.
        rtol
            Without effect. Values are right to round-off, or to about nine digits if iterated.

        Returns
        -------
        Committor
            An array of shape (n,): 0 on the sources and 1 on the targets.

        Examples
        --------
        >>> import nessfp as nf
        >>> walk = nf.Chain({(0, 1): 1, (1, 0): 1, (1, 2): 1, (2, 1): 1})
        >>> walk.committor(0, 2)
        array([0. , 0.5, 1. ])
        """
        _check_tolerance(rtol)
        return Committor._of(
            evolution.committor(self.rates, *self._two_sets(sources, targets)), states=self.states
        )

    def reactive_flux(
        self, sources: States, targets: States, *, rtol: float | None = None
    ) -> ChainReactiveFlux:
        """Find the steady flow of paths that leave the sources and reach the targets before they return.

        This is transition path theory. It does not need detailed balance.

        Parameters
        ----------
        sources, targets
            Two sets of states that do not overlap. Each is given as in `mean_first_passage_time`.
        rtol
            Without effect. Values are right to round-off, or to about nine digits if iterated.

        Returns
        -------
        ChainReactiveFlux
            The rate of these passages, their net current, and both committors.

        Examples
        --------
        >>> import nessfp as nf
        >>> walk = nf.Chain({(0, 1): 1, (1, 0): 1, (1, 2): 1, (2, 1): 1})
        >>> round(walk.reactive_flux(0, 2).rate, 4)  # 1/6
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
        chain = assemble(
            at_values(storage.as_entries(symbolic._stored)), symbolic.states, symbolic.is_discrete
        )
    chain._set(_recipe=Recipe(partial(_at_values, symbolic, values), values))
    return chain


def _from_formulas(rates: Any, states: Labels | None, before: Parameters, changes: Parameters) -> Chain:
    return Chain(rates, states, parameters={**before, **changes})


def _check_tolerance(rtol: float | None) -> None:
    if rtol is not None:
        positive_number(rtol, "rtol")
