"""The model file of a chain."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from nessfp.io.model_file.contents import FLUCTUATIONS, FileForm, ModelFile
from nessfp.io.model_file.section import Section
from nessfp.io.model_file.wanted_state import wanted_entropy_production
from nessfp.io.model_file.writing import chain_entries
from nessfp.support.names import unknown_name
from nessfp.support.results import Columns, Part, Quantity

_MOST_HEADLINE_STATES = 8


class ChainForm(FileForm):
    """States are named by their labels, and there is no grid."""

    defining_keys = ("transitions", "rates", "master_matrix", "transition_matrix", "channels")
    other_keys = ("states", "discrete")
    state_keys = ("probabilities", "currents", "entropy_production")
    requests: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "evolve": ("start", "times", "rtol"),
        "spectrum": ("count",),
        "passage": ("targets",),
        "committor": ("sources", "targets"),
        "reactive_flux": ("sources", "targets"),
        **FLUCTUATIONS,
    }

    def read(self, top: Section) -> dict[str, Any]:
        from nessfp.io.model_file.chain import read_chain

        return {"model": read_chain(top, top.one_key(self.defining_keys))}

    def entries(self, model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
        return chain_entries(model)

    def methods(self) -> tuple[str, ...]:
        return ("auto", "elimination", "iteration")

    def columns(self, model: Any) -> Columns:
        from nessfp.chains.transition_table import transition_columns

        return transition_columns(model.rates, model.states, model.is_discrete, model.channels)[2]

    def read_state(self, section: Section, model: Any) -> dict[str, Any]:
        return wanted_chain_state(section, model.states)

    def read_average(self, section: Section, name: str, file: ModelFile) -> Any:
        from nessfp.io.model_file.chain import StateFinder

        return StateFinder(file.model.states).vector(section, name)

    def read_flux(self, section: Section, name: str, file: ModelFile) -> Any:
        from nessfp.io.model_file.chain import StateFinder

        finder = StateFinder(file.model.states)
        if file.model.channels and isinstance(section.require(name), dict):
            by_channel = section.table(name)
            for channel in by_channel.entries.keys() - file.model.channels:
                raise section.error(name, str(unknown_name("channel", channel, file.model.channels)))
            return {channel: finder.pairs(by_channel, channel, default=1) for channel in by_channel.entries}
        return finder.pairs(section, name, default=1)

    def read_argument(self, section: Section, key: str, file: ModelFile) -> Any:
        from nessfp.io.model_file.chain import StateFinder

        finder, entry = StateFinder(file.model.states), section.require(key)
        if key == "start" and isinstance(entry, dict):
            return finder.vector(section, key)
        is_chosen = np.zeros(len(finder.states), dtype=bool)
        for label in entry if isinstance(entry, list) and key != "start" else [entry]:
            is_chosen[finder.position(section, key, label)] = True
        return is_chosen.astype(float) if key == "start" else is_chosen

    def headlines(self, file: ModelFile, state: Any) -> dict[str, Any]:
        if len(state.states) > _MOST_HEADLINE_STATES:
            return {}
        return {"probabilities": dict(zip(state.states, state.probabilities, strict=True))}

    def start(self, file: ModelFile, text: str) -> Any:
        by_text = {str(label): label for label in file.model.states}
        if text not in by_text and text != "steady":
            raise unknown_name("state for --start", text, by_text)
        return by_text[text] if text in by_text else file.steady_state()

    def measured_on(self, file: ModelFile, statistics: Any) -> list[Part]:
        fluxes = [statistics.flux(jumps) for jumps in file.fluxes.values()]
        values, errors = (np.array([getattr(flux, part) for flux in fluxes]) for part in ("value", "error"))
        return [
            Quantity("fluxes", lambda: values, labels=[*file.fluxes], error=lambda: errors, is_keyed=True)
        ]


def wanted_chain_state(section: Section, states: Sequence[Any]) -> dict[str, Any]:
    """P*, K* and any entropy production, as `Chain.from_steady_state` takes them."""
    from nessfp.io.model_file.chain import StateFinder

    finder = StateFinder(states)
    currents = finder.pairs(section, "currents") if "currents" in section else {}
    wanted = {"probabilities": finder.vector(section, "probabilities"), "currents": currents}
    return wanted | wanted_entropy_production(section)
