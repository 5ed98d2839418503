import numpy as np
import pytest
from scipy.integrate import quad

import nessfp as nf
from nessfp.support.doubts import unjudged

TURN = 2 * np.pi


@pytest.mark.parametrize(
    ("force", "options", "kept"),
    [
        ([[1, -1, 0], [1, 1, -1], [0, 1, 1]], {"diffusion": [1, 2, 1]}, ["y", "x"]),
        ([[0, -1, 0], [1, 1, -1], [0, 0, 1]], {"diffusion": [0, 1, 1], "odd": "y"}, ["x", "y"]),
        ([[1, 0, 0], [-1, 1, 0], [0, -1, 1]], {"diffusion": [1, 0, 1]}, ["x", "y"]),
        ([[1, 0.5, 0], [-0.5, 1, 1], [0, 0, 1]], {"diffusion": [1, 1, 1], "odd": "y"}, ["y", "z"]),
        ([[0, -1], [1, 1]], {"diffusion": [0, 1], "odd": "y"}, ["x"]),
    ],
)
def test_a_grid_agrees_with_the_gaussian(force, options, kept):
    model = nf.OrnsteinUhlenbeck(force, **options)
    exact = model.steady_state()
    grid = nf.Grid(np.outer(np.sqrt(exact.covariance.diagonal()), [-4.5, 4.5]), 22)
    with unjudged():
        found = model.steady_state(grid).marginal(kept).apparent_entropy_production
    assert found == pytest.approx(exact.marginal(kept).apparent_entropy_production, rel=0.15, abs=0.01)


def test_hidden_noise_is_averaged_and_saved(tmp_path):
    """On a torus P* is flat, so the marginal has the speed 1 and the mean diffusion 2."""
    grid = nf.Grid([(0, TURN), (0, TURN)], 32, periodic=True)
    state = nf.Langevin(["1", "0"], diffusion=["2 + sin(y)", 1], grid=grid).steady_state()
    nf.save(state, tmp_path / "state.npz")
    for each in (state, nf.load(tmp_path / "state.npz")):
        marginal = each.marginal("x")
        assert marginal.apparent_entropy_production == pytest.approx(1 / 2, rel=1e-2)
        whole = quad(lambda y: 1 / (2 + np.sin(y)), 0, TURN)[0] / TURN
        assert marginal.entropy_production == pytest.approx(whole, rel=1e-2)
