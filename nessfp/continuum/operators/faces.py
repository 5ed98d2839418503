"""Split the flux through each face into a two-point part and a remainder."""

from typing import NamedTuple

import numpy as np

from nessfp.continuum.domains.links import Links
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.vectors import LinkGeometry
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats

_ORTHOGONAL = 1e-10


class TwoPoint(NamedTuple):
    """The flux conductance × (P_tail − P_head) + transport × P_face along some links."""

    conductance: Floats
    transport: Floats
    peclet: Floats

    @property
    def is_silent(self) -> Flags:
        """Whether no noise acts across the face."""
        return _is_silent(self.conductance, self.transport)


def two_point(coefficients: Coefficients, links: Links) -> TwoPoint:
    areas, tensors = coefficients.domain._link_areas(links), coefficients.diffusion
    areas = areas[:1] if links.offset else areas  # the faces of a grid are all alike
    thickness = np.vecdot(areas, links.span)
    if not np.all(thickness > 0):
        raise ModelError("the mesh has folded cells, whose centres lie on one side of their face; mesh anew")
    tensors = links.mean(tensors) if len(tensors) > 1 else tensors
    across = np.vecdot(areas, np.einsum("...jk,...k->...j", tensors, areas / thickness[:, None]))
    conductance = np.broadcast_to(across, len(links.tails))
    reach = 1.0 if links.reach is None else links.reach
    if coefficients.is_definite:
        peclet = coefficients.peclet(links)
        return TwoPoint(conductance, across / reach * peclet, peclet)
    transport = np.vecdot(coefficients.face_drift(links), areas)
    peclet = transport * reach / np.where(_is_silent(conductance, transport), np.inf, conductance)
    return TwoPoint(conductance, transport, peclet)


def _is_silent(conductance: Floats, transport: Floats) -> Flags:
    return conductance <= 1e-12 * np.abs(transport)


class Faces:
    """D A = conductance × span + remainder on each face, and the drift's `transport`.

    Vectors are in the units of `geometry`. `parts` holds each family's `two_point`, if that is at hand.
    """

    def __init__(
        self, coefficients: Coefficients, families: list[Links], parts: list[TwoPoint] | None = None
    ) -> None:
        domain = coefficients.domain
        whole = TwoPoint(
            *map(
                np.concatenate,
                zip(*parts or [two_point(coefficients, each) for each in families], strict=True),
            )
        )
        (self.conductance, self.transport, self.peclet), self.is_silent = whole, whole.is_silent
        self.geometry = geometry = LinkGeometry(families, domain.size)
        areas = np.concatenate([domain._link_areas(links) for links in families])
        self.areas = areas * geometry.scale
        tensors = coefficients.diffusion
        if len(tensors) > 1:
            tensors = np.concatenate([links.mean(tensors) for links in families])
        conducted = np.einsum("...jk,...k->...j", tensors, areas) / geometry.scale
        self.remainder = conducted - self.conductance[:, None] * geometry.spans
        self.remainder[self.remainder**2 <= _ORTHOGONAL**2 * np.vecdot(conducted, conducted)[:, None]] = 0
