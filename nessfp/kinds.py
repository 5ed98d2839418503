"""The table of the kinds of model. Whatever treats them differently looks its handler up here.

Entries are text, "module:name", so that nothing loads until it is needed.
"""

from pkgutil import resolve_name
from typing import Any, NamedTuple

from nessfp.errors import ModelError


class Kind(NamedTuple):
    """A kind of model, and who does each job for it.

    Attributes
    ----------
    name : str
        As in a model file's `kind`.
    model : str
        The class, which meets `nessfp.support.protocols.Model`.
    handlers : dict
        By job: `simulate(model, request, start, scheme, grid, histogram)` gives the paths, and
        `crosscheck(model, grid, target, simulate, seed)` the evidence. `file` is a `FileForm`, and
        `gradient` a `Sensitivity`.
        `on_grid(model, method)` gives the Langevin model that answers what needs a grid.
    """

    name: str
    model: str
    handlers: dict[str, str]

    def handler(self, job: str) -> Any:
        """What does `job` for this kind."""
        if job not in self.handlers:
            raise ModelError(f"a {self.name} model has no {job}; {_takers(job)}")
        return resolve_name(self.handlers[job])


KINDS: dict[str, Kind] = {}


def register(name: str, model: str, **handlers: str) -> None:
    """Add a kind of model."""
    KINDS[name] = Kind(name, model, handlers)


def kind_of(value: object) -> Kind | None:
    """The kind of a model, found without loading the other kinds. None for anything else."""
    for base in type(value).__mro__:
        for kind in KINDS.values():
            if kind.model.endswith(f":{base.__name__}") and resolve_name(kind.model) is base:
                return kind
    return None


def handler_for(model: object, job: str) -> Any:
    """What does `job` for this model, or a refusal of what is no model."""
    kind = kind_of(model)
    if kind is None:
        raise ModelError(
            f"{_takers(job)}, not a {type(model).__name__}; for a fit pass its .model, and read a model file "
            "with nf.load"
        )
    return kind.handler(job)


def _takers(job: str) -> str:
    *others, last = (kind.model.partition(":")[2] for kind in KINDS.values() if job in kind.handlers)
    return f"{job} takes a {', '.join(others)}{' or ' if others else ''}{last} model"


register(
    "chain",
    "nessfp.chains:Chain",
    file="nessfp.io.model_file.chain_form:ChainForm",
    crosscheck="nessfp.studies.checks.chain_routes:check_chain",
    simulate="nessfp.sampling.jumps:simulate_jumps",
    gradient="nessfp.design.gradients.chains:ChainSensitivity",
)
register(
    "linear",
    "nessfp.gaussian:OrnsteinUhlenbeck",
    file="nessfp.io.model_file.continuous_forms:LinearForm",
    crosscheck="nessfp.studies.checks.continuous:check_linear",
    simulate="nessfp.sampling.diffusion.ensemble:simulate_diffusion",
    gradient="nessfp.design.gradients.linear:LinearSensitivity",
    on_grid="nessfp.continuum.linear:on_grid",
)
register(
    "langevin",
    "nessfp.continuum:Langevin",
    file="nessfp.io.model_file.continuous_forms:LangevinForm",
    crosscheck="nessfp.studies.checks.continuous:check_langevin",
    simulate="nessfp.sampling.driven.ensemble:simulate_layers",
    gradient="nessfp.design.gradients.fields:FieldSensitivity",
)
register(
    "switching",
    "nessfp.continuum:Switching",
    file="nessfp.io.model_file.switching_form:SwitchingForm",
    crosscheck="nessfp.studies.checks.continuous:check_langevin",
    simulate="nessfp.sampling.driven.ensemble:simulate_layers",
    gradient="nessfp.design.gradients.fields:FieldSensitivity",
)
register(
    "reactions",
    "nessfp.reactions:Reactions",
    file="nessfp.io.model_file.reactions_form:ReactionsForm",
    crosscheck="nessfp.studies.checks.reactions:check_reactions",
    simulate="nessfp.sampling.reactions:simulate_reactions",
    gradient="nessfp.design.gradients.chains:ReactionSensitivity",
)
