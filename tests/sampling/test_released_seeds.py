"""A seed gives the paths that it gave in the first release, wherever those were right."""

import pytest

import nessfp as nf

CASES = {
    "exact": (nf.OrnsteinUhlenbeck([[1, -2], [2, 1]], diffusion=1), {}),
    "euler": (nf.Langevin(["x - x^3 - y", "x - y"], noise=1), {"scheme": "euler"}),
    "varying noise": (nf.Langevin(["-x", "-y^3"], sigma=[["1 + y^2/2", "x/3"], [0, 1]]), {}),
    "callable": (nf.Langevin(lambda x: -(x**3), noise=1), {"start": [1]}),
    "square root, far from zero": (nf.Langevin("5 - x", noise="x"), {"start": 5}),
    "logistic": (nf.Langevin("x*(1 - x)", sigma="x/2"), {"start": 1}),
    "ring": (nf.Langevin("3 - sin(x)", noise=1), {"grid": nf.Grid([(0, 6.283185307179586)], 4, True)}),
    "euler at walls": (nf.Langevin(-1, noise=1), {"grid": nf.Grid([(0, 1)], 4), "scheme": "euler"}),
    "no drift at walls": (nf.Langevin([0, 0], noise=[[2, 1], [1, 2]]), {"grid": nf.Grid([(0, 1)] * 2, 4)}),
}
SUMS_OF_ENDS = {
    "exact": 1.3011481555870157,
    "euler": 0.9586250088058283,
    "varying noise": -1.9554572519892446,
    "callable": -0.7493255408458552,
    "square root, far from zero": 12.77442697124905,
    "logistic": 2.2694772900692337,
    "ring": 5.0062999429166775,
    "euler at walls": 0.8727572165217421,
    "no drift at walls": 2.64748918871173,
}


@pytest.mark.parametrize("name", CASES)
def test_released_paths(name):
    model, options = CASES[name]
    ends = nf.simulate(model, 3, 0.02, paths=3, seed=7, **options).positions[:, -1]
    assert ends.sum() == pytest.approx(SUMS_OF_ENDS[name], rel=1e-10)
