import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import nessfp as nf
from nessfp.continuum import Mesh
from nessfp.plot.state_fields import picture_of

TRAP = nf.OrnsteinUhlenbeck([[1, 2], [-2, 1]], diffusion=1)  # turns anticlockwise
SOLID = nf.OrnsteinUhlenbeck([[1, 0.5, 0], [-0.5, 1, 0.3], [0, 0.8, 1]], noise=[1, 2, 1], mean=[0.3, 0, 0])
VIEWS = ["steady_state", "landscape", "velocity", "entropy_production_density", "stream_function"]


def on_grid(model, grid):
    return nf.Langevin.from_linear(model).steady_state(grid, method="chain")


def has_streamlines(ax):
    return any(artist.get_gid() == "streamlines" for artist in ax.collections)


def turning_senses(ax):
    """+1 for each arrowhead that points anticlockwise about the origin."""
    ends = [patch._posA_posB for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    return {int(np.sign(tail[0] * head[1] - tail[1] * head[0])) for tail, head in ends}


@pytest.fixture(scope="module", params=["gaussian", "grid", "mask", "mesh"])
def trap_state(request):
    if request.param == "gaussian":
        return TRAP.steady_state()
    if request.param == "mesh":
        request.getfixturevalue("needs_gmsh")
        return nf.Langevin.from_linear(TRAP).steady_state(Mesh.annulus(0.5, 2, 0.2))
    if request.param == "mask":
        return on_grid(TRAP, nf.Grid([(-2, 2)] * 2, 32, mask="x^2 + y^2 < 4"))
    return on_grid(TRAP, nf.Grid([(-5, 5)] * 2, 48))


@pytest.fixture(scope="module")
def solid_state():
    return on_grid(SOLID, nf.Grid([(-4, 4)] * 3, 28))


@pytest.mark.parametrize("view", VIEWS)
def test_each_view_labels_the_given_axes_and_adds_a_colour_bar(trap_state, view):
    ax = Figure().subplots()
    assert getattr(nf.plot, view)(trap_state, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert ax.figure.axes[1].get_ylabel()
    if view in ("steady_state", "velocity"):
        assert turning_senses(ax) == {1}


def test_swapping_the_variables_mirrors_the_current_and_the_stream_function(trap_state):
    assert turning_senses(nf.plot.steady_state(trap_state, variables=["y", "x"])) == {-1}
    assert np.nanmean(picture_of(trap_state).stream_function()) > 0
    assert np.nanmean(picture_of(trap_state, [1, 0]).stream_function()) < 0


def test_round_off_currents_get_no_streamlines_but_faint_ones_do():
    grid = nf.Grid([(-5e-9, 5e-9)] * 2, 32)
    for turning, is_drawn in ((0, False), (1e-6, True)):
        force, diffusion = np.array([[1, -turning], [turning, 1]]), [[1e-18, 3e-19], [3e-19, 1e-18]]
        model = nf.OrnsteinUhlenbeck(force / 3, diffusion=np.divide(diffusion, 3))
        for state in (model.steady_state(), on_grid(model, grid)):
            assert has_streamlines(nf.plot.steady_state(state)) == is_drawn


@pytest.mark.parametrize(
    "options", [{"at": {"y": 0.5}}, {"variables": ["z", "x"]}, {"variables": "y", "at": {0: 1}}]
)
def test_sections_of_a_grid_match_those_of_the_gaussian(solid_state, options):
    from nessfp.plot.state_fields import GaussianPicture

    gridded = picture_of(solid_state, **options)
    exact = GaussianPicture(SOLID.steady_state(), gridded.section.choice, gridded.section.bounds)
    nearest = np.ix_(
        *(
            np.abs(fine[:, None] - coarse).argmin(axis=0)
            for fine, coarse in zip(exact.section.axes, gridded.section.axes, strict=True)
        )
    )
    for name in ("density", "current", "entropy_production_density"):
        wanted = getattr(exact, name)[nearest]
        assert np.abs(getattr(gridded, name) - wanted).max() < 0.12 * np.abs(wanted).max()
    ax = nf.plot.steady_state(solid_state, **options)
    assert ax.get_title() and ax.get_xlabel() == gridded.section.choice.labels[0]


@pytest.mark.parametrize(
    "model",
    [
        SOLID,
        nf.OrnsteinUhlenbeck(
            [[0, 0, -1, 0], [0, 0, 0, -1], [2, -1, 1, 0], [-1, 2, 0, 1]], noise=[0, 0, 2, 4], odd=[2, 3]
        ),
        nf.OrnsteinUhlenbeck([[1, 0], [0, 2]], noise=1, odd=[1], mean=[3, 1]),
    ],
)
def test_the_gaussian_density_of_entropy_production_adds_up_to_the_total(model):
    picture = picture_of(model.steady_state())
    total = picture.entropy_production_density.sum() * picture.section.grid.cell_volume
    assert total == pytest.approx(model.steady_state().entropy_production, rel=2e-3)


def test_marginals_have_a_panel_per_variable_and_no_false_current(solid_state):
    for state in (solid_state, SOLID.steady_state()):
        panels = nf.plot.marginals(state)
        assert [panel.get_xlabel() for panel in panels] == ["x", "y", "z"] and len(panels[0].figure.axes) == 3
        places, density = panels[0].lines[0].get_data()
        assert np.trapezoid(places * density, places) == pytest.approx(0.3, abs=2e-3)


def test_a_ring_shows_its_current_on_a_second_axis():
    state = nf.Langevin("sin(x) + 0.7", diffusion=0.5).steady_state(nf.Grid([(0, 2 * np.pi)], 128, True))
    _, second = nf.plot.steady_state(state).figure.axes
    np.testing.assert_allclose(second.lines[0].get_ydata(), 0.05200295, rtol=1e-3)


@pytest.mark.parametrize("size", [3, 200])
def test_chains_of_any_size_are_drawn(size):
    chain = nf.Chain({(site, (site + step) % size): 3 + step for site in range(size) for step in (1, -1)})
    ax = nf.plot.steady_state(chain.steady_state())
    if size == 3:
        assert ax.collections
    else:
        np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 / size)
        np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), 2 / size)


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        (TRAP, {}, "steady_state\\(\\) first"),
        (TRAP.steady_state(), {"variables": ["x", "w"]}, "unknown variable"),
        (TRAP.steady_state(), {"variables": "x", "at": {"x": 0}}, "distinct"),
        (TRAP.steady_state(), {"at": 0.5}, "at must map"),
        (TRAP.steady_state(), {"ax": "figure.png"}, "Axes"),
        (nf.OrnsteinUhlenbeck(np.ones((2, 1, 1)), noise=1).steady_state(), {}, "stack"),
    ],
)
def test_bad_input_is_refused(state, options, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.plot.steady_state(state, **options)


def test_a_slice_outside_the_domain_is_refused(solid_state):
    with pytest.raises(nf.ModelError, match="outside the domain"):
        nf.plot.steady_state(solid_state, at={"z": 9})


def test_no_display_is_needed_and_no_setting_changes():
    script = """
import io, sys, nessfp as nf
draw = nf.plot.steady_state
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.rcParams["backend_fallback"] = False
before = matplotlib.rcParams.copy()
draw(nf.OrnsteinUhlenbeck([[1]], noise=1).steady_state()).figure.savefig(io.BytesIO())
assert dict(matplotlib.rcParams) == dict(before) and matplotlib.get_backend() == "TkAgg"
"""
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    if sys.platform == "linux":
        subprocess.run([sys.executable, "-c", script], env=environment | {"MPLBACKEND": "TkAgg"}, check=True)
