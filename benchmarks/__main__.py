"""Run the named groups of cases, or all of them: python -m benchmarks [GROUP ...]."""

import platform
import sys

from benchmarks import (
    chains,
    fields,
    fits,
    gradients,
    linear,
    many_body,
    metastable,
    modes,
    paths,
    reactions,
    spectral,
    start_up,
)
from benchmarks.measure import Case, Measurement, Peer, measure
from nessfp.cli.running import prepare_streams
from nessfp.support.threads import usable_cores

CASES = (
    *chains.CASES,
    *many_body.CASES,
    *metastable.CASES,
    *fields.CASES,
    *modes.CASES,
    *fits.CASES,
    *linear.CASES,
    *gradients.CASES,
    *paths.CASES,
    *spectral.CASES,
    *reactions.CASES,
)


def run_case(case: Case) -> bool:
    """Print one case. Return whether all its answers agree."""
    print(f"\n{case.title}", flush=True)
    ours, *others = measure([case.ours, *(peer.contender for peer in case.peers)], case)
    if isinstance(ours, ImportError):
        raise ours
    limit = case.memory_target_gib
    verdict = "" if limit is None else f"target {limit:g} GiB: {_verdict(ours.peak_gib <= limit)}"
    print(f"{_columns('nessfp', ours)}  {verdict}", flush=True)
    agreements = [
        report_peer(case, peer, ours, theirs) for peer, theirs in zip(case.peers, others, strict=True)
    ]
    return all(agreements)


def report_peer(case: Case, peer: Peer, ours: Measurement, theirs: Measurement | ImportError) -> bool:
    if isinstance(theirs, ImportError):
        print(f"  {peer.name:<26} absent on this platform: {theirs}")
        return True
    ratio = theirs.seconds / ours.seconds
    difference = case.difference(ours.answer, theirs.answer)
    agrees = difference <= case.tolerance
    agreement = f"{'agrees' if agrees else 'DISAGREES'} ({difference:.0e})"
    verdict = "" if peer.target is None else f"target {peer.target:.3g}: {_verdict(ratio >= peer.target)}"
    print(f"{_columns(peer.name, theirs)}  ratio {ratio:7.2f}  {agreement}  {verdict}", flush=True)
    return agrees


def _columns(name: str, measurement: Measurement) -> str:
    return f"  {name:<26} {measurement.seconds:8.3f} s {measurement.peak_gib:6.2f} GiB"


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def main(groups: list[str]) -> int:
    known = [*dict.fromkeys(case.group for case in CASES), "start-up"]
    if unknown := set(groups) - set(known):
        print(f"unknown groups {sorted(unknown)}; choose from {known}", file=sys.stderr)
        return 2
    print(f"{platform.platform()}, {usable_cores()} cores, Python {platform.python_version()}")
    agreements = [run_case(case) for case in CASES if case.group in (groups or known)]
    if "start-up" in (groups or known):
        start_up.report()
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    prepare_streams()
    sys.exit(main(sys.argv[1:]))
