"""The conditions of detailed balance (Graham and Haken), tested throughout a model's domain."""

from typing import Any

import numpy as np

from nessfp.continuum.balance.gradient import FormulaLaws, SampledLaws, independent_laws, log_density_gradient
from nessfp.continuum.balance.loops import line_integrals, loops_close
from nessfp.continuum.balance.nets import Net, net_for
from nessfp.continuum.box.walls import is_defined
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.problem import Problem
from nessfp.errors import ModelError, warn_accuracy
from nessfp.formulas.fields import Field
from nessfp.support.arrays import Floats

_STEP = 1e-4  # of the domain's size, for derivatives of callables
_PROBES = 64
_CONVENTION_SHARES = {"ito": 1.0, "stratonovich": 0.5, "isothermal": 0.0}


def has_detailed_balance(problem: Problem) -> bool:
    """Whether some P makes every irreversible current vanish."""
    dynamics = problem.dynamics
    parity = np.where(np.isin(np.arange(len(dynamics.variables)), problem.odd), -1.0, 1.0)
    net = net_for(problem)
    points = net.points[is_defined(dynamics, net.points)]
    if not len(points):
        raise ModelError("the drift or the noise is undefined wherever it was tried; give a grid, or limits=")
    points = np.random.default_rng(0).permutation(points)[: max(_PROBES, 500_000 // len(parity) ** 2)]
    with np.errstate(all="ignore"):
        if not _noise_is_reversible(dynamics, points, parity):
            return False
        if not problem.odd and _has_plain_noise(dynamics, points, net):
            return _drift_is_conservative(dynamics, net)
        if dynamics.drift_trees is not None and dynamics.noise_trees is not None:
            versions: list[Any] = [FormulaLaws(dynamics, parity)] * 2
        else:
            versions = [SampledLaws(dynamics, parity, share * _STEP * net.lengths) for share in (1, 2)]
        return _obeys_laws(versions, points, net)


def _obeys_laws(versions: list[Any], points: Floats, net: Net) -> bool:
    """Two versions of the laws, at points that differ by a hair, show the noise in the numbers."""
    laws, lengths, nudge = versions[0], net.lengths, 1e-14 * net.lengths
    chosen = [independent_laws(version, points[:_PROBES], lengths) for version in versions]
    is_spanned = len(chosen[0]) == len(lengths)
    solvers = [
        log_density_gradient(version.field(each), lengths) if each else np.zeros_like
        for version, each in zip(versions, chosen, strict=True)
    ]

    def gradients(rows: Floats) -> Floats:
        return np.array([solvers[0](rows), solvers[1](rows + nudge)])

    terms = []
    for version, rows, gradient in zip(versions, (points, points + nudge), gradients(points), strict=True):
        values = version.field([*version.noisy, *[version.reversible] * is_spanned])(rows)
        terms.append(values * np.column_stack([gradient, -np.ones(len(rows))])[:, None])
    residuals, scale = np.sum(terms, axis=-1), np.abs(terms[0]).sum(axis=-1)
    noise = np.abs(residuals[0] - residuals[1])
    worst = np.fmax.reduce((np.abs(residuals[0]) - 100 * noise) / scale, axis=1)
    # Where the brackets are nearly dependent, round-off is magnified. So a slight fault must be widespread.
    if (worst > 1e-3).mean() > 0.002 or (worst > 10 * laws.accuracy).mean() > 0.1:
        return False
    if not is_spanned:
        raise ModelError(
            "the noise does not reach every direction, so the steady state is not unique; add noise, or "
            "remove the variables that are conserved"
        )
    return _is_gradient(gradients, net, laws.accuracy)


def _drift_is_conservative(dynamics: Dynamics, net: Net) -> bool:
    """For plain noise the convention adds a multiple of ln D, which is right even where D jumps."""

    def gradients(rows: Floats) -> Floats:
        return np.array([dynamics.unchecked_drift(rows, None) / _variances(dynamics, rows)] * 2)

    logarithms = np.broadcast_to(np.log(_variances(dynamics, net.points)), net.points.shape)
    axes = np.abs(net.spans).argmax(axis=1)
    ends = _CONVENTION_SHARES[dynamics.convention] * logarithms[[net.tails, net.heads], axes]
    return _is_gradient(gradients, net, FormulaLaws.accuracy, ends[0] - ends[1])


def _is_gradient(gradients: Field, net: Net, accuracy: float, added: Floats | float = 0.0) -> bool:
    # Differences are wild beside a jump, so there the panels must not close in on it.
    depth = 40 if accuracy == FormulaLaws.accuracy else 4
    integrals, errors, magnitudes = line_integrals(gradients, net, depth)
    integrals, magnitudes = integrals + added, magnitudes + np.abs(added)
    is_kept = np.isfinite(integrals + errors)
    if is_kept.any() and not loops_close(
        net, is_kept, integrals, (accuracy + 2 * net.blur) * magnitudes + 10 * errors
    ):
        return False
    if (errors <= 1e-3 * magnitudes).mean() < 0.25:
        warn_accuracy(
            "no circulation was found, but the drift and noise are too rough for a weak one to show; give "
            "them as formulas, or look at the steady state's entropy production"
        )
    return True


def _noise_is_reversible(dynamics: Dynamics, points: Floats, parity: Floats) -> bool:
    tensors, mirrored = (dynamics.unchecked_diffusion(rows) for rows in (points, points * parity))
    spreads = np.sqrt(np.diagonal(tensors, axis1=1, axis2=2))
    allowed = FormulaLaws.accuracy * spreads[:, :, None] * spreads[:, None]
    return bool((np.abs(mirrored * np.outer(parity, parity) - tensors) <= allowed).all())


def _has_plain_noise(dynamics: Dynamics, points: Floats, net: Net) -> bool:
    """Whether the noise is definite, and isotropic, or diagonal on a net that runs along the axes."""
    given, variances = dynamics.unchecked_noise(points), _variances(dynamics, points)
    is_diagonal = given.shape[1] == given.shape[2] and not (given * (1 - np.eye(given.shape[1]))).any()
    is_along_axes = (np.count_nonzero(net.spans, axis=1) == 1).all()
    return bool(is_diagonal and variances.all() and (is_along_axes or not np.ptp(variances, axis=-1).any()))


def _variances(dynamics: Dynamics, rows: Floats) -> Floats:
    constant = dynamics.constant_diffusion
    return np.diagonal(
        dynamics.unchecked_diffusion(rows) if constant is None else constant, axis1=-2, axis2=-1
    )
