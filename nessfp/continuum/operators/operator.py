"""The discrete Fokker-Planck operator that both routes produce."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.links import Links
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers
from nessfp.support.doubts import Doubt


@dataclass(frozen=True)
class Jumps:
    """Rates along a family of links: flux = forward × the tail's mass − backward × the head's mass.

    `peclet` is ∫ D⁻¹ b · dl along each link. `spread` is its variance across a face that a break cuts: the
    currents on the two sides of the break dissipate even where they cancel.
    """

    links: Links
    forward: Floats
    backward: Floats
    peclet: Floats
    spread: Floats | None = None


@dataclass(frozen=True)
class Operator:
    """Fluxes between cells, linear in their masses.

    `correction` adds, for the links of all families in turn, a flux that depends on further cells.
    Without it the operator is the generator of a Markov chain. `is_fitted` says that each link's two
    rates stand in the ratio exp(peclet). `notes` are only recorded, but `doubts` deserve a warning.
    `profile` is the shape of the density within the cells, if the model is rough.
    """

    domain: Domain
    method: str
    jumps: list[Jumps]
    absorbers: Absorbers | None = None
    correction: csr_array | None = None
    is_fitted: bool = True
    order: int = 2
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    profile: Profile | None = None

    @property
    def is_generator(self) -> bool:
        return self.correction is None

    @cached_property
    def cells(self) -> Integers | None:
        """The cells that can hold mass, or None if all can."""
        is_free = self.domain.mask if self.absorbers is None else self.absorbers.is_free
        return None if is_free is None else np.flatnonzero(is_free)

    def restrict(self, values: np.ndarray) -> np.ndarray:
        return values if self.cells is None else values[..., self.cells]

    def expand(self, values: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """Values on `cells`, along the last axis, as values on all cells."""
        if self.cells is None:
            return values
        result = np.full((*values.shape[:-1], self.domain.size), elsewhere, dtype=values.dtype)
        result[..., self.cells] = values
        return result

    @cached_property
    def _all_rates(self) -> csr_array:
        """From every cell to every cell and then to the absorbing sets."""
        size = self.domain.size
        shape = (size, size + (len(self.absorbers.names) if self.absorbers else 0))
        whole = [jumps for jumps in self.jumps if not jumps.links.is_cut]
        # On a box, this order leaves every row sorted already.
        entries = [(jumps.links.heads, jumps.links.tails, jumps.backward) for jumps in whole]
        entries += [(jumps.links.tails, jumps.links.heads, jumps.forward) for jumps in self.jumps[::-1]]
        if self.correction is not None:
            extra = (self.correction.T @ self._incidence(shape[1])).tocoo()
            entries.append((extra.row, extra.col, extra.data))
        if not entries:
            return csr_array(shape)
        sources, targets, values = zip(*entries, strict=True)
        index = np.int32 if sum(map(len, values)) + size < 2**31 else np.int64
        rows, columns = np.concatenate(sources, dtype=index), np.concatenate(targets, dtype=index)
        data = np.concatenate(values)
        if self.correction is not None or any(self.domain.periodic):
            data[rows == columns] = 0
        if not np.isfinite(data).all():
            raise ModelError(
                "the rates between cells overflow; shrink the grid to where the drift is moderate"
            )
        rates = coo_array((data, (rows, columns)), shape=shape).tocsr()
        if not rates.data.all():
            rates.eliminate_zeros()
        return rates

    def _incidence(self, nodes: int) -> csr_array:
        ends = np.concatenate([np.stack([each.links.tails, each.links.heads], axis=1) for each in self.jumps])
        signs = np.tile([-1.0, 1.0], len(ends))
        return csr_array((signs, ends.ravel(), np.arange(0, ends.size + 1, 2)), shape=(len(ends), nodes))

    @cached_property
    def rates(self) -> csr_array:
        """[i, j] from i to j, among `cells`. Negative entries occur only with a correction."""
        return self._all_rates if self.cells is None else self._all_rates[self.cells][:, self.cells]

    @cached_property
    def exit_rates(self) -> Floats:
        """[set, i] from each of `cells` into each absorbing set."""
        return self.restrict(self._all_rates[:, self.domain.size :].toarray().T)

    def fluxes(self, masses: Floats) -> Iterator[tuple[Jumps, Floats]]:
        """The net flux along each family's links, for masses on all cells."""
        extra = None if self.correction is None else self.correction @ masses
        start = 0
        for jumps in self.jumps:
            flux = jumps.forward * masses[jumps.links.tails]
            if not jumps.links.is_cut:
                flux -= jumps.backward * masses[jumps.links.heads]
            if extra is not None:
                flux += extra[start : start + len(flux)]
                start += len(flux)
            yield jumps, flux
