"""`nessfp design`: from a wanted steady state to a model file."""

from pathlib import Path
from typing import Annotated

import typer

from nessfp.cli.options import JsonOption, PlotOption, SetOption, parse_settings


def command(
    target: Annotated[
        Path, typer.Argument(metavar="TARGET", help="A TOML file with the wanted steady state.")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The model file; by default it is printed.")
    ] = None,
    settings: SetOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a model file that reaches a target steady state."""
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents, print_note
    from nessfp.io.atomic_files import write_text
    from nessfp.io.model_file.source import Source
    from nessfp.io.model_file.writing import toml_text
    from nessfp.io.target_file import design_from

    check_outputs([target], out=out, plot=plot, suffixes=(".toml",))
    source = Source.read(target)
    design = design_from(source, parse_settings(settings))
    check_outputs(list(source.document.attachments), out=out, plot=plot, suffixes=(".toml",))
    text = toml_text(design.entries)
    if out is not None:
        write_text(out, text)
    if out is None and not as_json:
        print(text, end="")
    else:
        print_contents(design.contents(), as_json, **design.entries, out=out)
    if out is not None:
        print_note(f"wrote {out}" + (f"; confirm it with: nessfp check {out}" if design.is_met else ""))
    if plot is not None:
        write_figure(plot, lambda: design.model.steady_state().plot())
    if not design.is_met:
        print_note(f"the target cannot be met: the nearest model leaves the residual {design.residual:.3g}")
        raise typer.Exit(1)
