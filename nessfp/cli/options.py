"""The arguments and options that commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from nessfp.errors import ModelError

ModelArgument = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A TOML model file, or a CSV table or matrix of rates.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change one of the file's parameters. Repeatable."),
]
PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Write a figure: .png, .pdf or .svg.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of tables.")]
OutOption = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Save the result.")]


def parse_settings(settings: Sequence[str] | None, option: str = "--set") -> dict[str, str]:
    """The `NAME=VALUE` pairs of a repeated option. Values stay text, since they may be formulas."""
    pairs: dict[str, str] = {}
    for setting in settings or ():
        name, _, value = (part.strip() for part in setting.partition("="))
        if not name or not value:
            raise ModelError(f"{option} takes NAME=VALUE, such as w=0.5, but got {setting!r}")
        if name in pairs:
            raise ModelError(f"{option} gives {name!r} twice; keep one")
        pairs[name] = value
    return pairs
