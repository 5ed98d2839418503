"""The time of small jobs in a new process: just after installing, and once the kernels are cached."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
COMMANDS = {"--help": ["-m", "nessfp", "--help"]} | {
    f"solve {model}": ["-m", "nessfp", "solve", str(EXAMPLES / model)]
    for model in ("emre_rates.csv", "gyrator.toml", "maier_stein.toml")
}
MODELS = {"1-D": '"x - x^3"', "2-D": '["x - x^3 - y", "x/2 - y"]'}
JOBS = {
    "steady state": "model.steady_state()",
    "cross-check": "nf.crosscheck(model)",
    "passage time": 'model.mean_first_passage_time("x > 0.5")',
    "spectrum": "model.eigenvalues(4)",
}
SCRIPTS = {
    f"{job}, {name}": [
        "-c",
        f"import nessfp as nf; model = nf.Langevin({drift}, diffusion=0.1); print({call})",
    ]
    for name, drift in MODELS.items()
    for job, call in JOBS.items()
}
IMPORTS = ["-c", "import scipy.sparse.linalg, numba"]
# A first run over a later one, and a later command over the imports.
FIRST_TARGET, LATER_TARGET = 2, 3
_REPEATS = 3


def seconds(arguments: list[str], cache: str, kernels: str = "") -> float:
    started = time.perf_counter()
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "NESSFP_KERNELS": kernels}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def first_seconds(arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return seconds(arguments, empty)


def cached_files(cache: str) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in Path(cache).rglob("*.nb?")}


def report_job(name: str, arguments: list[str], cache: str) -> None:
    seconds(arguments, cache, kernels="1")  # fills the cache
    compiled = cached_files(cache)
    runs = [
        (
            first_seconds(arguments),
            seconds(arguments, cache),
            seconds(arguments, cache, "1"),
            seconds(IMPORTS, cache),
        )
        for _ in range(_REPEATS)
    ]
    first, later, by_kernels, imports = map(min, zip(*runs, strict=True))
    ratio = first / min(later, by_kernels)
    line = f"  {name:<24} first {first:5.2f} s, later {later:5.2f} s, by the kernels {by_kernels:5.2f} s; "
    line += f"first over best {_judged(ratio, FIRST_TARGET)}"
    if name in COMMANDS:
        line += f"; later over imports {_judged(later / imports, LATER_TARGET)}"
    print(line + ("" if cached_files(cache) == compiled else "; COMPILES AGAIN: MISSED"), flush=True)


def _judged(ratio: float, target: float) -> str:
    return f"{ratio:4.2f}, at most {target}: {'met' if ratio <= target else 'MISSED'}"


def report() -> None:
    print("\nStart-up with an empty and a full cache, against importing scipy.sparse.linalg and Numba")
    with tempfile.TemporaryDirectory() as cache:
        for name, arguments in (COMMANDS | SCRIPTS).items():
            report_job(name, arguments, cache)
