"""`nessfp solve`: the steady state, and whatever else the model file asks for."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings, with_shape
from nessfp.errors import ModelError

if TYPE_CHECKING:
    from nessfp.io.model_file import ModelFile
    from nessfp.io.model_file.answers import Answer


def command(
    model: ModelArgument,
    settings: SetOption = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="auto, exact, fipy, chain or spectral; for a chain, elimination or iteration.",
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
    from nessfp.cli.printing import print_contents, print_json, print_note
    from nessfp.io.model_file import read_model_file
    from nessfp.io.model_file.answers import planned_answers
    from nessfp.support.names import printable
    from nessfp.support.results.tabulating import record_of

    file = _with_options(read_model_file(model, parse_settings(settings)), method, rtol, shape)
    plan = planned_answers(file)
    check_outputs(file.inputs, out=out, plot=plot, suffixes=(".npz", ".csv"))
    for name in filter(None, plan):
        check_outputs(
            file.inputs, out=_beside(out, name), plot=_beside(plot, name), suffixes=(".npz", ".csv")
        )
    if file.is_exact and file.grid is not None and file.wants_steady_state:
        print_note("the exact steady state has no walls; for those of the file's domain, add --method fipy")
    answers: dict[str, Answer] = {}
    record = {"kind": file.kind, "parameters": file.parameters}
    for name, work_out in plan.items():
        answer = work_out()
        if as_json:
            record |= {name: record_of(answer.contents)} if name else record_of(answer.contents)
        else:
            print("" if answers else f"{printable(file.title or file.path)}\n")
            print_contents(answer.contents, as_json=False)
        answers[name] = answer
        if (path := _beside(out, name)) is not None:
            _save(answer, path)
            print_note(f"wrote {path}")
    if as_json:
        print_json(record)
    for name, answer in answers.items():
        if (path := _beside(plot, name)) is not None:
            write_figure(path, answer.draw)


def _save(answer: "Answer", path: Path) -> None:
    from nessfp.io.archive import write_archive
    from nessfp.io.tables.csv_writer import write_csv
    from nessfp.support.results.tabulating import columns_of

    if path.suffix.lower() == ".csv":
        write_csv(path, columns_of(answer.contents))
    else:
        write_archive(answer.stored, path, extras=answer.extras)


def _beside(path: Path | None, name: str) -> Path | None:
    """The file for a further result: `state.npz` is joined by `state.evolve.npz`."""
    return path if path is None or not name else path.with_name(f"{path.stem}.{name}{path.suffix}")


def _with_options(
    file: "ModelFile", method: str | None, rtol: float | None, shape: str | None
) -> "ModelFile":
    from nessfp.support.arrays import positive_number
    from nessfp.support.names import one_of

    if method is not None:
        file = replace(file, method=one_of("--method", method, file.form.methods()))
    if rtol is not None and "rtol" not in file.form.solve_keys:
        raise ModelError(f"--rtol concerns a grid, and a {file.kind} has none; leave it out")
    if file.is_exact and shape is not None and not file.requests:
        raise ModelError("a linear model is solved exactly, with no grid; for --shape, add --method chain")
    if rtol is not None:
        file = replace(file, rtol=positive_number(rtol, "--rtol"))
    return with_shape(file, shape)
