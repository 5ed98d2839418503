"""A chain's evolution, modes and first passage: arrays and a tuple that know the labels of the states."""

from typing import Any, ClassVar

import numpy as np

from nessfp.chains.labels import LabelIndex
from nessfp.errors import ModelError
from nessfp.support.arrays import point_array
from nessfp.support.results import Chart, Columns, Contents, LabelColumn, Quantity, label_keys, recorded
from nessfp.support.results.labelled import LabelledArray, LabelledTuple
from nessfp.support.results.relaxation import evolution_contents, spectrum_contents


class ChainEvolution(LabelledArray):
    """P(t) from `Chain.evolve`: an array of shape `times.shape + (n,)` that prints and draws itself."""

    _names = ("probabilities",)

    def _contents(self) -> Contents:
        times, states = self._labels["times"], self._labels["states"]

        def curves() -> Columns:
            return list(zip(label_keys(states), np.moveaxis(self._plain(), -1, 0), strict=True))

        record = recorded(None, probabilities=lambda: dict(curves()))
        return evolution_contents("Probabilities in time", times, curves, record, figure=Chart("probability"))


class ChainModes(LabelledTuple):
    """The tuple `(eigenvalues, modes)` from `Chain.modes`, with one mode in each row of the second."""

    _names = ("eigenvalues", "modes")

    def _contents(self) -> Contents:
        return spectrum_contents("Eigenvalues", self[0])


class _ByState(LabelledArray):
    _names = ("values",)
    _quantity: ClassVar[str]

    def at(self, state: Any) -> Any:
        """Look up the value of a state by its label.

        Parameters
        ----------
        state
            One label. A reaction network takes counts, of shape (..., species).

        Returns
        -------
        float or ndarray
            The value there.
        """
        index, species = LabelIndex(self._labels["states"]), self._labels.get("variables")
        if not species:
            return self[index.of(state)]
        counts = point_array(state, len(species), "the counts")
        rows = [tuple(row) for row in counts.reshape(-1, len(species)).tolist()]
        if None in (places := [index.find(row) for row in rows]):
            raise ModelError(
                f"the counts ({', '.join(f'{count:.15g}' for count in rows[places.index(None)])}) are not "
                "among the states solved for, "
                f"{index.states[0]} to {index.states[-1]}; give whole numbers, also as the network's start"
            )
        return self[places].reshape(counts.shape[:-1])[()]

    def _contents(self) -> Contents:
        states, values = self._labels["states"], self._plain()
        species = self._labels.get("variables")

        def columns() -> Columns:
            labels = [("state", LabelColumn(states, np.arange(len(states)), reads_back=False))]
            return [
                *(zip(species, np.asarray(states).T, strict=True) if species else labels),
                (self._quantity, values),
            ]

        return Contents(
            self._quantity.replace("_", " ").capitalize(),
            [Quantity("values", lambda: values, "From each state", states, is_keyed=True)],
            table=columns,
            figure=Chart(is_joined=False, first_curve=len(species or [0])),
        )


class PassageTimes(_ByState):
    """An array with the mean time from each state until a target is reached."""

    _quantity = "mean_first_passage_time"


class Committor(_ByState):
    """An array with the probability, from each state, of reaching a target before a source."""

    _quantity = "committor"
