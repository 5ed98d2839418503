"""The plain data with which a result describes itself. Whatever is costly waits behind a function."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

# Pairs and not a dict, since a user's variable may be called "time" or "density" too.
Columns: TypeAlias = Sequence[tuple[str, Any]]


@dataclass(frozen=True)
class Quantity:
    """A number, a vector or a matrix.

    Attributes
    ----------
    name : str
        Its key in JSON.
    value : function
        Gives the value, or None if it is undefined. A sparse matrix is shown as a list of its entries.
    title : str
        By default the name, in words.
    labels : sequence, optional
        The variables or states along the axes of a vector or matrix.
    error : function, optional
        Gives the standard error, which JSON has under `<name>_error`.
    bound : function, optional
        Gives the numerical error, or None. It is only shown.
    is_keyed : bool
        Whether JSON has a vector as {label: value}. A sparse matrix is always {from: {to: value}}.
    beside : tuple of Quantity
        Further columns, for the same states or pairs of states.
    is_shown, is_recorded : bool
        Whether it appears in text and HTML, and whether in JSON.
    """

    name: str
    value: Callable[[], Any]
    title: str = ""
    labels: Sequence[Hashable] | None = None
    _: KW_ONLY
    error: Callable[[], Any] | None = None
    bound: Callable[[], Any] | None = None
    digits: int | None = None
    is_keyed: bool = False
    beside: tuple["Quantity", ...] = ()
    is_shown: bool = True
    is_recorded: bool = True

    @classmethod
    def of(cls, owner: object, name: str, *arguments: Any, **options: Any) -> "Quantity":
        """The attribute `name` of `owner`, read only when it is wanted."""
        return cls(name, lambda: getattr(owner, name), *arguments, **options)

    @property
    def heading(self) -> str:
        return self.title or self.name.replace("_", " ")


def recorded(owner: object, *names: str, **values: Any) -> list["Part"]:
    """Attributes of `owner`, and further values or functions that give them, for JSON alone."""
    quantities: list[Part] = [Quantity.of(owner, name, is_shown=False) for name in names]
    for name, value in values.items():
        quantities.append(Quantity(name, value if callable(value) else _constant(value), is_shown=False))
    return quantities


def _constant(value: Any) -> Callable[[], Any]:
    return lambda: value


@dataclass(frozen=True)
class LabelColumn:
    """A column of states, as `indices` into `labels`. If it `reads_back` from CSV, no two may look alike."""

    labels: Sequence[Hashable]
    indices: Any
    reads_back: bool = True

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, row: int) -> str:
        return str(self.labels[int(self.indices[row])])


@dataclass(frozen=True)
class Rows:
    """A table for text and HTML alone, of which an excerpt is shown if it is long or wide.

    Of more than `most_columns`, it shows the first ones, or those with the largest values.
    """

    title: str
    columns: Callable[[], Columns]
    _: KW_ONLY
    most_columns: int = 9
    keeps_largest: bool = False
    digits: int | None = None


Part: TypeAlias = Quantity | Rows


@dataclass(frozen=True)
class Chart:
    """A figure of the result's table: `curves` columns from `first_curve` on, or all, against the first."""

    vertical: str = ""
    horizontal: str = ""
    _: KW_ONLY
    curves: int | None = None
    is_joined: bool = True
    first_curve: int = 1


@dataclass(frozen=True)
class Contents:
    """What a result holds.

    Attributes
    ----------
    title : str
        One line that says what this is.
    parts : sequence of Quantity and Rows
        In the order in which they are shown.
    costly : sequence of Quantity and Rows
        Parts that take a further solve, which only the command line adds.
    table : function, optional
        Gives the columns of `table()` and of CSV. By default there is a row for each entry of each shown
        quantity.
    named_table : function, optional
        For a table that numbers its variables: gives it with these names in their place.
    figure : str or Chart, optional
        A function of `nessfp.plot`, by name. By default each shown vector and matrix gets a panel.
    notes : sequence of str
        Remarks to print at the end.
    conclusion : str
        A last line.
    arrays : function, optional
        Gives what the result works out on demand, and a reader of its archive with only NumPy would miss.
    digits : int
        The significant digits that are shown.
    """

    title: str
    parts: Sequence[Part] = ()
    _: KW_ONLY
    costly: Sequence[Part] = ()
    table: Callable[[], Columns] | None = None
    named_table: Callable[[Sequence[str]], Columns] | None = None
    figure: str | Chart | None = None
    notes: Sequence[str] = ()
    conclusion: str = ""
    arrays: Callable[[], Mapping[str, Any]] = dict
    digits: int = 12

    @property
    def shown_quantities(self) -> list[Quantity]:
        return [part for part in self.parts if isinstance(part, Quantity) and part.is_shown]


def label_keys(labels: Sequence[Hashable]) -> list[str]:
    """Labels as distinct texts. If two look alike, as 1 and "1" do, all are quoted."""
    keys = [str(label) for label in labels]
    return keys if len(set(keys)) == len(keys) else [repr(label) for label in labels]
