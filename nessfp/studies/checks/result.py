"""What a cross-check returns, and its verdict."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from nessfp.continuum.fields.cell_tables import cell_columns
from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen
from nessfp.support.names import unknown_name
from nessfp.support.results import Columns, Contents, Result, Rows, recorded

Verdict = Literal["pass", "fail", "inconclusive"]

QUANTITIES = {
    "probability": "P*",
    "current": "K*",
    "entropy_production": "entropy production",
    "squared_current_norm": "|K*|^2",
}


@dataclass(frozen=True, eq=False, repr=False)
class SampledState(Frozen, Result):
    """P* and K* at the cells of a domain, from a formula or a histogram, as one route of a cross-check.

    Attributes
    ----------
    grid : Grid or Mesh
        The domain.
    variables : tuple of str
        The names of its axes.
    density : ndarray
        P*, in the grid's shape.
    current : ndarray
        K*, of shape `grid.shape + (d,)`.
    """

    grid: Any
    variables: tuple[str, ...]
    density: Floats
    current: Floats

    def __repr__(self) -> str:
        return f"SampledState(on {self.grid!r})"

    def _contents(self) -> Contents:
        return Contents(
            f"P* and K* of {', '.join(self.variables)}, sampled on {self.grid!r}",
            table=lambda: cell_columns(self.grid, self.variables, density=self.density, current=self.current),
            figure="steady_state",
        )


@dataclass(frozen=True, eq=False)
class Route(Frozen):
    """One route's answer in a cross-check, as `check[name]`.

    Attributes
    ----------
    name : str
        Such as "exact", "fipy" or "simulation".
    description : str
        The method and its resolution, in words.
    state
        The steady state that it found, or None.
    entropy_production : float or None
        That rate, or None if the route gives none.
    entropy_production_error : float or None
        The bound on its error that enters the tolerances.
    squared_current_norm : float or None
        `|K*|²`, or None if the route gives none.
    squared_current_norm_error : float or None
        The bound on its error.
    """

    name: str
    description: str
    state: Any
    entropy_production: float | None
    entropy_production_error: float | None
    squared_current_norm: float | None
    squared_current_norm_error: float | None


@dataclass(frozen=True, eq=False)
class Comparison(Frozen):
    """How far two routes of a cross-check differ in one quantity, and how far their errors allow.

    Attributes
    ----------
    first : str
        The name of one route.
    second : str
        That of the other.
    quantity : str
        "probability", "current", "entropy_production" or "squared_current_norm".
    difference : float
        Relative to the quantity's size or, if it `vanishes`, to that of the one-way flows.
    tolerance : float
        The sum of the two routes' errors, on the same scale.
    vanishes : bool
        Whether the quantity is too small for these routes to tell from zero, as in equilibrium.
    verdict : str
        "pass", "fail", or "inconclusive" if the tolerance is too wide for agreement to mean something.
    """

    first: str
    second: str
    quantity: str
    difference: float
    tolerance: float
    vanishes: bool
    verdict: Verdict


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Frozen, Result):
    """The routes to one steady state side by side, with a verdict, from `crosscheck`.

    Print it for the full report. `check["fipy"]` is one `Route`.

    Attributes
    ----------
    verdict : str
        "pass"; "fail", if two routes differ by more than their errors allow; or "inconclusive", if only one
        applies or the errors are too large to tell.
    reason : str
        The ground for the verdict, and what to do about it.
    routes : tuple of Route
        Those that ran, with their answers.
    comparisons : tuple of Comparison
        One for each pair of routes and each quantity that both give.
    skipped : tuple of (str, str)
        Each route that did not run, and why.
    notes : tuple of str
        In words, whatever limits the check.
    variables : tuple of str
        The model's names for its variables, if it has any.
    """

    verdict: Verdict
    reason: str
    routes: tuple[Route, ...]
    comparisons: tuple[Comparison, ...]
    skipped: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    variables: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether no routes disagree, and two of them confirm each quantity to a narrow tolerance."""
        return self.verdict == "pass"

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, name: str) -> Route:
        for route in self.routes:
            if route.name == name:
                return route
        raise unknown_name("route", name, [route.name for route in self.routes])

    def __repr__(self) -> str:
        return str(self)

    def _contents(self) -> Contents:
        names = [field.name for field in fields(Route) if field.name not in ("name", "state")]
        table = [("route", [route.name for route in self.routes])]
        table += [(name, [getattr(route, name) for route in self.routes]) for name in names]
        record = {
            "routes": {route.name: {name: getattr(route, name) for name in names} for route in self.routes},
            "comparisons": lambda: [asdict(each) for each in self.comparisons],
            "skipped": dict(self.skipped),
        }
        return Contents(
            "",
            [
                Rows("", lambda: _results_table(self.routes)),
                Rows("", lambda: _differences_table(self.comparisons)),
                *recorded(self, "passed", "verdict", "reason", "notes", **record),
            ],
            table=lambda: table,
            figure="crosscheck",
            notes=[
                *_legend(self.comparisons),
                *(f"skipped {name}: {why}" for name, why in self.skipped),
                *self.notes,
            ],
            conclusion=f"{self.verdict.upper()}: {self.reason}",
        )


