"""Random questions about Langevin models whose answers are known in closed form or by quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, special, stats

import nessfp as nf

Answer = tuple[float, float | None]  # a value, and the error that is claimed for it


class Question(NamedTuple):
    text: str
    ask: Callable[[], Answer]
    truth: float


class Draw:
    """One seed's parameters, route and tolerance."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.method = str(self.random.choice(["auto", "fipy", "chain"]))
        self.rtol = self.pick(None, None, 1e-3)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def between(self, low: float, high: float) -> float:
        return round(float(self.random.uniform(low, high)), 3)

    def decades(self, low: float, high: float) -> float:
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def grid(self, *bounds, periodic=False) -> nf.Grid:
        cells = self.random.integers(60, 400) if len(bounds) == 1 else self.random.integers(56, 110, 2)
        return nf.Grid(bounds, cells, periodic)

    def _question(self, model: nf.Langevin, what: str, ask: Callable[[], Answer], truth: float) -> Question:
        return Question(f"{what} of {model!r}, method={self.method!r}, rtol={self.rtol}", ask, float(truth))

    def steady(self, model: nf.Langevin, what: str, read: Callable[[nf.FieldState], Answer], truth: float):
        return self._question(
            model, what, lambda: read(model.steady_state(None, self.method, self.rtol)), truth
        )

    def average(self, model: nf.Langevin, *choices: tuple[str, float]) -> Question:
        text, truth = self.pick(*choices)
        return self.steady(model, f"<{text}>", lambda s: (s.average(text), s.average_error(text)), truth)

    def flux(self, model: nf.Langevin, plane: tuple, truth: float) -> Question:
        return self.steady(model, f"flux{plane}", lambda s: (s.flux(*plane), s.flux_error(*plane)), truth)

    def dissipation(self, model: nf.Langevin, truth: float) -> Question:
        def read(state: nf.FieldState) -> Answer:
            return state.entropy_production, state.error and state.error.entropy_production

        return self.steady(model, "entropy production", read, truth)

    def decay(self, model: nf.Langevin, number: int, truth: float) -> Question:
        def ask() -> Answer:
            modes = model.modes(number + 1, method=self.method, rtol=self.rtol)
            return -modes.eigenvalues[number].real, modes.error[number]

        return self._question(model, f"rate {number}", ask, truth)

    def passage(
        self, model: nf.Langevin, regions: tuple[str, ...], start: list[float], truth: float
    ) -> Question:
        solve = model.mean_first_passage_time if len(regions) == 1 else model.committor

        def ask() -> Answer:
            return float(np.squeeze(solve(*regions, method=self.method, rtol=self.rtol).at(start))), None

        return self._question(model, f"passage to {regions} from {start}", ask, truth)

    def evolved(self, model: nf.Langevin, start: list[float], times: list[float], text: str, truth: float):
        def ask() -> Answer:
            return model.evolve(start, times, method=self.method).average(text)[0], None

        return self._question(model, f"<{text}> at {times} from {start}", ask, truth)


def _integral(function: Callable[[float], float], low: float, high: float, *breaks: float) -> float:
    return integrate.quad(function, low, high, points=breaks or None, epsabs=0, epsrel=1e-11, limit=400)[0]


def _mean(observable, log_density, low: float, high: float, *breaks: float) -> float:
    peak = max(map(log_density, np.linspace(low, high, 401)[1:-1]))
    total = _integral(lambda x: math.exp(log_density(x) - peak), low, high, *breaks)
    return _integral(lambda x: observable(x) * math.exp(log_density(x) - peak), low, high, *breaks) / total


def _from_law(draw: Draw, model: nf.Langevin, law, highest_moment: int = 2) -> Question:
    edge = float(f"{law.ppf(draw.between(0.7, 0.98)):.4g}")
    moments = [(f"x^{power}", law.moment(power)) for power in range(1, highest_moment + 1)]
    return draw.average(model, *moments, (f"x > {edge}", law.sf(edge)))


def square_root_noise(draw: Draw) -> Question:
    mean, shape = draw.decades(0.01, 100), draw.decades(0.1, 8)
    law = stats.gamma(shape, scale=mean / shape)
    grid = draw.pick(None, None, nf.Grid([(0, law.isf(1e-14))], 1000))
    return _from_law(draw, nf.Langevin(f"{mean} - x", diffusion=f"{mean}/{shape}*x", grid=grid), law)


