import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import nessfp as nf
from nessfp.tracks import JumpPaths

HOSTILE = "$\\oops{$ \x1b[2J"


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


def test_a_check_has_a_panel_per_route_on_common_scales():
    model = nf.Langevin(["-u - v", "u - v"], diffusion=1, variables=["u", "v"])
    panels = nf.plot.crosscheck(nf.crosscheck(model, nf.Grid([(-6, 6)] * 2, 48)))
    titles = [panel.get_title().split("\n")[0] for panel in panels]
    assert titles == ["Exact", "FiPy", "Master equation", "Spectral"]
    assert len({(panel.get_xlim(), panel.collections[0].get_clim()) for panel in panels}) == 1
    for panel in panels:
        assert panel.get_xlabel() == "u" and panel.collections[1].get_gid() == "streamlines"


def test_several_panels_share_one_given_axes_or_fill_a_list():
    check = nf.crosscheck(nf.OrnsteinUhlenbeck([[1]], noise=1))
    ax = Figure().subplots()
    assert [panel.figure for panel in nf.plot.crosscheck(check, ax=ax)] == [ax.figure] * 4
    with pytest.raises(nf.ModelError, match="4 panels"):
        nf.plot.crosscheck(check, ax=Figure().subplots(1, 2))


def test_exit_times_are_drawn_as_a_curve_or_through_the_middle():
    line = nf.Langevin("0", diffusion=1, grid=nf.Grid([(-1, 1)], 100))
    places, times = nf.plot.field(line.mean_first_passage_time("walls")).lines[0].get_data()
    np.testing.assert_allclose(times, (1 - places**2) / 2, atol=1e-3)
    cube = nf.Langevin(["0"] * 3, diffusion=1, grid=nf.Grid([(0, 1)] * 3, 8))
    ax = nf.plot.field(cube.committor("x_min", "x_max"))
    assert ax.get_title() == "z = 0.5"
    np.testing.assert_allclose(ax.collections[0].get_array()[3], cube.grid.axes[0], atol=1e-9)


def test_an_evolution_is_curves_in_one_variable_and_panels_in_two():
    model = nf.Langevin(["-x", "-y"], diffusion=1, grid=nf.Grid([(-5, 5)] * 2, 32))
    result = model.evolve("exp(-(x - 1)^2/2 - y^2/2)", [0, 1])
    assert [panel.get_title() for panel in nf.plot.evolution(result)] == ["t = 0", "t = 1"]
    places, density = nf.plot.evolution(result, variables="x").lines[1].get_data()
    assert np.trapezoid(places * density, places) == pytest.approx(np.exp(-1), abs=0.01)


def test_a_path_breaks_where_an_angle_wraps():
    paths = nf.Trajectories(range(4), [0.7, 0.9, 0.1, 0.3], variables=[HOSTILE], periods=1)
    ax = rendered(nf.plot.trajectories(paths))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0.7, 0.9, np.nan, 0.1, 0.3])
    assert ax.get_xlabel() == "time" and "\x1b" not in ax.get_ylabel()


def test_jumps_are_steps_between_labels_that_stay_text():
    paths = JumpPaths([0, 0.7, 1.5], [0, 1, 0], [0, 3], ("open", HOSTILE), duration=2)
    ax = rendered(nf.plot.trajectories(paths))
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [0.7, 1], [1.5, 0], [2, 0]]


def test_a_sweep_gives_a_curve_per_setting_along_its_longest_range():
    ranges = {"label": [HOSTILE, "b"], "w": [100, 1, 10]}
    ax = rendered(nf.plot.sweep(nf.sweep(lambda label, w: {HOSTILE: w * len(label)}, ranges, workers=1)))
    assert ax.lines[1].get_xydata().tolist() == [[1, 1], [10, 10], [100, 100]]
    assert (ax.get_xlabel(), ax.get_xscale(), len(ax.get_legend().get_texts())) == ("w", "log", 2)


def test_a_sweep_over_two_long_ranges_is_a_map_with_failures_marked():
    with pytest.warns(UserWarning, match="failed"):
        table = nf.sweep(lambda a, b: a / (a + b), {"a": range(7), "b": range(8)}, workers=1)
    ax = nf.plot.sweep(table)
    assert ax.collections[0].get_array()[3, 1] == 0.25
    assert ax.lines[0].get_xydata().tolist() == [[0, 0]]


@pytest.mark.parametrize("name", ["crosscheck", "sweep", "trajectories", "field", "evolution", "landscape"])
def test_the_wrong_kind_of_object_is_refused(name):
    with pytest.raises(nf.ModelError, match="this draws"):
        getattr(nf.plot, name)(np.zeros(3))
