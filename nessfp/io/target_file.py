"""Target files: a wanted steady state, and how to choose among the models that reach it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.chains import Chain
from nessfp.errors import ConvergenceError, ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.io.model_file.chain import StateFinder, read_states
from nessfp.io.model_file.chain_form import ChainForm, wanted_chain_state
from nessfp.io.model_file.contents import file_forms
from nessfp.io.model_file.continuous import CONVENTIONS, NOISE_KEYS, read_extent, read_odd, read_variables
from nessfp.io.model_file.continuous_forms import LangevinForm
from nessfp.io.model_file.domain import read_domain
from nessfp.io.model_file.section import Section
from nessfp.io.model_file.source import COMMON_KEYS, Overrides, Source
from nessfp.io.model_file.wanted_state import read_pattern, wanted_gaussian_state
from nessfp.io.model_file.writing import model_entries
from nessfp.support.results import Columns, Contents, Part, Quantity, Rows

_STRUCTURED_ONLY = ("mask", "nearest_to", "least_dissipation")
# What each objective takes, beside the covariance and the mean.
OBJECTIVES = {
    "steady_state": ("circulation", "force", "odd", *NOISE_KEYS),
    "least_dissipation": ("circulation", "noise_trace", "floor", "diagonal"),
    "prescribed_entropy_production": ("circulation", "entropy_production", *NOISE_KEYS),
    "fastest_relaxation": NOISE_KEYS,
    "nearest_admissible": ("circulation", "force", "floor", "odd"),
    "structured": ("circulation", "force", "noise", "diffusion", "odd", *_STRUCTURED_ONLY),
}
_LINEAR_KEYS = (*COMMON_KEYS, "objective", "variables", "covariance", "mean")
_LANGEVIN_KEYS = (
    *COMMON_KEYS,
    *LangevinForm.state_keys,
    *NOISE_KEYS,
    "variables",
    "convention",
    "periods",
    "limits",
    "grid",
    "mesh",
)
_CHAIN_KEYS = (*COMMON_KEYS, *ChainForm.state_keys, "states", "traffic", "discrete")


@dataclass(frozen=True, eq=False)
class Design:
    """A designed model, and the entries of its file, whose table [target] says what it should reach.

    `parts` show the model, and what is quick to say of it.
    """

    model: Any
    entries: dict[str, Any]
    parts: Sequence[Part]
    objective: str = "steady_state"
    residual: float | None = None
    is_met: bool = True

    def contents(self) -> Contents:
        names = ("objective", "is_met", *["residual"] * (self.residual is not None))
        outcome = [Quantity.of(self, name) for name in names]
        return Contents(f"Designed a {self.entries['kind']} model", [*outcome, *self.parts])


def _entropy_production(model: Any) -> Quantity:
    return Quantity("entropy_production", lambda: model.steady_state().entropy_production)


def design_from(source: Source, overrides: Overrides) -> Design:
    """The model that a target file asks for."""
    top = source.top(overrides)
    implied = [
        kind for kind, form in file_forms().items() if kind in _DESIGNERS and form.state_keys[0] in top
    ]
    if not implied and any(key in top for key in ("drift", "transitions", "rates", "force")):
        raise top.error(
            None, "this is a model, not a target; a target has covariance, log_density or probabilities"
        )
    if not implied and "kind" not in top:
        top.allow((*_LINEAR_KEYS, *_LANGEVIN_KEYS, *_CHAIN_KEYS, *sum(OBJECTIVES.values(), ())))
        raise top.error(None, "a target needs one of the keys covariance, log_density and probabilities")
    kind = top.choice("kind", tuple(_DESIGNERS), implied[0] if implied else None)
    with top.blame():
        return _DESIGNERS[kind](top, overrides)


def _linear(top: Section, _: Overrides) -> Design:
    from nessfp import design

    objective = _objective(top)
    wanted = wanted_gaussian_state(top)
    variables = read_variables(top, len(wanted["covariance"]))
    arguments = dict(wanted)
    if "circulation" in OBJECTIVES[objective]:
        is_open = np.isnan(wanted["covariance"]).any() or any(key in top for key in _STRUCTURED_ONLY)
        arguments.setdefault("circulation", np.full_like(wanted["covariance"], np.nan if is_open else 0))
    for key in ("force", "floor", "noise_trace", "nearest_to", *NOISE_KEYS):
        if key in top:
            pattern = read_pattern(top, key)
            arguments[key] = None if objective == "structured" and top.entries[key] == "free" else pattern
    for key, value in arguments.items():
        may_be_free = key == "circulation" and objective in ("least_dissipation", "nearest_admissible")
        if objective != "structured" and not may_be_free and np.isnan(value).any():
            raise top.error(key, f'{key} has free entries, which need objective = "structured"')
    arguments |= {key: top.flag(key, False) for key in ("diagonal", "least_dissipation") if key in top}
    if "mask" in top:
        arguments["mask"] = read_pattern(top, "mask")
    if "odd" in top:
        arguments["odd"] = read_odd(top, variables)
    for key in {"nearest_admissible": ["force"], "prescribed_entropy_production": ["entropy_production"]}.get(
        objective, ()
    ):
        top.require(key)
    function = (
        OrnsteinUhlenbeck.from_steady_state if objective == "steady_state" else getattr(design, objective)
    )
    outcome = function(**arguments)
    model = getattr(outcome, "model", outcome)
    model = OrnsteinUhlenbeck(
        model.force, noise=model.noise, mean=model.mean, odd=model.odd, variables=variables
    )
    is_met = getattr(outcome, "is_met", True)
    if np.isnan(wanted["covariance"]).any():
        wanted["covariance"] = _completed(wanted["covariance"], model)
    wanted["circulation"] = _filled(arguments.get("circulation", np.nan), model, wanted["covariance"])
    entries = model_entries(model, variables) | {"target": wanted}
    parts = [
        *([] if getattr(outcome, "cost", None) is None else [Quantity.of(outcome, "cost")]),
        *[_entropy_production(model)] * is_met,
        Quantity("slowest_rate", lambda: np.linalg.eigvals(model.force).real.min()),
        Quantity.of(model, "force", "Force F", variables, digits=10, is_recorded=False),
        Quantity.of(model, "noise", "Noise N", variables, digits=10, is_recorded=False),
    ]
    return Design(model, entries, parts, objective, getattr(outcome, "residual", None), is_met)


def _objective(top: Section) -> str:
    """The objective that is named, or else implied by a key that only one objective has."""
    implied = {"noise_trace": "least_dissipation", "entropy_production": "prescribed_entropy_production"}
    implied = dict.fromkeys(_STRUCTURED_ONLY, "structured") | implied
    default = next((objective for key, objective in implied.items() if key in top), "steady_state")
    objective = top.choice("objective", tuple(OBJECTIVES), default)
    for key in top.entries:
        users = [name for name, keys in OBJECTIVES.items() if key in keys]
        if users and objective not in users:
            raise top.error(
                key, f"the objective {objective} takes no {key}; remove it, or choose {' or '.join(users)}"
            )
    top.allow((*_LINEAR_KEYS, *OBJECTIVES[objective]))
    return objective


def _completed(covariance: np.ndarray, model: OrnsteinUhlenbeck) -> np.ndarray:
    """The wanted covariance, with the model's own wherever the target left it free."""
    fixed = np.where(np.isnan(covariance), covariance.T, covariance)
    try:
        own = model.steady_state().covariance
    except (ModelError, ConvergenceError):  # a design that failed may have no steady state
        own = np.eye(len(fixed))
    return np.where(np.isnan(fixed), own, fixed)


