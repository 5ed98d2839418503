"""Draw the manual's figure of error against time for every route: python -m benchmarks.error_against_time."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nessfp as nf
from benchmarks import spectral
from nessfp.formulas import Formula
from nessfp.support.doubts import unjudged
from nessfp.support.threads import single_threaded

_LONGEST_SECONDS = 2.5
_FLOOR = 1e-12
# A title, a model, an observable, its average by a Galerkin script in a far larger basis, and a grid.
PANELS = (
    ("Cubic rotor, ⟨x²⟩", spectral.rotor, "x^2", 0.76846948659022, nf.Grid([(-3.2, 3.2), (-5.5, 5.5)], 16)),
    (
        "Washboard with inertia, ⟨v⟩",
        *(spectral.washboard, "v", 0.476210744544),
        nf.Grid([(0, 2 * np.pi), (-5.5, 7)], 16, periodic=(True, False)),
    ),
    ("Cubic in 3-D, ⟨x²⟩", spectral.cubic, "x^2", 0.77147459747, nf.Grid([(-3, 3), (-5, 5), (-4, 4.5)], 8)),
)


def curve(job: Callable[[float], float], efforts: Iterable[float]) -> np.ndarray:
    """Seconds on one core and relative errors, until a solve takes too long or is refused."""
    points: list[tuple[float, float]] = []
    for effort in efforts:
        try:
            if not points:
                job(effort)  # compiles and loads
            started = time.process_time()
            error = job(effort)
        except (nf.ModelError, nf.ConvergenceError):
            break
        points.append((time.process_time() - started, max(error, _FLOOR)))
        if points[-1][0] > _LONGEST_SECONDS / 2:
            break
    return np.reshape(points, (-1, 2))


def curves(
    model: Callable[[], nf.Langevin], observable: str, exact: float, grid: nf.Grid
) -> dict[str, np.ndarray]:
    def miss(*arguments: object, **options: object) -> float:
        return abs(model().steady_state(*arguments, **options).average(observable) / exact - 1)

    def on_cells(method: str) -> Callable[[float], float]:
        return unjudged()(lambda factor: miss(grid.scaled(factor), method))

    def simulated(duration: float) -> float:
        """The standard error, or the miss if the time step makes that larger."""
        run = nf.simulate(model(), duration, 0.02, paths=128, burn_in=60, save_every=25, seed=0)
        means = Formula(observable, model().variables)(run.positions).mean(axis=1)
        return max(means.std() / np.sqrt(len(means)), abs(means.mean() - exact)) / exact

    factors = 2 ** np.arange(1, 8, 1 if grid.dimension < 3 else 0.5)
    return {
        "Simulation": curve(simulated, 50 * 4.0 ** np.arange(5)),
        "Chain": curve(on_cells("chain"), factors),
        "FiPy": curve(on_cells("fipy"), factors),
        "FiPy with rtol": curve(lambda rtol: miss(grid.scaled(2), "fipy", rtol), 10.0 ** -np.arange(1.0, 9)),
        "Spectral": curve(lambda rtol: miss(method="spectral", rtol=rtol), 10.0 ** -np.arange(2.0, 11, 2)),
    }


def main(path: Path) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharex=True, sharey=True)
    warnings.simplefilter("ignore", nf.AccuracyWarning)
    for panel, (title, *problem) in zip(panels, PANELS, strict=True):
        with single_threaded():
            found = curves(*problem)
        for (name, points), marker in zip(found.items(), "x^sDo", strict=True):
            panel.loglog(*points.T, marker=marker, markersize=4, label=name)
            print(title, name, *(f"{error:.0e} in {seconds:.2g} s" for seconds, error in points), sep="; ")
        panel.set(title=title, xlabel="seconds on one core")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent / "docs" / "routes.png")
