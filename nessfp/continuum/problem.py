"""All that a route needs to know of a model."""

from dataclasses import dataclass, field, replace

from nessfp.continuum.box.extent import Extent
from nessfp.continuum.domains import Domain
from nessfp.continuum.dynamics import Dynamics
from nessfp.support.doubts import Doubt


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, and the domain on which it is to be solved.

    Attributes
    ----------
    domain : Grid, Mesh or None
        None leaves the choice to the route, within `extent`.
    open_ends : tuple of (axis, side)
        The walls of an automatic box that the model does not have; side 0 is the lower one. It is empty
        for a user's own domain, whose walls are part of the model.
    endless_ends : tuple of int
        In one variable, the open sides toward which paths stray for an infinite mean time.
    notes, doubts
        What the choice of the box has to say.
    """

    dynamics: Dynamics
    domain: Domain | None
    odd: tuple[int, ...] = ()
    extent: Extent = field(default_factory=Extent)
    open_ends: tuple[tuple[int, int], ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    endless_ends: tuple[int, ...] = ()

    @property
    def cells(self) -> Domain:
        """The domain, once there is one."""
        assert self.domain is not None
        return self.domain

    def on(self, domain: Domain) -> "Problem":
        """The same problem on other cells of the same region."""
        return replace(self, domain=domain)
