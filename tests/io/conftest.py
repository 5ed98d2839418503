import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a new file, and give its path."""

    def write_file(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write_file


@pytest.fixture
def examples():
    return Path(__file__).parents[2] / "examples"


def _assert_same(found, expected, place="value"):
    if isinstance(expected, np.generic):
        expected, found = expected.item(), np.asarray(found).item()
    assert type(found) is type(expected), place
    if sparse.issparse(expected):
        np.testing.assert_array_equal(found.toarray(), expected.toarray(), err_msg=place)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, err_msg=place, strict=True)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            _assert_same(getattr(found, field.name), getattr(expected, field.name), f"{place}.{field.name}")
    elif isinstance(expected, dict):
        _assert_same(list(found.items()), list(expected.items()), place)
    elif isinstance(expected, tuple | list):
        assert len(found) == len(expected), place
        for index, pair in enumerate(zip(found, expected, strict=True)):
            _assert_same(*pair, f"{place}[{index}]")
    elif hasattr(expected, "steady_state"):
        assert repr(found) == repr(expected), place
        for name in ("rates", "states", "is_discrete", "force", "noise", "mean", "odd", "grid"):
            _assert_same(getattr(found, name, None), getattr(expected, name, None), f"{place}.{name}")
    else:
        assert found == expected or (found != found and expected != expected), place


@pytest.fixture
def assert_same():
    """Compare two models or results, field by field and type by type."""
    return _assert_same
