"""Where a model is solved: grids, meshes, and regions within them."""

from typing import Protocol

from nessfp.continuum.domains.grid import Grid
from nessfp.continuum.domains.mesh import Mesh
from nessfp.errors import ModelError


class FiPyMesh(Protocol):
    @property
    def faceCellIDs(self) -> object: ...


Domain = Grid | Mesh
DomainLike = Domain | FiPyMesh

__all__ = ["Domain", "DomainLike", "Grid", "Mesh", "as_domain"]


def as_domain(domain: object) -> Domain:
    """A `Grid` or `Mesh` as it is, and a FiPy mesh as a `Mesh`."""
    if isinstance(domain, Grid | Mesh):
        return domain
    if hasattr(domain, "faceCellIDs"):
        return Mesh.from_fipy(domain)
    raise ModelError(
        f"grid must be a Grid, a Mesh or a FiPy mesh, but is a {type(domain).__name__}; "
        "write, for example, Grid([(-3, 3), (-3, 3)], (128, 128))"
    )
