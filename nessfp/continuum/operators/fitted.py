"""Exponentially fitted jumps, with what happens inside rough cells."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.continuum.domains.links import Links
from nessfp.continuum.operators.coefficients import Coefficients, fitted_rates
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.subcell.rates import Refit, axis_of
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt


def refitted(coefficients: Coefficients, jumps: list[Jumps]) -> list[Jumps]:
    """The fitted `jumps` of a scheme, with what happens inside the cells."""
    if coefficients.roughness is None:
        return jumps
    with np.errstate(all="ignore"):
        refit = Refit(
            coefficients, coefficients.roughness, [each.links for each in jumps if each.links.is_cut]
        )
        return [refit(each) for each in jumps]


def unit_jumps(coefficients: Coefficients, links: Links) -> Jumps:
    """The fitted rates along whole links, for a weight of one."""
    jumps = fitted_jumps(coefficients, links, np.ones(1))
    return (
        refitted(coefficients, [jumps])[0]
        if coefficients.is_definite and coefficients.parity is None
        else jumps
    )


def with_rough_axes_fitted(operator: Operator, coefficients: Coefficients) -> Operator:
    """Along a noisy axis that is rough, put fitted rates in the place of stencils that assume smoothness."""
    roughness = coefficients.roughness
    if roughness is None or operator.correction is None:
        return operator
    axes = {*roughness.cut_axes, *roughness.graded_axes} - set(
        np.flatnonzero(coefficients.is_silent.any(axis=0))
    )
    jumps, fitted = list(operator.jumps), {}
    for number, links in enumerate(each.links for each in jumps):
        if (axis := axis_of(links)) in axes and not links.is_bounce:
            weights = coefficients.diffusion[:, axis, axis] / roughness.widths[axis] ** 2
            fitted[number] = fitted_jumps(coefficients, links, weights)
    for number, each in zip(fitted, refitted(coefficients, list(fitted.values())), strict=True):
        jumps[number] = each
    is_kept = np.concatenate(
        [np.full(len(each.forward), number not in fitted) for number, each in enumerate(jumps)]
    )
    doubts = operator.doubts
    if fitted and coefficients.has_cross_terms:
        cause = "the noise is singular, correlated and rough at once, and this route drops its cross terms"
        doubts += (Doubt("the noise", None, "use method='chain'", cause),)
    correction = csr_array(diags_array(is_kept * 1.0) @ operator.correction)
    return replace(operator, jumps=jumps, correction=correction, doubts=doubts)


def fitted_jumps(coefficients: Coefficients, links: Links, weights: Floats) -> Jumps:
    """The rates of Scharfetter and Gummel, for a weight in each cell or one for all."""
    peclet = coefficients.peclet(links)
    weight = weights if len(weights) == 1 else links.mean(weights)
    return Jumps(
        links, *fitted_rates(weight if links.reach is None else weight / links.reach, peclet), peclet
    )