def wright_fisher(draw: Draw) -> Question:
    gain, loss = draw.decades(0.05, 5), draw.decades(0.1, 5)
    grid = draw.pick(None, draw.grid((0, 1)))
    model = nf.Langevin(f"{gain}*(1 - x) - {loss}*x", diffusion="x*(1 - x)", grid=grid)
    law = stats.beta(gain, loss)
    return draw.average(
        model, ("x", law.mean()), ("x*(1 - x)", law.mean() - law.moment(2)), ("x > 0.31", law.sf(0.31))
    )


def logistic_noise(draw: Draw) -> Question:
    strength, capacity = draw.between(0.05, 0.8), draw.decades(0.1, 1000)
    model = nf.Langevin(f"x*(1 - x/{capacity})", diffusion=f"{strength}*x^2")
    return _from_law(draw, model, stats.gamma(1 / strength - 1, scale=strength * capacity))


def pole(draw: Draw) -> Question:
    repulsion = draw.between(1, 6)
    return _from_law(draw, nf.Langevin(f"{repulsion}/x - x", diffusion=1), stats.chi(repulsion + 1))


def heavy_tail(draw: Draw) -> Question:
    if draw.pick(True, False):
        strength = draw.between(0.2, 1.2)
        law = stats.invgamma(1 + 1 / strength, scale=1 / strength)
        return _from_law(draw, nf.Langevin("1 - x", diffusion=f"{strength}*x^2"), law, 1 + (strength < 0.6))
    power = draw.between(4, 9)
    law = stats.t(power - 1, scale=(power - 1) ** -0.5)
    model = nf.Langevin(f"-{power}*x/(1 + x^2)", diffusion=1)
    return draw.average(model, ("x^2", law.var()), ("x > 3.3", law.sf(3.3)))


def jump_in_drift(draw: Draw) -> Question:
    place, left, right = draw.between(0.2, 1), draw.between(0.8, 2), draw.between(0.8, 2)
    grid = draw.pick(None, draw.grid((-5, 5)))
    model = nf.Langevin(f"where(x < {place}, {left}, -{right})", diffusion=1, grid=grid)
    reach = 60 if grid is None else 5
    truth = _mean(
        lambda x: x * x, lambda x: min(left * (x - place), right * (place - x)), -reach, reach, place
    )
    return draw.average(model, ("x^2", truth))


def jump_in_noise(draw: Draw) -> Question:
    place, ratio = draw.between(-0.5, 0.5), draw.decades(0.3, 3)
    convention, power = draw.pick(("ito", 2), ("stratonovich", 1), ("isothermal", 0))
    sigma = f"where(x < {place}, 1, {ratio})"
    model = nf.Langevin("0", sigma=sigma, convention=convention, grid=draw.grid((-1, 1)))
    return draw.average(model, (f"x < {place}", (1 + place) / (1 + place + (1 - place) / ratio**power)))


def jump_in_observable(draw: Draw) -> Question:
    edge = draw.between(0, 3.5)
    model = nf.Langevin("-x", diffusion=1, grid=draw.pick(None, draw.grid((-8, 8))))
    beyond = stats.norm.sf(edge)
    return draw.average(
        model, (f"x > {edge}", beyond), (f"max(x - {edge}, 0)", stats.norm.pdf(edge) - edge * beyond)
    )


def double_well(draw: Draw) -> Question:
    tilt, temperature = draw.between(0.01, 0.2), draw.decades(0.01, 0.3)
    model = nf.Langevin(f"x - x^3 + {tilt}", diffusion=temperature)

    def log_density(x: float) -> float:
        return (x**2 / 2 - x**4 / 4 + tilt * x) / temperature

    def escape(y: float) -> float:
        return _integral(lambda z: math.exp(log_density(z) - log_density(y)), -4, y) / temperature

    kind = draw.pick("mean", "time", "committor", "rate")
    if kind == "mean":
        return draw.average(model, ("x", _mean(lambda x: x, log_density, -4, 4, -1, 1)))
    if kind == "time":
        return draw.passage(model, ("x > 0.8",), [-1], _integral(escape, -1, 0.8))
    if kind == "committor":
        start = draw.between(-0.5, 0.5)
        truth = _mean(lambda x: x < start, lambda x: -log_density(x), -0.8, 0.8, start)
        return draw.passage(model, ("x < -0.8", "x > 0.8"), [start], truth)
    rough, fine = (_slowest_rate(log_density, temperature, points) for points in (20_001, 40_001))
    return draw.decay(model, 1, (4 * fine - rough) / 3)


