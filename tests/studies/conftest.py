import dataclasses

import pytest

import nessfp as nf


@pytest.fixture
def gyrator():
    return nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])


@pytest.fixture
def spoil_route(monkeypatch):
    """Make one grid route return `change(state)`'s fields, at every resolution."""

    def spoil(route, change):
        solve = nf.Langevin.steady_state

        def spoilt(model, grid=None, method="auto", rtol=None):
            state = solve(model, grid, method, rtol)
            return dataclasses.replace(state, **change(state)) if method == route else state

        monkeypatch.setattr(nf.Langevin, "steady_state", spoilt)

    return spoil


@pytest.fixture
def failures():
    """The quantities in which a check's routes were found to disagree."""
    return lambda check: {each.quantity for each in check.comparisons if each.verdict == "fail"}
