"""Lay rows of text out in columns."""

import unicodedata
from collections.abc import Sequence
from itertools import zip_longest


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
