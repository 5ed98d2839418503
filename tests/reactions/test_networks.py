"""The master equation of reaction networks, against closed forms."""

import math
import random

import numpy as np
import pytest
from scipy import stats

import nessfp as nf
from nessfp.reactions.lattice import Lattice

SCHLOEGL = {"2 X -> 3 X": 0.15, "3 X -> 2 X": 0.0015, "-> X": 5, "X ->": 2.95}
POISSON = nf.Reactions({"0 <-> X": ("k", 1)}, parameters={"k": 20})


def birth_and_death(up, down, size):
    counts = np.arange(size, dtype=float)
    logs = np.append(0, np.cumsum(np.log(up(counts[:-1]) / down(counts[1:]))))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def test_schloegl():
    state = nf.Reactions(SCHLOEGL).steady_state()
    assert state.average("X") == pytest.approx(2.242555674, rel=1e-9)
    assert state.entropy_production == pytest.approx(6.587421742, rel=1e-9)
    assert sum(state.channel_entropy_production.values()) == pytest.approx(state.entropy_production)
    net = 5 - 2.95 * state.mean[0]
    assert [state.flux("-> X"), state.flux("3X → 2X")] == pytest.approx([net, net])
    assert state.flux({"-> X": 1, "X ->": 0}) == pytest.approx(5)
    assert state.entropy_production == pytest.approx(-net * math.log(0.15 * 2.95 / 0.0015 / 5))
    assert state.uncertainty_bound("X ->") < state.entropy_production


def test_a_distant_mode_behind_a_deep_valley_is_found():
    """Between the modes the probability falls far below any tolerance."""
    size = 30
    rates = 0.18 / size, 0.0015 / size**2, 5 * size, 2.95
    state = nf.Reactions(dict(zip(SCHLOEGL, rates, strict=True))).steady_state()
    exact = birth_and_death(
        lambda n: rates[0] * n * (n - 1) + rates[2],
        lambda n: rates[1] * n * (n - 1) * (n - 2) + rates[3] * n,
        6000,
    )
    assert exact[500] < 1e-30 * exact[57] and exact[:500].sum() < 0.5
    assert state.mean[0] == pytest.approx(exact @ np.arange(6000), rel=1e-10)


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-13])
@pytest.mark.parametrize(
    ("reactions", "law"),
    [
        ({"-> X": 1, "X -> 2 X": 0.98, "X ->": 1}, stats.nbinom(1 / 0.98, 0.02)),
        ({"-> X": 0.9, "X ->": "X > 0"}, stats.geom(0.1, -1)),
        ({"0 <-> X": (1e5, 1)}, stats.poisson(1e5)),
    ],
)
def test_what_is_cut_off_is_reported(reactions, law, rtol):
    state = nf.Reactions(reactions).steady_state(rtol=rtol)
    lost = law.sf(state.counts.max()) + law.cdf(state.counts.min() - 1)
    assert lost <= state.truncated_mass <= min(rtol, 1000 * lost)
    assert abs(state.mean[0] - law.mean()) <= state.average_error("X") + 1e-13 * law.mean()
    assert state.covariance[0, 0] == pytest.approx(law.var(), rel=max(rtol, 1e-11))


def test_a_tail_that_falls_like_a_power_warns():
    """P* falls as 1/X⁴, so the mean converges and the variance only slowly."""
    with pytest.warns(nf.AccuracyWarning, match="like a power"):
        state = nf.Reactions({"-> X": 1, "X -> 2 X": "X^2/(X + 4)", "X ->": 1}).steady_state()
    exact = birth_and_death(lambda n: 1 + n * n / (n + 4), lambda n: n, 10**6)
    assert abs(state.mean[0] - exact @ np.arange(10**6)) < state.average_error("X") < 1e-6