def _slowest_rate(log_density: Callable, temperature: float, points: int) -> float:
    """By inverse iteration on the slope of the eigenfunction, whose sums have only positive terms."""
    x = np.linspace(-2.8, 2.8, points)
    weights, step = np.exp(log_density(x) - log_density(x).max()), x[1] - x[0]
    x, weights = x[weights > 1e-150], weights[weights > 1e-150]
    below, above = np.cumsum(weights), np.cumsum(weights[::-1])[::-1]
    below, above, between = below[:-1], above[1:], np.sqrt(weights[1:] * weights[:-1])
    slope = np.ones(len(between))
    for _ in range(60):
        left, right = np.cumsum(slope * below), np.cumsum((slope * above)[::-1])[::-1] - slope * above
        image = (above * left + below * right) / weights.sum() / between * step**2 / temperature
        rate, slope = slope.sum() / image.sum(), image / image.sum()
    return rate


def high_mode(draw: Draw) -> Question:
    number, stiffness = int(draw.random.integers(1, 20)), draw.decades(1e-3, 1e3)
    drift, diffusion = draw.pick(
        (f"-{stiffness}*x", draw.decades(1e-3, 1e3)), (f"{stiffness}*(3 - x)", f"{stiffness}*x")
    )
    return draw.decay(nf.Langevin(drift, diffusion=diffusion), number, number * stiffness)


def washboard(draw: Draw) -> Question:
    force, temperature = draw.between(0.1, 2), draw.decades(0.05, 1)
    model = nf.Langevin(f"{force} - sin(x)", diffusion=temperature, periods={"x": 2 * np.pi})
    rounds = _integral(
        lambda y: math.exp(-force * y / temperature) * special.i0(2 * math.sin(y / 2) / temperature),
        0,
        2 * np.pi,
    )
    flux = temperature * -math.expm1(-2 * np.pi * force / temperature) / rounds / (2 * np.pi)
    if draw.pick(True, False):
        return draw.dissipation(model, 2 * np.pi * force * flux / temperature)
    return draw.flux(model, ("x", draw.between(0, 6)), flux)


def thin_target(draw: Draw) -> Question:
    place, start = draw.between(0.25, 0.5), draw.between(0, 0.15)
    model = nf.Langevin("0", diffusion=1, grid=draw.grid((0, 1)))
    return draw.passage(
        model, (f"abs(x - {place}) < 0.0005 or x > 0.9",), [start], ((place - 0.0005) ** 2 - start**2) / 2
    )


def relaxation(draw: Draw) -> Question:
    start, time, temperature = draw.between(0.5, 3), draw.between(0.1, 2), draw.decades(0.01, 1)
    centre, variance = start * math.exp(-time), -temperature * math.expm1(-2 * time)
    model = nf.Langevin("-x", diffusion=temperature)
    return draw.evolved(model, [start], [time, 20], f"(x - {centre})^2", variance)


def gyrator(draw: Draw) -> Question:
    force = np.diag([1, draw.between(0.7, 2)]) + draw.between(0.3, 1.2) * np.array([[0, -1], [1, 0]])
    shared = draw.pick(0, draw.between(-0.4, 0.4))
    diffusion = np.array([[1, shared], [shared, draw.between(0.5, 2)]])
    covariance = linalg.solve_continuous_lyapunov(force, 2 * diffusion)
    circulation, spreads = force @ covariance - diffusion, np.sqrt(covariance.diagonal())
    grid = draw.pick(None, None, draw.grid(*np.outer(spreads, (-7, 7))))
    model = nf.Langevin.from_linear(nf.OrnsteinUhlenbeck(force, diffusion=diffusion), grid=grid)
    kind = draw.pick("average", "dissipation", "flux", "rate", "evolution")
    if kind == "average":
        edge = draw.between(0.3, 2)
        return draw.average(
            model,
            ("x^2", covariance[0, 0]),
            (f"x + y > {edge}", stats.norm.sf(edge / covariance.sum() ** 0.5)),
        )
    if kind == "dissipation":
        return draw.dissipation(
            model,
            np.trace(circulation.T @ np.linalg.solve(diffusion, circulation) @ np.linalg.inv(covariance)),
        )
    if kind == "flux":
        peak = 1 / (2 * np.pi * np.linalg.det(covariance) ** 0.5)
        return draw.flux(model, ("x", 0, "y > 0"), -circulation[0, 1] * peak)
    if kind == "rate":
        return draw.decay(model, 1, np.linalg.eigvals(force).real.min())
    propagator = linalg.expm(-0.8 * force)
    truth = (covariance - propagator @ covariance @ propagator.T)[0, 0] + (propagator @ [1, 0.5])[0] ** 2
    return draw.evolved(model, [1, 0.5], [0.8], "x^2", truth)


