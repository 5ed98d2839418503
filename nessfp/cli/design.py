"""`nessfp design`: from a wanted steady state to a model file."""

from pathlib import Path
from typing import Annotated, Any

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
    from nessfp.cli.printing import print_json, print_note
    from nessfp.io.atomic_files import write_text
    from nessfp.io.model_file.source import Source
    from nessfp.io.model_file.writing import toml_text
    from nessfp.io.target_file import design_from

    check_outputs([target], out=out, plot=plot, suffixes=(".toml",))
    source = Source.read(target)
    design = design_from(source, parse_settings(settings))
    check_outputs(list(source.document.attachments), out=out, plot=plot, suffixes=(".toml",))
    text = toml_text(design.entries)
    summary = _summary(design)
    if out is not None:
        write_text(out, text)
    if as_json:
        print_json(design.entries | summary | {"out": out})
    elif out is None:
        print(text, end="")
    else:
        _print_design(design, summary)
    if out is not None:
        print_note(f"wrote {out}" + (f"; confirm it with: nessfp check {out}" if design.is_met else ""))
    if plot is not None:
        from nessfp.cli.reports.steady import draw_state

        write_figure(
            plot, lambda: draw_state(design.model.steady_state(), design.entries.get("variables", ()))
        )
    if not design.is_met:
        print_note(f"the target cannot be met: the nearest model leaves the residual {design.residual:.3g}")
        raise typer.Exit(1)


def _summary(design: Any) -> dict[str, Any]:
    summary = {"objective": design.objective, "is_met": design.is_met}
    if design.residual is not None:
        summary["residual"] = design.residual
    if design.is_met and design.entries["kind"] != "langevin":
        summary["entropy_production"] = design.model.steady_state().entropy_production
    if design.entries["kind"] == "linear":
        import numpy as np

        summary["slowest_rate"] = np.linalg.eigvals(design.model.force).real.min()
    return summary


def _print_design(design: Any, summary: dict[str, Any]) -> None:
    from nessfp.cli.printing import print_matrix, print_rows, print_table

    entries = design.entries
    print(f"Designed a {entries['kind']} model")
    print_table(None, [(key.replace("_", " "), value) for key, value in summary.items()])
    if entries["kind"] == "linear":
        print_matrix("Force F", entries["force"], entries["variables"])
        print_matrix("Noise N", entries["noise"], entries["variables"])
    elif entries["kind"] == "langevin":
        print_table(None, zip(entries["variables"], entries["drift"], strict=True), title="Drift")
    else:
        transitions = entries["transitions"]
        header = ("from", "to", "probability" if design.model.is_discrete else "rate")
        print_rows("Transitions", header, [rate for *_, rate in transitions], transitions.__getitem__)