def test_an_average_that_lives_in_the_tail_warns():
    for formula in ("X > 200", "exp(2*X)"):
        with pytest.warns(nf.AccuracyWarning, match="cut off"):
            POISSON.steady_state().average(formula)
    assert POISSON.steady_state(rtol=1e-150).average("X > 200") == pytest.approx(
        stats.poisson.sf(200, 20), rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("reactions", "options", "mean", "variance"),
    [
        ({"-> M": 2, "M ->": 1, "M -> M + X": 5, "X ->": 0.5}, {}, 20, 20 * (1 + 5 / 1.5)),
        (
            {"Off <-> On": (0.01, 0.01), "On -> On + X": 20, "X ->": 1},
            {"start": {"Off": 1}},
            10,
            10 + 100 / 1.02,
        ),
        ({"-> 50 X": 0.1, "X ->": 1}, {}, 5, 127.5),
        ({"-> X": "5 - X", "X ->": 1}, {}, 2.5, 1.25),
        ({"A <-> X": (1, 1), "B <-> X": (1, 2)}, {"parameters": {"A": 3, "B": 9}}, 4, 4),
        ({"X <-> Y": (1, 3)}, {"start": {"Y": "N"}, "parameters": {"N": 1e6}}, 750_000, 187_500),
        ({"-> X": 1, "X ->": "1 + 0*X"}, {"limits": {"X": (1, 5)}}, 3, 2),
        (
            {f"X{k or ''} -> X{(k + 1) % 60 or ''}": 1 for k in range(60)},
            {"start": {"X": 1}},
            1 / 60,
            59 / 3600,
        ),
    ],
)
def test_known_moments(reactions, options, mean, variance):
    marginal = nf.Reactions(reactions, **options).steady_state().marginal("X")
    assert [marginal.average("X"), marginal.covariance[0, 0]] == pytest.approx([mean, variance], rel=1e-9)


@pytest.mark.parametrize("start", [0, 1, 1001])
@pytest.mark.parametrize("size", [1, 1e9])
def test_the_start_sets_the_parity(start, size):
    state = nf.Reactions({"0 <-> 2 X": (size, 1)}, start=[start]).steady_state()
    assert (state.counts % 2 == start % 2).all()
    assert state.mean[0] == pytest.approx(size**0.5 * math.tanh(size**0.5) ** (1 - 2 * (start % 2)))


@pytest.mark.parametrize("seed", range(6))
def test_closed_networks_in_balance_follow_the_product_law(seed):
    generator = np.random.default_rng(seed)
    sides = {
        "A + B": [1, 1, 0, 0],
        "C": [0, 0, 1, 0],
        "2 A": [2, 0, 0, 0],
        "D": [0, 0, 0, 1],
        "2 B": [0, 2, 0, 0],
    }
    means, start = generator.uniform(0.5, 3, 4), generator.integers(2, 12, 4)
    pairs = [("A + B", "C"), ("2 A", "D"), ("2 B", "C")][: 2 + seed % 2]
    rates = {" <-> ".join(pair): [1 / np.prod(means ** sides[side]) for side in pair] for pair in pairs}
    order = {name: "ABCD".index(name) for name in "ABCD"}
    network = nf.Reactions(rates, start={name: start[axis] for name, axis in order.items()})
    state = network.steady_state()
    weights = stats.poisson.pmf(state.counts, means[[order[name] for name in network.variables]]).prod(axis=1)
    assert state.probabilities == pytest.approx(weights / weights.sum(), rel=1e-7)
    assert network.has_detailed_balance and state.entropy_production == 0
    assert len(network.conserved) == 4 - len(pairs)
    for total, value in network.conserved.items():
        assert state.average(f"({total} - {value})^2 + 1") == pytest.approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_the_lattice_lists_the_points_that_keep_the_totals(seed):
    generator = np.random.default_rng(seed)
    changes, start = generator.integers(-2, 3, (2, 4)), generator.integers(1, 5, 4)
    lattice, every = Lattice.of(changes), np.indices([6] * 4).reshape(4, -1).T
    assert len(lattice.laws) == 4 - np.linalg.matrix_rank(changes) and not (lattice.laws @ changes.T).any()
    wanted = every[~((every - start) @ lattice.laws.T).any(axis=1)]
    assert np.array_equal(lattice.points(start, np.tile([0, 5], (4, 1)), 1e4), wanted)
    assert np.allclose(changes[:, lattice.independent] @ lattice.dependence, changes)


