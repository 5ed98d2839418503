"""The steady state {P*, K*} of a chain."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nessfp.chains import counting, flows, lumping
from nessfp.chains.channels import Channels, side_by_side
from nessfp.chains.entries import Links
from nessfp.chains.labels import LabelIndex, Labels
from nessfp.chains.transition_table import transition_columns
from nessfp.solvers.factorization import factorization_seconds
from nessfp.support.arrays import Floats, Integers, read_only
from nessfp.support.frozen import Frozen
from nessfp.support.results import Columns, Contents, Quantity, Result, label_keys, recorded
from nessfp.support.results.fluctuations import Cumulants, GeneratingFunction, RateFunction
from nessfp.support.types import Grouping, JumpValues, StateValues

if TYPE_CHECKING:
    from nessfp.chains.cumulants import CountedJumps
    from nessfp.solvers.tilted import Answers, Current

_MOST_SWEPT_STATES = 100  # whose currents a sweep keeps, as a dense matrix

_TOO_LONG_TO_FACTORIZE = 12.0  # seconds by a low first guess, as for 90³ cells


@dataclass(frozen=True, eq=False, repr=False)
class ChainState(Frozen, Result):
    """The steady probabilities P* and currents K* of a chain, from `Chain.steady_state`.

    Matrices are sparse, of shape (n, n), and run from row to column. In discrete time, all that is otherwise
    per unit time is per step. Under detailed balance, currents and entropy production are exactly zero.

    Attributes
    ----------
    states : sequence
        The labels, in the order of every array.
    probabilities : (n,) array
        P*. Transient states have probability zero.
    rate_matrix : ndarray or csr_array
        The rates as the chain holds them, dense or sparse. `rates` is always sparse.
    is_discrete : bool
        Whether time is discrete.
    method : str
        The solver that ran: "elimination" or "iteration".
    residual : float
        The solver's relative imbalance between the flows into and out of the states.
    variables : tuple
        Empty, since a chain has labels in place of coordinates.
    """

    states: Labels
    probabilities: Floats
    rate_matrix: Floats | sparse.csr_array
    is_discrete: bool
    method: str
    residual: float
    _channels: Channels = ()
    variables: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        time = ", discrete time" if self.is_discrete else ""
        return (
            f"ChainState({len(self.states):,} states{time}, by {self.method}, residual {self.residual:.1e})"
        )

    @property
    def _swept(self) -> tuple[str, ...]:
        return ("probabilities", "currents")[: 1 if len(self.probabilities) > _MOST_SWEPT_STATES else 2]

    def _contents(self) -> Contents:
        states, time = self.states, " in discrete time" * self.is_discrete
        totals = ("entropy_production", "squared_current_norm")
        traffic = Quantity.of(self, "traffic", labels=states)
        return Contents(
            f"The steady state of a chain of {len(states):,} states{time}, solved by {self.method}",
            [
                *(Quantity.of(self, name) for name in totals),
                Quantity.of(self, "residual", digits=2),
                *self._channel_parts(),
                Quantity.of(self, "probabilities", "Probabilities P*", states, is_keyed=True),
                Quantity.of(self, "currents", "Net currents K*", states, beside=(traffic,)),
                Quantity.of(self, "log_probabilities", labels=states, is_keyed=True, is_shown=False),
                *recorded(self, "method", "is_discrete", states=lambda: label_keys(states)),
            ],
            table=self._columns,
            figure="steady_state",
            arrays=lambda: {name: getattr(self, name) for name in ("currents", "traffic", *totals)},
        )

    def _channel_parts(self) -> list[Quantity]:
        names = list(self.channels)
        shares = Quantity(
            "channel_entropy_production",
            lambda: np.array(list(self.channel_entropy_production.values())),
            "Entropy production by channel",
            names,
            is_keyed=True,
        )
        currents = (
            Quantity(
                f"currents_{name}", partial(self._currents_in, number), f"Net currents in {name}", self.states
            )
            for number, name in enumerate(names)
        )
        return [shares, *currents] if names else []

    def _fits_together(self) -> bool:
        size, matrices = len(self.states), (self.rate_matrix, *self.channels.values())
        return self.probabilities.shape == (size,) and all(each.shape == (size, size) for each in matrices)

    def _columns(self) -> Columns:
        origins, places, columns = transition_columns(
            self.rates, self.states, self.is_discrete, self.channels
        )
        currents = side_by_side(list(self.channel_currents.values()) or [self.currents])
        destinations = places % len(self.states)
        return [
            *columns,
            ("current", currents[origins, places]),
            ("from_probability", self.probabilities[origins]),
            ("to_probability", self.probabilities[destinations]),
        ]

    @cached_property
    def _index(self) -> LabelIndex:
        return LabelIndex(self.states, self.channels)

    @cached_property
    def _mixes_quickly(self) -> bool:
        """Known only of a chain that was iterated."""
        if self.method != "iteration":
            return False
        from nessfp.solvers.iteration import mixes_quickly

        return mixes_quickly(self.rates, self.probabilities)

    @cached_property
    def _is_swept(self) -> bool:
        """Whether cumulants and gradients are iterated, by sweeps alone, which cannot weigh wells."""
        if self.method != "iteration":
            return False
        return factorization_seconds(self.rates) > _TOO_LONG_TO_FACTORIZE or self._mixes_quickly

    @cached_property
    def _flows(self) -> flows.SteadyFlows:
        return flows.steady_flows(self.rates, self.probabilities, channels=self.channels.values())

    @cached_property
    def _summed_flows(self) -> flows.SteadyFlows:
        return flows.steady_flows(self.rates, self.probabilities) if self._channels else self._flows

    @property
    def channels(self) -> dict[str, sparse.csr_array]:
        """The rates of each channel. It is empty unless the chain came from `Chain.from_channels`."""
        return {name: read_only(rates) for name, rates in self._channels}

    @property
    def channel_currents(self) -> dict[str, sparse.csr_array]:
        """The net current from i to j in each channel. They add up to `currents`."""
        return {name: self._currents_in(number) for number, name in enumerate(self.channels)}

    def _currents_in(self, channel: int) -> sparse.csr_array:
        _, link_flows, net = self._flows
        return (
            link_flows.holding(net, -net).where(np.asarray(link_flows.channel) == channel).entries().matrix()
        )

    @property
    def channel_entropy_production(self) -> dict[str, float]:
        """Each channel's share of `entropy_production`, none of which is negative."""
        terms, numbers = self._flows.entropy_terms(), self._flows.rates.channel
        return {name: float(terms[numbers == number].sum()) for number, name in enumerate(self.channels)}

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
        """The rate from i to j, with a zero diagonal."""
        is_dense = isinstance(self.rate_matrix, np.ndarray)
        return read_only(sparse.csr_array(self.rate_matrix)) if is_dense else self.rate_matrix

    @cached_property
    def log_probabilities(self) -> Floats:
        """ln P*, which stays right where P* underflows. It is -inf on transient states."""
        return read_only(flows.log_probabilities(self.rates, self.probabilities))

    @cached_property
    def currents(self) -> sparse.csr_array:
        """K*[i, j] = P*[i] rates[i, j] - P*[j] rates[j, i], the net current from i to j."""
        return read_only(self._summed_flows.currents())

    @cached_property
    def traffic(self) -> sparse.csr_array:
        """P*[i] rates[i, j] + P*[j] rates[j, i], the sum of the two flows on each link."""
        return read_only(self._summed_flows.traffic())

    @cached_property
    def entropy_production(self) -> float:
        """½ Σ K*[i, j] ln(flow i→j / flow j→i), in k_B. Infinite if a one-way transition carries current.

        Each channel's jumps are compared with its own reverse jumps.
        """
        return self._flows.entropy_production()

    @cached_property
    def squared_current_norm(self) -> float:
        """Σ K*[i, j]² over all ordered pairs: Zia and Schmittmann's distance from equilibrium."""
        return 2 * float(self._summed_flows.net @ self._summed_flows.net)

    @property
    def apparent_entropy_production(self) -> float:
        """The entropy production that these states and their flows show. A marginal hides some."""
        return self.entropy_production

    def average(self, observable: StateValues | Callable[[Any], float]) -> float:
        """Average a function of the state over P*.

        Parameters
        ----------
        observable
            `{label: value}`, in which other states count as 0; one value for each state; or a function of the
            label.

        Returns
        -------
        float
            Σ f P*.

        Examples
        --------
        >>> import nessfp as nf
        >>> round(nf.models.tasep(4).steady_state().average(sum), 9)  # the number of particles
        2.0
        """
        return float(self.probabilities @ lumping.state_values(observable, self._index))

    def marginal(self, *groups: Grouping) -> "ChainState":
        """Sum P* and K* over groups of states, as an observer who cannot tell them apart would.

        Parameters
        ----------
        *groups
            A function from a label to its group; `{label: group}`, in which other states stay apart; or, for
            labels that are tuples, the positions to keep.

        Returns
        -------
        ChainState
            That of the Markov chain with the same flows between the groups. Its entropy production is the
            apparent one, without channels.

        Notes
        -----
        The true jumps between groups have memory, which the marginal's `cumulants` leave out.

        Examples
        --------
        >>> import nessfp as nf
        >>> state = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).steady_state()
        >>> state.marginal(lambda label: label > 0).probabilities.round(4)
        array([0.3333, 0.6667])
        """
        return self._lumped(*lumping.groups_of(groups, self._index))

    def _lumped(self, labels: Labels, members: Integers) -> Self:
        rates = lumping.lumped_rates(self.rates, self.log_probabilities, members)
        probabilities = np.bincount(members, self.probabilities).astype(np.float64, copy=False)
        return replace(self, states=labels, probabilities=probabilities, rate_matrix=rates, _channels=())

    def _counts(self, observable: JumpValues) -> Links:
        return counting.numeric_observable(observable, self._index)

    def flux(self, observable: JumpValues) -> float:
        """Find the mean rate at which jumps accumulate a quantity, such as product, charge or heat.

        Parameters
        ----------
        observable
            What each jump adds, as `{(from, to): amount}` or as a dense or sparse matrix. The reverse of a
            jump counts with the opposite sign, unless it is listed too: as a key, as a stored entry of a
            sparse matrix, or as a non-zero entry of a dense one. `{channel: observable}` counts in chosen
            channels, and a plain observable in all.

        Returns
        -------
        float
            The amount per unit time.

        Examples
        --------
        The net current on one link of a ring, and the jumps in one direction alone:

        >>> import nessfp as nf
        >>> state = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).steady_state()
        >>> round(state.flux({(0, 1): 1}), 4), round(state.flux({(0, 1): 1, (1, 0): 0}), 4)
        (0.3333, 0.6667)
        """
        counts = self._counts(observable)
        direct = counting.direct_flux(self.rates, self.probabilities, counts)
        if direct is not None:
            return direct
        rates, link_flows, net = self._flows
        return float(counting.flux_from_currents(link_flows, net, counting.counts_on(rates, counts)))

    def flux_distribution(self, observable: JumpValues) -> tuple[Floats, Floats]:
        """Split a current by the size J of its jumps: p(J) = ½ Σ δ(J − J[i, j]) K*[i, j].

        Parameters
        ----------
        observable
            What each jump adds, as in `flux`. It must change sign with the jump.

        Returns
        -------
        amounts : ndarray
            The non-zero amounts J that a jump can add.
        weights : ndarray
            p(J). As Zia and Schmittmann define it, it is signed and odd in J, and Σ J p(J) is the flux.
        """
        counts = self._counts(observable)
        counting.require_current(counts, self._index, "p(J)")
        return counting.flux_distribution(self._flows, counts)

    def cumulants(self, observable: JumpValues, order: int = 2) -> Cumulants:
        """Find how the mean, the variance and the higher cumulants of a count grow at long times.

        Parameters
        ----------
        observable
            What each jump adds, as in `flux`.
        order
            The highest cumulant, from 1 to 4.

        Returns
        -------
        Cumulants
            An array of shape (order,), per unit time. The first is `flux`, and the second is the growth rate
            of the variance.

        Warns
        -----
        AccuracyWarning
            If round-off may have moved a cumulant by 1e-6 of its size or of the variance.

        Examples
        --------
        The steps round a ring with the rates 2 and 1 have the cumulants 2 − 1, 2 + 1, 2 − 1, ...

        >>> import nessfp as nf
        >>> state = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).steady_state()
        >>> state.cumulants({(0, 1): 1, (1, 2): 1, (2, 0): 1}, order=3).round(9)
        array([1., 3., 1.])
        """

        def solve(orders: np.ndarray) -> tuple[Floats, None]:
            if len(orders) == 1:
                return np.array([self.flux(observable)]), None
            return self._current(observable).derivatives(len(orders)), None

        return Cumulants._up_to(order, solve)

    def generating_function(self, observable: JumpValues, s: ArrayLike) -> GeneratingFunction | float:
        """Find the scaled cumulant generating function λ(s) = lim ln⟨exp(s X)⟩ / t of a count X.

        Parameters
        ----------
        observable
            What each jump adds, as in `flux`.
        s
            The tilts: a number, or an array of any shape.

        Returns
        -------
        GeneratingFunction or float
            λ in the shape of `s`.

        Examples
        --------
        The Gallavotti-Cohen symmetry, on a ring with the affinity ln 8:

        >>> import numpy as np
        >>> import nessfp as nf
        >>> state = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).steady_state()
        >>> state.generating_function({(0, 1): 1}, [1, -1 - np.log(8)]).round(6)
        array([0.507756, 0.507756])
        """
        from nessfp.solvers.tilted import Current

        return GeneratingFunction._at(s, partial(self._tilted, Current.generating_function, observable))

    def rate_function(self, observable: JumpValues, velocities: ArrayLike) -> RateFunction | float:
        """Find the large deviations of a count X: the chance of X = v t falls as exp(−t I(v)).

        Parameters
        ----------
        observable
            What each jump adds, as in `flux`.
        velocities
            The values of v: a number, or an array of any shape.

        Returns
        -------
        RateFunction or float
            I(v) = max (s v − λ(s)), in the shape of `velocities`. It is inf if no path keeps up v.
        """
        from nessfp.solvers.tilted import Current

        return RateFunction._at(velocities, partial(self._tilted, Current.rate_function, observable))

    def _current(self, observable: JumpValues) -> "CountedJumps":
        from nessfp.chains.cumulants import CountedJumps

        counts, by_iteration = self._counts(observable), self._is_swept
        return CountedJumps(
            self._flows, self.probabilities, counts, is_discrete=self.is_discrete, by_iteration=by_iteration
        )

    def _tilted(
        self, question: "Callable[[Current, Floats], Answers]", observable: JumpValues, places: Floats
    ) -> tuple[Floats, None]:
        values = question(current := self._current(observable), places)[0]
        self._check_tilts(current)
        return values, None

    def _check_tilts(self, current: "CountedJumps") -> None:
        """A chain that was cut off can warn here, if the tilted paths reach its ends."""

    def uncertainty_bound(self, observable: JumpValues) -> float:
        """Bound the entropy production from below, by the thermodynamic uncertainty relation.

        Parameters
        ----------
        observable
            What each jump adds, as in `flux`. It must change sign with the jump.

        Returns
        -------
        float
            2 mean² / variance of that current, both per unit time. In discrete time that bound fails, and
            ln(1 + 2 mean² / variance) takes its place.

        Examples
        --------
        >>> import nessfp as nf
        >>> state = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).steady_state()
        >>> round(state.uncertainty_bound({(0, 1): 1}), 4), round(state.entropy_production, 4)  # 2/3, ln 2
        (0.6667, 0.6931)
        """
        counts = self._counts(observable)
        counting.require_current(counts, self._index, "the uncertainty bound")
        mean, variance = self.cumulants(observable, order=2)
        if mean == 0:
            return 0.0
        precision = float(2 * mean * (mean / variance)) if variance > 0 else math.inf
        return math.log1p(precision) if self.is_discrete else precision
