import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("NESSFP_PROGRESS", "0")
# Else the order of the tests would decide which engine each one meets. solvers/test_plain.py tests the other.
os.environ.setdefault("NESSFP_KERNELS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def needs_gmsh():
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:  # its wheel needs the system's OpenGL libraries
        pytest.skip(f"gmsh cannot be loaded: {error}")


@pytest.fixture
def link(request, tmp_path_factory):
    """The function of `os` that is named, if this user may make such links: on Windows few may."""
    if request.param is None:
        return None
    make, folder = getattr(os, request.param), tmp_path_factory.mktemp("links")
    (folder / "file").touch()
    try:
        make(folder / "file", folder / "link")
    except OSError as error:
        pytest.skip(f"cannot make a link: {error}")
    return make
