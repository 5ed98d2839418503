"""Fit a drift and a noise that vary with position."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference import field_check, field_entropy
from nessfp.inference.basis import Basis, basis_for
from nessfp.inference.binning import bin_shape, binned_fields
from nessfp.inference.field_moments import Regression
from nessfp.inference.jackknife import deviations, standard_error
from nessfp.inference.record import Record
from nessfp.inference.results import FieldFit, entropy_fields
from nessfp.inference.steps import Steps, check_variables
from nessfp.inference.trusted_region import Domain, data_bounds, trusted_domain
from nessfp.support.arrays import Floats, whole_number
from nessfp.support.memory import require_memory
from nessfp.support.types import Shape
from nessfp.tracks.conversion import PathData, PathPeriods, as_trajectories
from nessfp.tracks.trajectories import variable_names

# Few enough that each block outlasts the relaxation time, which the errors of currents need.
_BLOCKS = 50
_MOST_VARIABLES = 12
_HIGHEST_DEGREE = 40
_MOST_TERMS = 400
_QUADRATURE_POINTS = 8000


def fit_field(
    trajectories: PathData,
    *,
    dt: float | None = None,
    periods: PathPeriods | None = None,
    degree: int | None = None,
    noise_degree: int = 0,
    measurement_noise: bool = False,
    bins: Shape | None = None,
) -> FieldFit:
    """Estimate a drift and a noise that vary with position, from trajectories.

    Both are expanded in harmonics along a variable that has a period, in powers along any other, and in their
    products. P* and K* are also measured in bins. The fit checks that it explains the data, and else warns.

    Parameters
    ----------
    trajectories, dt, measurement_noise
        As in `fit_linear`, for up to 12 variables.
    periods
        The period of each angle: one number for all variables, a period or None for each, or
        `{name: period}`. By default those of the trajectories.
    degree
        The drift's highest total power or harmonic. By default the highest, up to 8 and to 60 terms, whose
        terms are significant at the level 1e-4.
    noise_degree
        The same for the noise, which is constant by default.
    bins
        The number of bins along every axis, or along each. By default it follows the amount of data.

    Returns
    -------
    FieldFit
        The coefficients with their errors, the entropy production, and the fitted `model`.

    Notes
    -----
    The bias of the time step is of second order, and a step of over 0.3 relaxation times draws a warning. The
    errors leave out the bias of a basis that is too small.

    Examples
    --------
    An angle with the speed 2 and D = 1/2 produces entropy at the rate 2² / D.

    >>> import numpy as np
    >>> import nessfp as nf
    >>> angle = np.cumsum(np.random.default_rng(0).normal(0.02, 0.1, size=100_000))
    >>> fit = nf.fit_field(angle, dt=0.01, periods=2 * np.pi)
    >>> fit.terms, round(fit.entropy_production)
    (('1', 'cos(x)', 'sin(x)'), 8)
    """
    tracks = as_trajectories(trajectories, dt=dt, periods=periods)
    if tracks.dimension > _MOST_VARIABLES:
        raise ModelError(
            f"a field of {tracks.dimension:,} variables is past the limit of {_MOST_VARIABLES}; use "
            "fit_linear (--model linear), or choose fewer with columns= (--columns). Samples run down the "
            "rows of a table"
        )
    steps = Steps.of(tracks, need_previous=measurement_noise)
    steps.require(4 * _BLOCKS, "the fit of a field")
    record = Record.of(tracks)
    check_variables(record, tracks.variables, tracks.periods)
    shape = bin_shape(bins, steps)
    samples = steps.samples[steps.present]
    regression = Regression(steps, _BLOCKS, int(measurement_noise))
    constant = basis_for(samples, formula_names(tracks.variables), tracks.periods)
    noise_basis = _checked_basis(constant, noise_degree, "noise_degree", steps)
    drift_basis = _checked_basis(
        constant, regression.degree(constant) if degree is None else degree, "degree", steps
    )
    basis = max(drift_basis, noise_basis, key=lambda candidate: candidate.degree)

    drift, gram = regression.drift(drift_basis)
    points = samples[:: len(samples) // _QUADRATURE_POINTS + 1]
    notes = tracks.notes
    if shorter := field_check.without_long_steps(tracks, regression, drift_basis, drift[0], points):
        notes += (
            f"left out the {len(steps.rows) - len(shorter.rows):,} longest steps, which would bias the fit",
        )
        steps, regression = shorter, replace(regression, steps=shorter)
        drift, gram = regression.drift(drift_basis)
    noise, mean_noise = regression.noise(noise_basis, drift_basis, drift[0])
    domain = _domain(samples, basis, noise_basis, noise[0], mean_noise[0])
    points = points[domain.holds(points)]
    currents = regression.currents(drift_basis)
    forces = field_entropy.thermodynamic_forces(basis, drift, noise, points)
    dissipation, p_value = field_entropy.dissipation(drift_basis, gram, mean_noise[0], forces, currents)
    check = field_check.report(tracks, regression, drift_basis, drift[0], points)
    field_entropy.warn_of_few_turns(steps, dissipation, tracks.variables)

    padded = np.zeros((len(drift), tracks.dimension, basis.size))
    padded[..., : drift_basis.size] = drift.mT
    estimates = {
        "drift_coefficients": padded,
        "noise_coefficients": np.moveaxis(noise, 1, -1),
        "force": -drift.mT @ (drift_basis.derivatives() @ gram[0]).T,
        "noise": mean_noise,
        "mean_velocity": regression.mean_velocity(),
    }
    fields: dict[str, Any] = {name: stack[0].copy() for name, stack in estimates.items()}
    fields |= {f"{name}_error": standard_error(stack) for name, stack in estimates.items()}
    return FieldFit(
        **fields,
        **entropy_fields(dissipation, p_value),
        **binned_fields(steps, data_bounds(samples, tracks.periods), shape, _BLOCKS),
        basis=basis,
        drift_deviations=deviations(padded),
        bounds=domain.bounds,
        region=domain.region(basis.variables),
        grid_shape=domain.grid_shape,
        degree=drift_basis.degree,
        noise_degree=noise_basis.degree,
        dt=steps.dt,
        steps=len(steps.rows),
        blocks=_BLOCKS,
        notes=notes,
        _check=check,
    )


def formula_names(variables: tuple[str, ...]) -> tuple[str, ...]:
    """Names that a formula can hold: `d1.x` becomes `d1_x`."""
    names = [re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name)).strip("_")[:60] for name in variables]
    names = [
        name if name.isidentifier() and name not in ("pi", "sin", "cos") else f"x_{name}" for name in names
    ]
    is_usable = len(set(names)) == len(names) and all(name.isidentifier() for name in names)
    return variable_names(names if is_usable else None, len(names))


def _checked_basis(constant: Basis, degree: Any, name: str, steps: Steps) -> Basis:
    basis = replace(constant, degree=whole_number(degree, name, least=0))
    cure = f"lower {name}= (--{name.replace('_', '-')})"
    if basis.degree > _HIGHEST_DEGREE or basis.size > _MOST_TERMS:
        raise ModelError(
            f"{name} {basis.degree} is past the limit of degree {_HIGHEST_DEGREE} or {_MOST_TERMS} terms; "
            f"{cure}"
        )
    steps.require(10 * basis.size, f"a basis of {basis.size} terms")
    wider = replace(basis, degree=basis.degree + 1)
    require_memory(8 * len(basis.periods) * wider.size**2 + 100 * _BLOCKS * basis.size**2, "this fit", cure)
    return basis


def _domain(samples: Floats, basis: Basis, noise_basis: Basis, noise: Floats, mean_noise: Floats) -> Domain:
    spreads = np.sqrt(np.diagonal(mean_noise))
    relative_noise = noise / np.outer(spreads, spreads)

    def is_positive(points: Floats) -> bool:
        return bool(
            np.linalg.eigvalsh(np.tensordot(noise_basis(points), relative_noise, 1)).min(initial=1) > 0
        )

    return trusted_domain(samples, basis, is_positive if noise_basis.degree else None)
