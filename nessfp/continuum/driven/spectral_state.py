"""The steady state of a driven model by the spectral route: an expansion for each layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.driven.parts import Layered, observable_in_time, time_weights, weights_at
from nessfp.continuum.driven.signals import TIME, held_at
from nessfp.continuum.fields import views
from nessfp.continuum.spectral.basis import ProductBasis
from nessfp.continuum.spectral.expansion import Expansion, remaining_error
from nessfp.continuum.spectral.integrals import Integral
from nessfp.continuum.spectral.products import split_observable
from nessfp.continuum.spectral.series import Series
from nessfp.continuum.spectral.state import SpectralState
from nessfp.support.arrays import Floats
from nessfp.support.frozen import Frozen
from nessfp.support.names import kept_axes
from nessfp.support.results import Contents
from nessfp.support.types import Observable, Variables


@dataclass(frozen=True, eq=False)
class Strata(Frozen):
    """All layers in one basis.

    Attributes
    ----------
    fields : ndarray (nodes, modes, 1 + d + d², products)
        The coefficients of P, of K and of D P.
    edges : ndarray or None
        Those of the panels of the cycle.
    floor, lag : float
        Bounds on what round-off adds to the coefficients, and what the panels add at any one time.
    speeds : ndarray (d,)
        The sizes of the flows that cancel in K, relative to P.
    """

    basis: ProductBasis
    fields: Floats
    edges: Floats | None
    floor: float
    lag: float
    speeds: Floats

    def mean(self) -> list[Expansion]:
        """Each field, over the cycle and the modes."""
        density, *others = np.tensordot(time_weights(self.edges), self.fields.sum(axis=1), 1)
        scales = [*self.speeds, *np.zeros(len(self.speeds) ** 2)]
        rest = (
            Expansion(self.basis, row, self.floor * scale) for row, scale in zip(others, scales, strict=True)
        )
        return [Expansion(self.basis, density, self.floor), *rest]

    def at(self, time: float) -> "Strata":
        """Not normalised, if this is one mode."""
        assert self.edges is not None
        fields = np.tensordot(weights_at(self.edges, time), self.fields, 1)[None]
        return replace(self, fields=fields, edges=None, floor=self.floor + self.lag)

    @property
    def mass(self) -> float:
        return float(time_weights(self.edges) @ self.fields[:, :, 0, 0].sum(axis=1))

    def normalised(self) -> "Strata":
        return replace(
            self, fields=self.fields / self.mass, floor=self.floor / self.mass, lag=self.lag / self.mass
        )

    def marginal(self, axes: list[int]) -> "Strata":
        count, places = (
            len(self.speeds),
            Expansion(self.basis, np.arange(len(self.basis), dtype=float)).marginal(axes),
        )
        kept = [
            0,
            *(1 + axis for axis in axes),
            *(1 + count * (1 + row) + column for row in axes for column in axes),
        ]
        fields = self.fields[:, :, kept][..., places.coefficients.astype(int)]
        return replace(self, basis=places.basis, fields=fields, speeds=self.speeds[axes])


def series_of(strata: Sequence[Strata], like: Series, rates: Any, rate_error: float) -> Series:
    """That of the mean of each of three levels, with the entropy productions `rates`."""
    means, count = [each.mean() for each in strata], len(strata[0].speeds)
    moments = [np.concatenate([np.ravel(part) for part in each[0].moments]) for each in means]
    widths = np.sqrt(np.abs(means[-1][0].moments[1].diagonal()))
    errors = remaining_error(moments, like.ratio) + 6 * strata[-1].floor * np.append(
        widths, np.outer(widths, widths)
    )
    return replace(
        like,
        levels=tuple(each[0] for each in means),
        errors=np.append(rate_error, errors),
        dissipations=rates,
        currents=tuple(tuple(each[1 : 1 + count]) for each in means),
        diffusion=tuple(tuple(means[-1][1 + count * (1 + row) :][:count]) for row in range(count)),
        is_marginal=True,  # its own fields hide the layers, as a marginal's hide variables
    )


class SpectralDrivenState(Layered, SpectralState):
    """A `SpectralState` with the `at_time` and the modes of a `DrivenState`.

    Notes
    -----
    The parts of the state take their entropy production from its density on the grid, so theirs is less
    accurate than that of the whole.
    """

    _strata: tuple[Strata, ...]
    _dissipation: Floats | None

    def __init__(
        self,
        grid: Grid,
        variables: tuple[str, ...],
        parameters: tuple[tuple[str, float], ...],
        series: Series,
        strata: tuple[Strata, ...],
        dissipation: Floats | None,
        labels: tuple[Any, ...],
        has_sources: bool = False,
    ) -> None:
        super().__init__(grid, variables, parameters, series)
        last = strata[-1]
        mean = (
            None
            if dissipation is None
            else np.tensordot(time_weights(last.edges), dissipation.sum(axis=1), 1)
        )
        self._set(_strata=strata, _dissipation=dissipation, labels=labels, _has_sources=has_sources)
        self._set(_weights=last.fields[:, :, 0, 0], _edges=last.edges, entropy_production_density=mean)

    def _arguments(self) -> dict[str, Any]:
        names = {"grid": self.grid, "variables": self.variables, "parameters": self.parameters}
        layers = {"strata": self._strata, "dissipation": self._dissipation, "labels": self.labels}
        return names | layers | {"series": self._series, "has_sources": self._has_sources}

    def _contents(self) -> Contents:
        return self._with_layers(super()._contents())

    def _changed(self, **arguments: Any) -> "SpectralDrivenState":
        return SpectralDrivenState(**self._arguments() | arguments)

    def _judged_shares(self) -> Floats:
        return self._shares

    def _in_mode(self, number: int) -> "SpectralDrivenState":
        strata = [replace(each, fields=each.fields[:, [number]]) for each in self._strata]
        return self._part(
            strata, None if self._dissipation is None else self._dissipation[:, [number]], labels=()
        )

    def _at_time(self, time: float) -> "SpectralDrivenState":
        assert self._edges is not None
        dissipation = self._dissipation
        if dissipation is not None:
            dissipation = np.tensordot(weights_at(self._edges, time), dissipation, 1)[None]
        strata = [each.at(time) for each in self._strata]
        return self._part(strata, dissipation, parameters=(*self.parameters, (TIME, time)))

    def _part(
        self, strata: list[Strata], dissipation: Floats | None, **arguments: Any
    ) -> "SpectralDrivenState":
        rates, error, last = None, 0.0, strata[-1]
        if dissipation is not None and self.entropy_production is not None:
            dissipation = dissipation / last.mass
            by_node = (
                (dissipation.sum(axis=1) * self.grid.cell_volume).reshape(len(dissipation), -1).sum(axis=1)
            )
            rates = (float(time_weights(last.edges) @ by_node),) * 3
            # The whole shows how well the cells integrate.
            missed = abs(
                np.sum(self.grid.cell_volume * vars(self)["entropy_production_density"])
                - self.entropy_production
            )
            error = (
                10
                * (missed + self._series.errors[0] + last.floor * max(self.entropy_production, rates[0]))
                / last.mass
            )
        strata = [each.normalised() for each in strata]
        series = series_of(strata, self._series, rates, error)
        return self._changed(
            series=series, strata=tuple(strata), dissipation=dissipation, has_sources=True, **arguments
        )

    def _integral(self, observable: Observable, is_gross: bool = False) -> Integral:
        parameters = dict(self.parameters)
        if (spec := observable_in_time(observable)) is None or (
            self._edges is None and TIME not in parameters
        ):
            return super()._integral(observable, is_gross)
        if self._edges is None:
            return super()._integral(held_at(spec, parameters[TIME]), is_gross)
        total = np.zeros(2)
        for time, weight in self._quadrature(spec):
            levels = tuple(replace(each.at(time), floor=each.floor).mean()[0] for each in self._strata)
            field = split_observable(
                held_at(spec, time), self.variables, (*self.parameters, (TIME, time)), "observable"
            )
            total += weight * np.array(replace(self._series, levels=levels).average(field, is_gross))
        return Integral(*total.tolist())

    def marginal(self, *variables: Variables) -> "SpectralDrivenState":
        axes, dissipation = kept_axes(variables, self.variables), self._dissipation
        if dissipation is not None:
            dissipation = np.array(
                [[views.integrated(self._box, each, axes) for each in row] for row in dissipation]
            )
        return self._changed(
            grid=views.projected_grid(self._box, axes),
            variables=tuple(self.variables[axis] for axis in axes),
            series=self._series.marginal(axes),
            strata=tuple(each.marginal(axes) for each in self._strata),
            dissipation=dissipation,
        )
