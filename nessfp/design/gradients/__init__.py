"""Derivatives of a steady state in all parameters, from one adjoint solve."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nessfp.design.gradients.request import Measure, Sensitivity
from nessfp.errors import ModelError
from nessfp.kinds import handler_for
from nessfp.support.arrays import positive_number
from nessfp.support.doubts import show
from nessfp.support.names import one_of, unknown_name
from nessfp.support.progress import progress
from nessfp.support.protocols import Model
from nessfp.support.types import Cells, Flux, Observable, StateValues


def gradient(
    model: Model,
    quantity: str | None = None,
    *,
    average: Observable | StateValues | None = None,
    flux: Flux | None = None,
    parameters: str | Iterable[str] | None = None,
    grid: Cells | None = None,
    method: str = "auto",
    rtol: float | None = None,
) -> dict[str, Any]:
    """Differentiate one number of the steady state in all of the model's parameters.

    One adjoint solve gives them all, however many there are. Give exactly one of `quantity`, `average` and
    `flux`.

    Parameters
    ----------
    model
        A model of any kind.
    quantity : {"entropy_production"}, optional
        Differentiate that rate. It is refused where it is infinite or undefined.
    average
        Differentiate this mean: what the state's `average` takes, except an array of cells. A formula may
        hold parameters too.
    flux
        Differentiate the flux through the plane `(variable, position)` or `(variable, position, where)`; for
        a chain or a reaction network, what its `flux` counts.
    parameters
        The names in which to differentiate. By default all of `model.parameters`.
    grid, method, rtol
        As in the model's `steady_state`. On a grid each derivative is within 5%, or `rtol`, or draws a
        warning.

    Returns
    -------
    dict
        By parameter, a number, or an array like the parameter itself: sparse for a chain's "rates" or
        channels. The one for "noise" is symmetric, so that a change δN gives `(derivative * δN).sum()`. An
        entry is NaN if any change of it makes the entropy production infinite.

    Notes
    -----
    A parameter may not move the edge of a mask or a mesh, a jump on a mesh, or a jump in space of a rate of
    switching or resetting. A linear model goes on a grid for a flux.

    Examples
    --------
    >>> import nessfp as nf
    >>> trap = nf.OrnsteinUhlenbeck([["k"]], diffusion="T", parameters={"k": 2, "T": 1})
    >>> {name: round(slope, 9) for name, slope in nf.gradient(trap, average="x^2").items()}
    {'k': -0.25, 'T': 0.5}
    """
    handler_for(model, "gradient")
    given = [Measure(kind, spec) for kind, spec in (("average", average), ("flux", flux)) if spec is not None]
    if len(given) + (quantity is not None) != 1:
        raise ModelError('say what to differentiate: exactly one of "entropy_production", average= and flux=')
    if quantity is not None:
        try:
            given = [Measure(one_of("quantity", quantity, ("entropy_production",)))]
        except ModelError as error:
            raise ModelError(f"{error}; give an observable as average= or flux=") from None
    names = (
        model.parameters
        if parameters is None
        else [parameters]
        if isinstance(parameters, str)
        else parameters
    )
    with progress("Solving for the gradient"):
        found = sensitivity_of(model, given, names, grid, method, rtol).judged(model)
    show(found.doubts)
    return {name: each[0] if np.ndim(each[0]) else float(each[0]) for name, each in found.derivatives.items()}


def sensitivity_of(
    model: Any, measures: Iterable[Measure], names: Iterable[str], grid: Any, method: str, rtol: float | None
) -> Sensitivity:
    """The model's own kind of `Sensitivity`, for checked arguments."""
    kind, names, known = handler_for(model, "gradient"), tuple(dict.fromkeys(names)), model.parameters
    if not (names and known):
        raise ModelError(f"there is no parameter to vary; {model._HOW_TO_NAME_PARAMETERS}")
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)
    found: Sensitivity = kind(
        tuple(measures), names, grid, method, rtol if rtol is None else positive_number(rtol, "rtol")
    )
    return found
