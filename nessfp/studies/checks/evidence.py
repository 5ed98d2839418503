"""Gather the routes' answers, and compare them in pairs against their errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from nessfp.studies.checks.result import QUANTITIES, Comparison, CrossCheck, Route, Verdict, judge

# The widest relative tolerances that still confirm something: of a quantity itself, and of one that
# vanishes, against the one-way flows. The last two quantities are quadratic in the current.
_SHARP = {"probability": 0.05, "current": 0.2, "entropy_production": 0.2, "squared_current_norm": 0.2}
_SHARP_IF_VANISHING = {"current": 0.02, "entropy_production": 0.01, "squared_current_norm": 0.0025}
_ROUND_OFF = 1e-9
# A tolerance too wide to confirm anything is itself uncertain, so only a clear excess refutes.
_CLEAR_EXCESS = 2


@dataclass(frozen=True)
class Reading:
    """One route's value of one quantity, weighted so that its size is the sum of absolute values.

    `error` bounds the size of the error. It never comes from another route's answer.
    """

    values: Any
    error: float
    is_sampled: bool = False

    @property
    def size(self) -> float:
        return float(np.abs(self.values).sum())


Readings = dict[str, Reading]


@dataclass
class Evidence:
    """A cross-check in the making. It cannot pass unless each of the `required` routes is confirmed.

    Nor can it with `objections`. `caveats` qualify a pass, and so does a single one of `schemes`.
    One of the routes `on_cells` must be confirmed too, since they are what a grid is checked for.
    """

    cure: str = ""
    required: list[str] = field(default_factory=list)
    routes: list[Route] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    schemes: dict[str, str] = field(default_factory=dict)
    on_cells: list[str] = field(default_factory=list)

    def add_route(self, name: str, description: str, state: Any, readings: Readings) -> None:
        """List a route in the report, unless it is there already."""
        if all(route.name != name for route in self.routes):
            entropy, norm = readings.get("entropy_production"), readings.get("squared_current_norm")
            self.routes.append(Route(name, description, state, *_total(entropy), *_total(norm)))

    def skip(self, name: str, why: Any) -> None:
        self.skipped.append((name, str(why)))

    def compare(
        self, answers: Mapping[str, Readings], one_way: Mapping[str, float], *, may_confirm: bool = True
    ) -> None:
        """Compare all pairs. `one_way` holds each quantity's size if no opposite flows cancelled."""
        for first, second in combinations(answers, 2):
            # Unlike sampling error, a solver's estimate of its error holds only once P* is resolved.
            densities = answers[first]["probability"], answers[second]["probability"]
            is_resolved = not any(
                each.error > _SHARP["probability"] * each.size for each in densities if not each.is_sampled
            )
            for quantity in QUANTITIES:
                if quantity not in answers[first] or quantity not in answers[second]:
                    continue
                readings = answers[first][quantity], answers[second][quantity]
                difference, tolerance, vanishes, is_sharp = _measure(
                    quantity, *readings, one_way.get(quantity, 0)
                )
                verdict: Verdict = "inconclusive"
                if is_resolved and not difference <= tolerance * (1 if is_sharp else _CLEAR_EXCESS):
                    verdict = "fail"
                elif is_resolved and is_sharp and may_confirm:
                    verdict = "pass"
                self.comparisons.append(
                    Comparison(first, second, quantity, difference, tolerance, vanishes, verdict)
                )

    def conclusion(self) -> CrossCheck:
        """The check as it stands."""
        tried = [route.name for route in self.routes] + [name for name, _ in self.skipped]
        cures = [self.cure if self.comparisons else "", "" if "simulation" in tried else "add simulation"]
        cure = ", or ".join(filter(None, cures)) or "no further route applies"
        verdict, reason = judge(self.routes, self.comparisons, self.required, cure)
        involved = [each for each in self.comparisons if {each.first, each.second} & {*self.on_cells}]
        if verdict == "pass" and involved:
            on_cells = judge(self.routes, involved, [], cure)
            verdict, reason = (verdict, reason) if on_cells[0] == "pass" else on_cells
        if verdict == "pass" and self.objections:
            verdict, reason = "inconclusive", f"{reason}, but {self.objections[0]}"
        elif verdict == "pass":
            reason = "; but ".join([reason, *self._one_scheme(), *self.caveats])
        return CrossCheck(
            verdict,
            reason,
            routes=tuple(self.routes),
            comparisons=tuple(self.comparisons),
            skipped=tuple(self.skipped),
            notes=tuple(dict.fromkeys(self.notes)),
        )

    def _one_scheme(self) -> list[str]:
        confirmed = [
            each for each in self.comparisons if each.verdict == "pass" and each.quantity == "probability"
        ]
        if (
            len({self.schemes.get(name, name) for each in confirmed for name in (each.first, each.second)})
            > 1
        ):
            return []
        tried = any(route.name == "simulation" for route in self.routes)
        cure = "" if tried else " (simulate=True adds an independent witness)"
        return [f"they are one scheme assembled twice, which checks its assembly and resolution only{cure}"]


def _total(reading: Reading | None) -> tuple[float | None, float | None]:
    return (None, None) if reading is None else (float(reading.values), float(reading.error))


def _measure(
    quantity: str, first: Reading, second: Reading, one_way: float
) -> tuple[float, float, bool, bool]:
    """The relative difference and tolerance, whether the quantity vanishes, and whether the test is sharp."""
    size = max(first.size, second.size)
    if not math.isfinite(first.size + second.size):
        are_both_infinite = first.size == second.size == math.inf and np.ndim(first.values) == 0
        return 0.0 if are_both_infinite else math.inf, 0.0, False, True
    difference = float(np.abs(first.values - second.values).sum())
    tolerance = float(first.error + second.error)
    if size > 0 and tolerance <= _SHARP[quantity] * size:
        return difference / size, tolerance / size, False, True
    if size == tolerance == 0:
        return 0.0, 0.0, True, True
    is_lost_in_errors = (
        all(each.size <= 2 * each.error for each in (first, second)) or tolerance <= _ROUND_OFF * one_way
    )
    if is_lost_in_errors and 0 < tolerance <= _SHARP_IF_VANISHING.get(quantity, 0) * one_way:
        return difference / one_way, tolerance / one_way, True, True
    scale = size or tolerance
    return difference / scale, tolerance / scale, False, False
