"""The model file of a switching model: a table for each mode, and a list of switches."""

from collections.abc import Sequence
from typing import Any, ClassVar

from nessfp.io.model_file.continuous import DRIVING_KEYS, NOISE_KEYS, langevin_keywords
from nessfp.io.model_file.continuous_forms import LangevinForm
from nessfp.io.model_file.domain import read_domain
from nessfp.io.model_file.section import Section
from nessfp.io.model_file.writing import switching_entries
from nessfp.support.names import unknown_name

# What the top of the file says holds for each mode that does not say otherwise.
_MODE_KEYS = ("drift", *NOISE_KEYS, "convention", *DRIVING_KEYS)
_SHARED_KEYS = ("variables", "odd", "periods", "limits")


class SwitchingForm(LangevinForm):
    """All else is as for a Langevin model."""

    defining_keys = ("modes",)
    other_keys = ("switches", "start_mode", *_MODE_KEYS, *_SHARED_KEYS, "grid", "mesh")
    state_keys: ClassVar[tuple[str, ...]] = ()

    def read(self, top: Section) -> dict[str, Any]:
        from nessfp.continuum import Switching

        tables = top.table("modes")
        if not tables.entries:
            raise top.error("modes", "there are no modes; add a table such as [modes.on], with its drift")
        modes = dict(_mode(top, tables, name) for name in tables.entries)
        if len(modes) < len(tables.entries):
            raise top.error("modes", "two modes have the same label; rename one")
        rates: dict[Any, Any] = {}
        for row in top.rows("switches"):
            if not isinstance(row, list) or len(row) != 3:
                raise top.error("switches", f"each switch is [from, to, rate], but one is {row!r:.60}")
            pair = tuple(_label(top, "switches", entry, list(modes)) for entry in row[:2])
            if pair in rates:
                raise top.error(
                    "switches", f"the switch from {pair[0]!r} to {pair[1]!r} is given twice; add the rates"
                )
            rates[pair] = row[2] if isinstance(row[2], str) else top.evaluate("switches", row[2])
        start = (
            _label(top, "start_mode", top.require("start_mode"), list(modes)) if "start_mode" in top else None
        )
        with top.blame("switches"):
            unbounded = Switching(modes, rates, start_mode=start)
        grid = read_domain(top, unbounded.variables, lambda: unbounded)
        with top.blame():
            model = Switching(modes, rates, grid=grid, start_mode=start)
        return {"model": model, "variables": model.variables, "grid": grid}

    def entries(self, model: Any, variables: Sequence[str] | None) -> dict[str, Any]:
        return switching_entries(model)

    def headlines(self, file: Any, state: Any) -> dict[str, Any]:
        shares = dict(zip(map(str, state.labels), state.probabilities, strict=True))
        return super().headlines(file, state) | {"probability": shares}


def _mode(top: Section, tables: Section, name: str) -> tuple[Any, Any]:
    """Its label, which is its table's name unless it gives another, and its model."""
    from nessfp.continuum import Langevin

    own = tables.table(name).allow(
        ("label", "parameters", *_MODE_KEYS), (*_SHARED_KEYS, "grid", "mesh", "switches")
    )
    has_noise = any(key in own for key in NOISE_KEYS)
    shared = {
        key: top.entries[key]
        for key in (*_MODE_KEYS, *_SHARED_KEYS)
        if key in top and not (has_noise and key in NOISE_KEYS)
    }
    values = own.table("parameters")
    parameters = {**top.parameters, **{key: values.number(key) for key in values.entries}}
    section = Section(shared | own.entries, own.name, own.document, parameters)
    keywords = langevin_keywords(section, section.one_key(NOISE_KEYS))
    with section.blame():
        return own.label("label", own.entries.get("label", name)), Langevin(**keywords)


def _label(top: Section, key: str, entry: Any, labels: list[Any]) -> Any:
    """A table's name is text, so 1 also finds "1"."""
    label = top.label(key, entry)
    for candidate in (label, str(label)):
        if candidate in labels:
            return labels[labels.index(candidate)]
    raise top.error(key, str(unknown_name("mode", label, labels)))
