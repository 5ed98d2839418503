"""A TOML file's top table, with its version checked and its parameters worked out."""

import graphlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, as_path
from nessfp.io.decoding import read_text
from nessfp.io.format_version import FORMAT_VERSION, check_version
from nessfp.io.model_file.section import Document, Section, plain_key
from nessfp.io.model_file.toml_text import LARGEST_MODEL_FILE, parse_toml
from nessfp.support.arrays import real_number
from nessfp.support.names import unknown_name

Overrides = Mapping[str, float | str]
COMMON_KEYS = ("format_version", "kind", "title", "parameters")

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


@dataclass(frozen=True)
class Source:
    """A parsed file. It can be read under other parameters without going back to the disk."""

    document: Document
    entries: dict[str, Any]

    @classmethod
    def read(cls, path: PathLike) -> "Source":
        return cls.parse(read_text(path, LARGEST_MODEL_FILE), path)

    @classmethod
    def parse(cls, text: str, path: PathLike) -> "Source":
        return cls(Document(str(path), text, as_path(path).parent), parse_toml(text, str(path)))

    def top(self, overrides: Overrides) -> Section:
        """The top table. Its keys are left for the caller to check, as they depend on the kind."""
        spellings = [plain_key(key) for key in self.entries]
        everything = Section(self.entries, "", self.document, {}).allow(spellings)
        check_version(everything.entries.get("format_version", FORMAT_VERSION), self.document.source)
        parameters = _parameter_values(everything.table("parameters"), overrides)
        return Section(everything.entries, "", self.document, parameters)


def _parameter_values(section: Section, overrides: Overrides) -> dict[str, float]:
    """Each parameter may be a formula of the others, so an override reaches those derived from it."""
    entries = dict(section.entries)
    for name, entry in entries.items():
        if isinstance(entry, list | dict) or not name.isidentifier():
            raise section.error(
                name,
                f"the parameter {name!r} must have a plain name and one number or formula as its value; "
                "the model's own keys belong above [parameters]",
            )
    for name, value in overrides.items():
        if name not in entries:
            raise ModelError(f"{section.document.source}: {unknown_name('parameter', name, entries)}")
        entries[name] = value if isinstance(value, str) else real_number(value, name)
    needs = {
        name: {word for word in _NAME.findall(entry) if word in entries} if isinstance(entry, str) else set()
        for name, entry in entries.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        loop = error.args[1]
        raise section.error(
            loop[0], f"parameters are defined by each other ({' → '.join(loop[:9])}); give one a number"
        ) from None
    values: dict[str, float] = {}
    for name in order:
        needed = {other: values[other] for other in needs[name]}
        try:
            values[name] = Section(entries, section.name, section.document, needed).number(name)
        except ModelError as error:
            if name not in overrides:
                raise
            reason = str(error).removeprefix(f"{section.place(name)}: ")
            raise ModelError(f"cannot set {name} to {entries[name]!r}: {reason}") from None
    return {name: values[name] for name in entries}
