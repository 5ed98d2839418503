"""The model file of a reaction network."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from nessfp.io.model_file.chain_form import ChainForm
from nessfp.io.model_file.contents import FLUCTUATIONS, FileForm, ModelFile
from nessfp.io.model_file.section import Section
from nessfp.support.results import Part


class ReactionsForm(FileForm):
    """Averages and regions are formulas in the species, and fluxes are reactions."""

    defining_keys = ("reactions",)
    other_keys = ("start", "limits")
    solve_keys = ("rtol",)
    requests: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "spectrum": ("count", "rtol"),
        "passage": ("targets", "at", "rtol"),
        "committor": ("sources", "targets", "at", "rtol"),
        "reactive_flux": ("sources", "targets", "rtol"),
        **FLUCTUATIONS,
    }

    def read(self, top: Section) -> dict[str, Any]:
        from nessfp.io.model_file.continuous import read_extent
        from nessfp.reactions import Reactions

        top.require("reactions")
        rates, start = top.table("reactions"), top.table("start")
        reactions = {text: rates.formulas(text) for text in rates.entries}
        counts = {name: start.formulas(name) for name in start.entries} if "start" in top else None
        with top.blame("reactions"):
            model = Reactions(
                reactions, parameters=top.parameters, start=counts, limits=read_extent(top)["limits"]
            )
        return {"model": model, "variables": model.variables}

    def entries(self, model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
        # An empty table is not written, but an empty start says that all counts are zero.
        zeros = {"start": {model.variables[0]: 0}} if model._given.get("start") == {} else {}
        return model._given | zeros

    def methods(self) -> tuple[str, ...]:
        return ChainForm().methods()

    def read_average(self, section: Section, name: str, file: ModelFile) -> Any:
        from nessfp.formulas import Formula

        with section.blame(name):
            return Formula(section.formulas(name), file.variables, file.parameters, name=name).text

    def read_flux(self, section: Section, name: str, file: ModelFile) -> Any:
        from nessfp.reactions.equations import counted_firings

        counted = section.require(name)
        if isinstance(counted, dict):
            counted = {text: section.evaluate(name, amount) for text, amount in counted.items()}
        with section.blame(name):
            counted_firings(counted, list(file.model._network.channels))
        return counted

    def read_argument(self, section: Section, key: str, file: ModelFile) -> Any:
        from nessfp.support.arrays import point_array

        if key != "at":
            return section.text(key)
        with section.blame(key):
            return point_array(section.array(key), len(file.variables), key).reshape(-1, len(file.variables))

    def answer(self, file: ModelFile, request: str, **arguments: Any) -> Any:
        if request == "spectrum":
            return file.model.eigenvalues(arguments.pop("count"), **arguments)
        return super().answer(file, request, **arguments)

    def average_errors(self, file: ModelFile, state: Any) -> dict[str, float]:
        return {name: state.average_error(formula) for name, formula in file.averages.items()}

    def headlines(self, file: ModelFile, state: Any) -> dict[str, Any]:
        return {"mean": dict(zip(state.variables, state.mean, strict=True))}

    def start(self, file: ModelFile, text: str) -> Any:
        if text == "steady":
            return file.steady_state()
        from nessfp.formulas import constant_value

        return [
            constant_value(part, file.parameters, name="--start") for part in text.strip("[] ").split(",")
        ]

    def measured_on(self, file: ModelFile, statistics: Any) -> list[Part]:
        return ChainForm().measured_on(file, statistics)
