"""How the mass of a cell lies within it, where that is far from even."""

from dataclasses import dataclass

import numpy as np

from nessfp.support.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Profile:
    """The shape of the density within the cells of a grid. Lengths are in cells, from each one's centre.

    Attributes
    ----------
    graded_axes : tuple of int
        The axes along which every cell holds its true mass, and not its centre's density times its width.
    centroids : ndarray, (cells, d)
    powers : ndarray, (cells, d)
        In a cell at a singular wall, the density goes as this power of the distance from the wall.
    axis, owners, middles, lengths, sections, tilts, shares
        A cell that a break cuts is a set of segments along `axis`. Each has a middle (d,), a length, a
        cross-section, the rise of ln P along it, and a share of its owner's mass.
    """

    graded_axes: tuple[int, ...]
    centroids: Floats
    powers: Floats
    axis: int
    owners: Integers
    middles: Floats
    lengths: Floats
    sections: Floats
    tilts: Floats
    shares: Floats

    @classmethod
    def even(cls, cells: int, dimension: int) -> "Profile":
        """The profile of a smooth model, which says nothing."""
        zeros, nothing = np.broadcast_to(0.0, (cells, dimension)), np.empty(0)
        return cls((), zeros, zeros, 0, nothing.astype(int), zeros[:0], nothing, nothing, nothing, nothing)

    @property
    def is_sharp(self) -> Flags:
        """The cells in which the density may change sharply, and yet is resolved."""
        is_sharp = np.count_nonzero(self.powers, axis=1) > 0
        is_sharp[self.owners] = True
        return np.asarray(is_sharp)

    def projected(self, masses: Floats, axes: list[int]) -> "Profile":
        """The profile of the marginal over these axes, for `masses` of the grid's shape."""
        shape, weights = [masses.shape[axis] for axis in axes], np.abs(masses).ravel() + 1e-300
        targets = np.ravel_multi_index(tuple(np.indices(masses.shape)[axes]), shape).ravel()
        weights /= np.bincount(targets, weights)[targets]
        centroids, powers = (
            np.stack([np.bincount(targets, weights * each[:, axis]) for axis in axes], axis=1, dtype=float)
            for each in (self.centroids, self.powers)
        )
        # Segments describe a cell of the marginal only if they hold all its mass.
        owners, shares = targets[self.owners], self.shares * weights[self.owners]
        is_kept = (np.bincount(owners, shares)[owners] > 1 - 1e-9) & (self.axis in axes)
        return Profile(
            tuple(axes.index(axis) for axis in self.graded_axes if axis in axes),
            centroids,
            powers,
            axes.index(self.axis) if self.axis in axes else 0,
            owners[is_kept],
            self.middles[is_kept][:, axes],
            *(
                each[is_kept]
                for each in (self.lengths, self.sections * weights[self.owners], self.tilts, shares)
            ),
        )
