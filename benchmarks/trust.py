"""How often a number from a grid is right, doubted, or wrong in silence.

Run it as `python -m benchmarks.trust [count] [first seed]`. It exits with 1 if a target is missed.
"""

import sys
import time
import warnings
from collections import Counter
from typing import NamedTuple

import nessfp as nf
from benchmarks.known_models import question

LARGEST_ERROR = 0.05
_LEAST_RIGHT, _LEAST_COVERED = 0.9, 0.95
_ERROR_OF_TRUTH = 1e-9


class Outcome(NamedTuple):
    kind: str
    verdict: str  # "right", "warned", "refused" or "silently wrong"
    is_covered: bool | None  # None if no error was claimed
    report: str


def outcome(seed: int) -> Outcome:
    kind, (text, ask, truth) = question(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value, error = ask()
        except (nf.ModelError, nf.ConvergenceError) as refusal:
            return Outcome(kind, "refused", None, f"{text}: {refusal}")
    doubts = [str(each.message) for each in caught if each.category is nf.AccuracyWarning]
    miss = abs(value - truth)
    verdict = "warned" if doubts else "right" if miss <= LARGEST_ERROR * abs(truth) else "silently wrong"
    is_covered = None if error is None else bool(miss <= error + _ERROR_OF_TRUTH * abs(truth))
    return Outcome(kind, verdict, is_covered, f"{text}: {value:.8g} +- {error}, against {truth:.8g} {doubts}")


def main(count: int = 570, first: int = 0) -> int:
    outcomes = []
    for seed in range(first, first + count):
        started = time.process_time()
        outcomes.append(found := outcome(seed))
        seconds = time.process_time() - started
        if found.verdict != "right" or found.is_covered is False or seconds > 10:
            verdict = f"{found.verdict}, covered={found.is_covered}"
            print(f"{seed} {verdict}, {seconds:.1f} s: {found.report}", flush=True)
    verdicts = Counter(each.verdict for each in outcomes)
    claims = [each.is_covered for each in outcomes if each.is_covered is not None]
    print(f"\n{count} questions: {dict(verdicts)}")
    print(f"{sum(claims)} of {len(claims)} claimed errors cover the truth")
    is_met = verdicts["right"] >= _LEAST_RIGHT * count and sum(claims) >= _LEAST_COVERED * len(claims)
    return 0 if is_met and not verdicts["silently wrong"] else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
