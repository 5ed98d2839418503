"""A short run of the questions that `benchmarks/trust.py` asks by the hundred."""

from benchmarks.known_models import KINDS
from benchmarks.trust import outcome


def test_random_models_of_every_kind_are_right_or_warn():
    outcomes = [outcome(seed) for seed in range(2 * len(KINDS))]
    assert [each.report for each in outcomes if each.verdict in ("silently wrong", "refused")] == []
    assert sum(each.verdict == "right" for each in outcomes) >= 0.9 * len(outcomes)
    claims = [each.is_covered for each in outcomes if each.is_covered is not None]
    assert sum(claims) >= 0.95 * len(claims) > 20
