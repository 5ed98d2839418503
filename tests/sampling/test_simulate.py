import pickle

import numpy as np
import pytest

import nessfp as nf
from nessfp.support import progress

TRAP = nf.OrnsteinUhlenbeck([[1, 0], [0, 2]], noise=1, mean=[3, 4])
WELL = nf.Langevin("-x^3", noise=1)
BOX = nf.Grid([(1, 2)], 4)


def test_layout_and_seed():
    run = nf.simulate(TRAP, duration=0.3, dt=0.1, paths=4)
    assert run.times == pytest.approx([0, 0.1, 0.2, 0.3])
    assert run.positions.shape == (4, 4, 2) and np.all(run.positions[:, 0] == [3, 4])
    assert (run.scheme, run.variables, run.statistics) == ("exact", ("x", "y"), None)
    assert np.array_equal(nf.simulate(TRAP, 0.3, 0.1, paths=9, seed=run.seed).positions[:4], run.positions)
    assert not np.array_equal(nf.simulate(TRAP, 0.3, 0.1, paths=4).positions, run.positions)
    assert np.array_equal(pickle.loads(pickle.dumps(run)).positions, run.positions)


def test_starts():
    def first_points(model, **options):
        return nf.simulate(model, 0.01, 0.01, seed=0, **options).positions[:, 0]

    assert first_points(WELL, paths=3, start=[1, 2, 3]).tolist() == [[1], [2], [3]]
    assert first_points(WELL, grid=BOX).tolist() == [[1.5]]
    assert first_points(nf.Langevin(lambda x: -x, noise=1), start=[1, 2, 3]).tolist() == [[1, 2, 3]]
    drawn = first_points(TRAP, paths=20_000, start=TRAP.steady_state())
    assert np.cov(drawn.T) == pytest.approx(np.diag([0.5, 0.25]), abs=0.02)
    state = nf.Langevin(-1, diffusion=1).steady_state(nf.Grid([(0, 1)], 50), method="chain")
    assert first_points(WELL, paths=20_000, start=state).mean() == pytest.approx(0.418023, abs=0.008)


@pytest.mark.parametrize("model", [WELL, nf.Langevin(lambda x: -(x**3), noise=1)])
def test_a_blow_up_names_the_path_and_advises_on_dt(model):
    with pytest.raises(nf.ConvergenceError, match=r"path 2 blew up at t = 0\.\d.*lower dt"):
        nf.simulate(model, 10, 0.1, paths=4, start=[[0], [0], [30], [0]], seed=0)


def test_unstable_steps_are_reported_even_if_they_stay_finite():
    with pytest.raises(nf.ConvergenceError, match="lower dt well below 1"):
        nf.simulate(TRAP, 30, 1.5, scheme="euler")
    with pytest.warns(nf.AccuracyWarning, match="lower dt"):
        nf.simulate(nf.Langevin(lambda x: -50 * x, noise=1), 1, 0.1, start=[0], seed=0)
    with pytest.raises(nf.ConvergenceError, match="model is unstable"):
        nf.simulate(nf.OrnsteinUhlenbeck([[-1]], noise=1), 1000, 1, seed=0)


def test_noise_that_turns_negative_is_named():
    with pytest.raises(nf.ModelError, match=r"noise is indefinite at x = -.*walls"):
        nf.simulate(nf.Langevin(-1, noise="x"), 10, 0.01, start=0.1, scheme="euler", seed=0)


def test_an_error_in_a_callable_reaches_the_caller():
    def drift(points):
        if np.any(points > 0.5):
            raise KeyError("beyond the table")
        return points**0

    with pytest.raises(KeyError, match="beyond the table"):
        nf.simulate(nf.Langevin(drift, noise=0), 1, 0.01, start=[0])


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (TRAP, {"dt": None}, "give dt"),
        (TRAP, {"dt": 2}, "longer than duration"),
        (TRAP, {"dt": 1e-300}, "steps"),
        (TRAP, {"duration": -1}, "positive"),
        (TRAP, {"burn_in": -1}, "negative"),
        (TRAP, {"paths": 2.5}, "whole number"),
        (TRAP, {"seed": -1}, "seed"),
        (TRAP, {"start": [1, 2, 3]}, "start"),
        (TRAP, {"scheme": "eular"}, "did you mean 'euler'"),
        (TRAP, {"grid": BOX}, "1 axes"),
        (TRAP, {"histogram": 10}, "must be a Grid"),
        (TRAP, {"executor": 4}, "executor must be"),
        (TRAP, {"paths": 10**7, "dt": 1e-6}, "GiB.*save_every"),
        (WELL, {"scheme": "exact"}, "exact steps need"),
        (WELL, {"grid": BOX, "start": 0}, "outside the domain"),
        (nf.Langevin("1/x", noise=1), {"start": 0}, "drift is inf at x = 0"),
        (nf.Langevin(lambda x: -x, noise=1), {}, "give start"),
        (nf.OrnsteinUhlenbeck(np.ones((3, 1, 1)), noise=1), {}, "stack"),
        (nf.Chain([[0, 1], [1, 0]]), {"scheme": "euler"}, "gillespie"),
        ("model.toml", {}, "takes a Chain"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(nf.ModelError, match=cause):
        nf.simulate(model, **{"duration": 1, "dt": 0.1} | options)


@pytest.mark.parametrize("model", [WELL, nf.Chain([[0, 1], [1, 0]])])
def test_progress_counts_all_the_work(model, monkeypatch):
    amounts = []
    monkeypatch.setattr(
        progress.Progress, "advance", lambda self, amount: amounts.append(amount / self.total)
    )
    nf.simulate(model, 2, 0.01, paths=100, burn_in=1, seed=0)
    assert len(amounts) > 4 and sum(amounts) == pytest.approx(1)
