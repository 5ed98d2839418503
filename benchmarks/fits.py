"""Fits: a network against row-wise regression, and the filtered likelihood against statsmodels."""

import numpy as np
from scipy import linalg

import nessfp as nf
from benchmarks.measure import Case, Job, Peer
from benchmarks.records import OSCILLATOR, PUSHED, network, records
from nessfp.inference.estimators import step_moments
from nessfp.inference.network import fit_network
from nessfp.inference.structure import Structure

NETWORK_STEP, STEP = 0.5, 0.1


def network_record(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    force, noise = network(nodes, links=3)
    return force, records(force, noise, np.full(1200, NETWORK_STEP), 1)[0]


def error_of(estimate: np.ndarray, force: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - force) / np.linalg.norm(force))


def our_network(nodes: int) -> Job:
    """The estimate alone, since the peer gives no errors, no check and no correction of bias."""
    force, path = network_record(nodes)

    def fit() -> float:
        moments = step_moments(path, np.arange(len(path) - 1), 1)[0]
        return error_of(
            fit_network(moments, Structure(nodes, force != 0, diagonal_noise=True))[0] / NETWORK_STEP, force
        )

    return fit


def our_whole_network(nodes: int) -> Job:
    force, path = network_record(nodes)
    return lambda: error_of(
        nf.fit_linear(path, dt=NETWORK_STEP, mask=force != 0, diagonal_noise=True).force, force
    )


def row_wise(nodes: int) -> Job:
    force, path = network_record(nodes)

    def fit() -> float:
        centred, propagator = path - path.mean(axis=0), np.zeros_like(force)
        for node, row in enumerate(force != 0):
            propagator[node, row] = np.linalg.lstsq(centred[:-1, row], centred[1:, node])[0]
        return error_of(-linalg.logm(propagator).real * (force != 0) / NETWORK_STEP, force)

    return fit


def excess_error(ours: np.ndarray, theirs: np.ndarray) -> float:
    """By how much our F is further from the truth than theirs. Below zero it is nearer."""
    return float(ours / theirs - 1)


def first_variable(model: tuple[np.ndarray, np.ndarray], samples: int, error: float = 0) -> np.ndarray:
    return np.random.default_rng(1).normal(records(*model, np.full(samples, STEP), 1)[0, :, 0], error)


def our_oscillator(samples: int) -> Job:
    positions = first_variable(OSCILLATOR, samples, 0.05)
    return lambda: nf.fit_linear(positions, dt=STEP, inertia=True, measurement_noise=True).force[1]


def our_hidden(samples: int) -> Job:
    positions = first_variable(PUSHED, samples)
    return lambda: nf.fit_linear(positions, dt=STEP, hidden=1).rates


def state_space_fit(values: np.ndarray, parts, start: list[float]) -> Job:
    """statsmodels' fit, with its errors, of a model whose F, N and error variance are `parts(rates)`."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Sampled(MLEModel):
        def __init__(self) -> None:
            super().__init__(values, k_states=2, initialization="stationary", loglikelihood_burn=1)
            self["design"], self["selection"] = np.array([[1.0, 0]]), np.eye(2)

        def update(self, params, **options) -> None:
            params = super().update(params, **options)
            force, noise, error = parts(*np.exp(params[1:]))
            blocks = linalg.expm(STEP * np.block([[force, noise], [0 * force, -force.T]]))
            self["transition"], self["state_cov"] = blocks[2:, 2:].T, blocks[2:, 2:].T @ blocks[:2, 2:]
            self["obs_intercept", 0, 0], self["obs_cov", 0, 0] = params[0], error

    def fit() -> np.ndarray:
        return np.exp(Sampled().fit(np.append(0, np.log(start)), disp=False, maxiter=200).params[1:3])

    return fit


def statsmodels_oscillator(samples: int) -> Job:
    def parts(spring, friction, noise, error):
        return np.array([[0, -1], [spring, friction]]), np.diag([0, noise]), error

    return state_space_fit(first_variable(OSCILLATOR, samples, 0.05), parts, [3, 1.5, 3, 0.004])


def statsmodels_hidden(samples: int) -> Job:
    def parts(slow, fast, noise, hidden_noise):
        return np.array([[fast, -1], [0, slow]]), np.diag([noise, hidden_noise]), 0

    return state_space_fit(first_variable(PUSHED, samples), parts, [0.15, 0.7, 1.5, 0.3])


CASES = (
    Case(
        "fits",
        "A network of 100 nodes, 1,200 frames: the estimate",
        100,
        30,
        our_network,
        (Peer("row-wise regression", row_wise, 1),),
        0,
        excess_error,
    ),
    Case("fits", "The same with errors, check and bias", 100, 30, our_whole_network),
    Case(
        "fits",
        "Noisy positions of an oscillator, 20,000 samples",
        20_000,
        2000,
        our_oscillator,
        (Peer("statsmodels", statsmodels_oscillator, 5),),
        1e-2,
    ),
    Case(
        "fits",
        "One hidden variable, 50,000 samples",
        50_000,
        20_000,
        our_hidden,
        (Peer("statsmodels", statsmodels_hidden, 5),),
        1e-2,
    ),
)
