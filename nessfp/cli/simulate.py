"""`nessfp simulate`: trajectories of any model, and averages along them."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings
from nessfp.errors import ModelError


def command(
    model: ModelArgument,
    duration: Annotated[float, typer.Option(metavar="TIME", help="The length of each path.")],
    dt: Annotated[
        float | None, typer.Option(metavar="TIME", help="The time step. A Langevin model needs one.")
    ] = None,
    paths: Annotated[int, typer.Option(metavar="COUNT", help="The number of paths.")] = 1,
    start: Annotated[
        str | None, typer.Option(metavar="PLACE", help="A point such as 0,1, a state, or the word steady.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="NUMBER", help="By default a fresh one, printed.")
    ] = None,
    save_every: Annotated[
        int, typer.Option(metavar="STEPS", help="Keep every so many steps; 0 keeps only the last.")
    ] = 1,
    scheme: Annotated[
        str, typer.Option(metavar="NAME", help="auto, exact, euler, platen or gillespie.")
    ] = "auto",
    burn_in: Annotated[float, typer.Option(metavar="TIME", help="Time to run, unrecorded, before 0.")] = 0,
    statistics: Annotated[
        bool, typer.Option("--statistics", help="Gather averages with error bars, as is done without --out.")
    ] = False,
    histogram: Annotated[
        int | None, typer.Option(metavar="BINS", help="Also gather P and K, in so many bins along each axis.")
    ] = None,
    workers: Annotated[int | None, typer.Option(metavar="COUNT", help="By default all cores.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    settings: SetOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Save the paths: .npz or .csv.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate trajectories of a model."""
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents, print_note
    from nessfp.io import save
    from nessfp.io.model_file import read_model_file
    from nessfp.io.model_file.answers import answer_of
    from nessfp.sampling import simulate

    file = read_model_file(model, parse_settings(settings))
    check_outputs(file.inputs, out=out, plot=plot, suffixes=(".npz", ".csv"))
    dt = file.form.time_step(duration) if dt is None else dt
    if save_every < 0:
        raise ModelError(f"--save-every is {save_every}; give a number of steps, or 0 to keep only the last")
    keeps_paths = save_every > 0 and (out is not None or plot is not None)
    run: Any = simulate(
        file.model,
        duration,
        dt,
        paths=paths,
        start=None if start is None else file.form.start(file, start),
        seed=seed,
        save_every=save_every if keeps_paths else None,
        scheme=scheme,
        burn_in=burn_in,
        accumulate=statistics or out is None or not keeps_paths or histogram is not None,
        histogram=None if histogram is None else file.form.grid_with(file, histogram, "--histogram"),
        workers=workers,
        executor=scheduler,
    )
    if file.variables:
        run = replace(run, variables=file.variables)
    if out is not None:
        save(run, out)
    answer = answer_of(run, *([] if run.statistics is None else file.form.measured_on(file, run.statistics)))
    settled = {
        "kind": file.kind,
        "parameters": file.parameters,
        "paths": paths,
        "duration": duration,
        "dt": dt,
    }
    print_contents(answer.contents, as_json, **settled, out=out)
    print_note(f"wrote {out}" if out is not None else "add --out FILE to keep the paths")
    if plot is not None:
        write_figure(plot, answer.draw)
