"""The continuum limits of a network: the chemical Langevin equation, and its linear-noise approximation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nessfp.continuum import Langevin
from nessfp.errors import ModelError, warn_accuracy
from nessfp.formulas.algebra import product, total
from nessfp.formulas.parser import MAX_LENGTH
from nessfp.formulas.printer import number_text, tree_text
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.reactions.network import Network
from nessfp.reactions.rate_equations import Fates
from nessfp.support.arrays import Floats


def langevin(network: Network, start: Mapping[str, Any], *, is_clipped: bool = True) -> Langevin:
    """dx = Σ s a(x) dt + Σ s √a(x) dW over the reactions, in the independent species."""
    independent, bounds = network.lattice.independent, network.bounds
    names = [network.species[axis] for axis in independent]
    # Each other species is printed as what the totals leave of it.
    spelled = [
        name if name in names else _remainder(name, dict(zip(names, weights, strict=True)), start, is_clipped)
        for name, weights in zip(network.species, network.lattice.dependence.T, strict=True)
    ]
    scope, changes = network.scope._replace(variables=tuple(spelled)), network.changes[:, independent].T

    def summed(weights: Floats) -> str:
        terms = (
            product(weight, rate) for weight, rate in zip(weights, network.macroscopic, strict=True) if weight
        )
        return tree_text(total(terms), scope, MAX_LENGTH)

    if (is_fixed := bounds[independent, 0] == bounds[independent, 1]).any():
        raise ModelError(
            f"the start leaves {names[is_fixed.argmax()]} no room to change; give it larger totals"
        )
    return Langevin(
        [summed(row) for row in changes],
        noise=[[summed(row * column) for column in changes] for row in changes],
        variables=names,
        parameters=network.scope.parameters,
        limits=dict(zip(names, bounds[independent].tolist(), strict=True)),
    )


def _remainder(name: str, weights: dict[str, float], start: Mapping[str, Any], is_clipped: bool) -> str:
    terms = [f"({start.get(name, 0)})"]
    terms += [
        f"{number_text(weight)}*({other} - ({start.get(other, 0)}))"
        for other, weight in weights.items()
        if weight
    ]
    # Limits keep it positive only if it follows a single species.
    return f"max({' + '.join(terms)}, 0)" if is_clipped and len(terms) > 2 else f"({' + '.join(terms)})"


def linear_noise(
    network: Network, start: Mapping[str, Any], fates: Fates, near: Floats | None
) -> OrnsteinUhlenbeck:
    """The Langevin equation's tangent at a stable point of the rate equations."""
    points = fates.points[fates.is_stable]
    if not len(points):
        cause = "grow without bound" if fates.escapes.any() else "may oscillate"
        raise ModelError(
            f"the rate equations have no stable point to expand about: they {cause}; "
            "use steady_state() or langevin()"
        )
    point = points[0 if near is None else np.nansum((points - near) ** 2, axis=1).argmin()]
    if near is None and len(points) > 1:
        places = " and ".join(f"({network.scope.place(each)})" for each in points[:4])
        warn_accuracy(f"the rate equations are stable at {places}; this is the first, so choose with near=")
    return langevin(network, start, is_clipped=False).linearize(point[network.lattice.independent])
