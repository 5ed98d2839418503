"""The time of `nessfp solve` on small models, first with an empty kernel cache and then with a full one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
MODELS = ("emre_rates.csv", "gyrator.toml", "maier_stein.toml")
TARGET = 3
_REPEATS = 5


def seconds(arguments: list[str], cache: str) -> float:
    started = time.perf_counter()
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def cached_files(cache: str) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in Path(cache).rglob("*.nb?")}


def report() -> None:
    print("\nStart-up of nessfp solve, against importing scipy.sparse.linalg and Numba")
    for model in MODELS:
        solve = ["-m", "nessfp", "solve", str(EXAMPLES / model)]
        with tempfile.TemporaryDirectory() as cache:
            first = seconds(solve, cache)
            compiled = cached_files(cache)
            later = min(seconds(solve, cache) for _ in range(_REPEATS))
            imports = min(
                seconds(["-c", "import scipy.sparse.linalg, numba"], cache) for _ in range(_REPEATS)
            )
            is_cached = cached_files(cache) == compiled
        verdict = "met" if is_cached and later <= TARGET * imports else "MISSED"
        print(
            f"  {model:<18} first {first:5.2f} s, later {later:5.2f} s, imports {imports:5.2f} s, "
            f"ratio {later / imports:4.2f}, {'compiles nothing' if is_cached else 'COMPILES AGAIN'}, "
            f"target at most {TARGET}: {verdict}",
            flush=True,
        )
