"""The FiPy route: finite volumes, whose two-point fluxes FiPy assembles.

With u = D⁻¹ K, the flux through a face of area vector A is (D A) · u. Split D A = T s + R, where s joins
the two cell centres. FiPy's flux is T s · u. The rest, R · u, holds the cross terms of the noise and the
non-orthogonality of the mesh. FiPy's own treatment of it is explicit and not linear in P, so it is added
here, from the two-point fluxes around each face. All of these vanish in equilibrium, which stays exact.
"""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array, diags_array

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.links import Links
from nessfp.continuum.fipy_assembly import assemble
from nessfp.continuum.operators.coefficients import Coefficients, fitted_rates, rate_pair
from nessfp.continuum.operators.faces import Faces, TwoPoint, two_point
from nessfp.continuum.operators.fitted import refitted, with_rough_axes_fitted
from nessfp.continuum.operators.operator import Jumps, Operator
from nessfp.continuum.operators.transport.flows import Flows
from nessfp.continuum.operators.transport.routes import transport_operator
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory

_BYTES_PER_FACE = 200
_BYTES_PER_CORRECTED_FACE = 850
_CENTRAL_NOTE = "the noise is singular, so fluxes are of second order, and small negative densities can occur"


def fipy_operator(coefficients: Coefficients, absorbers: Absorbers | None, odd: tuple[int, ...]) -> Operator:
    """Exponentially fitted fluxes. Singular noise goes to `transport/`, or on a mesh gets QUICK fluxes."""
    domain = coefficients.domain
    families = domain._links(absorbers)
    is_plain = all(links.offset for links in families) and coefficients.is_definite
    is_plain = is_plain and not coefficients.has_cross_terms
    per_face = _BYTES_PER_FACE if is_plain else _BYTES_PER_CORRECTED_FACE
    require_memory(per_face * domain.dimension * domain.size, f"FiPy on {domain!r}", "use fewer cells")
    if not families:
        return Operator(domain, "fipy", [], absorbers)
    if families[0].offset and not coefficients.is_definite:
        flows = Flows(coefficients, absorbers, odd)
        operator = transport_operator(flows)
        return operator if flows.reference is not None else with_rough_axes_fitted(operator, coefficients)
    parts = [two_point(coefficients, links) for links in families]
    jumps = _two_point_jumps(domain, families, parts, coefficients.is_definite)
    if coefficients.is_definite and coefficients.roughness is not None:
        jumps = refitted(coefficients, jumps)
    correction = (
        None if is_plain else _further_fluxes(Faces(coefficients, families, parts), coefficients, jumps)
    )
    return Operator(
        domain,
        "fipy",
        jumps,
        absorbers,
        correction=correction,
        is_fitted=coefficients.is_definite,
        notes=() if coefficients.is_definite else (_CENTRAL_NOTE,),
    )


def _two_point_jumps(
    domain: Domain, families: list[Links], parts: list[TwoPoint], is_fitted: bool
) -> list[Jumps]:
    whole = [(links, part) for links, part in zip(families, parts, strict=True) if not links.is_cut]
    assembled = iter(_assembled(domain, whole, is_fitted) if whole else ())
    jumps = []
    for links, part in zip(families, parts, strict=True):
        peclet = part.peclet
        if links.reach is not None:
            # FiPy can absorb only on a wall's faces. This is its flux there, for a boundary at any distance.
            exits, _ = fitted_rates(part.conductance / links.reach, peclet)
            forward, backward = (
                np.where(part.is_silent, np.maximum(part.transport, 0), exits),
                np.zeros(len(exits)),
            )
        else:
            forward, backward = next(assembled)
        if is_fitted and not links.is_cut:
            # FiPy finds the rate against the drift by cancellation, so restore it from its partner.
            with_drift = np.maximum(forward, backward)
            # Below a Péclet number of 1e-3 its weights are central, and lack the next term.
            is_central = np.flatnonzero(np.abs(peclet) <= 1e-3)
            with_drift[is_central] *= 1 + peclet[is_central] ** 2 / 12
            forward, backward = rate_pair(with_drift, peclet)
        volumes = domain.cell_volume
        ends = links.tails, links.tails if links.is_cut else links.heads
        at_tails, at_heads = (volumes[end] if np.ndim(volumes) else volumes for end in ends)
        jumps.append(Jumps(links, forward / at_tails, backward / at_heads, peclet))
    return jumps


def _assembled(
    domain: Domain, whole: list[tuple[Links, TwoPoint]], is_fitted: bool
) -> Iterable[tuple[Floats, Floats]]:
    """For each family, FiPy's coefficients of the two densities in each face's flux."""
    faces = [
        links.offset.index(1) * domain.size + links.tails if links.faces is None else links.faces
        for links, _ in whole
    ]
    forward, backward = assemble(
        domain._fipy_patches(),
        np.concatenate(faces),
        np.concatenate([part.conductance for _, part in whole]),
        np.concatenate([part.transport for _, part in whole]),
        central=not is_fitted,
    )
    stops = np.cumsum([len(each) for each in faces])[:-1]
    return zip(np.split(forward, stops), np.split(backward, stops), strict=True)


def _further_fluxes(faces: Faces, coefficients: Coefficients, jumps: list[Jumps]) -> csr_array | None:
    """The operator's `correction`."""
    geometry, domain = faces.geometry, coefficients.domain
    volumes = np.broadcast_to(domain.cell_volume, domain.size)
    if not coefficients.is_definite:
        differences = geometry.ends(1 / geometry.reach, -1.0)
    elif faces.remainder.any():
        forward = np.concatenate([each.forward for each in jumps]) * volumes[geometry.tails]
        backward = np.concatenate([each.backward for each in jumps]) * volumes[geometry.heads]
        differences = geometry.ends(forward / faces.conductance, -backward / faces.conductance)
    else:
        return None
    return csr_array(_correction(faces, coefficients) @ differences @ diags_array(1 / volumes))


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
