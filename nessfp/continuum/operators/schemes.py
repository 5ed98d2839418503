"""Which route can discretise a model on a domain, and which is the default."""

import numpy as np

from nessfp.continuum.domains import Grid
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.operators.chain_scheme import chain_operator
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.fipy_scheme import fipy_operator
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.operators.subcell.findings import with_findings
from nessfp.errors import ModelError
from nessfp.support.names import one_of

_MOST_CELLS_BEYOND = 40_000
_BUILDERS = {"fipy": fipy_operator, "chain": chain_operator}
_STIFFEST_FOR_LU = 1e12


def obstacle(coefficients: Coefficients, method: str) -> str | None:
    """Why `method` does not apply, if it does not."""
    if method == "fipy":
        domain = coefficients.domain
        if domain.dimension <= 3 or (not coefficients.is_definite and domain.size <= _MOST_CELLS_BEYOND):
            return None
        if coefficients.is_definite:
            return "FiPy has meshes in at most 3 dimensions"
        return f"beyond 3 dimensions, the FiPy route takes at most {_MOST_CELLS_BEYOND:,} cells"
    if not isinstance(coefficients.domain, Grid):
        return "the chain route needs a Grid, not a mesh"
    if coefficients.is_singular_off_axes:
        return (
            "the noise misses a direction that is not an axis, which no jumps on a grid can do "
            "(a change of variables can make it an axis)"
        )
    return None


def applicable_routes(coefficients: Coefficients) -> tuple[str, ...]:
    return tuple(method for method in _BUILDERS if obstacle(coefficients, method) is None)


def chosen_route(coefficients: Coefficients, method: str) -> str:
    """`method` if it applies. "auto" is FiPy where it can be, except for cross terms on an even grid."""
    routes = applicable_routes(coefficients)
    if one_of("method", method, ("auto", *_BUILDERS)) == "auto":
        # With singular noise the chain is only of first order, whatever the cross terms.
        prefers_chain = coefficients.has_cross_terms and coefficients.is_definite and "chain" in routes
        if prefers_chain and coefficients.is_stretched:  # only LU follows cross terms in long cells
            prefers_chain = coefficients.roughness is not None or _stiffness(coefficients) > _STIFFEST_FOR_LU
        method = "fipy" if "fipy" in routes and not prefers_chain else "chain"
    if method not in routes:
        cure = f"; use method={routes[0]!r}" if routes else ""
        raise ModelError(f"{obstacle(coefficients, method)}{cure}")
    return method


def _stiffness(coefficients: Coefficients) -> float:
    """How many times faster a cell is crossed along one axis than along another, at most."""
    rates = np.diagonal(coefficients.diffusion, axis1=1, axis2=2) / coefficients.domain._widths**2
    return float((rates.max(axis=1) / rates.min(axis=1)).max())


def build_operator(
    coefficients: Coefficients, method: str, absorbers: Absorbers | None = None, odd: tuple[int, ...] = ()
) -> Operator:
    """`odd` tells which variables a wall reverses."""
    return with_findings(
        _BUILDERS[chosen_route(coefficients, method)](coefficients, absorbers, odd), coefficients
    )
