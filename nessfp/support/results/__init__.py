"""Each result says once what it holds. Its text, HTML, table, JSON and figure all come from that."""

from nessfp.support.results.base import Result
from nessfp.support.results.contents import (
    Chart,
    Columns,
    Contents,
    LabelColumn,
    Part,
    Quantity,
    Rows,
    label_keys,
    recorded,
)

__all__ = [
    "Chart",
    "Columns",
    "Contents",
    "LabelColumn",
    "Part",
    "Quantity",
    "Result",
    "Rows",
    "label_keys",
    "recorded",
]
