"""Lay rows of text out in columns."""

from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]], *, left_columns: int = 0) -> str:
    """Rows of equal length as lines. The first `left_columns` are flush left, the others flush right."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if position < left_columns else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
