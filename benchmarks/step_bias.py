"""How often the warning of a biased time step is right: `python -m benchmarks.step_bias [seeds]`.

Every model has a known stationary value of one average. Its true bias at each step is the mean error over
all seeds. A run should warn if that exceeds three standard errors. False alarms are counted at steps so
fine that this average is biased by less than its error.
"""

import sys

import numpy as np

import nessfp as nf
from nessfp.errors import withheld_warnings

HALF_LINE, BOX = nf.Grid([(0, 30)], 2), nf.Grid([(-1, 1)], 2)
INERTIA = {"diffusion": [0, 1], "variables": "x v", "odd": "v"}
# The model, options, the exact variance of its last variable, a fine step, and coarse ones.
CASES = {
    "stiff well": (nf.Langevin("-10*x", diffusion=1), {"scheme": "platen"}, 0.1, 0.005, (0.03, 0.05, 0.09)),
    "Euler": (nf.Langevin("-x", diffusion=1), {"scheme": "euler"}, 1, 0.01, (0.1, 0.2, 0.4)),
    "rotation": (
        nf.Langevin(["-x - 8*y", "8*x - y"], diffusion=1),
        {"scheme": "platen"},
        1,
        0.005,
        (0.06, 0.08),
    ),
    "inertia": (nf.Langevin(["v", "-4*x - v"], **INERTIA), {"scheme": "euler"}, 1, 0.002, (0.02, 0.05)),
    "wall": (nf.Langevin(-3, diffusion=1), {"grid": HALF_LINE, "start": 0.3}, 1 / 9, 0.005, (0.08, 0.15)),
    "floor": (
        nf.Langevin(["v", "-v - 3"], **INERTIA),
        {"grid": nf.Grid([(0, 30), (-9, 9)], 2), "start": [0.3, 0]},
        1,
        0.005,
        (0.3, 0.5),
    ),
    "jump": (
        nf.Langevin("-4*x*where(x < 0, 1, 4)", diffusion="where(x < 0, 1, 4)", convention="isothermal"),
        {},
        1 / 4,
        0.001,
        (0.02, 0.04),
    ),
}


def outcomes(model, options, dt, seeds):
    """For each seed: whether it warned, the variance, and its standard error."""
    rows = []
    for seed in range(seeds):
        with withheld_warnings() as messages:
            run = nf.simulate(model, 24, dt, paths=64, seed=seed, burn_in=6, save_every=None, **options)
        variance = run.statistics.covariance
        rows.append((bool(messages), variance.value[-1, -1], variance.error[-1, -1]))
    return np.array(rows).T


def main(seeds):
    alarms, catches = [], []
    for name, (model, options, truth, fine, coarse) in CASES.items():
        for dt in (fine, *coarse):
            warned, values, errors = outcomes(model, options, dt, seeds)
            bias = (values.mean() - truth) / errors.mean()
            print(f"{name:12} dt = {dt:<6} bias {bias:+6.1f} errors, warned {warned.mean():4.0%}", flush=True)
            if dt == fine:
                alarms.extend(warned)
            elif abs(bias) > 3:
                catches.extend(warned)
    print(f"warned in {sum(catches):.0f} of {len(catches)} runs with a bias above three errors")
    print(f"warned in {sum(alarms):.0f} of {len(alarms)} runs at fine steps")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
