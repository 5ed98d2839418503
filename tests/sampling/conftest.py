import numpy as np
import pytest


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
