"""Split the flux through each face into a two-point part and a remainder."""

import numpy as np

from nessfp.continuum.domains.links import Links
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.vectors import LinkGeometry
from nessfp.errors import ModelError

_ORTHOGONAL = 1e-10


class Faces:
    """D A = conductance × span + remainder on each face, and the drift's `transport`.

    Vectors are in the units of `geometry`.
    """

    def __init__(self, coefficients: Coefficients, families: list[Links]) -> None:
        domain = coefficients.domain
        self.geometry = geometry = LinkGeometry(families, domain.size)
        areas = np.concatenate([domain._link_areas(links) for links in families])
        self.areas = areas * geometry.scale
        tensors = coefficients.diffusion
        if len(tensors) > 1:
            tensors = np.concatenate([links.mean(tensors) for links in families])
        conducted = np.einsum("...jk,...k->...j", tensors, areas) / geometry.scale
        thickness = np.vecdot(self.areas, geometry.spans)
        if not np.all(thickness > 0):
            raise ModelError(
                "the mesh has folded cells, whose centres lie on one side of their face; mesh anew"
            )
        self.conductance = np.vecdot(self.areas, conducted) / thickness
        self.remainder = conducted - self.conductance[:, None] * geometry.spans
        self.remainder[self.remainder**2 <= _ORTHOGONAL**2 * np.vecdot(conducted, conducted)[:, None]] = 0
        if coefficients.is_definite:
            self.peclet = np.concatenate([coefficients.peclet(links) for links in families])
            self.transport = self.conductance * self.peclet / geometry.reach
        else:
            drifts = np.concatenate([coefficients.face_drift(links) for links in families])
            self.transport = np.vecdot(drifts, areas)
            self.peclet = self.transport * geometry.reach / np.where(self.is_silent, np.inf, self.conductance)

    @property
    def is_silent(self) -> np.ndarray:
        """Whether no noise acts across the face."""
        return self.conductance <= 1e-12 * np.abs(self.transport)
