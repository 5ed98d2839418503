"""The FiPy route: finite volumes, whose two-point fluxes FiPy assembles.

With u = D⁻¹ K, the flux through a face of area vector A is (D A) · u. Split D A = T s + R, where s joins
the two cell centres. FiPy's flux is T s · u. The rest, R · u, holds the cross terms of the noise and the
non-orthogonality of the mesh. FiPy's own treatment of it is explicit and not linear in P, so it is added
here, from the two-point fluxes around each face. All of these vanish in equilibrium, which stays exact.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.continuum import fipy_bridge
from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.operators.coefficients import Coefficients, fitted_rates, rate_pair
from nessfp.continuum.operators.faces import Faces
from nessfp.continuum.operators.fitted import refitted, with_rough_axes_fitted
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.transport.flows import Flows
from nessfp.continuum.operators.transport.routes import transport_operator
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory

_BYTES_PER_FACE = 850
_CENTRAL_NOTE = "the noise is singular, so fluxes are of second order, and small negative densities can occur"


def fipy_operator(coefficients: Coefficients, absorbers: Absorbers | None, odd: tuple[int, ...]) -> Operator:
    """Exponentially fitted fluxes. Singular noise goes to `transport/`, or on a mesh gets QUICK fluxes."""
    domain = coefficients.domain
    require_memory(_BYTES_PER_FACE * domain.dimension * domain.size, f"FiPy on {domain!r}", "use fewer cells")
    families = domain._links(absorbers)
    if not families:
        return Operator(domain, "fipy", [], absorbers)
    if families[0].offset and not coefficients.is_definite:
        flows = Flows(coefficients, absorbers, odd)
        operator = transport_operator(flows)
        return operator if flows.reference is not None else with_rough_axes_fitted(operator, coefficients)
    faces = Faces(coefficients, families)
    geometry = faces.geometry
    forward, backward = _two_point_coefficients(domain, faces, coefficients.is_definite)
    fipy_bridge.release_memory(domain.size)
    volumes = np.broadcast_to(domain.cell_volume, domain.size)
    stops = np.cumsum([len(links.tails) for links in families])[:-1]
    columns = (forward / volumes[geometry.tails], backward / volumes[geometry.heads], faces.peclet)
    jumps = [
        Jumps(*parts) for parts in zip(families, *(np.split(each, stops) for each in columns), strict=True)
    ]
    if coefficients.is_definite and coefficients.roughness is not None:
        jumps = refitted(coefficients, jumps)
        forward = np.concatenate([each.forward for each in jumps]) * volumes[geometry.tails]
        backward = np.concatenate([each.backward for each in jumps]) * volumes[geometry.heads]
    correction = None
    if not coefficients.is_definite:
        differences = geometry.ends(1 / geometry.reach, -1.0)
        correction = _correction(faces, coefficients) @ differences
    elif faces.remainder.any():
        differences = geometry.ends(forward / faces.conductance, -backward / faces.conductance)
        correction = _correction(faces, coefficients) @ differences
    return Operator(
        domain,
        "fipy",
        jumps,
        absorbers,
        correction=None if correction is None else csr_array(correction @ diags_array(1 / volumes)),
        is_fitted=coefficients.is_definite,
        notes=() if coefficients.is_definite else (_CENTRAL_NOTE,),
    )


def _two_point_coefficients(domain: Domain, faces: Faces, is_fitted: bool) -> tuple[Floats, Floats]:
    """The coefficients of the two densities in each face's flux."""
    geometry = faces.geometry
    whole, cut = geometry.is_whole, ~geometry.is_whole
    forward, backward = np.zeros((2, len(whole)))
    ends = geometry.tails[whole], geometry.heads[whole]
    assembled = fipy_bridge.assemble(
        domain._fipy_mesh(), *ends, faces.conductance[whole], faces.transport[whole], central=not is_fitted
    )
    if is_fitted:
        # FiPy finds the rate against the drift by cancellation, so restore it from its partner.
        peclet = faces.peclet[whole]
        # Below a Péclet number of 1e-3 its weights are central, and lack the next term of the exponential.
        lacking = np.where(np.abs(peclet) <= 1e-3, peclet**2 / 12, 0)
        assembled = rate_pair(np.where(peclet > 0, *assembled) * (1 + lacking), peclet)
    forward[whole], backward[whole] = assembled
    # FiPy can absorb only on a wall's faces. This is its flux there, for a boundary at any distance.
    exits, _ = fitted_rates(faces.conductance[cut] / geometry.reach[cut], faces.peclet[cut])
    forward[cut] = np.where(faces.is_silent[cut], np.maximum(faces.transport[cut], 0), exits)
    return forward, backward


def _correction(faces: Faces, coefficients: Coefficients) -> csr_array:
    """The matrix that turns the values s · u on all links into the further flux through each face."""
    geometry = faces.geometry

    def upwind(factor: Floats) -> csr_array:
        """`factor` times s · u in the cell that the drift comes from."""
        vectors = geometry.spans * factor[:, None]
        return geometry.end_products(
            vectors * (faces.transport > 0)[:, None], vectors * (faces.transport < 0)[:, None]
        )

    cross = geometry.face_products(faces.remainder)
    if not coefficients.is_definite:
        own, bias = _upwind_bias(faces)
        return cross + diags_array(own) - upwind(bias)
    if not coefficients.has_cross_terms:
        return cross
    # A fitted flux samples u upwind of its face, by coth(z/2) − 2/z half links. Strongly correlated
    # noise makes z large and amplifies that lag, so extrapolate to the face.
    half = np.maximum(np.abs(faces.peclet) / 2, 1e-4)
    lag = (1 / np.tanh(half) - 1 / half) * geometry.is_whole * (faces.transport != 0)
    shift = diags_array(lag) - upwind(lag)
    return cross + (cross + diags_array(faces.conductance)) @ shift


def _upwind_bias(faces: Faces) -> tuple[Floats, Floats]:
    """Factors of a face's own difference, and of the upwind cell's gradient, that make central fluxes QUICK.

    Central fluxes alone leave a chequerboard undamped. Without noise, mass piles up on a wall, and so the
    faces beside one must not look at it from upstream, nor behind it from downstream.
    """
    geometry = faces.geometry
    speed = np.abs(faces.transport) * geometry.is_whole
    runs_forward = faces.transport > 0
    upstream = np.where(runs_forward, geometry.tails, geometry.heads)
    downstream = np.where(runs_forward, geometry.heads, geometry.tails)
    walls = -(geometry.ends(1.0, -1.0).T @ faces.areas)
    heading = faces.areas * (np.sign(faces.transport) / np.vecdot(faces.areas, faces.areas))[:, None]
    meets_wall = faces.is_silent & (np.vecdot(walls[downstream], heading) > 0.5)
    leaves_wall = faces.is_silent & (np.vecdot(walls[upstream], heading) < -0.5)
    bias = speed * np.where(leaves_wall, 0, np.where(meets_wall, 1, 0.25))
    return np.where(leaves_wall, speed / 2, bias), bias
