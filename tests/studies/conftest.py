import dataclasses

import pytest

import nessfp as nf
from nessfp.continuum.routes.cell_route import CellRoute


@pytest.fixture
def gyrator():
    return nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])


@pytest.fixture
def spoil_route(monkeypatch):
    """Make one grid route return `change(state)`'s fields, at every resolution."""

    def spoil(route, change):
        solve = CellRoute.solve

        def spoilt(self, problem, fineness=1.0):
            state = solve(self, problem, fineness)
            return dataclasses.replace(state, **change(state)) if self.name == route else state

        monkeypatch.setattr(CellRoute, "solve", spoilt)

    return spoil


@pytest.fixture
def failures():
    """The quantities in which a check's routes were found to disagree."""
    return lambda check: {each.quantity for each in check.comparisons if each.verdict == "fail"}
