"""A result's contents as aligned text and as HTML. Labels are never markup, and long tables are cut."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.names import printable
from nessfp.support.results.contents import Contents, Quantity, Rows
from nessfp.support.results.tabulating import largest_columns
from nessfp.support.text_table import aligned, number_text

MOST_ROWS = 64
MOST_COLUMNS = 12


class Block(NamedTuple):
    """A small table of finished text."""

    title: str
    header: list[str]
    rows: list[list[str]]


class Page(NamedTuple):
    """All that is shown of a result."""

    title: str
    blocks: list[Block]
    notes: list[str]
    conclusion: str


def page_of(contents: Contents) -> Page:
    """Work out the shown parts. Numbers that follow each other share a table."""
    page = Page(contents.title, [], list(contents.notes), contents.conclusion)
    numbers: list[list[str]] = []
    for part in contents.parts:
        digits = part.digits or contents.digits
        if isinstance(part, Rows):
            page.blocks.append(_rows_block(part, digits))
        elif part.is_shown and part.labels is None:
            if not page.blocks or page.blocks[-1].rows is not numbers:
                page.blocks.append(Block("", [], numbers := []))
            value = _value(part, page.notes)
            numbers.append([printable(part.heading), number_text(value, digits, _error(part, value))])
        elif part.is_shown and (value := _value(part, page.notes)) is not None:
            is_matrix = np.ndim(value) == 2 and not sparse.issparse(value)
            page.blocks.append((_matrix_block if is_matrix else _list_block)(part, value, digits))
    return page._replace(blocks=[block for block in page.blocks if block.rows])


def _value(quantity: Quantity, notes: list[str]) -> Any:
    """One quantity that cannot be had must not hide the others."""
    try:
        return quantity.value()
    except (ModelError, ConvergenceError) as error:
        notes.append(f"{quantity.heading}: {error}")
        return None


def _error(quantity: Quantity, value: Any) -> Any:
    read = quantity.error or quantity.bound
    return None if read is None or value is None else read()


def _title(quantity: Quantity) -> str:
    return quantity.title or quantity.heading.capitalize()


def _list_block(quantity: Quantity, value: Any, digits: int) -> Block:
    """A row for each entry of a vector, or each positive one of a sparse matrix; of many, the largest."""
    labels, title = quantity.labels or (), _title(quantity)
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        places = [axis[entries.data > 0] for axis in entries.coords]
        sizes = entries.data[entries.data > 0]
    else:
        places, sizes = [np.arange(len(value))], np.abs(value)
    if len(sizes) > MOST_ROWS:
        title += f" (the {MOST_ROWS} largest of {len(sizes):,})"
        largest = np.argsort(-sizes, kind="stable")[:MOST_ROWS]
        places = [axis[largest] for axis in places]
    columns = [(value, _error(quantity, value)), *((each.value(), None) for each in quantity.beside)]
    rows = [
        [printable(labels[index]) for index in place] + [_entry(*column, place, digits) for column in columns]
        for place in zip(*(axis.tolist() for axis in places), strict=True)
    ]
    if not rows and sparse.issparse(value):
        return Block(title, [], [["none"]])
    names = [each.name.replace("_", " ") for each in (quantity, *quantity.beside)]
    return Block(title, ["from", "to", *names] if len(places) == 2 else [], rows)


def _matrix_block(quantity: Quantity, value: Any, digits: int) -> Block:
    labels, title, error = quantity.labels or (), _title(quantity), _error(quantity, value)
    shown = [printable(label) for label in labels[:MOST_COLUMNS]]
    if len(shown) < len(labels):
        title += f" (the first {len(shown)} of {len(labels):,} rows and columns)"
    rows = [
        [name, *(_entry(value, error, (row, column), digits) for column in range(len(shown)))]
        for row, name in enumerate(shown)
    ]
    return Block(title, ["", *shown], rows)


def _entry(values: Any, errors: Any, place: tuple[int, ...], digits: int) -> str:
    return number_text(values[place], digits, None if errors is None else errors[place])


def _rows_block(part: Rows, digits: int) -> Block:
    columns = part.columns()
    count, title = len(columns[0][1]), part.title
    chosen = np.unique(np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int)).tolist()
    cuts = [(MOST_ROWS, count, "rows"), (part.most_columns, len(columns), "columns")]
    if excerpt := " and ".join(f"{most} of {whole:,} {what}" for most, whole, what in cuts if whole > most):
        title = f"{title or 'An excerpt'} ({excerpt})"
    if part.keeps_largest:
        columns = [columns[0], *largest_columns(columns[1:], part.most_columns - 1)]
    columns = columns[: part.most_columns]
    rows = [[number_text(column[row], digits) for _, column in columns] for row in chosen]
    header = [printable(name) for name, _ in columns]
    return Block(title, header if any(header) else [], rows)


def as_text(page: Page) -> str:
    """For a terminal. No line is wrapped, however narrow that is."""
    paragraphs = [printable(page.title)]
    for title, header, rows in page.blocks:
        lines = [header, *rows] if header else rows
        table = aligned(lines, left_columns=len(rows[0]), indent="  ", has_rule=bool(header))
        paragraphs.append(f"{printable(title)}\n{table}" if title else table)
    paragraphs.append("\n".join(f"note: {printable(note)}" for note in page.notes))
    return "\n\n".join(filter(None, [*paragraphs, printable(page.conclusion)]))


def as_html(page: Page) -> str:
    """For a notebook. The classes keep MathJax from reading a label's dollar signs as a formula."""
    pieces = [f"<p><strong>{_escaped(page.title)}</strong></p>"] * bool(page.title)
    for title, header, rows in page.blocks:
        caption = f'<caption style="text-align: left">{_escaped(title)}</caption>' if title else ""
        head = f"<thead>{_html_row('th', header)}</thead>" if header else ""
        body = "".join(_html_row("td", row) for row in rows)
        pieces.append(f"<table>{caption}{head}<tbody>{body}</tbody></table>")
    pieces += [f"<p>Note: {_escaped(note)}</p>" for note in page.notes]
    pieces += [f"<p><strong>{_escaped(page.conclusion)}</strong></p>"] * bool(page.conclusion)
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(pieces) + "\n</div>"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align: left">{_escaped(cell)}</{tag}>' for cell in cells)
        + "</tr>"
    )


def _escaped(text: str) -> str:
    return html.escape(printable(text))
