"""`nessfp design`: from a wanted steady state, or from a model and a goal, to a model file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nessfp.cli.options import JsonOption, PlotOption, SetOption, parse_settings
from nessfp.errors import ModelError


def command(
    target: Annotated[
        Path,
        typer.Argument(metavar="TARGET", help="A TOML file: a wanted steady state, or a model with [tune]."),
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The model file; by default it is printed.")
    ] = None,
    settings: SetOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
    gradient: Annotated[
        bool, typer.Option("--gradient", help="Only print a model's derivatives in its parameters.")
    ] = False,
) -> None:
    """Write a model file that reaches a target steady state, or tune a model's parameters."""
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents, print_note
    from nessfp.io.atomic_files import write_text
    from nessfp.io.model_file.source import Source
    from nessfp.io.model_file.writing import toml_text
    from nessfp.io.target_file import design_from

    if gradient:
        return _print_gradient(target, parse_settings(settings), out, plot, as_json)
    source = Source.read(target)
    if "tune" in source.top(parse_settings(settings)):
        return _tune(target, parse_settings(settings), out, plot, as_json)
    check_outputs([target], out=out, plot=plot, suffixes=(".toml",))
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


def _tune(path: Path, overrides: Any, out: Path | None, plot: Path | None, as_json: bool) -> None:
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents, print_note
    from nessfp.io import save
    from nessfp.io.atomic_files import write_text
    from nessfp.io.model_file import read_model_file
    from nessfp.io.model_file.writing import toml_text
    from nessfp.io.tuning_file import tuned_entries, tuning_of

    file, suffixes = read_model_file(path, overrides), (".toml", ".npz", ".csv")
    check_outputs(file.inputs, out=out, plot=plot, suffixes=suffixes)
    best = tuning_of(file)
    print_contents(best._contents(), as_json, kind=file.kind, out=out)
    check_outputs(file.inputs, out=out, plot=plot, suffixes=suffixes)  # now with the file of `match`
    if out is not None:
        if out.suffix.lower() == ".toml":
            write_text(out, toml_text(tuned_entries(file, best)))
        else:
            save(best, out)
        print_note(f"wrote {out}")
    if plot is not None:
        write_figure(plot, best.plot)
    if not best.is_met:
        raise typer.Exit(1)


def _print_gradient(path: Path, overrides: Any, out: Path | None, plot: Path | None, as_json: bool) -> None:
    from nessfp.cli.outputs import check_outputs
    from nessfp.cli.printing import print_contents, print_note
    from nessfp.io.model_file import read_model_file
    from nessfp.io.tables.csv_writer import write_csv
    from nessfp.io.tuning_file import gradient_contents
    from nessfp.support.results.tabulating import columns_of

    if plot is not None:
        raise ModelError("--gradient draws no figure; leave out --plot")
    file = read_model_file(path, overrides)
    check_outputs(file.inputs, out=out, suffixes=(".csv",))
    print_contents(contents := gradient_contents(file), as_json, kind=file.kind)
    if out is not None:
        write_csv(out, columns_of(contents))
        print_note(f"wrote {out}")
