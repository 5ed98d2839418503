"""The tables [evolve] and [spectrum]: how a model approaches its steady state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.cli.printing import MOST_ROWS, print_table
from nessfp.cli.reports.report import Report, figures, label_keys, viewpoint
from nessfp.errors import ModelError

_MOST_COLUMNS = 8


def evolution_report(file: Any, start: Any, times: np.ndarray, **options: Any) -> Report:
    """Probabilities, moments or fields in time. A linear model needs a grid only if something absorbs."""
    if file.kind == "chain":
        probabilities = file.model.evolve(start, times, **options)
        curves = dict(zip(label_keys(file.model.states), probabilities.T, strict=True))
        result = {"times": times, "states": file.model.states, "probabilities": probabilities}
        return _curve_report(result, {"times": times, "probabilities": curves}, curves, "probability")
    if file.is_exact and "absorbing" not in options and not isinstance(start, str):
        mean, covariance = file.model.evolve(start, times)
        result = {"times": times, "variables": file.variables, "mean": mean, "covariance": covariance}
        curves = _moment_curves("mean", file.variables, mean)
        curves |= _moment_curves("variance", file.variables, np.diagonal(covariance, axis1=1, axis2=2))
        return _curve_report(result, result, curves, "moment")
    evolution = file.langevin.evolve(start, times, file.grid, method=file.grid_method, **options)
    summary = {name: getattr(evolution, name) for name in ("times", "variables", "survival", "mean")}
    curves = {"survival": evolution.survival} | _moment_curves("mean", file.variables, evolution.mean)
    report = _curve_report(evolution, summary, curves, "")
    return Report(
        evolution,
        report.summary,
        report.show,
        report.table,
        lambda: figures().evolution(evolution, **viewpoint(file)),
    )


def _moment_curves(moment: str, variables: Sequence[str], values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{moment} of {name}": column for name, column in zip(variables, values.T, strict=True)}


def _curve_report(
    result: Any, summary: dict[str, Any], curves: dict[str, np.ndarray], quantity: str
) -> Report:
    times = summary["times"]
    peaks = np.array([np.abs(curve).max() for curve in curves.values()])
    names = list(curves)
    shown = [names[place] for place in sorted(np.argsort(-peaks, kind="stable")[:_MOST_COLUMNS])]

    def show() -> None:
        rows = np.unique(np.linspace(0, len(times) - 1, MOST_ROWS).round().astype(int))
        is_whole = len(rows) == len(times) and len(shown) == len(names)
        title = "Evolution" if is_whole else "Evolution (an excerpt; --json and --out have all)"
        lines = [(times[row], *(curves[name][row] for name in shown)) for row in rows]
        print_table(("time", *shown), lines, title=title, digits=8)

    def draw() -> Any:
        from nessfp.plot import style

        ax, order = style.given_or_new_axes(None), np.argsort(times)
        for place, name in enumerate(shown):
            ax.plot(times[order], curves[name][order], marker=".", label=name, **style.line_style(place))
        style.add_legend(ax, list(ax.lines))
        style.label_axes(ax, "time", quantity)
        return ax

    return Report(
        result,
        lambda: summary,
        show,
        lambda: (("time", *names), zip(times, *curves.values(), strict=True)),
        draw,
    )


def spectrum_report(file: Any, count: int, **options: Any) -> Report:
    """The slowest eigenvalues of the generator. An archive also gets their modes, where there are any."""
    if file.kind == "chain":
        eigenvalues, modes = file.model.modes(count)
        result = {"eigenvalues": eigenvalues, "modes": modes, "states": file.model.states}
    elif file.is_exact and not options:
        eigenvalues = _linear_spectrum(file.model, count)
        result = {"eigenvalues": eigenvalues}
    else:
        result = file.langevin.modes(count, file.grid, method=file.grid_method, **options)
        eigenvalues = result.eigenvalues
    rows = [(value.real, value.imag) for value in np.asarray(eigenvalues, dtype=complex).tolist()]

    def draw() -> Any:
        from nessfp.plot import style

        ax = style.given_or_new_axes(None)
        ax.scatter(*zip(*rows, strict=True), color=style.DENSITY_COLOUR)
        style.label_axes(ax, "real part", "imaginary part", "Eigenvalues")
        return ax

    return Report(
        result,
        summary=lambda: {"eigenvalues": [complex(*row) for row in rows]},
        show=lambda: print_table(("real", "imaginary"), rows, title="Eigenvalues", digits=8),
        table=lambda: (("real", "imaginary"), rows),
        draw=draw,
    )


def _linear_spectrum(model: Any, count: int) -> np.ndarray:
    """The eigenvalues of a linear model's generator are -Σ n_k λ_k, for whole n_k ≥ 0 and F's λ_k."""
    model.steady_state()  # refuses an unstable force
    if count > 1000:
        raise ModelError(f"count is {count:,}; ask for at most 1,000 eigenvalues")
    sums = np.zeros(1, dtype=complex)
    for rate in np.linalg.eigvals(model.force):
        candidates = (sums[:, None] - np.arange(count) * rate).ravel()
        sums = candidates[np.lexsort((np.abs(candidates.imag), -candidates.real))[:count]]
    return sums
