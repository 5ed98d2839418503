"""Figures of fitted models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference import ChainFit, FieldFit, LinearFit
from nessfp.inference.jackknife import student_interval
from nessfp.plot import style
from nessfp.support.arrays import Floats
from nessfp.support.doubts import unjudged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nessfp.plot.style import Panels

_MOST_ESTIMATES = 25
_MOST_DRAWN_STATES = 30
_MOST_ARROWS = 20


@unjudged()
def fit(result: LinearFit | FieldFit | ChainFit, ax: Panels | None = None) -> list[Axes]:
    """Draw a fit's P* and K* beside its estimates, with their 95% intervals.

    Beyond two variables the first two are shown.

    Parameters
    ----------
    result
        The result of `fit_linear`, `fit_field` or `fit_chain`.
    ax
        A list of Matplotlib axes, one for each panel, or one that is split. By default those of a new figure.
        A field of one variable has three panels, and any other fit two. The fit's check of itself takes up to
        two more, and is left out if the list has no room for it.

    Returns
    -------
    list of Axes
        The panels of the fit, without those of the check.
    """
    if not isinstance(result, LinearFit | FieldFit | ChainFit):
        raise ModelError(
            f"give the result of fit_linear, fit_field or fit_chain, not a {type(result).__name__}"
        )
    is_line = isinstance(result, FieldFit) and len(result.variables) == 1
    count, check = 2 + is_line, result._check
    checks = [] if check is None else [_draw_residuals, _draw_correlations][: 1 + (len(check.times) > 0)]
    if (given := np.size(np.array(ax, dtype=object))) > 1:
        checks = checks[: max(given - count, 0)]
    total = count + len(checks)
    panels = style.given_or_new_panels(ax, total, most_columns=2 if total == 4 else 3)
    if isinstance(result, LinearFit):
        _draw_gaussian(result, panels[0])
        _draw_force(result, panels[1])
    elif isinstance(result, ChainFit):
        _draw_residence(result, panels[0])
        _draw_rates(result, panels[1])
    else:
        (_draw_line_field if is_line else _draw_plane_field)(result, panels[:count])
    for draw, panel in zip(checks, panels[count:], strict=True):
        draw(result, panel)
    return panels[:count]


def _draw_residuals(result: Any, ax: Axes) -> None:
    check = result._check
    ax.fill_between(check.lags, -check.limits, check.limits, alpha=0.25, linewidth=0, label="within chance")
    ax.plot(check.lags, check.correlations, "o-", color=style.CURRENT_COLOUR, markersize=4)
    ax.axhline(0, color=style.NEUTRAL_COLOUR, linewidth=0.8)
    ax.set_xscale("log")
    title = "The fit passes its check" if check.has_passed else "The fit FAILS its check"
    style.label_axes(ax, "lag, in samples", f"correlation of residuals of {check.variable}", title)
    style.add_legend(ax, ax.get_legend_handles_labels()[0])


def _draw_correlations(result: Any, ax: Axes) -> None:
    check = result._check
    lines = ax.plot(check.times, check.measured, "o", color=style.CURRENT_COLOUR, markersize=4, label="data")
    lines += ax.plot(check.times, check.fitted, color=style.DENSITY_COLOUR, label="model")
    ax.axhline(0, color=style.NEUTRAL_COLOUR, linewidth=0.8)
    ax.set_xscale("log")
    style.label_axes(ax, "time apart", f"correlation of {check.variable}", "Fitted and measured correlations")
    style.add_legend(ax, lines)


def _production(result: LinearFit | FieldFit | ChainFit) -> str:
    if not np.isfinite(result.entropy_production):
        return "entropy production not bounded"
    return f"entropy production {result.entropy_production:.3g} ± {result.entropy_production_error:.2g}"


def _draw_gaussian(result: LinearFit, ax: Axes) -> None:
    is_determined = np.isfinite(np.diagonal(result.covariance_error))
    state = result.model.steady_state().marginal([0, 1] if is_determined[1:2].any() else [0])
    spreads = np.sqrt(np.diagonal(state.covariance))
    axes = [
        mean + spread * np.linspace(-3.5, 3.5, 81) for mean, spread in zip(state.mean, spreads, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    if len(axes) == 1:
        ax.plot(axes[0], state.density_at(points), color=style.DENSITY_COLOUR)
        style.label_axes(ax, result.variables[0], "P*", "Fitted P*")
        return
    picture = ax.pcolormesh(*axes, state.density_at(points).T, cmap=style.DENSITY_MAP, rasterized=True)
    style.add_colour_bar(picture, ax, "P*")
    is_significant = not result.detailed_balance_p_value >= 0.05
    if is_significant:
        _draw_arrows(ax, axes, state.current_at(points))
    title = "Fitted P* and K*" if is_significant else "Fitted P*; K* is not significant"
    style.label_axes(ax, result.variables[0], result.variables[1], title)


def _draw_force(result: LinearFit, ax: Axes) -> None:
    """The free entries of F, or the rates where the data determines nothing more."""
    name, names = "force", [f"F[{row}, {column}]" for row in result.variables for column in result.variables]
    if result.rates is not None and np.isinf(result.force_error).any():
        name, names = "rates", [f"mode {index + 1}" for index in range(len(result.rates))]
    errors = getattr(result, f"{name}_error").ravel()
    free = np.flatnonzero((errors > 0) & (errors < np.inf))
    values, low, high = (each.ravel()[free] for each in (getattr(result, name), *result.interval(name)))
    strongest = np.argsort(-np.abs(values / errors[free]))[:_MOST_ESTIMATES]
    _draw_estimates(ax, [names[index] for index in free], values, low, high, np.sort(strongest))
    ax.axvline(0, color=style.NEUTRAL_COLOUR, linewidth=0.8)
    style.label_axes(ax, f"{name}, with 95% interval", title=_production(result))


def _draw_residence(result: ChainFit, ax: Axes) -> None:
    shown = np.sort(np.argsort(-result.residence_times)[:_MOST_DRAWN_STATES])
    shares = result.residence_times / result.residence_times.sum()
    ax.barh(np.arange(len(shown)), shares[shown], color=style.DENSITY_COLOUR)
    _name_rows(ax, [result.states[state] for state in shown])
    style.label_axes(ax, "share of the time", "state", "Measured P*")


def _draw_rates(result: ChainFit, ax: Axes) -> None:
    counts = result.counts.tocoo()
    names = [
        f"{result.states[row]} → {result.states[column]}" for row, column in zip(*counts.coords, strict=True)
    ]
    low, high = result.interval("rates")
    commonest = np.sort(np.argsort(-counts.data)[:_MOST_ESTIMATES])
    _draw_estimates(ax, names, result.rates.data, low.data, high.data, commonest)
    ax.set_xscale("log" if high.data.max() > 30 * low.data.min() else "linear")
    quantity = "probability of the step" if result.is_discrete else "rate"
    style.label_axes(ax, f"{quantity}, with 95% interval", title=_production(result))


def _draw_estimates(
    ax: Axes, names: list[str], values: Floats, low: Floats, high: Floats, shown: Any
) -> None:
    rows = np.arange(len(shown))
    ax.hlines(rows, low[shown], high[shown], color=style.DENSITY_COLOUR)
    ax.plot(values[shown], rows, "o", color=style.DENSITY_COLOUR, markersize=4)
    _name_rows(ax, [names[index] for index in shown])
    if len(shown) < len(names):
        style.label_axes(ax, vertical=f"the {len(shown)} best measured of {len(names):,}")


def _name_rows(ax: Axes, names: list[Any]) -> None:
    ax.set_yticks(np.arange(len(names)), [style.plain_text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def _draw_line_field(result: FieldFit, panels: list[Axes]) -> None:
    (edges,), (name,) = result.bin_edges, result.variables
    centres = (edges[1:] + edges[:-1]) / 2
    binned = (
        ("P*", result.density, result.density_error, style.DENSITY_COLOUR),
        ("K*", result.current[:, 0], result.current_error[:, 0], style.CURRENT_COLOUR),
    )
    for ax, (label, values, errors, colour) in zip(panels, binned, strict=False):
        ax.vlines(centres, *student_interval(values, errors, result.blocks), color=colour)
        ax.plot(centres, values, "o", color=colour, markersize=3)
        style.label_axes(ax, name, label, f"Measured {label}, with 95% intervals")
    points = np.linspace(edges[0], edges[-1], 300)
    drift, error = result.drift_at(points)[:, 0], result.drift_error_at(points)[:, 0]
    panels[2].fill_between(points, *student_interval(drift, error, result.blocks), alpha=0.3, linewidth=0)
    panels[2].plot(points, drift, color=style.DENSITY_COLOUR)
    style.label_axes(panels[2], name, "fitted drift, with 95% band", _production(result))
    for ax in panels:
        ax.axhline(0, color=style.NEUTRAL_COLOUR, linewidth=0.8)


def _draw_plane_field(result: FieldFit, panels: list[Axes]) -> None:
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in result.bin_edges]
    hidden = tuple(range(2, len(centres)))
    depth = np.prod([result.bin_edges[axis][1] - result.bin_edges[axis][0] for axis in hidden])
    density, current = result.density.sum(axis=hidden), result.current[..., :2].sum(axis=hidden)
    picture = panels[0].pcolormesh(*result.bin_edges[:2], depth * density.T, cmap=style.DENSITY_MAP)
    style.add_colour_bar(picture, panels[0], "P*")
    _draw_arrows(panels[0], centres[:2], current)
    style.label_axes(panels[0], result.variables[0], result.variables[1], "Measured P* and K*")

    points = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
    drift = (result.drift_at(points)[..., :2] * result.density[..., None]).sum(axis=hidden)
    drift /= np.where(density > 0, density, np.nan)[..., None]
    speed = np.hypot(drift[..., 0], drift[..., 1])
    picture = panels[1].pcolormesh(*result.bin_edges[:2], speed.T, cmap=style.MAGNITUDE_MAP)
    style.add_colour_bar(picture, panels[1], "size of the fitted drift")
    _draw_arrows(panels[1], centres[:2], np.nan_to_num(drift), equal=True)
    style.label_axes(panels[1], result.variables[0], result.variables[1], _production(result))


def _draw_arrows(ax: Axes, axes: list[Floats], vectors: Floats, *, equal: bool = False) -> None:
    """Arrows sized as shares of each axis, so that unlike units do not flatten them."""
    if min(map(len, axes)) < 2:
        return
    strides = [-(-len(axis) // _MOST_ARROWS) for axis in axes]
    extents = np.array([np.ptp(axis) for axis in axes])
    shares = vectors[:: strides[0], :: strides[1]] / extents
    sizes = np.hypot(shares[..., 0], shares[..., 1])
    is_drawn = sizes > (0 if equal else 0.05 * sizes.max())
    if not is_drawn.any():
        return
    lengths = 1.4 * sizes[is_drawn, None] if equal else sizes.max()
    arrows = shares[is_drawn] / lengths * extents / min(_MOST_ARROWS, len(axes[0]))
    tails = np.meshgrid(axes[0][:: strides[0]], axes[1][:: strides[1]], indexing="ij")
    options: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    ax.quiver(*(tail[is_drawn] for tail in tails), *arrows.T, color="white", width=0.005, **options)
