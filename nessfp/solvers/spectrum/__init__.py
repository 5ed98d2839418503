"""The slowest relaxation modes of a master matrix."""

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.classes import closed_classes
from nessfp.solvers.factorization import has_negative_rates
from nessfp.solvers.spectrum.by_class import class_modes
from nessfp.solvers.spectrum.search import Modes, normalised_modes, search_modes
from nessfp.support.arrays import Floats


def slowest_modes(rates: csr_array, count: int, exit_rates: Floats | None = None, spare: int = 0) -> Modes:
    """The `count` eigenvalues of W with the largest real parts, falling, and their modes as rows.

    Both are complex. A mode has unit L1 norm, and its largest entry is positive. An eigenvalue keeps its
    relative accuracy however far it lies below the rates. The last `spare` need only be slow.
    """
    rates = csr_array(rates)
    size = rates.shape[0]
    exit_rates = np.zeros(size) if exit_rates is None else exit_rates
    if has_negative_rates(rates, exit_rates) or len(closed_classes(rates)[0]) < size:
        return search_modes(rates, count, exit_rates, spare)
    values, modes = class_modes(rates, exit_rates, count, is_discrete=False, spare=spare)
    return values, normalised_modes(modes)
