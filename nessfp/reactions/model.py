"""A reaction network: the front of the chemical master equation and of its continuum limits."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.chains import Chain
from nessfp.chains.chain import assemble_channels
from nessfp.chains.reactive import ChainReactiveFlux
from nessfp.chains.results import Committor, PassageTimes
from nessfp.errors import ConvergenceError, ModelError, withheld_warnings
from nessfp.formulas.formula import as_text
from nessfp.formulas.scope import checked_scope
from nessfp.reactions import boxes, questions
from nessfp.reactions.levels import Levels
from nessfp.reactions.network import Network, rates_as_text
from nessfp.reactions.rate_equations import Fates, fates
from nessfp.reactions.space import TooManyStates
from nessfp.reactions.state import ReactionState
from nessfp.solvers.stationary import METHODS
from nessfp.support.arrays import positive_number, real_number, whole_number
from nessfp.support.names import axis_of, one_of
from nessfp.support.parameters import Parametrised
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import Expression, Limits, Parameters, PointFunction

if TYPE_CHECKING:
    from nessfp.continuum import Langevin
    from nessfp.gaussian import OrnsteinUhlenbeck

_STEADY_RTOL = 1e-10
_TRANSIENT_RTOL = 1e-6
_SMALLEST_RTOL = 1e-250


class Reactions(Parametrised):
    """A network of chemical reactions among whole numbers of molecules: the chemical master equation.

    Parameters
    ----------
    reactions
        `{reaction: rate}`, with reactions such as "2 X + Y -> 3 X". An empty side, 0 and ∅ all mean nothing.
        "X <-> Y" takes a pair of rates (forward, backward). A number or a formula of the parameters, k, gives
        mass action with no factorial: here k X (X − 1) Y. A formula in the species is the whole rate, and is
        zero while reactants are lacking.
    parameters
        Values for the names in rates. A species that is listed here is held at that amount, by a reservoir.
    start
        `{species: count}`, with 0 for the rest. The counts set the conserved totals, and may be formulas of
        the parameters.
    limits
        The least and greatest count of a species, such as `{"X": (0, 100)}`. No reaction steps beyond them.

    Notes
    -----
    A reaction and its reverse form one channel. One that fires and has no reverse makes entropy production
    infinite.

    Examples
    --------
    Molecules that are made at the rate 10 and each decay at the rate 2 have a Poisson law.

    >>> import nessfp as nf
    >>> state = nf.Reactions({"-> X": 10, "X ->": 2}).steady_state()
    >>> state.mean.round(6), state.covariance.round(6)
    (array([5.]), array([[5.]]))
    """

    _given: dict[str, Any]

    def __init__(
        self,
        reactions: Mapping[str, Expression | Sequence[Expression]],
        *,
        parameters: Parameters | None = None,
        start: Mapping[str, Expression] | ArrayLike | None = None,
        limits: Limits | None = None,
    ) -> None:
        texts, values = rates_as_text(reactions), checked_scope((), parameters).parameters
        network = Network(texts, values, start, limits)
        given: dict[str, Any] = {"reactions": texts, "parameters": values}
        if start is not None:
            counts = start.items() if isinstance(start, Mapping) else enumerate(network.start.tolist())
            given["start"] = {
                network.species[axis_of(name, network.species)]: as_text(count, "start")
                for name, count in counts
            }
        if limits:
            ends = zip(network.species, network.walls.tolist(), strict=True)
            given["limits"] = {name: walls for name, walls in ends if walls != [0, np.inf]}
        self._set(_given=given, _network=network)

    def __repr__(self) -> str:
        return f"Reactions({', '.join(self._network.channels):.200})"

    def __getstate__(self) -> dict[str, Any]:
        return {"_given": self._given, "_recipe": self._recipe}

    @cached_property
    def _network(self) -> Network:
        return Network(*(self._given.get(name) for name in ("reactions", "parameters", "start", "limits")))  # type: ignore[arg-type]

    @cached_property
    def _fates(self) -> Fates:
        self._network.require_start()
        return fates(self._network)

    def _own_parameters(self) -> dict[str, Any]:
        return self._given["parameters"]

    def _rebuilt(self, values: dict[str, Any]) -> "Reactions":
        return Reactions(**self._given | {"parameters": self._given["parameters"] | values})

    @property
    def variables(self) -> tuple[str, ...]:
        """The species, in order of first appearance."""
        return self._network.species

    @property
    def conserved(self) -> dict[str, int | None]:
        """Each conserved total, as a formula, with its value at the start if there is one."""
        network = self._network
        values = (network.lattice.laws @ network.start).tolist()
        return {
            total: value if network.has_start else None
            for total, value in zip(network.totals, values, strict=True)
        }

    @cached_property
    def has_detailed_balance(self) -> bool:
        """Whether each reaction is balanced by its reverse, in every state that matters."""
        box = boxes.first_box(self._network, self._fates.points)
        return boxes.lasting_space(self._network, self._fates, box).chain().has_detailed_balance

    def routes(self) -> tuple[str, ...]:
        """List the solvers of the steady state.

        Returns
        -------
        tuple of str
            The values of `method` that `steady_state` takes, besides "auto".
        """
        return METHODS[1:]

    def steady_state(self, method: str = "auto", *, rtol: float | None = None) -> ReactionState:
        """Solve the master equation for its steady state, on a box of counts that is chosen automatically.

        Parameters
        ----------
        method : {"auto", "elimination", "iteration"}
            As for a `Chain`.
        rtol
            The counts reach so far that less than this share is cut off of the probability, the variances and
            the total rate of reactions. By default 1e-10.

        Returns
        -------
        ReactionState
            P* and K* over the counts, with their moments.

        Raises
        ------
        ModelError
            If the population dies out or grows without bound, or needs over 5 million states.
        """
        method, rtol = one_of("method", method, METHODS), _tolerance(rtol, _STEADY_RTOL)
        return questions.steady_state(self._network, self._fates, method, rtol)

    def chain(self, *, rtol: float | None = None) -> Chain:
        """Write the master equation as a `Chain`, for `evolve` and the functions of `nessfp.chains`.

        Parameters
        ----------
        rtol
            As in `steady_state`.

        Returns
        -------
        Chain
            Its labels are the tuples of counts that `steady_state` keeps. Each reaction and its reverse form
            a channel.
        """
        state = self.steady_state(rtol=rtol)
        return assemble_channels(state._channels, state.states)

    def eigenvalues(self, k: int, *, rtol: float | None = None) -> Eigenvalues:
        """Find the slowest rates of relaxation, as eigenvalues of the master equation.

        Parameters
        ----------
        k
            How many, counting the zero of the steady state.
        rtol
            The counts reach further until the answer changes by less than this. By default 1e-6.

        Returns
        -------
        Eigenvalues
            A complex array of shape (k,), by falling real part.
        """
        rtol = _tolerance(rtol, _TRANSIENT_RTOL)
        return questions.eigenvalues(self._network, self._fates, whole_number(k, "k"), rtol)  # type: ignore[return-value]

    def mean_first_passage_time(
        self, targets: str | PointFunction, *, rtol: float | None = None
    ) -> PassageTimes:
        """Find the mean time until the counts first meet a condition. No steady state is needed.

        Parameters
        ----------
        targets
            The goal: a condition on the counts, such as "X >= 50", or a vectorised function of counts
            (..., species).
        rtol
            The counts reach further until the answer changes by less than this. By default 1e-6.

        Returns
        -------
        PassageTimes
            One time for each state. `at(counts)` reads it for counts near the start, the targets or a point
            of rest.
        """
        times, states = questions.passage(
            self._network, self._fates, {"targets": targets}, _tolerance(rtol, _TRANSIENT_RTOL)
        )
        return PassageTimes._of(times, states=states, variables=self.variables)

    def committor(
        self, sources: str | PointFunction, targets: str | PointFunction, *, rtol: float | None = None
    ) -> Committor:
        """Find the probability that the counts meet one condition before another.

        Parameters
        ----------
        sources, targets
            Each is a condition on the counts, such as "X >= 50", or a vectorised function of counts
            (..., species).
        rtol
            The counts reach further until the answer changes by less than this. By default 1e-6.

        Returns
        -------
        Committor
            For each state, the chance that `targets` holds first. `at(counts)` reads it.

        Examples
        --------
        A line of descent with births at the rate 2 and deaths at the rate 1 survives with the chance 1/2.

        >>> import nessfp as nf
        >>> growth = nf.Reactions({"X -> 2 X": 2, "X ->": 1})
        >>> round(float(growth.committor("X == 0", "X >= 30").at(1)), 6)
        0.5
        """
        regions = {"sources": sources, "targets": targets}
        chances, states = questions.passage(
            self._network, self._fates, regions, _tolerance(rtol, _TRANSIENT_RTOL)
        )
        return Committor._of(chances, states=states, variables=self.variables)

    def reactive_flux(
        self, sources: str | PointFunction, targets: str | PointFunction, *, rtol: float | None = None
    ) -> ChainReactiveFlux:
        """Find the steady flow of paths that leave the sources and reach the targets before they return.

        Parameters
        ----------
        sources, targets, rtol
            As in `committor`.

        Returns
        -------
        ChainReactiveFlux
            The rate of these passages, their net current, and both committors.
        """
        regions = {"sources": sources, "targets": targets}
        return questions.reactive_flux(self._network, self._fates, regions, _tolerance(rtol, _TRANSIENT_RTOL))

    def langevin(self) -> "Langevin":
        """Approximate the network by the chemical Langevin equation, for large counts.

        Returns
        -------
        Langevin
            In Itô's sense, and reflected at the least and greatest counts. A constant k gives the rate k xⁿ
            here. If totals are conserved, its variables are the first species that fix the others.

        Notes
        -----
        Its entropy production is that of its own currents. It misses cycles of reactions that change no
        count, so for one species it is zero.
        """
        from nessfp.reactions import continuum

        return continuum.langevin(self._network, self._given.get("start", {}))

    def linear_noise(self, near: Mapping[str, float] | None = None) -> "OrnsteinUhlenbeck":
        """Take van Kampen's linear noise approximation, at a stable point of the rate equations.

        Parameters
        ----------
        near
            Among several stable points, take the one nearest to these counts, such as `{"X": 80}`. Without
            them it warns, and takes the one that the start leads to.

        Returns
        -------
        OrnsteinUhlenbeck
            `langevin()` linearised at that point.
        """
        from nessfp.reactions import continuum

        if not isinstance(near, Mapping | None):
            raise ModelError(
                f'near must be a dict, such as {{"{self.variables[0]}": 80}}, but is {near!r:.60}'
            )
        point = np.full(len(self.variables), np.nan)
        for name, count in (near or {}).items():
            point[axis_of(name, self.variables, "species")] = real_number(count, f"near[{name!r}]")
        return continuum.linear_noise(
            self._network, self._given.get("start", {}), self._fates, point if near else None
        )

    def levels(self, *, rtol: float | None = None) -> Levels:
        """Compare the steady states of the master equation, of `langevin()` and of `linear_noise()`.

        Parameters
        ----------
        rtol
            The tolerance of the first two, as in their `steady_state`.

        Returns
        -------
        Levels
            The three states. The last is taken at the stable point nearest to the likeliest counts.
        """
        notes: list[str] = []

        def attempt(level: str, solve: Callable[[], Any], refusal: type[Exception]) -> Any:
            try:
                with withheld_warnings() as doubts:
                    return solve()
            except (ConvergenceError, refusal) as error:
                doubts.append(f"not solved, since {error}")
                return None
            finally:
                notes.extend(f"{level}: {doubt}" for doubt in doubts)

        exact = attempt("master equation", lambda: self.steady_state(rtol=rtol), TooManyStates)
        near = exact and dict(zip(self.variables, exact.counts[exact.probabilities.argmax()], strict=True))
        diffusing = attempt("Langevin", lambda: self.langevin().steady_state(rtol=rtol), ModelError)
        linear = attempt("linear noise", lambda: self.linear_noise(near).steady_state(), ModelError)
        if near and (stable := self._fates.is_stable.sum()) > 1:
            notes.append(f"linear noise: it describes only the likeliest of {stable} stable points")
        if exact is diffusing is linear is None:
            raise ModelError(f"no level can be solved. {'. '.join(notes)}")
        names = tuple(self.variables[axis] for axis in self._network.lattice.independent)
        return Levels(names, exact, diffusing, linear, tuple(notes))


def _tolerance(rtol: float | None, default: float) -> float:
    return default if rtol is None else max(positive_number(rtol, "rtol"), _SMALLEST_RTOL)
