"""Numbers as text, and rows of text in columns."""

import math
import numbers
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from nessfp.support.names import printable


def number_text(value: Any, digits: int, error: float | None = None) -> str:
    """A number to `digits` significant digits, or to the second digit of its error. All else is safe text."""
    if value is None:
        return "undefined"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, complex):
        imaginary = f" {'-' if value.imag < 0 else '+'} {abs(value.imag):.{digits}g}i" if value.imag else ""
        return number_text(value.real, digits) + imaginary
    if not isinstance(value, float | np.floating):
        return printable(value)
    text = "undefined" if math.isnan(value) else f"{value:z.{digits}g}"
    if error is None or not error > 0 or not math.isfinite(value):
        return text
    is_comparable = 1e-14 * abs(float(value)) < error < math.inf and error > 1e-300
    return _with_error(float(value), error) if is_comparable else f"{text} ± {error:.2g}"


def _with_error(value: float, error: float) -> str:
    place = math.floor(math.log10(error)) - 1
    magnitude = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if -4 <= magnitude <= 6 and place <= 2 else magnitude
    decimals = max(exponent - place, 0)
    text = f"{value / 10.0**exponent:z.{decimals}f} ± {error / 10.0**exponent:.{decimals}f}"
    return f"({text})e{exponent:+03d}" if exponent else text


def aligned(
    rows: Sequence[Sequence[str]], *, left_columns: int = 0, indent: str = "", has_rule: bool = False
) -> str:
    """Rows as lines. The first `left_columns` are flush left, the others flush right.

    With `has_rule`, the first row is underlined.
    """
    widths = [max(map(_width, column)) for column in zip_longest(*rows, fillvalue="")]
    if has_rule:
        rows = [rows[0], ["-" * width for width in widths], *rows[1:]]

    def padded(position: int, cell: str) -> str:
        padding = " " * (widths[position] - _width(cell))
        return cell + padding if position < left_columns else padding + cell

    return "\n".join((indent + "  ".join(padded(*cell) for cell in enumerate(row))).rstrip() for row in rows)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
    )
