"""Gradients of linear models. With Fᵀ Λ + Λ F = ∂Q/∂C, a change of C adds −2 Λ C to ∂Q/∂F, and Λ to ∂Q/∂N."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nessfp.design.gradients.differences import slopes_in
from nessfp.design.gradients.gaussian_forms import Partials, partials_of
from nessfp.design.gradients.request import Sensitivity, Slopes, lost_digits
from nessfp.errors import ModelError
from nessfp.gaussian import GaussianState, OrnsteinUhlenbeck
from nessfp.gaussian.covariance import stationary_covariance
from nessfp.gaussian.scaling import DOUBTFUL_ERROR, plain
from nessfp.kinds import handler_for
from nessfp.solvers.lyapunov import solve_adjoint
from nessfp.solvers.lyapunov_schur import balanced_form
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt
from nessfp.support.names import unused_name

_ARRAYS = ("force", "noise", "mean")


@dataclass(frozen=True, eq=False)
class LinearSensitivity(Sensitivity):
    """In closed form. With a grid, a flux or a target that is not Gaussian, as a Langevin model."""

    _on_grid: Sensitivity | None = None

    def at(self, model: OrnsteinUhlenbeck) -> Slopes:
        return self._in_names(model, self._exactly(model) if self._is_exact(model) else self._by(model, "at"))

    def judged(self, model: OrnsteinUhlenbeck) -> Slopes:
        return self.at(model) if self._is_exact(model) else self._in_names(model, self._by(model, "judged"))

    def refined(self, model: OrnsteinUhlenbeck) -> Sensitivity | None:
        if self._is_exact(model):
            return None
        langevin, inner, _ = self._as_langevin(model)
        finer = inner.refined(langevin)
        return finer and replace(self, _on_grid=finer)

    def state(self, model: OrnsteinUhlenbeck) -> Any:
        if self._is_exact(model):
            return model.steady_state()
        return self._as_langevin(model)[1].state(model._on_grid(self.method))

    def _is_exact(self, model: OrnsteinUhlenbeck) -> bool:
        needs_cells = any(
            kind == "flux" or (kind in ("density", "current") and not isinstance(spec, GaussianState))
            for kind, spec in self.measures
        )
        if needs_cells and self.method == "exact":
            raise ModelError(
                "a flux, or a target that is not Gaussian, is solved on a grid; leave method out"
            )
        return model._is_exact(self.grid, self.method, self.rtol) and not needs_cells

    def _exactly(self, model: OrnsteinUhlenbeck) -> Slopes:
        stack, doubts = model.mean.shape[:-1], list[Doubt]()
        values = np.empty((len(self.measures), *stack))
        slopes = {name: np.empty((len(self.measures), *getattr(model, name).shape)) for name in _ARRAYS}
        for member in np.ndindex(stack):
            force, noise, mean = (getattr(model, name)[member] for name in _ARRAYS)
            form = balanced_form(force)
            covariance, error = stationary_covariance(force, noise, form)
            names = model._variables, tuple(model._named_values.items())
            state = GaussianState(covariance, mean, force, noise, model.odd, plain(error), *names)
            if not stack:
                model._set(_state=state)
            for number, measure in enumerate(self.measures):
                found: Partials = partials_of(measure, state)
                adjoint, noise_share = solve_adjoint(
                    form, found.covariance, covariance, state.covariance_error
                )
                doubts += lost_digits(measure, noise_share, 1.0, DOUBTFUL_ERROR)
                place = (number, *member)
                values[place], slopes["mean"][place] = found.value, found.mean
                slopes["force"][place] = found.force - 2 * adjoint @ covariance
                slopes["noise"][place] = found.noise + adjoint
        return Slopes(values, slopes, tuple(doubts))

    def _in_names(self, model: OrnsteinUhlenbeck, found: Slopes) -> Slopes:
        """From the derivatives in the arrays, and any that the observables add, to those in `names`."""
        if not (model._recipe and model._recipe.values):
            return found._replace(derivatives={name: found.derivatives[name] for name in self.names})
        derivatives, leading = {}, model.mean.ndim
        for name in self.names:
            changes = slopes_in(model, name, _arrays)[1:]
            total = found.derivatives[name] if name in found.derivatives.keys() - _ARRAYS else 0
            for array, change in zip(_ARRAYS, changes, strict=True):
                terms = np.where(change != 0, found.derivatives[array], 0) * change
                total = total + terms.sum(axis=tuple(range(leading, terms.ndim)))
            derivatives[name] = total + (self._direct(model, name) if self._is_exact(model) else 0)
        return found._replace(derivatives=derivatives)

    def _direct(self, model: OrnsteinUhlenbeck, name: str) -> Floats:
        """What a parameter changes through the observables themselves."""
        state = model.steady_state()

        def averages(other: OrnsteinUhlenbeck) -> list[Floats]:
            named = replace(state, _parameters=tuple(other._named_values.items()))
            values = np.zeros((len(self.measures), *model.mean.shape[:-1]))
            for number, (kind, spec) in enumerate(self.measures):
                if kind == "average" and (model._recipe.is_file or name in str(spec)):  # type: ignore[union-attr]
                    values[number] = named.average(spec)
            return [values]

        return np.asarray(slopes_in(model, name, averages)[0])

    def _by(self, model: OrnsteinUhlenbeck, verb: str) -> Slopes:
        """On a grid, by this verb of the Langevin model's sensitivity."""
        langevin, inner, entries = self._as_langevin(model)
        found: Slopes = getattr(inner, verb)(langevin)
        slopes = {
            name: np.full((len(self.measures), *getattr(model, name).shape), np.nan) for name in _ARRAYS
        }
        for name, (array, index) in entries.items():
            is_pair = array == "noise" and index[0] != index[1]
            for place in (index, index[::-1]) if is_pair else (index,):
                slopes[array][:, *place] = found.derivatives[name] / (1 + is_pair)
        own = {name: found.derivatives[name] for name in inner.names if name not in entries}
        return found._replace(derivatives=own | slopes)

    def _as_langevin(self, model: OrnsteinUhlenbeck) -> tuple[Any, Sensitivity, dict[str, Any]]:
        """The model with a parameter for each entry that `names` can change, and where those entries lie."""
        plain_model, named = model._on_grid(self.method), model._named_values
        moves = [np.full(getattr(model, array).shape, array in self.names) for array in _ARRAYS]
        for name in self.names if named else ():
            changes = slopes_in(model, name, _arrays)[1:]
            moves = [each | (change != 0) for each, change in zip(moves, changes, strict=True)]
        # Noise on a variable that has none would change the kind of the equation.
        moves[1] = np.triu(moves[1] & (np.outer(*[model.noise.diagonal()] * 2) > 0))
        texts, entries = [getattr(model, array).astype(object) for array in _ARRAYS], {}
        for array, text, is_moved in zip(_ARRAYS, texts, moves, strict=True):
            for index in map(tuple, np.argwhere(is_moved).tolist()):
                name = unused_name("_".join(map(str, (array, *index))), {*named, *model.variables})
                entries[name], text[index] = (array, index), name
                if array == "noise":
                    text[index[::-1]] = name
        force, noise, mean = texts
        offsets = [
            f"({variable} - ({centre}))" for variable, centre in zip(model.variables, mean, strict=True)
        ]
        drift = [
            " ".join(f"- ({entry})*{offset}" for entry, offset in zip(row, offsets, strict=True))
            for row in force
        ]
        values = {name: getattr(model, array)[index] for name, (array, index) in entries.items()}
        langevin = type(plain_model)(
            drift, noise=noise.tolist(), variables=model.variables, parameters=named | values, odd=model.odd
        )
        names = (*entries, *(name for name in self.names if name in named))
        inner = self._on_grid or handler_for(langevin, "gradient")(
            self.measures, names, self.grid, self.method, self.rtol
        )
        return langevin, replace(inner, names=names), entries


def _arrays(model: OrnsteinUhlenbeck) -> list[Floats]:
    parts = [getattr(model, name) for name in _ARRAYS]
    return [np.concatenate([part.ravel() for part in parts]), *parts]
