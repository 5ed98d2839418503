"""`nessfp solve`: the steady state, and whatever else the model file asks for."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings, with_shape
from nessfp.errors import ModelError


def command(
    model: ModelArgument,
    settings: SetOption = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="auto, exact, fipy or chain; for a chain, elimination or iteration."
        ),
    ] = None,
    rtol: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="Refine the grid until this tolerance is met.")
    ] = None,
    shape: Annotated[
        str | None, typer.Option(metavar="CELLS", help="Cells along each axis, as in 64 or 64,128.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Save the state: .npz, or a .csv table.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a model's P*, K* and entropy production."""
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_json
    from nessfp.cli.reports import planned_reports
    from nessfp.io.model_file import read_model_file

    file = _with_options(read_model_file(model, parse_settings(settings)), method, rtol, shape)
    plan = planned_reports(file)
    check_outputs(file.inputs, out=out, plot=plot, suffixes=(".npz", ".csv"))
    for name in filter(None, plan):
        check_outputs(
            file.inputs, out=_beside(out, name), plot=_beside(plot, name), suffixes=(".npz", ".csv")
        )
    reports, summary = {}, {"kind": file.kind, "parameters": file.parameters}
    for name, make_report in plan.items():
        report = reports[name] = make_report()
        if as_json:
            summary |= {name: report.summary()} if name else report.summary()
        else:
            report.show()
        if (path := _beside(out, name)) is not None:
            report.save(path)
    if as_json:
        print_json(summary)
    for name, report in reports.items():
        if (path := _beside(plot, name)) is not None:
            write_figure(path, report.draw)


def _beside(path: Path | None, name: str) -> Path | None:
    """The file for a further result: `state.npz` is joined by `state.evolve.npz`."""
    return path if path is None or not name else path.with_name(f"{path.stem}.{name}{path.suffix}")


def _with_options(file: Any, method: str | None, rtol: float | None, shape: str | None) -> Any:
    from nessfp.io.model_file.reading import METHODS
    from nessfp.support.arrays import positive_number
    from nessfp.support.names import one_of

    if method is not None:
        file = replace(file, method=one_of("--method", method, METHODS[file.kind]))
    if file.kind == "chain" and rtol is not None:
        raise ModelError("--rtol concerns a grid, and a chain has none; leave it out")
    if file.is_exact and shape is not None and not file.requests:
        raise ModelError("a linear model is solved exactly, with no grid; for --shape, add --method chain")
    if rtol is not None:
        file = replace(file, rtol=positive_number(rtol, "--rtol"))
    return with_shape(file, shape)
