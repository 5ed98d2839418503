"""`nessfp check`: every route side by side, with a verdict."""

from dataclasses import asdict, replace
from typing import Annotated, Any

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
    from nessfp.cli.printing import print_json
    from nessfp.io.model_file import read_model_file
    from nessfp.studies import crosscheck
    from nessfp.support.names import printable

    file = read_model_file(model, parse_settings(settings))
    check_outputs(file.inputs, plot=plot)
    file = with_shape(file, shape)
    check = crosscheck(file.model, file.grid, target=file.target, simulate=simulate or None, seed=seed)
    check = replace(check, variables=file.variables)
    if as_json:
        print_json({"kind": file.kind, "parameters": file.parameters, **_summary(check)})
    else:
        print(f"{printable(file.title or model)}\n\n{check}")
    if plot is not None:
        from nessfp.plot import crosscheck as draw

        write_figure(plot, lambda: draw(check))
    if not check.passed:
        raise typer.Exit(1)


def _summary(check: Any) -> dict[str, Any]:
    return {
        "passed": check.passed,
        "verdict": check.verdict,
        "reason": check.reason,
        "routes": {
            route.name: {key: value for key, value in vars(route).items() if key not in ("name", "state")}
            for route in check.routes
        },
        "comparisons": [asdict(each) | {"verdict": each.verdict} for each in check.comparisons],
        "skipped": dict(check.skipped),
        "notes": check.notes,
    }
