import numpy as np
import pytest

import nessfp as nf
from nessfp.sampling.diffusion.bias import unmeasured_bias


@pytest.fixture
def assert_covers():
    """Assert that an estimate is within 4.5 of its errors of the truth, and that those are small enough."""

    def check(estimate, truth, precision):
        value, error = (
            part.toarray() if hasattr(part, "toarray") else part for part in (estimate.value, estimate.error)
        )
        assert np.all(np.abs(value - truth) <= 4.5 * error + 1e-13 * precision), (value, error, truth)
        assert np.max(error) < precision

    return check


@pytest.fixture
def statistics():
    """Stationary averages of 256 paths. The tests judge the bias of the step themselves."""

    def gather(model, duration, dt, **options):
        options = {"paths": 256, "burn_in": duration / 10, "seed": 0, "save_every": None} | options
        with unmeasured_bias():
            return nf.simulate(model, duration, dt, **options).statistics

    return gather
