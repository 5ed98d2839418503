"""`nessfp sweep`: a model file's results over ranges of its parameters."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings
from nessfp.errors import ModelError

_RANGE_FORMS = "a list such as 0.5,1,2, or START:STOP:COUNT, or START:STOP:COUNT:log"


def command(
    model: ModelArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUES", help=f"A parameter and its values: {_RANGE_FORMS}. Repeatable."),
    ] = None,
    settings: SetOption = None,
    workers: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Local processes. By default one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Keep finished points here, and resume from them. --out implies one."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Save the table: .csv or .npz.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Tabulate a model's steady state over every combination of parameter values.

    Run an interrupted sweep again to resume it. The exit status is 1 if any point failed.
    """
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents
    from nessfp.io.model_file import read_model_file
    from nessfp.io.save_and_load import save
    from nessfp.io.sweep_points import headline_columns, results_at
    from nessfp.studies import sweep
    from nessfp.studies.sweeps.dispatch import NOT_RUN

    fixed = parse_settings(settings)
    file = read_model_file(model, fixed)
    ranges = _ranges(file, parse_settings(vary, "--vary"), fixed)
    check_outputs(file.inputs, out=out, plot=plot, suffixes=(".csv", ".npz"))
    if checkpoint is not None and os.path.realpath(checkpoint) in map(
        os.path.realpath, filter(None, (out, plot))
    ):
        raise ModelError(f"--checkpoint {checkpoint} is also an output; give it a file of its own")
    implied = out.with_name(f"{out.name}.checkpoint") if out is not None and checkpoint is None else None
    table = sweep(
        partial(results_at, file),
        ranges,
        executor=scheduler,
        workers=workers,
        checkpoint=checkpoint or implied,
    )
    if out is not None:
        save(table, out, inputs=file.inputs)
    is_cut_short = any(error.startswith(NOT_RUN) for error in table.errors if error)
    if implied is not None and not is_cut_short:
        implied.unlink(missing_ok=True)
    print_contents(table._contents(), as_json)
    if plot is not None and not table.failed.all():
        write_figure(plot, lambda: table.plot(columns=headline_columns(file, table)))
    if table.failed.any():
        raise typer.Exit(1)


def _ranges(file: Any, texts: dict[str, str], fixed: dict[str, str]) -> dict[str, list[float]]:
    from nessfp.support.names import listing, unknown_name

    if not file.parameters:
        raise ModelError(f"{file.path} has no parameters to vary; write it as a TOML file with [parameters]")
    if not texts:
        example = f"--vary {next(iter(file.parameters))}=0.5:2:7"
        raise ModelError(
            f"say what to vary, as in {example}; the parameters are {listing([*file.parameters])}"
        )
    for name in texts:
        if name not in file.parameters:
            raise unknown_name("parameter", name, file.parameters)
        if name in fixed:
            raise ModelError(f"{name!r} is given to both --set and --vary; keep one")
    return {name: _values(name, text, file.parameters) for name, text in texts.items()}


def _values(name: str, text: str, parameters: dict[str, float]) -> list[float]:
    import numpy as np

    from nessfp.formulas import constant_value
    from nessfp.studies.sweeps.points import require_few_points
    from nessfp.support.arrays import whole_number

    parts = [part.strip() for part in text.split(":")]
    try:
        if len(parts) == 1:
            return [constant_value(part, parameters) for part in text.split(",")]
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise ModelError(f"write {_RANGE_FORMS}")
        start, stop, wanted = (constant_value(part, parameters) for part in parts[:3])
        count = whole_number(wanted, "the count of values in START:STOP:COUNT", least=2)
        require_few_points(count)
        if parts[3:] and np.sign(start) * np.sign(stop) <= 0:
            raise ModelError("a logarithmic range cannot reach or cross zero")
    except ModelError as error:
        raise ModelError(f"--vary {name}={text}: {error}") from None
    values = (np.geomspace if parts[3:] else np.linspace)(start, stop, count)
    if not parts[3:]:
        values[np.abs(values) < 1e-14 * max(abs(start), abs(stop))] = 0
    return [float(f"{value:.15g}") for value in values]  # 0.3, not 0.30000000000000004
