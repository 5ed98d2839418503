"""The classes whose constructors take something other than their attributes."""

from collections.abc import Callable
from typing import Any

from nessfp.errors import ModelError


def langevin_arguments(model: Any) -> dict[str, Any]:
    """The keywords that build this Langevin model again."""
    dynamics = model.dynamics
    driving = model._driving.arguments if model._driving else {}
    if dynamics.drift_texts is None or dynamics.noise_texts is None or callable(driving.get("reset_rate")):
        raise ModelError(
            "this model holds a Python function, and a file holds no code; give its drift and noise as "
            "formulas, or save its steady state"
        )
    return {
        "variables": dynamics.variables,
        "drift": dynamics.drift_texts,
        dynamics.noise_kind: dynamics.noise_texts,
        "convention": dynamics.convention,
        "odd": model.odd,
        **driving,
        "parameters": model._own_parameters(),
        **{name: given for name in ("periods", "limits") if (given := getattr(model, name))},
        "grid": model.grid,
    }


def switching_arguments(model: Any) -> dict[str, Any]:
    """The same for a switching model."""
    if any(map(callable, model.rates.values())):
        raise ModelError(
            "a rate of this model is a Python function, and a file holds no code; give it as a formula, or "
            "save the steady state"
        )
    return model._arguments()


def _langevin(**arguments: Any) -> Any:
    from nessfp.continuum import Langevin

    return Langevin(**arguments)


def _linear_arguments(model: Any) -> dict[str, Any]:
    names = {"variables": model._variables} if model._variables else {}
    return {name: getattr(model, name) for name in ("force", "noise", "mean", "odd")} | names


def _chain_arguments(chain: Any) -> dict[str, Any]:
    def plain(rates: Any) -> Any:
        return rates[:3] if isinstance(rates, tuple) else rates

    rates = plain(chain._stored) if isinstance(chain._stored, tuple) else chain.rates
    channels = {"channels": {name: plain(each) for name, each in chain._channels}} if chain._channels else {}
    return {"rates": rates, "states": chain.states, "is_discrete": chain.is_discrete, **channels}


def _chain(rates: Any, states: Any, is_discrete: bool, channels: Any = None) -> Any:
    from nessfp.chains import Chain
    from nessfp.chains.access import rate_entries
    from nessfp.chains.chain import assemble

    def table(given: Any) -> Any:
        if isinstance(given, tuple):
            return {(states[origin], states[end]): rate for origin, end, rate in zip(*given, strict=True)}
        return given

    if channels:
        return Chain.from_channels({name: table(each) for name, each in channels.items()}, states)
    chain = Chain(table(rates), states)
    return assemble(rate_entries(chain), chain.states, is_discrete=True) if is_discrete else chain


def _grid_arguments(grid: Any) -> dict[str, Any]:
    return {
        "bounds": grid.bounds,
        "shape": grid.shape,
        "periodic": grid.periodic,
        "mask": grid.mask,
        "region": grid.region,
        "variables": grid.region_variables or None,
        "parameters": dict(grid.region_parameters),
        **({} if grid.stretch is None else {"stretch": grid.stretch}),
    }


def _grid(mask: Any, region: str | None, **arguments: Any) -> Any:
    from nessfp.continuum import Grid

    return Grid(mask=mask if region is None else region, **arguments)


TAKE_APART: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Chain": _chain_arguments,
    "OrnsteinUhlenbeck": _linear_arguments,
    "Langevin": langevin_arguments,
    "Switching": switching_arguments,
    "Grid": _grid_arguments,
    "Reactions": lambda model: model._given,
    "SpectralState": lambda state: state._arguments(),
    "SpectralDrivenState": lambda state: state._arguments(),
}
PUT_TOGETHER: dict[str, Callable[..., Any]] = {"Chain": _chain, "Langevin": _langevin, "Grid": _grid}
