"""Recover a vector in each cell from its components along the links that meet there."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from nessfp.continuum.domains.links import Links
from nessfp.support.arrays import Floats

_NEGLIGIBLE = 1e-9


class LinkGeometry:
    """The links of all families in one list, in units of a typical span, so that no axis dominates."""

    def __init__(self, families: list[Links], cells: int) -> None:
        self.cells = cells
        self.tails = np.concatenate([links.tails for links in families])
        heads = np.concatenate([links.heads for links in families])
        self.is_whole = heads < cells
        self.heads = np.where(self.is_whole, heads, self.tails)  # a cut link has only one cell
        self.reach = np.concatenate(
            [np.ones(len(links.tails)) if links.reach is None else links.reach for links in families]
        )
        spans = np.concatenate(
            [np.broadcast_to(links.span, (len(links.tails), links.span.shape[-1])) for links in families]
        )
        lengths = np.sqrt((spans**2).mean(axis=0))
        self.scale = np.where(lengths > 0, lengths, 1.0)
        self.spans = spans / self.scale

    def ends(self, at_tails: Floats | float, at_heads: Floats | float) -> csr_array:
        """The matrix (links, cells) with these entries at each link's two cells."""
        count = len(self.tails)
        values = np.stack(np.broadcast_arrays(at_tails, at_heads * self.is_whole), axis=1).ravel()
        columns = np.stack([self.tails, self.heads], axis=1).ravel()
        matrix = csr_array((values, columns, np.arange(0, 2 * count + 1, 2)), shape=(count, self.cells))
        matrix.eliminate_zeros()
        return matrix

    @property
    def fits(self) -> list[csr_array]:
        """One matrix (cells, links) per axis, which gives u from the values span · u."""
        return self._least_squares[0]

    def end_products(self, at_tails: Floats, at_heads: Floats) -> csr_array:
        """From the values span · u, the sum of these vectors (links, d) times u in each link's two cells."""
        parts = zip(self.fits, at_tails.T, at_heads.T, strict=True)
        return csr_array(sum(self.ends(tail, head) @ fit for fit, tail, head in parts))

    def face_products(self, vectors: Floats) -> csr_array:
        """From the values span · u, `vectors` (links, d) times the mean u of each link's two cells."""
        trust = self._least_squares[1]
        share = trust[self.tails] / (trust[self.tails] + trust[self.heads] * self.is_whole)
        return self.end_products(vectors * share[:, None], vectors * (1 - share)[:, None])

    @cached_property
    def _least_squares(self) -> tuple[list[csr_array], Floats]:
        """The fits, and a weight that is nearly 0 for cells whose links do not span all directions."""
        dimension = self.spans.shape[1]
        weighted = self.spans / np.vecdot(self.spans, self.spans)[:, None]
        products = (weighted[:, :, None] * self.spans[:, None]).reshape(len(weighted), -1)
        moments = (self.ends(1.0, 1.0).T @ products).reshape(self.cells, dimension, dimension)
        inverse = np.linalg.inv(moments + 1e-12 * np.eye(dimension))
        trust = np.where(np.trace(inverse, axis1=1, axis2=2) < 1e4, 1.0, 1e-6)
        at_tails, at_heads = (
            np.einsum("lkm,lm->kl", inverse[end], weighted) for end in (self.tails, self.heads)
        )
        fits = []
        for axis in range(dimension):
            entries = (np.where(np.abs(at[axis]) > _NEGLIGIBLE, at[axis], 0) for at in (at_tails, at_heads))
            fits.append(self._extrapolated(self.ends(*entries).T.tocsr()))
        return fits, trust

    def _extrapolated(self, fit: csr_array) -> csr_array:
        """Beside a flat wall a cell has one link along the normal, half a cell off. Extrapolate from it."""
        cells = np.flatnonzero(np.diff(fit.indptr) == 1)
        links = fit.indices[fit.indptr[cells]]
        is_normal = (np.abs(self.spans[links]) > _NEGLIGIBLE).sum(axis=1) == 1
        cells, links = cells[is_normal], links[is_normal]
        if not len(cells):
            return fit
        inner = self.tails[links] + self.heads[links] - cells
        to_inner = csr_array((np.ones(len(cells)), (cells, inner)), shape=(self.cells, self.cells))
        return (eye_array(self.cells) + diags_array(to_inner.sum(axis=1)) - to_inner).tocsr() @ fit
