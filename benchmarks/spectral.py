"""From formulas to an average with its error, beside scripts that are told the best sizes and scales.

The scripts give no error. Their sizes are about the least from which on the error stays within the tolerance.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu
from scipy.special import exprel

import nessfp as nf
from benchmarks.measure import Case, Job, Peer

# For each variable, the coefficient of each tuple of exponents.
Polynomial = dict[tuple[int, ...], float]


def rotor() -> nf.Langevin:
    return nf.Langevin(["x - x^3 - y", "x - y"], noise=1)


def washboard() -> nf.Langevin:
    drift, names = ["v", "0.2 - sin(x) - 0.1*v"], ["x", "v"]
    return nf.Langevin(drift, diffusion=[0, 0.05], variables=names, odd=["v"], periods={"x": 2 * np.pi})


def cubic() -> nf.Langevin:
    return nf.Langevin(["x - x^3 - y", "x - y - z/2", "-z + y/2 + 0.3*x^2"], noise=1)


def masses(count: int) -> nf.Langevin:
    """A row of anharmonic masses whose ends are held at T = 1.5 and 0.5."""
    positions, velocities = ([f"{letter}{i}" for i in range(count)] for letter in "qv")
    forces = [
        " + ".join([f"-2*q{i} - q{i}^3/2", *(f"q{j}" for j in (i - 1, i + 1) if 0 <= j < count)])
        + (f" - v{i}" if i in (0, count - 1) else "")
        for i in range(count)
    ]
    diffusion = [0] * count + [1.5, *[0] * (count - 2), 0.5]
    return nf.Langevin(
        velocities + forces, diffusion=diffusion, variables=positions + velocities, odd=velocities
    )


def saturating_drift(points: np.ndarray) -> np.ndarray:
    x, y = points[..., 0], points[..., 1]
    return np.stack([-x + 2 * np.tanh(2 * x) - 1.5 * np.tanh(y), -y + 2 * np.tanh(x)], axis=-1)


def saturating() -> nf.Langevin:
    return nf.Langevin(saturating_drift, diffusion=[0.3, 0.2])


def ours(model: Callable[[], nf.Langevin], observable: str, rtol: float, _size: None) -> Job:
    def job() -> float:
        state = model().steady_state(method="spectral", rtol=rtol)
        value = state.average(observable)
        if state.average_error(observable) > 10 * rtol * abs(value):
            raise RuntimeError(f"the error of {observable} is larger than was asked for")
        return value

    return job


class Ladder:
    """x and d/dx on Hermite functions of one scale, with room for the powers to be exact."""

    def __init__(self, size: int, scale: float) -> None:
        up = sparse.diags_array(np.sqrt(np.arange(1.0, size + 4)), offsets=-1, format="csr")
        self.size, self.slope, self.powers = size, -up / scale, [sparse.eye_array(size + 4, format="csr")]
        for _ in range(3):
            self.powers.append(scale * (up + up.T) @ self.powers[-1])

    def block(self, power: int, slopes: int = 0) -> sparse.csr_array:
        return reduce(lambda matrix, _: self.slope @ matrix, range(slopes), self.powers[power])[
            : self.size, : self.size
        ]


def null_vector(matrix: sparse.csr_array) -> np.ndarray:
    """With the first entry 1."""
    matrix = matrix.tocsc()
    return np.append(1, splu(matrix[1:, 1:]).solve(-matrix[1:, [0]].toarray()[:, 0]))


def kron(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return reduce(partial(sparse.kron, format="csr"), blocks)


def galerkin_variance(
    drift: Sequence[Polynomial], diffusion: Sequence[float], scales: Sequence[float], degree: int, axis: int
) -> float:
    """⟨x²⟩ along one axis, by Hermite functions up to a total degree."""
    ladders = [Ladder(degree + 1, scale) for scale in scales]
    parts = [
        -value * kron([ladder.block(powers[j], i == j) for j, ladder in enumerate(ladders)])
        for i, polynomial in enumerate(drift)
        for powers, value in polynomial.items()
    ]
    parts += [
        value * kron([ladder.block(0, 2 * (i == j)) for j, ladder in enumerate(ladders)])
        for i, value in enumerate(diffusion)
        if value
    ]
    kept = np.flatnonzero(np.indices([degree + 1] * len(scales)).sum(axis=0).ravel() <= degree)
    coefficients = null_vector(sum(parts)[kept][:, kept])
    second = coefficients[np.searchsorted(kept, 2 * (degree + 1) ** (len(scales) - 1 - axis))]
    return scales[axis] ** 2 * (1 + np.sqrt(2) * second)


def rotor_script(_size: None) -> Job:
    drift = [{(1, 0): 1, (3, 0): -1, (0, 1): -1}, {(1, 0): 1, (0, 1): -1}]
    return partial(galerkin_variance, drift, [0.5] * 2, [0.45, 0.7], 40, 0)


def cubic_script(_size: None) -> Job:
    drift = [
        {(1, 0, 0): 1, (3, 0, 0): -1, (0, 1, 0): -1},
        {(1, 0, 0): 1, (0, 1, 0): -1, (0, 0, 1): -0.5},
        {(0, 0, 1): -1, (0, 1, 0): 0.5, (2, 0, 0): 0.3},
    ]
    return partial(galerkin_variance, drift, [0.5] * 3, [0.45, 0.7, 0.7], 30, 0)


def masses_script(scales: Sequence[float], degree: int, _size: None) -> Job:
    count = len(scales) // 2

    def only(axis: int, power: int = 1) -> tuple[int, ...]:
        return tuple(power * (other == axis) for other in range(2 * count))

    forces = [
        {only(i): -2, only(i, 3): -0.5}
        | {only(j): 1 for j in (i - 1, i + 1) if 0 <= j < count}
        | ({only(count + i): -1} if i in (0, count - 1) else {})
        for i in range(count)
    ]
    drift = [{only(count + i): 1} for i in range(count)] + forces
    diffusion = [0] * count + [1.5, *[0] * (count - 2), 0.5]
    return lambda: 1.5 - galerkin_variance(drift, diffusion, scales, degree, count)


def washboard_script(_size: None, waves: int = 24, size: int = 200) -> Job:
    def job() -> float:
        velocity, count = Ladder(size, np.sqrt(0.5)), 2 * waves + 1
        angles, numbers = 2 * np.pi * np.arange(2 * count)[:, None] / (2 * count), (np.arange(count) + 1) // 2
        phases = numbers * angles - np.pi / 2 * ((np.arange(count) % 2 == 0) & (numbers > 0))
        dual = np.cos(phases).T / (np.cos(phases) ** 2).sum(axis=0)[:, None]
        slope, force = (
            sparse.csr_array(np.round(dual @ values, 12))
            for values in (-numbers * np.sin(phases), (0.2 - np.sin(angles)) * np.cos(phases))
        )
        bath = 0.1 * velocity.block(1, 1) + 0.05 * velocity.block(0, 2)
        matrix = kron([sparse.eye_array(count), bath]) - kron([slope, velocity.block(1)])
        return null_vector(matrix - kron([force, velocity.block(0, 1)]))[1] * np.sqrt(0.5)

    return job


def collocation_script(_size: None, shape: tuple[int, int] = (85, 63)) -> Job:
    """Fourier collocation on a box, by GMRES over fitted finite volumes on the same cells."""
    grid, diffusion = nf.Grid([(-6.6, 6.6), (-5.2, 5.2)], shape), (0.3, 0.2)

    def job() -> float:
        drift, cells = saturating_drift(grid.points), np.arange(grid.size).reshape(shape)
        low = sparse.csc_array((grid.size,) * 2)
        for axis, width in enumerate(grid.spacing):
            tails, heads = (np.delete(cells, end, axis).ravel() for end in (-1, 0))
            peclet = (
                (drift[..., axis].ravel()[tails] + drift[..., axis].ravel()[heads])
                * width
                / (2 * diffusion[axis])
            )
            rates = diffusion[axis] / width**2 / exprel(np.append(-peclet, peclet))
            low += sparse.csc_array(
                (rates, (np.append(heads, tails), np.append(tails, heads))), shape=low.shape
            )
        pin = np.zeros(grid.size)
        pin[cells[shape[0] // 2, shape[1] // 2]] = 1
        factors = splu((low - sparse.diags_array(low.sum(axis=0) + pin)).tocsc(), "MMD_AT_PLUS_A", 0)
        first = factors.solve(-pin)
        across = 2 * np.pi * fft.fftfreq(shape[0], grid.spacing[0])[:, None]
        up = 2 * np.pi * fft.rfftfreq(shape[1], grid.spacing[1])

        def generator(density: np.ndarray) -> np.ndarray:
            density = density.reshape(shape)
            waves = 1j * (
                across * fft.rfft2(drift[..., 0] * density) + up * fft.rfft2(drift[..., 1] * density)
            )
            waves += (diffusion[0] * across**2 + diffusion[1] * up**2) * fft.rfft2(density)
            return -fft.irfft2(waves, shape).ravel()

        system = LinearOperator(low.shape, lambda vector: generator(factors.solve(vector)), dtype=float)
        density = first + factors.solve(
            gmres(system, -generator(first), rtol=1e-8, restart=100, maxiter=1)[0]
        )
        return density @ grid.points[..., 0].ravel() ** 2 / density.sum()

    return job


def _case(
    title: str, model: Callable[[], nf.Langevin], observable: str, rtol: float, peer: Peer, **limits: float
) -> Case:
    contender = partial(ours, model, observable, rtol)
    return Case(
        "spectral",
        f"{title}, to {rtol:g}",
        None,
        None,
        contender,
        (peer,),
        **{"tolerance": 3 * rtol, **limits},
    )


_SCRIPT = "a Galerkin script"
_TWO = Peer(_SCRIPT, partial(masses_script, [0.6, 0.6, 1.1, 0.9], 16), 1)
_THREE = Peer(_SCRIPT, partial(masses_script, [0.62, 0.62, 0.62, 1.15, 1, 0.9], 8), 1)
CASES = (
    _case("The cubic rotor", rotor, "x^2", 1e-9, Peer(_SCRIPT, rotor_script, 1 / 4)),
    _case("The washboard", washboard, "v", 1e-9, Peer(_SCRIPT, washboard_script, 1 / 4)),
    _case("The cubic in 3-D", cubic, "x^2", 1e-7, Peer(_SCRIPT, cubic_script, 1)),
    _case("Two masses, in 4-D", partial(masses, 2), "1.5 - v0^2", 1e-8, _TWO),
    _case("Three masses, in 6-D", partial(masses, 3), "1.5 - v0^2", 1e-3, _THREE, memory_target_gib=4),
    _case("The same", partial(masses, 3), "1.5 - v0^2", 2e-5, _THREE._replace(target=None), tolerance=3e-3),
    _case(
        "tanh forces, as a callable",
        saturating,
        "x^2",
        1e-9,
        Peer("a collocation script", collocation_script, 1 / 2),
    ),
)