def test_eigenvalues_and_passage():
    assert POISSON.eigenvalues(4) == pytest.approx([0, -1, -2, -3], abs=1e-6)
    law = stats.poisson(20)
    upward, downward = np.arange(100), np.arange(10, 30)
    times = POISSON.mean_first_passage_time("X >= 100")
    assert times.at(0) == pytest.approx(np.sum(law.cdf(upward) / law.pmf(upward)) / 20, rel=1e-9)
    times = POISSON.mean_first_passage_time("X <= 10")
    assert times.at(30) == pytest.approx(np.sum(law.sf(downward) / law.pmf(downward)) / 20, rel=1e-6)


def test_reactive_flux():
    """On a line the links are resistors in series."""
    wanted = 1 / np.sum(1 / (20 * stats.poisson.pmf(np.arange(10, 90), 20)))
    assert POISSON.reactive_flux("X <= 10", "X >= 90").rate == pytest.approx(wanted, rel=1e-9, abs=0)


def test_passage_needs_no_steady_state():
    growing = nf.Reactions({"X -> 2 X": 2, "X ->": 1})
    assert growing.committor("X == 0", "X >= 30").at([[1], [2]]) == pytest.approx([0.5, 0.75])
    dying = nf.Reactions({"X -> 2 X": 1, "X ->": 2}, start={"X": 500})
    assert dying.mean_first_passage_time("X == 0").at(1) == pytest.approx(math.log(2))
    with pytest.warns(nf.AccuracyWarning, match="no bound"):
        growing.mean_first_passage_time("X == 0")


@pytest.mark.parametrize(
    ("reactions", "options", "words"),
    [
        ({"-> X": "k*Y"}, {"parameters": {"k": 1}}, "unknown name 'Y'"),
        ({"0 <-> X": (1, 1)}, {"start": {"x": 1}}, "unknown species 'x'; did you mean 'X'"),
        ({"0 <-> X": (1, 1)}, {"start": {"X": 0.5}}, "start of X"),
        ({"0 <-> X": (1, -1)}, {}, "'X -> 0'.*not negative"),
        ({"-> X": "2.5 - X", "X ->": 1}, {}, "-0.5 at X = 3"),
        ({"0 <-> X": 1}, {}, r"\(forward, backward\)"),
        ({"0 <-> X": (1, 1), "X->": 1}, {}, "listed twice"),
        ({"X -> X": 1}, {}, "changes no count"),
        ({"1.5 X -> Y": 1}, {}, "cannot read '1.5 X'"),
        ({"E + S <-> ES": (1, 1)}, {}, r"conserve E \+ ES and S \+ ES.*start="),
        ({"0 <-> 2 X": (1, 1)}, {}, "not unique.*start="),
        ({"X <-> 2 X": (1, 0.01), "X ->": 0.1}, {}, "dies out"),
        ({"X <-> 2 X": (1, 1e-6), "X ->": 0.1, "0 <-> Y": (1, 1)}, {}, "X dies out"),
        ({"S + I -> 2 I": 2e-6, "I -> S": 1}, {"start": {"S": 1e6, "I": 10}}, "dies out"),
        ({"X -> 2 X": 1, "X + Y -> 2 Y": 0.1, "Y ->": 1}, {"start": [10, 5]}, "die out"),
        ({"0 <-> X": (1e19, 1)}, {}, "counts reach 1e"),
        ({"-> X": 1}, {}, "X grows without bound"),
        ({"2 X -> 3 X": 0.01, "0 <-> X": (1, 5)}, {}, "X grows without bound"),
        ({"-> X": 1, "X ->": "X > 0"}, {}, "X grows without bound"),
        ({f"0 <-> {name}": (1e4, 1) for name in "ABC"}, {}, "more than .* states; use langevin"),
    ],
)
def test_refusals(reactions, options, words):
    with pytest.raises(nf.ModelError, match=words):
        nf.Reactions(reactions, **options).steady_state()


def test_any_text_is_read_or_refused():
    generator, read = random.Random(0), 0
    pieces = [*"XY2 0+*-<>=→⇌∅²é_.(\0\n", " + ", "->", "<->", "pi", "9999", "__import__('os')", "٣", "k"]
    for _ in range(3000):
        left, right = ("".join(generator.choices(pieces, k=generator.randrange(4))) for _ in "lr")
        rate = generator.choice([1, "k", "X", (1, 2), left, None])
        try:
            nf.Reactions({left + generator.choice(["->", "<->", ""]) + right: rate}, parameters={"k": 1})
            read += 1
        except nf.ModelError:
            pass
    assert read > 10
