"""A chain's currents and totals from any route's P*, by the plain formulas, with their errors."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from nessfp.chains import ChainState
from nessfp.studies.checks.evidence import Reading, Readings
from nessfp.support.arrays import Flags, Floats


class ChainMeasure:
    """The closed class of a chain, with one entry for each linked pair of its states."""

    def __init__(
        self,
        rates: sparse.csr_array,
        probabilities: Floats,
        is_recurrent: Flags,
        channels: Iterable[sparse.csr_array] = (),
    ) -> None:
        self.is_recurrent = is_recurrent
        self.rates = self.restricted(rates)
        self.probabilities = probabilities[is_recurrent]
        self.size = len(self.probabilities)
        self.first, self.second = sparse.triu(self.rates + self.rates.T).nonzero()
        self.forward, self.backward = self._on_pairs(self.rates), self._on_pairs(self.rates.T.tocsr())
        self.is_one_way = not (self.forward.all() and self.backward.all())
        self.log_ratios = np.zeros(0) if self.is_one_way else np.log(self.forward) - np.log(self.backward)
        self.channels = [ChainMeasure(each, probabilities, is_recurrent) for each in channels]
        if self.channels:
            self.is_one_way = any(each.is_one_way for each in self.channels)
            self.log_ratios = np.concatenate([each.log_ratios for each in self.channels])
        traffic = self._traffic(self.probabilities)
        self.one_way = {
            "current": float(traffic.sum()),
            "entropy_production": float(traffic.sum()),
            "squared_current_norm": float(2 * traffic @ traffic),
        }

    def restricted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The block of the closed class."""
        return matrix if self.is_recurrent.all() else matrix[self.is_recurrent][:, self.is_recurrent]

    def pair_values(self, matrix: sparse.csr_array) -> Floats:
        """From a matrix over all states, the entry from the first to the second state of each pair."""
        return self._on_pairs(self.restricted(matrix))

    def readings(self, probabilities: Floats, errors: Floats) -> Readings:
        """Here entropy production is Σ K ln(rate / reverse rate), unlike the form that the state uses."""
        currents = probabilities[self.first] * self.forward - probabilities[self.second] * self.backward
        current_errors = self._traffic(errors + 1e-300)
        entropy = Reading(math.inf, 0.0)
        if self.channels:
            parts = [each.readings(probabilities, errors)["entropy_production"] for each in self.channels]
            entropy = Reading(sum(part.values for part in parts), sum(part.error for part in parts))
        elif not self.is_one_way:
            weights = np.abs(np.log(self.forward)) + np.abs(np.log(self.backward))
            rounding = 4 * np.finfo(float).eps * np.abs(currents) @ weights
            entropy = Reading(
                currents @ self.log_ratios, current_errors @ (1 + np.abs(self.log_ratios)) + rounding
            )
        norm_error = 2 * current_errors @ (2 * np.abs(currents) + current_errors)
        return {
            "probability": Reading(probabilities, errors.sum()),
            "current": Reading(currents, current_errors.sum()),
            "entropy_production": entropy,
            "squared_current_norm": Reading(2 * currents @ currents, norm_error),
        }

    def readings_of(self, state: ChainState, errors: Floats) -> Readings:
        """The state's own currents and totals, so that they are checked along with its P*."""
        values = {
            "probability": state.probabilities[self.is_recurrent],
            "current": self.pair_values(state.currents),
            "entropy_production": state.entropy_production,
            "squared_current_norm": state.squared_current_norm,
        }
        plain = self.readings(self.probabilities, errors)
        return {quantity: Reading(value, plain[quantity].error) for quantity, value in values.items()}

    def _on_pairs(self, matrix: sparse.csr_array) -> Floats:
        return np.asarray(matrix[self.first, self.second]) if len(self.first) else np.zeros(0)

    def _traffic(self, probabilities: Floats) -> Floats:
        return probabilities[self.first] * self.forward + probabilities[self.second] * self.backward
