"""Reactive flux on given cells: P* is split by the region last visited, and weighed by the committor.

Each part of P* obeys the forward equation between the regions, so no reversed model is needed. That holds out
of equilibrium, with inertia and with modes alike.
"""

import numpy as np
from scipy.sparse import coo_array

from nessfp.continuum.fields.reactive import FieldReactiveFlux
from nessfp.continuum.operators.currents import face_fluxes
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.routes.cell_transient import Transient
from nessfp.continuum.routes.stretched import pushed_forward
from nessfp.errors import ModelError
from nessfp.solvers.classes import can_reach
from nessfp.solvers.factorization import master_matrix, passage_solver
from nessfp.support.arrays import Floats

_LONGEST_STENCIL = 4


def solve_reactive_flux(whole: Transient, cut: Transient) -> FieldReactiveFlux:
    """`cut` is the same operator as `whole`, with the sources and the targets absorbing."""
    operator, domain, modes = cut.operator, cut.domain, len(cut.layers)
    assert operator.absorbers is not None and cut.exit_rates is not None
    if not can_reach(cut.system.rates, cut.exit_rates != 0).all():
        raise ModelError(
            "some paths never reach those regions; add noise, or leave their starts out of the grid"
        )
    chances, masses = cut._exit_chances(), whole.steady_masses()
    sets = np.tile(whole.operator.restrict(operator.absorbers.cell_sets), modes)
    is_free, within = sets < 0, masses[:, None] * (sets[:, None] == (0, 1))
    # What a region feeds to the free cells is what keeps P* steady there, once they drain into it.
    arrivals = whole.system.rates.T @ within
    missing = -(master_matrix(cut.system.rates, cut.exit_rates) @ masses[is_free]) - arrivals[is_free].sum(
        axis=1
    )
    supplies = arrivals[is_free] + missing[:, None] * np.tile(_nearness(cut), (modes, 1))
    last = passage_solver(cut.system.rates, cut.exit_rates).solve_transposed(supplies)

    def on_cells(values: Floats) -> Floats:
        return operator.expand(values.reshape(modes, -1))

    parts = [
        whole.operator.expand(within[:, side].reshape(modes, -1)) + on_cells(last[:, side]) for side in (0, 1)
    ]
    if not parts[0].any():
        raise ModelError("the steady state never visits the sources, so no flux starts there; use committor")
    forward = np.where(operator.absorbers.cell_sets == 1, 1.0, on_cells(chances))
    current = sum(
        map(
            _current,
            (each for each, _ in cut.layers),
            on_cells(last[:, 0]),
            forward,
            on_cells(supplies[:, 0]),
        )
    )
    held, outside = parts[0] + parts[1], 0 if domain.mask is None else np.where(domain.mask, 0, np.nan)
    # Modes count as they are occupied.
    weights = np.abs(held) + 1e-300
    with np.errstate(all="ignore"):
        backward = parts[0].sum(axis=0) / held.sum(axis=0)
    rate = float(supplies[:, 0] @ chances + arrivals[sets == 1, 0].sum())
    flux = FieldReactiveFlux(
        rate=rate,
        rate_constant=rate / float(parts[0].sum()),
        density=(parts[0] * forward).sum(axis=0).reshape(domain.shape) / domain.cell_volume,
        current=np.reshape(current, (*domain.shape, -1)),
        committor=(weights / weights.sum(axis=0) * forward).sum(axis=0).reshape(domain.shape) + outside,
        backward_committor=backward.reshape(domain.shape),
        **cut._shared(whole._resolution(held.sum(axis=0))),
    )
    return pushed_forward(flux, cut.grid)


def _nearness(cut: Transient) -> Floats:
    """[free cell, region]: 1 for the nearer region, in the cells whose stencils feel an edge, and else 0."""
    operator, size = cut.operator, cut.domain.size
    families = cut.domain._links(operator.absorbers)
    families += [jumps.links for each, _ in cut.layers for jumps in each.jumps if not jumps.links.is_bounce]
    tails, heads = (np.concatenate([getattr(links, end) for links in families]) for end in ("tails", "heads"))
    joins = coo_array((np.ones(len(tails)), (tails, heads)), shape=(size, size + 2)).tocsr()
    nearness, between = joins[:, size:].toarray(), joins[:, :size]
    for _ in range(0 if cut.system.is_generator else _LONGEST_STENCIL):
        nearness += 1e-6 * (between @ nearness + between.T @ nearness)
    return operator.restrict(nearness.T / (nearness.sum(axis=1) + 1e-300)).T


def _current(operator: Operator, masses: Floats, committor: Floats, supply: Floats) -> Floats:
    """Along a link it is the flow forward times q⁺ ahead, less the flow back times q⁺ behind."""
    assert operator.absorbers is not None
    size, ends, fluxes = len(masses), np.append(committor, (0, 1)), []
    # The supply from the sources is shared among the links that end there.
    inward = [(np.abs(each.backward) + 1e-100) * (each.links.heads == size) for each in operator.jumps]
    totals = sum(
        np.bincount(each.links.tails, part, size) for each, part in zip(operator.jumps, inward, strict=True)
    )
    fed = supply * committor / np.where(totals > 0, totals, np.inf)
    pairs = zip(operator.fluxes(masses), operator.fluxes(masses * committor), inward, strict=True)
    for (jumps, plain), (_, weighed), part in pairs:
        tails, heads = jumps.links.tails, jumps.links.heads
        fluxes.append((jumps, (ends[tails] + ends[heads]) * plain - weighed - part * fed[tails]))
    return operator.domain._currents(face_fluxes(operator, fluxes)) * operator.absorbers.is_free[:, None]
