"""How often the intervals of fits hold the truth: `python -m benchmarks.fit_calibration [share] [WORD ...]`.

Each row fits many records of a right model. Coverage is counted over the fits that drew no warning, and over
all free entries. `share` scales the number of records, and words choose rows by their titles.
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import nessfp as nf
from benchmarks.records import GYRATOR, OSCILLATOR, PUSHED, entropy_production, network, records
from nessfp.errors import withheld_warnings

Model = tuple[np.ndarray, np.ndarray]
BALANCED = GYRATOR[0], 2 * np.eye(2)
TWO_BATHS = np.array([[0, 0, -1, 0], [0, 0, 0, -1], [2, -1, 1, 0], [-1, 2, 0, 1.0]]), np.diag([0, 0, 4, 1.0])
_RECORD_ENTRIES = 10_000_000


@dataclass(frozen=True)
class Row:
    """`measure` turns (tracks, samples, d) into what is seen. Uneven gaps are exponential, of mean `dt`."""

    title: str
    model: Model
    samples: int
    dt: float
    count: int
    options: dict[str, Any] = field(default_factory=dict)
    measure: Callable[[np.ndarray, np.random.Generator], np.ndarray] = lambda paths, _: paths
    truths: dict[str, Any] = field(default_factory=dict)
    tracks: int = 1
    is_uneven: bool = False
    fit: Callable[..., Any] = nf.fit_linear

    def data(self, count: int) -> Iterator[nf.Trajectories]:
        random = np.random.default_rng(list(self.title.encode()))
        gaps = random.exponential(self.dt, self.samples) if self.is_uneven else np.full(self.samples, self.dt)
        shape = (self.tracks, self.samples, len(self.model[0]))
        batch = max(_RECORD_ENTRIES // int(np.prod(shape)), 1)
        for start in range(0, count, batch):
            paths = records(
                *self.model, gaps, self.tracks * min(batch, count - start), random.integers(2**32)
            )
            for each in paths.reshape(-1, *shape):
                yield nf.Trajectories(np.cumsum(gaps), self.measure(each, random))


def first(count: int, error: float = 0) -> Callable[..., np.ndarray]:
    """The first variables, each sample with an error."""
    return lambda paths, random: random.normal(paths[..., :count], error)


def alternating(paths: np.ndarray, _: Any) -> np.ndarray:
    return np.where(np.indices(paths.shape[1:]).sum(axis=0) % 2, np.nan, paths)


def offset(paths: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return paths + random.normal(size=paths[:, :1].shape)


def nodes(size: int) -> Model:
    return network(size, min(8, 0.6 * size))


def masked(size: int) -> dict[str, Any]:
    return {"mask": nodes(size)[0] != 0, "diagonal_noise": True}


NOISY, INERTIA, CENTRES = {"measurement_noise": True}, {"inertia": True}, {"separate_means": True}
NO_HEAT, HEAT = {"entropy_production": None}, {"entropy_production": 0.375}
RATES = {"rates": [0.1, 1], "force": None, "entropy_production": None}
ROWS = (
    Row("2 variables", GYRATOR, 4000, 0.25, 400),
    Row("2 in equilibrium", BALANCED, 4000, 0.25, 400),
    Row("2, short", GYRATOR, 400, 0.25, 200),
    Row("5 variables", nodes(5), 1200, 0.25, 150),
    Row("10 variables", nodes(10), 1200, 0.25, 100),
    Row("20 variables", nodes(20), 1200, 0.25, 100),
    Row("50 variables", nodes(50), 5000, 0.25, 40),
    Row("50, short", nodes(50), 1200, 0.25, 10),
    Row("100 variables", nodes(100), 12_000, 0.4, 12),
    Row("100, short", nodes(100), 1200, 0.25, 3),
    Row("2, `diagonal_noise`", GYRATOR, 4000, 0.25, 150, {"diagonal_noise": True}),
    Row("20, `mask`", nodes(20), 2400, 0.5, 60, {"mask": masked(20)["mask"]}),
    Row("20, `mask`, `diagonal_noise`", nodes(20), 1200, 0.5, 60, masked(20)),
    Row("100, `mask`, `diagonal_noise`", nodes(100), 1200, 0.5, 20, masked(100)),
    Row("2, `measurement_noise`", GYRATOR, 6000, 0.1, 300, NOISY, first(2, 0.3)),
    Row("2, uneven times", GYRATOR, 2000, 0.3, 200, is_uneven=True),
    Row("2, uneven, `measurement_noise`", GYRATOR, 3000, 0.2, 100, NOISY, first(2, 0.3), is_uneven=True),
    Row("2, sampled in turn", GYRATOR, 4000, 0.15, 200, measure=alternating),
    Row("1, `inertia`", OSCILLATOR, 4000, 0.1, 300, INERTIA, first(1), NO_HEAT),
    Row(
        "1, `inertia`, `measurement_noise`",
        OSCILLATOR,
        4000,
        0.1,
        300,
        INERTIA | NOISY,
        first(1, 0.05),
        NO_HEAT,
    ),
    Row("2, `inertia`, two baths", TWO_BATHS, 4000, 0.25, 150, INERTIA, first(2), HEAT),
    Row("4, `odd`, two baths", TWO_BATHS, 4000, 0.25, 150, {"odd": [2, 3]}, truths=HEAT),
    Row("1, `hidden=1`", PUSHED, 20_000, 0.25, 100, {"hidden": 1}, first(1), RATES),
    Row("2, `separate_means`, 40 tracks", GYRATOR, 60, 0.25, 150, CENTRES, offset, tracks=40),
    Row("10, `separate_means`, 10 tracks", nodes(10), 400, 0.25, 100, CENTRES, offset, tracks=10),
    Row(
        "2, `fit_field`, uneven times",
        GYRATOR,
        20_000,
        0.05,
        150,
        {"degree": 1},
        is_uneven=True,
        fit=nf.fit_field,
    ),
)


def calibrate(row: Row, count: int) -> list[str]:
    """The number of records, the share warned of, and each coverage. Rates are F's diagonal, or `rates`."""
    truths = {"force": row.model[0], "noise": row.model[1]} | row.truths
    if "entropy_production" not in truths:
        truths["entropy_production"] = round(entropy_production(*row.model), 12)
    hits: dict[str, list[bool]] = {name: [] for name in ("force", "rates", "noise", "entropy_production")}
    warned = 0
    for data in row.data(count):
        with withheld_warnings() as messages:
            try:
                fit = row.fit(data, **row.options)
            except nf.ModelError as error:
                messages.append(str(error))
        warned += bool(messages)
        for name, truth in {} if messages else truths.items():
            if truth is not None:
                low, high = map(np.asarray, fit.interval(name))
                holds, is_free = (low <= truth) & (truth <= high), (low < high) & np.isfinite(high)
                hits[name].extend(holds[is_free | (holds.ndim == 0)])
                if name == "force":
                    hits["rates"].extend(np.diagonal(holds)[np.diagonal(is_free)])
    shares = [f"{np.mean(each):.1%}" if each else "–" for each in hits.values()]
    if 0 < len(last := hits["entropy_production"]) < 50:
        shares[-1] = f"{sum(last)} of {len(last)}"
    return [f"{count}", f"{warned / count:.1%}", *shares]


def main(arguments: list[str]) -> None:
    share, words = float(arguments[0]) if arguments else 1, arguments[1:]
    print("| Variables and options | Samples, dt | Records | Warned | F | Rates | N | Entropy production |")
    print("| --- " * 8 + "|")
    for row in ROWS:
        if not words or any(word in row.title for word in words):
            started = time.process_time()
            cells = calibrate(row, max(round(share * row.count), 1))
            print("|", " | ".join([row.title, f"{row.samples:,}, {row.dt}", *cells]), "|", flush=True)
            print(f"({time.process_time() - started:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
