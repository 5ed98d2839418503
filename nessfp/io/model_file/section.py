"""Checked values from the tables of a TOML file, with errors that name the file and the line."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nessfp.errors import ModelError
from nessfp.io.decoding import read_text
from nessfp.io.tables.matrices import Matrix, parse_matrix
from nessfp.support.arrays import Floats, real_array, whole_number
from nessfp.support.names import one_of, unknown_name

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SQUARE_KEYS = ("rates", "master_matrix", "transition_matrix", "force", "noise", "diffusion", "covariance")


class PlacedError(ModelError):
    """An error that already names its file."""


@dataclass(frozen=True)
class Document:
    """A file's name and text, and the contents of the files that it names, so that each is read once."""

    source: str
    text: str
    folder: Path
    attachments: dict[Path, Any] = field(default_factory=dict)


class Section:
    """One table. Its keys may be in any letter case, unless they are the user's own names."""

    def __init__(
        self, entries: Mapping[str, Any], name: str, document: Document, parameters: Mapping[str, float]
    ) -> None:
        self.entries = dict(entries)
        self.name = name
        self.document = document
        self.parameters = parameters
        self._labels: Sequence[str] = ()

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def allow(self, keys: Sequence[str], elsewhere: Sequence[str] = ()) -> "Section":
        """This table with its keys in their proper spelling. `elsewhere` are keys of the top level."""
        entries = {}
        for written, value in self.entries.items():
            key = plain_key(written)
            if key not in keys and key in elsewhere:
                raise self.error(written, f"{key} does not belong in [{self.name}]; move it above all tables")
            if key not in keys:
                raise self.error(written, str(unknown_name("key", written, keys)))
            if key in entries:
                raise self.error(written, f"{key} is given twice; keep one")
            entries[key] = value
        return Section(entries, self.name, self.document, self.parameters)

    def place(self, key: str | None = None) -> str:
        """The file, and the line of `key` or else of this table, where that can be found."""
        text, found = self.document.text, None
        if self.name:
            heading = re.escape(self.name).replace(r"\.", r" *\. *")
            found = re.search(rf"(?im)^[ \t]*+(\[+ *{heading} *\]|{heading} *[=.])", text)
        if key is not None:
            pattern = rf"""(?m)^[ \t]*+(\[+ *)?["']?{re.escape(key[:200])}["']? *[=\].]"""
            start = found.start() if found else 0
            exact = re.compile(pattern).search(text, start)
            found = exact or re.compile(pattern, re.IGNORECASE).search(text, start) or found
        if found is None:
            return self.document.source
        line = text.count("\n", 0, found.start()) + 1
        return f"{self.document.source}, line {line}"

    def error(self, key: str | None, problem: str) -> ModelError:
        """An error at `key`, or at this table."""
        return PlacedError(f"{self.place(key)}: {problem}")

    @contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Give an error from the library its place. Without `key`, that is the key which it names first."""
        try:
            yield
        except PlacedError:
            raise
        except ModelError as error:
            message = str(error)
            if any(str(path) in message for path in self.document.attachments):
                raise PlacedError(message) from None
            named = (word for word in re.findall(r"\w+", message)[:6] if word in self.entries)
            raise self.error(key or next(named, None), message) from None

    def require(self, key: str) -> Any:
        """The entry as it was written."""
        if key not in self.entries:
            where = f"[{self.name}]" if self.name else "the file, above all tables"
            raise self.error(None, f"the key {key} is missing; add {key} = ... to {where}")
        return self.entries[key]

    def one_key(self, keys: Sequence[str]) -> str:
        """Whichever of `keys` is given. There must be exactly one."""
        given = [key for key in keys if key in self.entries]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise self.error(
                given[-1] if given else None, f"give exactly one of {', '.join(keys)}; found {found}"
            )
        return given[0]

    def table(self, key: str) -> "Section":
        """A table inside this one, empty if it is not there."""
        entries = self._typed(key, dict, "a table", {})
        return Section(entries, f"{self.name}.{key}" if self.name else key, self.document, self.parameters)

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        """One of a few words, in any letter case."""
        word = self._typed(key, str, "one of " + ", ".join(f'"{choice}"' for choice in choices), default)
        with self.blame(key):
            return one_of(key, plain_key(word).replace("itô", "ito"), choices)

    def flag(self, key: str, default: bool) -> bool:
        """true or false."""
        return bool(self._typed(key, bool, "true or false", default))

    def text(self, key: str) -> str:
        """Text in quotation marks."""
        return str(self._typed(key, str, "text in quotation marks", None))

    def rows(self, key: str) -> list[Any]:
        """A list of anything."""
        return list(self._typed(key, list, "a list in square brackets", None))

    def texts(self, key: str) -> list[str]:
        """A list of texts. A single text counts as a list of one."""
        value = self.require(key)
        entries = value if isinstance(value, list) else [value]
        if not all(isinstance(entry, str) for entry in entries):
            raise self.error(key, f"{key} must list texts in quotation marks, but is {_excerpt(value)}")
        return entries

    def number(self, key: str, default: float | None = None) -> float:
        """A number, or a formula of the parameters."""
        if key not in self.entries and default is not None:
            return default
        return self.evaluate(key, self.require(key))

    def count(self, key: str, default: int | None = None) -> int:
        """A whole number of at least one."""
        with self.blame(key):
            return whole_number(self.number(key, default), key)

    def evaluate(self, key: str, entry: Any) -> float:
        """One number or formula from within the entry `key`."""
        if type(entry) is float and entry - entry == 0:
            return entry
        if type(entry) not in (int, float, str):
            raise self.error(key, f"{key} holds {_excerpt(entry)}, where a number or a formula belongs")
        with self.blame(key):
            if isinstance(entry, str):
                from nessfp.formulas import constant_value

                return constant_value(entry, self.parameters, name=key)
            return float(real_array(entry, key))

    def array(self, key: str) -> Floats:
        """Numbers and formulas of the parameters in nested lists, or the name of a file of numbers."""
        if self.names_file(key):
            values = self.matrix_file(key).values
            return values.ravel() if 1 in values.shape and key != "sigma" else values
        values = _mapped(self.require(key), lambda entry: self.evaluate(key, entry))
        with self.blame(key):
            return real_array(values, key)

    def formulas(self, key: str) -> Any:
        """Numbers and formulas, left as text, in nested lists; or the name of a file of numbers."""
        if self.names_file(key):
            return self.array(key).tolist()
        return _mapped(
            self.require(key), lambda entry: entry if isinstance(entry, str) else self.evaluate(key, entry)
        )

    def label(self, key: str, entry: Any) -> Hashable:
        """A state's label from within the entry `key`. A list stands for a tuple."""
        if isinstance(entry, list | tuple):
            return tuple(self.label(key, part) for part in entry)
        if not isinstance(entry, str | int | float) or entry != entry:
            raise self.error(
                key, f"{key} holds {_excerpt(entry)}; a state's label is text, a number or a list"
            )
        return entry

    def names_file(self, key: str) -> bool:
        """Whether the entry is the name of a table. No formula ends as such a name does."""
        value = self.entries.get(key)
        return isinstance(value, str) and value.lower().endswith(TABLE_SUFFIXES)

    def attachment(self, key: str, read: Callable[[Path], Any] = read_text) -> tuple[Any, str]:
        """The contents and the path of the file that the entry names, relative to this file's folder."""
        path = self.document.folder / self.text(key).replace("\\", "/")
        if path not in self.document.attachments:
            with self.blame(key):
                if path.exists() and not path.is_file():
                    raise ModelError(f"{path} is not an ordinary file")
                self.document.attachments[path] = read(path)
        return self.document.attachments[path], str(path)

    def matrix_file(self, key: str, *, is_sparse: bool = False) -> Matrix:
        """The matrix in the file that the entry names, ordered as `variables`, or as the first one read."""
        with self.blame(key):
            matrix = parse_matrix(*self.attachment(key), is_sparse=is_sparse, is_square=key in _SQUARE_KEYS)
        matrix = matrix.in_order(self._labels).in_order(
            self.texts("variables") if "variables" in self else ()
        )
        self._labels = self._labels or matrix.labels or ()
        return matrix

    def _typed(self, key: str, kind: type, description: str, default: Any) -> Any:
        if key not in self.entries and default is not None:
            return default
        if not isinstance(value := self.require(key), kind):
            raise self.error(key, f"{key} must be {description}, but is {_excerpt(value)}")
        return value


def plain_key(written: str) -> str:
    """A key or keyword in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", written.strip().lower())


def _mapped(value: Any, convert: Callable[[Any], Any]) -> Any:
    return [_mapped(entry, convert) for entry in value] if isinstance(value, list) else convert(value)


def _excerpt(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
