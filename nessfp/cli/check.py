"""`nessfp check`: every route side by side, with a verdict."""

from dataclasses import replace
from typing import Annotated

import typer

from nessfp.cli.options import JsonOption, ModelArgument, PlotOption, SetOption, parse_settings, with_shape


def command(
    model: ModelArgument,
    settings: SetOption = None,
    shape: Annotated[
        str | None, typer.Option(metavar="CELLS", help="Cells along each axis, as in 64 or 64,128.")
    ] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Add simulation to the routes.")] = False,
    seed: Annotated[int, typer.Option(metavar="NUMBER", help="The seed of the simulation.")] = 0,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Solve a model by every route that applies, and judge whether they agree.

    The exit status is 1 if routes disagree, or if their errors are too large to tell.
    """
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.cli.printing import print_contents
    from nessfp.io.model_file import read_model_file
    from nessfp.studies import crosscheck
    from nessfp.support.names import printable

    file = read_model_file(model, parse_settings(settings))
    check_outputs(file.inputs, plot=plot)
    file = with_shape(file, shape)
    check = crosscheck(file.model, file.grid, target=file.target, simulate=simulate or None, seed=seed)
    check = replace(check, variables=file.variables)
    if not as_json:
        print(f"{printable(file.title or model)}\n")
    print_contents(check._contents(), as_json, kind=file.kind, parameters=file.parameters)
    if plot is not None:
        write_figure(plot, check.plot)
    if not check.passed:
        raise typer.Exit(1)
