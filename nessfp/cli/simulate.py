"""`nessfp simulate`: trajectories of any model, and averages along them."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings
from nessfp.errors import ModelError

_DEFAULT_EXACT_STEPS = 1000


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
    from nessfp.cli.printing import print_json, print_note
    from nessfp.cli.reports.report import figures
    from nessfp.cli.reports.simulation import show_simulation, simulation_summary
    from nessfp.io import save
    from nessfp.io.model_file import read_model_file
    from nessfp.sampling import simulate

    file = read_model_file(model, parse_settings(settings))
    check_outputs(file.inputs, out=out, plot=plot, suffixes=(".npz", ".csv"))
    if dt is None and file.kind == "langevin":
        raise ModelError("a Langevin model needs a time step; add --dt, well below its fastest time")
    if dt is None and file.kind == "linear":
        dt = duration / _DEFAULT_EXACT_STEPS
    if save_every < 0:
        raise ModelError(f"--save-every is {save_every}; give a number of steps, or 0 to keep only the last")
    keeps_paths = save_every > 0 and (out is not None or plot is not None)
    run: Any = simulate(
        file.model,
        duration,
        dt,
        paths=paths,
        start=_start(file, start),
        seed=seed,
        save_every=save_every if keeps_paths else None,
        scheme=scheme,
        burn_in=burn_in,
        accumulate=statistics or out is None or not keeps_paths or histogram is not None,
        histogram=None if histogram is None else _bins(file, histogram),
        workers=workers,
        executor=scheduler,
    )
    if file.kind == "linear":
        run = replace(run, variables=file.variables)
    if out is not None:
        save(run, out)
    summary = {
        "kind": file.kind,
        "parameters": file.parameters,
        "paths": paths,
        "duration": duration,
        "dt": dt,
    }
    summary |= simulation_summary(run, file) | {"out": out}
    if as_json:
        print_json(summary)
    else:
        show_simulation(summary)
    print_note(f"wrote {out}" if out is not None else "add --out FILE to keep the paths")
    if plot is not None:
        write_figure(plot, lambda: figures().trajectories(run))


def _start(file: Any, text: str | None) -> Any:
    if text is None:
        return None
    if file.kind == "chain":
        by_text = {str(label): place for place, label in enumerate(file.model.states)}
        if text in by_text:
            return file.model.states[by_text[text]]
    if text == "steady":
        return file.steady_state()
    if file.kind == "chain":
        from nessfp.support.names import unknown_name

        raise unknown_name("state for --start", text, by_text)
    from nessfp.formulas import constant_value

    point = [constant_value(part, file.parameters, name="--start") for part in text.strip("[] ").split(",")]
    if len(point) != len(file.variables):
        raise ModelError(f"--start needs one number for each of {', '.join(file.variables)}, between commas")
    return point


def _bins(file: Any, count: int) -> Any:
    """The file's box, or the automatic one, with `count` bins along each axis."""
    if file.kind == "chain":
        raise ModelError("a chain needs no --histogram; --statistics gives its probabilities")
    has_box = hasattr(file.grid, "with_shape")
    return file.grid.with_shape(count) if has_box else file.langevin.automatic_grid(count)
