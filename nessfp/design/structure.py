"""Reach a steady state with chosen entries of F, N, C or A fixed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nessfp.design import descent, patterns
from nessfp.design.arguments import single_force
from nessfp.design.costs import Cost
from nessfp.design.least_residual import at_fixed_covariance, at_fixed_force, least_free_feedback
from nessfp.design.patterns import Terms
from nessfp.errors import ConvergenceError, ModelError, warn_accuracy
from nessfp.formulas.scope import default_variables
from nessfp.gaussian import OrnsteinUhlenbeck, inputs, inverse, scaling
from nessfp.support.arrays import Flags, Floats
from nessfp.support.frozen import Frozen
from nessfp.support.noise import checked_covariance
from nessfp.support.results import Contents, Quantity, Result
from nessfp.support.types import Matrix, Variables

_LARGEST_RESIDUAL = 1e-8


@dataclass(frozen=True, eq=False)
class StructuredDesign(Frozen, Result):
    """The outcome of `structured`.

    Attributes
    ----------
    model : OrnsteinUhlenbeck
        It has every fixed entry of F and N, whether or not it meets the target.
    residual : float
        ‖F C − N/2 − A‖ over the sum of the three terms' norms, in units of the standard deviations.
    is_met : bool
        Whether the residual is below 1e-8 and the model, solved forward, returns the target.
    cost : float or None
        The model's feedback or entropy production, if the target is met and one of them was minimised.
    """

    model: OrnsteinUhlenbeck
    residual: float
    is_met: bool
    cost: float | None = None

    def _contents(self) -> Contents:
        names = default_variables(self.model.dimension)
        parts = [
            *(
                Quantity.of(self, name)
                for name in ("is_met", "residual", *["cost"] * (self.cost is not None))
            ),
            Quantity.of(self.model, "force", "Force F", names),
            Quantity.of(self.model, "noise", "Noise N", names),
        ]
        return Contents("A designed linear model", parts, digits=10)


def structured(
    covariance: Matrix,
    circulation: Matrix | None,
    *,
    force: Matrix | None = None,
    noise: Matrix | None = None,
    diffusion: Matrix | None = None,
    mean: ArrayLike | None = None,
    odd: Variables = (),
    mask: Matrix | None = None,
    nearest_to: Matrix | None = None,
    least_dissipation: bool = False,
) -> StructuredDesign:
    """Design a linear model for the steady state {C, A}, with some entries fixed or zero.

    Use it when an apparatus allows only some couplings, when only part of the target matters, or to recover a
    network from its covariance. In C, A, F and N, None or NaN marks a free entry. Any matrix may be sparse.
    The free entries minimise ‖F C − N/2 − A‖ with N semidefinite.

    Parameters
    ----------
    covariance
        The target C, of shape (d, d).
    circulation
        The target A, antisymmetric, of shape (d, d). In two dimensions a number stands for A[0, 1]. None
        leaves it all free.
    force
        The fixed entries of F. By default all are free.
    noise, diffusion
        The fixed entries of N, or of D = N/2. A vector makes the noise diagonal. By default all are free.
    mean
        The target mean, of shape (d,). By default zero.
    odd
        The names or indices of the variables that change sign under time reversal, such as velocities.
    mask
        True for the free entries of F, such as a network's edges. The rest are those of `force`, or zero.
    nearest_to
        A force F₀. Of the models that meet the target, take that with the least feedback Tr((F − F₀) C
        (F − F₀)ᵀ), the mean square of the added drift.
    least_dissipation
        Take instead the one with the least entropy production.

    Returns
    -------
    StructuredDesign
        The `model`, and whether it meets the target. If it does not, an `AccuracyWarning` says so too.

    Notes
    -----
    C does not show the time scale, so fix at least one rate or one noise. Without a cost, ties go to the
    noise that is nearest to uncorrelated noise at the fastest rate given. A cost is never traded against the
    target, and one that has no least value is refused. The search is global if C is complete, and else it may
    be local.

    Examples
    --------
    The two temperatures and the spring with which a gyrator reaches a given state:

    >>> import numpy as np
    >>> import nessfp as nf
    >>> covariance = np.array([[29, -10], [-10, 11]]) / 12
    >>> design = nf.design.structured(covariance, -3 / 8, force=[[1, None], [None, 1]], diffusion=[2, None])
    >>> design.is_met, design.model
    (True, OrnsteinUhlenbeck(force=[[1, 0.5], [0.5, 1]], noise=[[4, 0], [0, 1]]))
    """
    covariance = patterns.covariance_pattern(covariance)
    dimension = len(covariance)
    if noise is not None and diffusion is not None:
        raise ModelError("give only one of noise=N and diffusion=D (N/2)")
    if nearest_to is not None and least_dissipation:
        raise ModelError("give only one of nearest_to and least_dissipation; a design has one cost")
    reference = None if nearest_to is None else single_force(nearest_to, "nearest_to", covariance)
    given = Terms(
        patterns.force_pattern(force, mask, dimension),
        patterns.noise_pattern(noise, "noise", dimension) / 2
        if diffusion is None
        else patterns.noise_pattern(diffusion, "diffusion", dimension),
        covariance,
        patterns.circulation_pattern(circulation, np.nan_to_num(covariance)),
    )
    is_odd = np.isin(range(dimension), inputs.variable_indices(() if odd is None else odd, "odd", dimension))
    if least_dissipation:
        given = _reversible(given, is_odd, inputs.vectors(0 if mean is None else mean, "mean", dimension))

    units = patterns.units_of(given, reference)
    cost = Cost(np.zeros_like(covariance), is_odd == is_odd[:, None], None) if least_dissipation else None
    if reference is not None:
        variances = np.diagonal(units.covariance)
        cost = Cost(reference / units.force, np.ones(covariance.shape, bool), variances / variances.mean())
    best = _solve(Terms(*map(np.divide, given, units)), cost)
    found = Terms(
        *(
            np.where(np.isnan(fixed), free * unit, fixed)
            for fixed, free, unit in zip(given, best, units, strict=True)
        )
    )

    try:
        noise = checked_covariance(2 * found.diffusion, "noise")
    except ModelError as fault:
        raise ModelError(f"no noise has the fixed entries; with the best free ones, {fault}") from None
    model, residual = OrnsteinUhlenbeck(found.force, noise=noise, mean=mean, odd=odd), best.residual
    if shortfall := _shortfall(model, found.covariance, residual):
        search = ", as far as a local search can tell" if descent.is_local(given) else ""
        warn_accuracy(f"the target cannot be met with this structure{search}: {shortfall}; free more entries")
        return StructuredDesign(model, residual, False)
    price = model.steady_state().entropy_production if least_dissipation else None
    if reference is not None:
        price = float(np.vdot((found.force - reference) @ found.covariance, found.force - reference))
    return StructuredDesign(model, residual, True, price)


def _solve(given: Terms, cost: Cost | None) -> Terms:
    """Meet the target in the quickest way that its free entries allow, and then lower the cost."""
    reference, start, network = None, None, None
    if cost is not None and cost.weights is not None:
        reference = cost.reference
        if exact := least_free_feedback(given, reference, cost.weights):
            return exact
    if not np.isnan(given.covariance).any():
        start, network = at_fixed_covariance(given)
    elif cost is None and not np.isnan(given.force).any():
        start = at_fixed_force(given)
    misses, optima = [], []
    for found in [start] if start else descent.completions(given, reference):
        if found.residual > _LARGEST_RESIDUAL or not found.diffusion.any():
            misses.append(found)
        elif cost is None:
            return found
        else:
            optima.append(descent.cheapest(given, found, cost, network.directions() if network else None))
    if not optima:
        return min(misses, key=lambda terms: terms.residual)
    # A search that failed counts only if it got clearly lower than those that did not.
    best = min(optima, key=lambda pair: pair[0] + 1e-6 * isinstance(pair[1], Exception))[1]
    if isinstance(best, Exception):
        raise best
    return best


def _reversible(given: Terms, is_odd: Flags, mean: Floats) -> Terms:
    """Fix at zero the free entries that would make a reversed path impossible."""
    if (mean * is_odd).any():
        raise ModelError("least_dissipation needs the mean of every odd variable to be zero")
    is_alike = is_odd == is_odd[:, None]
    if np.nan_to_num(given.diffusion)[~is_alike].any():
        raise ModelError(
            "the noise correlates an odd variable with an even one, so entropy production is infinite; "
            "make those entries zero"
        )
    is_silent = np.diagonal(given.diffusion)[:, None] == 0
    force = np.where(np.isnan(given.force) & is_alike & is_silent, 0, given.force)
    return given._replace(force=force, diffusion=np.where(is_alike, given.diffusion, 0))


def _shortfall(model: OrnsteinUhlenbeck, covariance: Floats, residual: float) -> str:
    """How the model fails its target, or nothing if it meets it."""
    if residual > _LARGEST_RESIDUAL:
        return f"the nearest model has the residual {residual:.3g}"
    try:
        mismatch = inverse.covariance_mismatch(model.steady_state().covariance, covariance)
    except (ModelError, ConvergenceError):
        return "F C = N/2 + A holds only for models that have no steady state"
    if mismatch > scaling.DOUBTFUL_ERROR:
        return f"the residual is {residual:.3g}, but solved forward the model misses C by {mismatch:.3g}"
    return ""
