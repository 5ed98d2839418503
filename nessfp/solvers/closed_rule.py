"""The Clenshaw-Curtis rule of 17 nodes on (−1, 1), for adaptive integration.

It is closed, since a jump between an open rule's last node and the end would go unseen.
"""

import numpy as np

from nessfp.support.arrays import Floats

NODES = -np.cos(np.linspace(0, np.pi, 17))
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(NODES, 16))
WEIGHTS = np.array([0 if order % 2 else 2 / (1 - order**2) for order in range(17)]) @ _TO_CHEBYSHEV


def rule_error(values: Floats) -> Floats:
    """The size of the rule's error for values (..., 17): that of their last Chebyshev coefficients."""
    return np.abs(values @ _TO_CHEBYSHEV[-4:].T).max(axis=-1)
