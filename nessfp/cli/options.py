"""The arguments and options that commands share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nessfp.errors import ModelError

if TYPE_CHECKING:
    from nessfp.io.model_file import ModelFile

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


def with_shape(file: "ModelFile", shape: str | None) -> "ModelFile":
    """The model file with the number of cells that `--shape` asks for."""
    if shape is None:
        return file
    try:
        counts = [int(count) for count in shape.lower().replace("x", ",").split(",")]
    except ValueError:
        raise ModelError(f"--shape takes whole numbers, as in 64 or 64,128, but got {shape!r}") from None
    cells = counts[0] if len(counts) == 1 else counts
    return replace(file, grid=file.form.grid_with(file, cells, "--shape"))
