"""`nessfp fit`: estimate a model, its currents and its entropy production from data."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nessfp.cli.options import JsonOption, PlotOption, parse_settings
from nessfp.cli.printing import print_contents, print_note
from nessfp.errors import ModelError
from nessfp.support.names import listing, one_of, printable

_OPTIONS = {
    "linear": {"measurement_noise", "odd", "mask", "diagonal_noise", "inertia", "hidden", "separate_means"},
    "field": {"measurement_noise", "degree", "noise_degree", "bins"},
    "chain": set(),
}


def _option(flag: str, metavar: str | None, explanation: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=explanation, show_default=False)


def command(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="Trajectories, or a table of observed jumps.")],
    model: Annotated[
        str | None,
        _option(
            "--model",
            "KIND",
            "linear, field or chain. By default linear, field for angles, chain for states.",
        ),
    ] = None,
    degree: Annotated[
        int | None,
        _option("--degree", "N", "The drift's highest power or harmonic. By default from the data."),
    ] = None,
    noise_degree: Annotated[
        int | None, _option("--noise-degree", "N", "The same for the noise. By default 0.")
    ] = None,
    measurement_noise: Annotated[
        bool, _option("--measurement-noise", None, "Allow for errors on the samples, and for motion blur.")
    ] = False,
    odd: Annotated[
        str | None, _option("--odd", "NAMES", "Velocities among the variables of a linear model.")
    ] = None,
    mask: Annotated[
        Path | None,
        _option("--mask", "FILE", "A matrix that is zero where F must be. Column j drives row i."),
    ] = None,
    diagonal_noise: Annotated[
        bool, _option("--diagonal-noise", None, "Each variable has a noise of its own.")
    ] = False,
    inertia: Annotated[
        bool, _option("--inertia", None, "The data are positions; add their velocities.")
    ] = False,
    hidden: Annotated[int | None, _option("--hidden", "N", "The number of unmeasured variables.")] = None,
    separate_means: Annotated[
        bool, _option("--separate-means", None, "Each track has a centre of its own.")
    ] = False,
    bins: Annotated[
        int | None, _option("--bins", "N", "Bins on each axis for the measured P* and K*.")
    ] = None,
    time: Annotated[
        str | None,
        _option("--time", "COLUMN", "The column of times or frames, or none. A name, or an index from 0."),
    ] = None,
    track: Annotated[
        str | None, _option("--track", "COLUMNS", "What tells the tracks apart, or none.")
    ] = None,
    columns: Annotated[str | None, _option("--columns", "COLUMNS", "The variables, as in x,y.")] = None,
    state: Annotated[str | None, _option("--state", "COLUMN", "The column of a chain's states.")] = None,
    variables: Annotated[str | None, _option("--variables", "NAMES", "New names for the variables.")] = None,
    dt: Annotated[
        str | None, _option("--dt", "TIME", "The time between rows, or of one frame, as in 1/150.")
    ] = None,
    period: Annotated[
        list[str] | None,
        _option("--period", "[NAME=]VALUE", "The period of all variables, or of one. Repeatable."),
    ] = None,
    wide: Annotated[
        bool | None, _option("--wide/--no-wide", None, "Whether there is one track to a column.")
    ] = None,
    repeats: Annotated[
        str | None, _option("--repeats", "CHOICE", "If a time comes twice in a track: later, split or drop.")
    ] = None,
    out: Annotated[
        Path | None, _option("--out", "FILE", "Save the model (.toml) or the whole fit (.npz).")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate a model, its currents and its entropy production from data, with error bars."""
    from nessfp.cli.outputs import check_outputs, write_figure
    from nessfp.io.model_file.answers import answer_of
    from nessfp.io.trajectories import read_trajectories

    if model is not None:
        one_of("--model", model, tuple(_OPTIONS))
    inputs = [data] if mask is None else [data, mask]
    check_outputs(inputs, out=out, plot=plot, suffixes=(".toml", ".npz"))
    paths = read_trajectories(
        data,
        time=time,
        track=track if track is None or "," not in track else _names(track),
        columns=_names(columns),
        state=state,
        variables=_names(variables),
        dt=None if dt is None else _number(dt, "--dt"),
        periods=_periods(period),
        wide=wide,
        repeats=repeats,
    )
    for note in paths.notes:
        print_note(f"note: {note}")
    options = {
        "degree": degree,
        "noise_degree": noise_degree,
        "bins": bins,
        "odd": _names(odd),
        "measurement_noise": measurement_noise or None,
        "mask": None if mask is None else _mask(mask, getattr(paths, "variables", ())),
        "diagonal_noise": diagonal_noise or None,
        "inertia": inertia or None,
        "hidden": hidden,
        "separate_means": separate_means or None,
    }
    result = _fit(paths, model, {name: value for name, value in options.items() if value is not None})
    for note in result.notes[len(paths.notes) :]:
        print_note(f"note: {note}")
    if not as_json:
        print(printable(paths._contents().title))
    print_contents(replace(answer_of(result).contents, notes=()), as_json)
    if out is not None:
        _save(result, out, inputs)
    if plot is not None:
        write_figure(plot, result.plot)


def _fit(paths: Any, model: str | None, options: dict[str, Any]) -> Any:
    from nessfp import inference
    from nessfp.tracks import JumpPaths

    if model is None and isinstance(paths, JumpPaths):
        model = "chain"
    elif model is None:
        model = "field" if options.keys() - _OPTIONS["linear"] or any(paths.periods) else "linear"
    if idle := sorted(options.keys() - _OPTIONS[model]):
        raise ModelError(f"--{idle[0].replace('_', '-')} does not apply to a {model} model; leave it out")
    return getattr(inference, f"fit_{model}")(paths, **options)


def _save(result: Any, out: Path, inputs: list[Path]) -> None:
    from nessfp.inference import LinearFit
    from nessfp.inference.field_fit import formula_names
    from nessfp.io.save_and_load import save

    if out.suffix.lower() == ".npz":
        save(result, out, inputs=inputs)
    else:
        variables = formula_names(result.variables) if isinstance(result, LinearFit) else None
        save(result.model, out, inputs=inputs, variables=variables)
    print_note(f"wrote {out}")


def _mask(path: Path, variables: tuple[str, ...]) -> Any:
    from nessfp.io.decoding import read_text
    from nessfp.io.tables.matrices import parse_matrix
    from nessfp.support.alignment import places_of

    matrix = parse_matrix(read_text(path), str(path), is_sparse=True, is_square=True)
    labels = matrix.labels or ()
    if (
        len(labels) == len(variables)
        and set(labels) & set(variables)
        and places_of(variables, labels) is None
    ):
        raise ModelError(
            f"{path} is labelled {listing(labels)}, but the data {listing(variables)}; make them the same"
        )
    return matrix.in_order(variables).values


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _periods(settings: list[str] | None) -> float | dict[str, float] | None:
    if not settings:
        return None
    if len(settings) == 1 and "=" not in settings[0]:
        return _number(settings[0], "--period")
    return {name: _number(value, "--period") for name, value in parse_settings(settings, "--period").items()}


def _number(text: str, option: str) -> float:
    """A number or a constant formula; `2pi` will do, since a shell may expand `2*pi`."""
    from nessfp.formulas import constant_value

    multiple = text.strip().removesuffix("pi")
    return constant_value(
        f"{multiple}*pi" if multiple != text and multiple[-1:].isdigit() else text, {}, name=option
    )
