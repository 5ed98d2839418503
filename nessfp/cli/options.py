"""The arguments and options that commands share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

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


def with_shape(file: Any, shape: str | None) -> Any:
    """The model file with the number of cells that `--shape` asks for."""
    if shape is None:
        return file
    if file.kind == "chain":
        raise ModelError("--shape concerns a grid, and a chain has none; leave it out")
    try:
        counts = [int(count) for count in shape.lower().replace("x", ",").split(",")]
    except ValueError:
        raise ModelError(f"--shape takes whole numbers, as in 64 or 64,128, but got {shape!r}") from None
    cells = counts[0] if len(counts) == 1 else counts
    if file.grid is not None and not hasattr(file.grid, "with_shape"):
        raise ModelError("--shape concerns a [grid]; for a [mesh], change its cell_size")
    grid = file.langevin.automatic_grid(cells) if file.grid is None else file.grid.with_shape(cells)
    return replace(file, grid=grid)
