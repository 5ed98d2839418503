"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

_DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
PLAIN_SIGNS = str.maketrans(dict.fromkeys(_DASHES, "-") | {"\uff0b": "+", "\uff0e": ".", "\u200b": ""})
MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_POWER_OF_TEN = re.compile(r"\s?[×x*·]\s?10(?:\^([+-]?\d+)|([⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+))$")
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ \u00a0\u202f\u2009'’]\d{3})+(?:[.,]\d*)?")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        rf"|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d+)?)"
    )
    for mark, group in (".,", ",.")
}
_FRACTION = re.compile(r"([+-]?\d{1,18})\s?/\s?([1-9]\d{0,17})")
_INFINITY = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)


def readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark under which it is a number: `1,234` has two."""
    text = cell.translate(PLAIN_SIGNS).strip()
    if not 0 < len(text) < 400:
        return {}
    if fraction := _FRACTION.fullmatch(text):
        return dict.fromkeys(".,", int(fraction[1]) / int(fraction[2]))
    if infinity := _INFINITY.fullmatch(text):
        return dict.fromkeys(".,", -math.inf if infinity[1] == "-" else math.inf)
    if power := _POWER_OF_TEN.search(text):
        text = f"{text[: power.start()]}e{power[1] or power[2].translate(_SUPERSCRIPTS)}"
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    return {
        mark: float(text.replace(group, "").replace(mark, ".").lower().replace("d", "e"))
        for mark, group in (".,", ",.")
        if _SPELLINGS[mark].fullmatch(text)
    }


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(readings(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or a usual word for a missing value."""
    return cell.strip().lower() in MISSING


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks: set[str] = set()
    for cell in cells:
        is_new = ("." in cell and "." not in marks) or ("," in cell and "," not in marks)
        if is_new and len(values := readings(cell)) == 1:
            marks.update(values)
    return marks


def groups_thousands(cell: str) -> bool:
    """Whether the cell proves that thousands are set apart by points or commas, as in `1.234,5`."""
    return cell.count(".") + cell.count(",") > 1 and is_number(cell)
