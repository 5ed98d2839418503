"""The program and its commands. A command imports the library only once it runs."""

from typing import Annotated

import typer

from nessfp import __version__
from nessfp.cli import check, design, fit, levels, simulate, solve, sweep

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"nessfp {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Non-equilibrium steady states: probabilities P*, currents K* and entropy production.

    Exit status: 0 done, 1 a failed check or solve, 2 bad input.
    """


app.command("check")(check.command)
app.command("solve")(solve.command)
app.command("levels")(levels.command)
app.command("design")(design.command)
app.command("simulate")(simulate.command)
app.command("fit")(fit.command)
app.command("sweep")(sweep.command)
