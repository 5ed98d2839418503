"""Gradients of chains and reactions: ∂Q/∂rates[i, j] = P*[i] (what the jump adds to Q + λ[j] − λ[i])."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nessfp.chains import ChainState, counting, lumping
from nessfp.chains.arithmetic import log_ratio
from nessfp.chains.channels import side_by_side
from nessfp.chains.entries import Links
from nessfp.chains.forests import spanning_forest
from nessfp.design.gradients.differences import slopes_in
from nessfp.design.gradients.request import (
    Measure,
    Sensitivity,
    Slopes,
    hellinger,
    infinite_entropy_production,
    lost_digits,
)
from nessfp.errors import ModelError
from nessfp.solvers.poisson import Poisson, Potential, centred
from nessfp.solvers.poisson_iteration import RESIDUAL, iterated_poisson_solver
from nessfp.support.arrays import SMALLEST_RELIABLE, Floats, Integers

_DOUBTFUL_ERROR = 1e-6
_MOST_BLOCKED = 1e-4  # the probability of the states whose jumps leave those that are kept


class Jumps(NamedTuple):
    """The stored entries of rates whose channels stand side by side."""

    sources: Integers
    targets: Integers
    channels: Integers
    rates: Floats

    @classmethod
    def of(cls, table: sparse.csr_array) -> "Jumps":
        size = table.shape[0]
        channels, targets = np.divmod(table.indices, size)
        return cls(np.repeat(np.arange(size), np.diff(table.indptr)), targets, channels, table.data)


class Form(NamedTuple):
    """A measure to first order: the sum of `weights` × P*, and of `counts` × the flow of each jump."""

    value: float
    weights: Floats | float = 0.0
    counts: Callable[[Jumps], Floats] = lambda jumps: np.zeros(len(jumps.rates))


class ChainSensitivity(Sensitivity):
    """Derivatives in the rates are sparse matrices, with an entry for each transition."""

    def at(self, model: Any) -> Slopes:
        if self.grid is not None:
            raise ModelError("a chain has no grid; leave it out")
        state = self.state(model)
        masses, table = state.probabilities, _table(state)
        forms = [self._form(measure, state) for measure in self.measures]
        jumps, solve, potentials, doubts = Jumps.of(table), _poisson(state), [], []
        flows = masses[jumps.sources] * jumps.rates
        for measure, form in zip(self.measures, forms, strict=True):
            counts = form.counts(jumps)
            costs: Floats = np.asarray(
                form.weights + np.bincount(jumps.sources, jumps.rates * counts, len(masses)), dtype=float
            )
            potential = solve(costs)
            gross = flows @ np.abs(counts + potential.rises(*jumps[:2]))
            doubts += lost_digits(measure, flows @ potential.errors(*jumps[:2]), gross, _DOUBTFUL_ERROR)
            potentials.append(potential)

        def responses(jumps: Jumps) -> list[Floats]:
            return [
                masses[jumps.sources] * (form.counts(jumps) + potential.rises(*jumps[:2]))
                for form, potential in zip(forms, potentials, strict=True)
            ]

        derivatives: dict[str, Any] = {}
        for name in self.names:
            if sparse.issparse(rates := model.parameters[name]):
                channel = list(state.channels).index(name) if state.channels else 0
                own = Jumps.of(rates)._replace(channels=np.full(rates.nnz, channel))
                pattern = rates.indices.copy(), rates.indptr.copy()
                derivatives[name] = [
                    sparse.csr_array((each, *pattern), rates.shape) for each in responses(own)
                ]
                continue
            changed = Jumps.of(slopes_in(model, name, lambda other: [self._rates(other, state)])[0].tocsr())
            derivatives[name] = np.array(responses(changed)) @ changed.rates + self._direct(
                model, name, state
            )
        return Slopes(np.array([form.value for form in forms]), derivatives, tuple(doubts))

    def _rates(self, model: Any, state: Any) -> sparse.csr_array:
        """Those of a model near the one of `state`, on the same states."""
        if model.states != state.states:
            raise ModelError("this parameter changes the states themselves, so it has no derivative")
        return _table(model)

    def _direct(self, model: Any, name: str, state: Any) -> Floats | float:
        """What a parameter changes through the observables themselves."""
        return 0.0

    def _values(self, observable: Any, state: Any) -> Floats:
        return lumping.state_values(observable, state._index)

    def _form(self, measure: Measure, state: ChainState) -> Form:
        kind, spec = measure
        if kind == "entropy_production":
            return _entropy_production(state)
        if kind == "average":
            return Form(state.average(spec), self._values(spec, state))
        if kind == "flux":
            return Form(state.flux(spec), counts=_off_fast_links(state._counts(spec), state._flows.flows))
        wanted, currents = _on_states_of(spec, state)
        if kind == "density":
            return Form(*hellinger(state.probabilities, wanted))
        excess = state.currents - currents
        return Form(
            float((excess * excess).sum() + spec.squared_current_norm - (currents * currents).sum()),
            counts=lambda jumps: 4 * counting.values_at(excess, *jumps[:2]),
        )


class ReactionSensitivity(ChainSensitivity):
    """The counts are cut off where the steady state cuts them."""

    def _rates(self, model: Any, state: Any) -> sparse.csr_array:
        from nessfp.reactions.space import space_on

        counts, network = state.counts, model._network
        space = space_on(network, np.stack([counts.min(axis=0), counts.max(axis=0)], axis=1), counts)
        if (is_negative := (space.rates < 0).any(axis=0)).any():
            raise network.bad_rate(counts[is_negative.argmax()])
        after = counts + network.changes[:, None]
        is_cut = space.is_blocked & ((after >= network.walls[:, 0]) & (after <= network.walls[:, 1])).all(
            axis=2
        )
        if is_cut.any(axis=0) @ state.probabilities > _MOST_BLOCKED + 1e3 * state.truncated_mass:
            raise ModelError("a parameter opens the way to other states here; keep its rate above zero")
        return _table(space.chain())

    def _direct(self, model: Any, name: str, state: Any) -> Floats | float:
        from nessfp.formulas import as_function

        def averages(other: Any) -> list[Floats]:
            values = np.zeros((len(self.measures), len(state.counts)))
            for row, (kind, spec) in zip(values, self.measures, strict=True):
                if kind == "average" and (isinstance(spec, str) or hasattr(spec, "free_symbols")):
                    row[:] = as_function(spec, state.variables, other._own_parameters())(state.counts * 1.0)
            return [values * state.probabilities]

        return np.asarray(slopes_in(model, name, averages)[0].sum(axis=1))

    def _values(self, observable: Any, state: Any) -> Floats:
        return np.asarray(state._values(observable))


def _table(chain: Any) -> sparse.csr_array:
    return side_by_side(list(chain.channels.values()) or [chain.rates])


def _poisson(state: ChainState) -> Callable[[Floats], Potential]:
    masses = state.probabilities
    if not state._is_swept:
        return Poisson(state.rates, int(masses.argmax())).potential
    solve = iterated_poisson_solver(state._summed_flows.rates.entries().matrix(), masses)

    def potential(costs: Floats) -> Potential:
        values = solve(centred(costs, masses) * (masses > 0))
        return Potential(values, RESIDUAL * np.abs(values))

    return potential


def _counts_at(counts: Links, jumps: Jumps) -> Floats:
    return counting.counts_at(counts, *jumps[:3])


def _off_fast_links(counts: Links, flows: Links) -> Callable[[Jumps], Floats]:
    """The same flux, counted where the traffic is least, so that little cancels in it."""
    on_links = counting.counts_on(flows, counts)
    odd_part = (on_links.forward - on_links.backward) / 2
    heights = spanning_forest(flows, flows.forward + flows.backward).along_paths(odd_part, -odd_part)

    def moved(jumps: Jumps) -> Floats:
        before, after = heights[jumps.sources], heights[jumps.targets]
        amounts = _counts_at(counts, jumps) - (after - before)
        return np.where(np.abs(amounts) > 1e-14 * (np.abs(before) + np.abs(after)), amounts, 0)

    return moved


def _entropy_production(state: ChainState) -> Form:
    """Each link adds K A, whose derivative in the forward flow f is A + K / f."""
    if not np.isfinite(state.entropy_production):
        raise infinite_entropy_production()
    rates, flows, net = state._flows
    is_known = np.minimum(flows.forward, flows.backward) > SMALLEST_RELIABLE
    forward, backward = (np.where(is_known, each, np.inf) for each in (flows.forward, flows.backward))
    affinity = np.sign(net) * np.log1p(np.abs(net) / np.minimum(forward, backward))
    counts = flows.holding(affinity + net / forward, -affinity - net / backward)

    def amounts(jumps: Jumps) -> Floats:
        found, masses = _counts_at(counts, jumps), state.probabilities
        is_new = (_counts_at(rates, jumps) == 0) & (masses[jumps.sources] > 0) & (jumps.rates != 0)
        if is_new.any():  # a parameter opens these links, which then produce in proportion to it
            sources, targets, channels, slopes = (part[is_new] for part in jumps)
            places, size = (sources, channels * len(masses) + targets), len(masses)
            opened = sparse.csr_array((np.abs(slopes), places), (size, (channels.max() + 1) * size))
            reverse = masses[targets] * opened[targets, channels * size + sources]
            if not reverse.all():
                raise ModelError(
                    "a parameter opens a transition without its reverse, so the entropy production has no "
                    "derivative here; keep that rate above zero"
                )
            found[is_new] = log_ratio(masses[sources] * np.abs(slopes), reverse)
        return found

    return Form(state.entropy_production, counts=amounts)


def _on_states_of(target: Any, state: ChainState) -> tuple[Floats, sparse.csr_array]:
    """The target's P* and K*, in the order of this state's labels."""
    if not isinstance(target, ChainState):
        raise ModelError(f"a chain can match only the steady state of a chain, not a {type(target).__name__}")
    places = {label: place for place, label in enumerate(target.states)}
    shared = [(place, places[label]) for place, label in enumerate(state.states) if label in places]
    if not shared:
        raise ModelError("the target has none of the model's states; give both the same labels")
    choice = sparse.csr_array(
        (np.ones(len(shared)), tuple(np.transpose(shared))), (len(state.states), len(places))
    )
    return choice @ target.probabilities, sparse.csr_array(choice @ target.currents @ choice.T)