def _filled(circulation: Any, model: Any, covariance: np.ndarray) -> np.ndarray:
    """The wanted circulation, with the model's own wherever the target left it free."""
    flow = model.force @ covariance
    fixed = np.broadcast_to(circulation, covariance.shape)
    fixed = np.where(np.isnan(fixed), -fixed.T, fixed)
    return np.where(np.isnan(fixed), (flow - flow.T) / 2, fixed)


def _langevin(top: Section, overridden: Overrides) -> Design:
    from nessfp.continuum import Langevin

    top = top.allow(_LANGEVIN_KEYS)
    wanted = LangevinForm().read_state(top, None)
    noise_key = top.one_key(NOISE_KEYS)
    arguments: dict[str, Any] = {
        **wanted,
        noise_key: top.formulas(noise_key),
        "variables": top.texts("variables") if "variables" in top else None,
        "parameters": top.parameters,
        "convention": top.choice("convention", CONVENTIONS, "ito"),
        **read_extent(top),
    }

    def unbounded() -> Langevin:
        return Langevin.from_steady_state(
            **{name: part for name, part in arguments.items() if name != "current"}
        )

    grid = read_domain(top, arguments["variables"] or unbounded().variables, unbounded)
    model = Langevin.from_steady_state(**arguments, grid=grid)
    # Parameters keep their formulas, so that those derived from others still follow them.
    written = {
        name: entry if isinstance(entry, str) else top.parameters[name]
        for name, entry in top.table("parameters").entries.items()
    } | {name: top.parameters[name] for name in overridden}
    entries = model_entries(model) | {"parameters": written, "target": wanted}
    drift: Columns = [("", model.variables), ("", entries["drift"])]
    return Design(model, entries, [Rows("Drift", lambda: drift)])


def _chain(top: Section, _: Overrides) -> Design:

    top = top.allow(_CHAIN_KEYS)
    states = read_states(top)
    if states is None:
        given = top.require("probabilities")
        states = tuple(given) if isinstance(given, dict) else range(top.array("probabilities").size)
    wanted = wanted_chain_state(top, states)
    traffic: Any = None
    if top.one_key(("traffic", "entropy_production")) == "traffic":
        is_list = isinstance(top.entries["traffic"], list)
        traffic = StateFinder(states).pairs(top, "traffic") if is_list else top.number("traffic")
    model = Chain.from_steady_state(
        **wanted, traffic=traffic, states=states, discrete=top.flag("discrete", False)
    )
    currents = [[*pair, current] for pair, current in wanted["currents"].items()]
    entries = model_entries(model) | {"target": wanted | {"currents": currents}}
    name = "probability" if model.is_discrete else "rate"
    rates = Quantity(name, lambda: model.rates, "Transitions", model.states, is_recorded=False)
    return Design(model, entries, [_entropy_production(model), rates])


_DESIGNERS = {"chain": _chain, "linear": _linear, "langevin": _langevin}
