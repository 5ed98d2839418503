"""A gradient in all parameters, beside one forward solve. Both report the slope along one direction."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import nessfp as nf
from benchmarks.linear import large_model
from benchmarks.measure import Case, Job, Peer

_STEP = 1e-5


def linear_model(size: int, shift: float = 0) -> nf.OrnsteinUhlenbeck:
    force, noise = large_model(size)
    return nf.OrnsteinUhlenbeck(force + shift * np.eye(size), noise=noise + np.eye(size))


def linear_gradient(size: int) -> Job:
    model = linear_model(size)
    return lambda: nf.gradient(model.with_parameters(mean=0), "entropy_production")["force"].trace()


def linear_forward(size: int) -> Job:
    model = linear_model(size)
    slope = _slope(lambda shift: linear_model(size, shift).steady_state())
    return lambda: (model.with_parameters(mean=0).steady_state().entropy_production, slope)[1]


def field_model(cells: int, shift: float = 0) -> nf.Langevin:
    """Eighteen waves in the drift, and two parameters of the noise."""
    waves = [
        " + ".join(
            f"{name}{3 * m + n}*sin({(m + 1) / 2}*x + {n / 2}*y + {axis})" for m, n in np.ndindex(3, 3)
        )
        for axis, name in enumerate("ab")
    ]
    values = {f"{name}{number}": 0.1 for name in "ab" for number in range(9)} | {"T": 1, "U": 0.5}
    return nf.Langevin(
        [f"-x - y + {waves[0]}", f"x - y + {waves[1]}"],
        diffusion=["T", "U"],
        parameters={name: value + shift for name, value in values.items()},
        grid=nf.Grid([(-5, 5)] * 2, cells),
    )


def field_gradient(cells: int, method: str) -> Job:
    model = field_model(cells)
    return lambda: sum(nf.gradient(model, "entropy_production", method=method).values())


def field_forward(cells: int, method: str) -> Job:
    model = field_model(cells)
    slope = _slope(lambda shift: field_model(cells, shift).steady_state(method=method))
    return lambda: (model.steady_state(method=method).entropy_production, slope)[1]


def _slope(state_at: Callable[[float], Any]) -> float:
    """By differences of solves, outside the timed job."""
    return (state_at(_STEP).entropy_production - state_at(-_STEP).entropy_production) / (2 * _STEP)


CASES = (
    Case(
        "gradient",
        "Gradient in F, N and the mean, n = 500",
        500,
        50,
        linear_gradient,
        (Peer("one forward solve", linear_forward, 1 / 3),),
        tolerance=1e-6,
    ),
    *(
        Case(
            "gradient",
            f"Gradient in 20 parameters, 256² cells, {method}",
            256,
            128,
            partial(field_gradient, method=method),
            (Peer("one forward solve", partial(field_forward, method=method), 1 / 3),),
            tolerance=1e-6,
        )
        for method in ("auto", "chain")
    ),
)