def judge(
    routes: list[Route], comparisons: list[Comparison], required: list[str], cure: str
) -> tuple[Verdict, str]:
    """The verdict and its reason. `cure` says how to sharpen an inconclusive check."""
    if not comparisons:
        return "inconclusive", f"only one route applies, so nothing was compared; {cure}"
    failures = [comparison for comparison in comparisons if comparison.verdict == "fail"]
    if failures:
        return "fail", _disagreement(max(failures, key=_excess))
    strained = [comparison for comparison in comparisons if comparison.difference > comparison.tolerance]
    if strained:
        return "inconclusive", f"{_disagreement(max(strained, key=_excess))}, which is itself rough; {cure}"
    if unconfirmed := _unconfirmed(comparisons):
        return "inconclusive", f"the routes' own errors are too large to confirm {unconfirmed}; {cure}"
    for name in required:
        involved = [each for each in comparisons if name in (each.first, each.second)]
        if unconfirmed := _unconfirmed(involved) if involved else "any":
            return "inconclusive", f"no other route confirms {unconfirmed} of the {name} answer; {cure}"
    on_density = [each for each in comparisons if each.verdict == "pass" and each.quantity == "probability"]
    witnesses = {name for each in on_density for name in (each.first, each.second)}
    names = _in_words([route.name for route in routes if route.name in witnesses])
    return "pass", f"{names} agree within their estimated errors"


def _unconfirmed(comparisons: list[Comparison]) -> str:
    missing = {each.quantity for each in comparisons} - {
        each.quantity for each in comparisons if each.verdict == "pass"
    }
    return _in_words([label for quantity, label in QUANTITIES.items() if quantity in missing])


def _excess(comparison: Comparison) -> float:
    ratio = comparison.difference / comparison.tolerance if comparison.tolerance else math.inf
    return math.inf if math.isnan(ratio) else ratio


def _disagreement(comparison: Comparison) -> str:
    return (
        f"{comparison.first} and {comparison.second} differ in {QUANTITIES[comparison.quantity]} by "
        f"{comparison.difference:.1e}, against a tolerance of {comparison.tolerance:.1e}"
    )


def _in_words(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _results_table(routes: tuple[Route, ...]) -> Columns:
    columns = [("Route", [route.name for route in routes]), ("", [route.description for route in routes])]
    for name in ("entropy_production", "squared_current_norm"):
        cells = [_with_error(getattr(route, name), getattr(route, f"{name}_error")) for route in routes]
        columns.append((QUANTITIES[name], cells))
    return columns


def _with_error(value: float | None, error: float | None) -> str:
    if value is None:
        return "-"
    if not error or not math.isfinite(value) or error < 1e-6 * abs(value):
        return f"{value:.10g}"
    digits = 3 + int(math.log10(max(abs(value) / error, 1))) if math.isfinite(error) else 3
    return f"{value:.{digits}g} +- {error:.1e}"


def _differences_table(comparisons: tuple[Comparison, ...]) -> Columns:
    cells: dict[str, dict[str, str]] = {}
    for each in comparisons:
        relation = "<" if each.difference <= each.tolerance else ">"
        mark = {"pass": "", "fail": " FAIL", "inconclusive": " ?"}[each.verdict] + " z" * each.vanishes
        text = f"{each.difference:.1e} {relation} {each.tolerance:.1e}{mark}"
        cells.setdefault(f"{each.first} - {each.second}", {})[each.quantity] = text
    columns = [
        (label, [texts.get(name, "-") for texts in cells.values()]) for name, label in QUANTITIES.items()
    ]
    return [("Difference < tolerance", list(cells)), *columns]


def _legend(comparisons: tuple[Comparison, ...]) -> list[str]:
    lines = []
    if any(each.vanishes for each in comparisons):
        lines.append(
            "z marks zero within the errors, so relative to the one-way flows, not to the quantity itself"
        )
    if any(each.verdict == "inconclusive" for each in comparisons):
        lines.append("? marks a tolerance too wide to confirm agreement")
    return lines