def stirred_wells(draw: Draw) -> Question:
    barrier, tilt, stirring = draw.between(0.5, 5), draw.between(0.2, 1), draw.between(0.2, 1)
    model = nf.Langevin.from_steady_state(f"-{barrier}*(x^2 - 1)^2 + {tilt}*x - y^2/2", stirring, diffusion=1)

    def mean(observable: Callable[[float], float]) -> float:
        return _mean(observable, lambda x: -barrier * (x * x - 1) ** 2 + tilt * x, -4, 4, -1, 0.1, 1)

    return draw.average(model, ("x", mean(lambda x: x)), ("y^2*(x < 0.1)", mean(lambda x: x < 0.1)))


def inertia(draw: Draw) -> Question:
    tilt, temperature, friction = draw.between(0.01, 0.1), draw.decades(0.015, 0.3), draw.decades(0.2, 5)
    options = {"diffusion": [0, friction * temperature], "variables": ["x", "v"], "odd": ["v"]}
    if draw.pick(True, True, False):
        model = nf.Langevin(["v", f"x - x^3 + {tilt} - {friction}*v"], **options)
        mean = _mean(lambda x: x, lambda x: (x**2 / 2 - x**4 / 4 + tilt * x) / temperature, -4, 4, -1, 1)
        return draw.average(model, ("x", mean), ("v^2", temperature))
    if draw.pick(True, False):
        floor = nf.Langevin(["v", f"-1 - {friction}*v"], limits={"x": (0, np.inf)}, **options)
        return draw.average(floor, ("x", temperature))
    pulled = nf.Langevin(["v", f"{3 * tilt} - {friction}*v"], periods={"x": 1}, **options)
    return draw.dissipation(pulled, (3 * tilt) ** 2 / friction / temperature)


def gene_expression(draw: Draw) -> Question:
    mean, gain, shape = draw.decades(20, 200), draw.between(1, 5), draw.decades(0.3, 4)
    if draw.pick(True, False):
        model = nf.Langevin([f"{mean} - x", f"{gain}*x - y"], noise=[f"{mean} + x", f"{gain}*x + y"])
        return draw.average(
            model, ("y", gain * mean), (f"(y - {gain * mean})^2", gain * mean * (1 + gain / 2))
        )
    model = nf.Langevin([f"{shape} - x", "x - y"], diffusion=["x", 1])
    return draw.average(model, ("y", shape), ("x*y", shape / 2 + shape**2))


def heavy_tails_in_a_plane(draw: Draw) -> Question:
    power, stirring = draw.between(3, 6), draw.between(0, 0.8)
    model = nf.Langevin.from_steady_state(f"-{power}*log(1 + x^2 + y^2)", stirring, diffusion=1)
    return draw.average(model, ("x^2 + y^2", 1 / (power - 2)), ("x^2 + y^2 > 1.3", 2.3 ** (1 - power)))


def interface_in_a_plane(draw: Draw) -> Question:
    radius, ratio = draw.between(0.3, 0.8), draw.decades(0.3, 4)
    inside = f"x^2 + y^2 < {radius}^2"
    model = nf.Langevin(
        ["0", "0"], diffusion=f"where({inside}, 1, {ratio})", grid=draw.grid((-1, 1), (-1, 1))
    )
    area = np.pi * radius**2
    return draw.average(model, (inside, area / (area + (4 - area) / ratio)))


KINDS = (
    *(square_root_noise, wright_fisher, logistic_noise, pole, heavy_tail, jump_in_drift, jump_in_noise),
    *(jump_in_observable, double_well, high_mode, washboard, thin_target, relaxation, gyrator, stirred_wells),
    *(inertia, gene_expression, heavy_tails_in_a_plane, interface_in_a_plane),
)


def question(seed: int) -> tuple[str, Question]:
    """The kinds take turns."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, kind(Draw(seed))
