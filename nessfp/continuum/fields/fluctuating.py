"""What a steady state says of the distance that paths travel round a periodic axis."""

from collections.abc import Callable
from functools import partial

from numpy.typing import ArrayLike

from nessfp.continuum.domains import Domain
from nessfp.errors import ModelError
from nessfp.support.arrays import Floats
from nessfp.support.names import axis_of
from nessfp.support.results.fluctuations import Cumulants, GeneratingFunction, RateFunction, Solve
from nessfp.support.types import Variable


class Fluctuating:
    """These solve the model's equation again, by the state's route and to its `rtol`.

    Only `steady_state` sets `_source`. It is no field, so it is in no copy, view or file.
    """

    grid: Domain
    variables: tuple[str, ...]
    _source: Callable[[str, int, Floats], tuple[Floats, Floats | None]] | None = None

    def cumulants(self, variable: Variable, order: int = 2) -> Cumulants:
        """Find the drift velocity, the effective diffusion and higher cumulants along a periodic axis.

        Parameters
        ----------
        variable
            The name or index of a periodic axis. X is the distance travelled along it.
        order
            The highest cumulant, from 1 to 4.

        Returns
        -------
        Cumulants
            An array of shape (order,), with the long-time cumulants of X per unit time: the mean velocity,
            twice the effective diffusion, and so on. Its `error` bounds theirs.

        Notes
        -----
        It solves the model's equation again, by the state's route and to its `rtol`. So only the state that
        `steady_state` returned can answer, and not a loaded or pickled one, a marginal, a mode or a phase.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.Langevin("2", diffusion=0.5, periods={"x": 1}).steady_state(rtol=1e-8).cumulants("x").round(6)
        array([2., 1.])
        """
        return Cumulants._up_to(order, self._solver("cumulants", variable))

    def generating_function(self, variable: Variable, s: ArrayLike) -> GeneratingFunction | float:
        """Find the scaled cumulant generating function λ(s) = lim ln⟨exp(s X)⟩ / t of a distance X.

        Parameters
        ----------
        variable
            The name or index of a periodic axis. X is the distance travelled along it.
        s
            The tilts: a number, or an array of any shape.

        Returns
        -------
        GeneratingFunction or float
            λ in the shape of `s`. An array's `error` bounds that of each value.

        Notes
        -----
        It solves the model's equation again, by the state's route and to its `rtol`. So only the state that
        `steady_state` returned can answer, and not a loaded or pickled one, a marginal, a mode or a phase.
        """
        return GeneratingFunction._at(s, self._solver("generating_function", variable))

    def rate_function(self, variable: Variable, velocities: ArrayLike) -> RateFunction | float:
        """Find the large deviations of a distance X: the chance of X = v t falls as exp(−t I(v)).

        Parameters
        ----------
        variable
            The name or index of a periodic axis. X is the distance travelled along it.
        velocities
            The values of v: a number, or an array of any shape.

        Returns
        -------
        RateFunction or float
            I(v) = max (s v − λ(s)), in the shape of `velocities`. It is inf if no path keeps up v.

        Notes
        -----
        Each velocity costs about five values of `generating_function`, whose notes apply.
        """
        return RateFunction._at(velocities, self._solver("rate_function", variable))

    def _solver(self, question: str, variable: Variable) -> Solve:
        axis = axis_of(variable, self.variables)
        if not self.grid.periodic[axis]:
            name = self.variables[axis]
            raise ModelError(
                f"{name} is not periodic, so the distance along it stays bounded and carries no current; "
                f"if the model repeats along it, give periods={{{name!r}: ...}} or a periodic grid"
            )
        if self._source is None:
            raise ModelError(
                f"{question} needs the model's equation, which a state that was loaded, copied or derived "
                "from another does not hold; ask the state that model.steady_state() returns"
            )
        return partial(self._source, question, axis)
