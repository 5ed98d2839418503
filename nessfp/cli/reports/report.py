"""One result of `nessfp solve`, in each form that can be asked for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nessfp.cli.printing import print_note

Rows = tuple[Sequence[str], Iterable[Sequence[Any]]]


@dataclass(frozen=True)
class Report:
    """`result` goes into an archive, with `extras` for plain NumPy. The rest is worked out on demand."""

    result: Any
    summary: Callable[[], dict[str, Any]]
    show: Callable[[], None]
    table: Callable[[], Rows]
    draw: Callable[[], Any]
    extras: Mapping[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """Write an archive or a table, as the suffix says."""
        if path.suffix.lower() == ".csv":
            from nessfp.io.tables.csv_writer import write_csv

            header, rows = self.table()
            write_csv(path, list(zip(header, zip(*rows, strict=True), strict=True)))
        else:
            from nessfp.io.archive import write_archive

            write_archive(self.result, path, extras=self.extras)
        print_note(f"wrote {path}")


def label_keys(states: Sequence[Any]) -> list[str]:
    """Labels as the keys of a JSON object. If two look alike as text, as 1 and "1" do, all are quoted."""
    keys = [str(label) for label in states]
    return keys if len(set(keys)) == len(keys) else [repr(label) for label in states]


def by_pair(matrix: Any, keys: Sequence[str]) -> dict[str, dict[str, float]]:
    """A sparse matrix as {from: {to: value}}."""
    nested: dict[str, dict[str, float]] = {key: {} for key in keys}
    entries = matrix.tocoo()
    for row, column, value in zip(
        entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True
    ):
        nested[keys[row]][keys[column]] = value
    return nested


def viewpoint(file: Any) -> dict[str, Any]:
    """Which plane the file's figures show, as keywords for the functions of `nessfp.plot`."""
    views = file.requests.get("views", {})
    return {option: views[key] for option, key in (("variables", "axes"), ("at", "slice")) if key in views}


def figures() -> Any:
    """The module of figures, which loads Matplotlib."""
    from nessfp import plot

    return plot
