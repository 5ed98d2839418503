"""An ensemble of Euler paths: two variables, a cubic drift, and 5,000 steps."""

import numpy as np

import nessfp as nf
from benchmarks.measure import Case, Job, Peer

STEPS, DT = 5000, 1e-3


def our_ensemble(paths: int) -> Job:
    model = nf.Langevin(["x - x^3 - y", "x - y"], noise=1)
    options = {"dt": DT, "paths": paths, "start": [0, 0], "seed": 0, "save_every": STEPS, "scheme": "euler"}
    return lambda: nf.simulate(model, duration=STEPS * DT, **options).positions[:, -1]


def numpy_ensemble(paths: int) -> Job:
    def job() -> np.ndarray:
        generator = np.random.Generator(np.random.SFC64(1))
        position, kicks = np.zeros((2, 2, paths))
        x, y = position
        for _ in range(STEPS):
            generator.standard_normal(out=kicks)
            kicks *= np.sqrt(DT)
            difference = (x - y) * DT
            kicks += difference
            kicks[0] -= DT * x * x * x
            position += kicks
        return position.T

    return job


def diffrax_ensemble(paths: int) -> Job:
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)

    def drift(time: float, position: jax.Array, arguments: None) -> jax.Array:
        x, y = position
        return jnp.stack([x - x**3 - y, x - y])

    # One solve over all the paths, with one unchecked noise, is diffrax at its quickest.
    @jax.jit
    def solve(key: jax.Array) -> jax.Array:
        start = jnp.zeros((2, paths))
        noise = diffrax.UnsafeBrownianPath(start.shape, key)
        identity = lineax.DiagonalLinearOperator(jnp.ones_like(start))
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(lambda *_: identity, noise))
        options = {"max_steps": STEPS + 1, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, STEPS * DT, DT, start, **options).ys[0].T

    compiled = solve.lower(jax.random.key(0)).compile()
    return lambda: np.asarray(compiled(jax.random.key(0)))


def standard_errors_apart(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest gap between the two ensembles' second moments."""
    first, second = (ends[:, [0, 0, 1]] * ends[:, [0, 1, 1]] for ends in (ours, theirs))
    errors = np.sqrt((first.var(axis=0) + second.var(axis=0)) / len(first))
    return float((np.abs(first.mean(axis=0) - second.mean(axis=0)) / errors).max())


CASES = (
    Case(
        "paths",
        "Euler ensemble of 10,240 paths (agreement in standard errors)",
        10_240,
        512,
        our_ensemble,
        (Peer("vectorised NumPy", numpy_ensemble, 15), Peer("diffrax", diffrax_ensemble, 25)),
        tolerance=4,
        difference=standard_errors_apart,
    ),
    Case("growth", "Euler ensemble of 102,400 paths", 102_400, 512, our_ensemble),
)
