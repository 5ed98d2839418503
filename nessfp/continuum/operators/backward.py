"""The backward operator ∇·(D ∇T) + b̃ · ∇T, for exit times and committors."""

from dataclasses import replace

from scipy.sparse import csr_array, diags_array

from nessfp.continuum.domains import Grid
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.faces import Faces
from nessfp.continuum.operators.operator import Operator
from nessfp.support.arrays import Floats


def backward_rates(operator: Operator, coefficients: Coefficients) -> tuple[csr_array, Floats]:
    """Rates among the free cells and into each absorbing set, which act on functions of the start.

    They are the forward operator's own, except on non-orthogonal meshes. There its transpose is only of
    first order, so the two-point rates get a correction that is exact for linear functions.
    """
    mesh = operator.domain
    if isinstance(mesh, Grid) or operator.is_generator or not operator.is_fitted:
        return operator.rates, operator.exit_rates
    faces = Faces(coefficients, [jumps.links for jumps in operator.jumps])
    geometry = faces.geometry
    correction = geometry.ends(1.0, -1.0).T @ geometry.face_products(faces.remainder)
    carried = geometry.ends(0.5, 0.5).T @ ((faces.conductance * faces.peclet)[:, None] * geometry.spans)
    missing = coefficients.drift(mesh.points) / geometry.scale * mesh.cell_volume[:, None] - carried
    for fit, component in zip(geometry.fits, missing.T, strict=True):
        correction += diags_array(component) @ fit
    correction = diags_array(1 / mesh.cell_volume) @ correction @ diags_array(1 / geometry.reach)
    backward = replace(operator, correction=csr_array(correction.T))
    return backward.rates, backward.exit_rates
