import numpy as np
import pytest

from nessfp import Grid, Langevin


@pytest.mark.parametrize("method", ["chain", "fipy"])
def test_a_designed_double_well_converges_to_its_target_at_second_order(method):
    model = Langevin.from_steady_state(
        "-(x^2 - 1)^2 - 2*y^2", [[0, "x/2"], ["-x/2", 0]], noise=1, variables=["x", "y"]
    )
    errors = []
    for cells in (48, 96):
        grid = Grid([(-2.2, 2.2), (-2.2, 2.2)], (cells, cells))
        state = model.steady_state(grid, method=method)
        x, y = np.moveaxis(grid.points, -1, 0)
        density = np.exp(-((x**2 - 1) ** 2) - 2 * y**2)
        density /= density.sum() * grid.cell_volume
        current = np.stack([-2 * x * y, 2 * x**2 * (x**2 - 1) - 0.5], axis=-1) * density[..., None]
        errors.append([np.abs(state.density - density).mean(), np.abs(state.current - current).mean()])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2], abs=0.1)
