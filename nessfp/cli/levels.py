"""`nessfp levels`: a reaction network beside its two continuum limits."""

from pathlib import Path
from typing import Annotated

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings
from nessfp.errors import ModelError


def command(
    model: ModelArgument,
    settings: SetOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Save the states (.npz) or the table (.csv).")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare a reaction network's master equation, Langevin equation and linear noise."""
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents
    from nessfp.io import save
    from nessfp.io.model_file import read_model_file

    file = read_model_file(model, parse_settings(settings))
    if not hasattr(file.model, "levels"):
        raise ModelError(f"levels needs a file with [reactions], but {file.path} holds a {file.kind} model")
    check_outputs(file.inputs, out=out, plot=plot, suffixes=(".npz", ".csv"))
    levels = file.model.levels(rtol=file.rtol)
    print_contents(levels._contents(), as_json, kind=file.kind, parameters=file.parameters)
    if out is not None:
        save(levels, out, inputs=file.inputs)
    if plot is not None:
        write_figure(plot, levels.plot)
