"""Write diffusion tensors, in cell units, as Σ weight · e eᵀ with integer offsets e and weights ≥ 0."""

from itertools import combinations, product

import numpy as np
from scipy.sparse.csgraph import connected_components

from nessfp.continuum.domains.links import Offset, unit_offset
from nessfp.support.arrays import Floats, Integers

Weights = dict[Offset, Floats]
_ROUND_OFF = 1e-13
_MOST_CANDIDATES = 20_000


def decompose(tensors: Floats, longest: tuple[int, ...]) -> tuple[Weights, float]:
    """The weights of each offset for a stack of tensors (n, d, d), and the share of diffusion added.

    No offset exceeds `longest` along any axis. Tensors so nearly singular that they need longer ones
    get the least extra diffusion that makes them fit.
    """
    dimension = tensors.shape[-1]
    blocks, block_of = connected_components(tensors.any(axis=0), directed=False)
    weights: Weights = {}
    most_added = 0.0
    for axes in (np.flatnonzero(block_of == block) for block in range(blocks)):
        block = tensors[:, axes[:, None], axes]
        limits = np.array(longest)[axes]
        added = 0.0
        while (parts := _decompose_block(_inflated(block, added), limits)) is None:
            added = 2 * added or 0.01 / limits.max() ** 4
        most_added = max(most_added, added)
        for offset, values in parts.items():
            full = np.zeros(dimension, dtype=int)
            full[axes] = offset
            weights[tuple(full.tolist())] = values
    return {offset: values for offset, values in weights.items() if values.any()}, most_added


def within_reach(tensors: Floats, cells: int) -> tuple[Floats, bool]:
    """The tensors, with cross terms lowered where they need offsets beyond √cells / 2, and whether any were.

    Stretched cells can be any number of times longer than wide. A share of the trace, added along each
    axis, would then swamp the diffusion along the cell.
    """
    diagonal = np.diagonal(tensors, axis1=1, axis2=2)
    largest = max(cells**0.5 / 2, 1) * np.minimum(diagonal[:, :, None], diagonal[:, None])
    is_beyond = np.abs(tensors) > largest
    kept = np.divide(largest, np.abs(tensors), out=np.ones_like(tensors), where=is_beyond).min(axis=(1, 2))
    is_diagonal = np.eye(tensors.shape[-1], dtype=bool)
    return np.where(is_diagonal, tensors, tensors * kept[:, None, None]), bool(is_beyond.any())


def _inflated(tensors: Floats, share: float) -> Floats:
    return tensors + share * np.trace(tensors, axis1=1, axis2=2)[:, None, None] * np.eye(tensors.shape[-1])


def _decompose_block(tensors: Floats, longest: Integers) -> Weights | None:
    if tensors.shape[-1] == 1:
        return {(1,): tensors[:, 0, 0]}
    if tensors.shape[-1] <= 3:
        return _selling(tensors, longest)
    return _dominant(tensors) or _least_squares(tensors, longest)


def _selling(tensors: Floats, longest: Integers) -> Weights | None:
    """Selling's algorithm: flip a superbase until no two of its vectors make an acute angle."""
    count, dimension, _ = tensors.shape
    bases = np.tile(np.vstack([np.eye(dimension), -np.ones(dimension)]), (count, 1, 1))
    pairs = [
        (first, second, [other for other in range(dimension + 1) if other not in (first, second)])
        for first, second in combinations(range(dimension + 1), 2)
    ]
    firsts, seconds = ([pair[side] for pair in pairs] for side in (0, 1))
    products = np.empty((count, len(pairs)))
    pending = np.arange(count)
    for _ in range(20 + 8 * int(longest.max())):
        base = bases[pending]
        gram = base @ tensors[pending] @ base.mT
        norms = np.diagonal(gram, axis1=1, axis2=2)
        angles = gram[:, firsts, seconds]
        angles[np.abs(angles) <= _ROUND_OFF * np.minimum(norms[:, firsts], norms[:, seconds])] = 0
        products[pending] = angles
        is_acute = angles.max(axis=1) > 0
        pending, worst = pending[is_acute], angles.argmax(axis=1)[is_acute]
        if not len(pending):
            break
        for number, (first, _, others) in enumerate(pairs):
            rows = pending[worst == number]
            flipped = bases[rows, first]
            for other in others:
                bases[rows, other] += 2 * flipped if dimension == 2 else flipped
            bases[rows, first] = -flipped
    else:
        return None
    weights: Weights = {}
    for number, (_, _, others) in enumerate(pairs):
        rows = np.flatnonzero(products[:, number])
        sides = [bases[rows, other] for other in others]
        offsets = (sides[0][:, ::-1] * (1, -1) if dimension == 2 else np.cross(*sides)).astype(int)
        if np.any(np.abs(offsets) > longest):
            return None
        _collect(weights, count, rows, offsets, -products[rows, number])
    return weights


def _collect(weights: Weights, count: int, rows: Integers, offsets: Integers, values: Floats) -> None:
    """Add each row's value to the weights of its offset. An offset and its opposite are one."""
    if not len(rows):
        return
    longest = int(np.abs(offsets).max())
    keys = offsets @ (2 * longest + 1) ** np.arange(offsets.shape[1])[::-1]
    _, examples, groups = np.unique(np.abs(keys), return_index=True, return_inverse=True)
    for group, example in enumerate(examples):
        offset = tuple((offsets[example] * np.sign(keys[example])).tolist())
        weights.setdefault(offset, np.zeros(count))[rows[groups == group]] += values[groups == group]


def _dominant(tensors: Floats) -> Weights | None:
    """Diagonally dominant tensors need only the axes and the diagonals of their planes."""
    dimension = tensors.shape[-1]
    slack = 2 * np.diagonal(tensors, axis1=1, axis2=2) - np.abs(tensors).sum(axis=2)
    if np.any(slack < 0):
        return None
    weights = {unit_offset(axis, dimension): slack[:, axis] for axis in range(dimension)}
    for (first, second), sign in product(combinations(range(dimension), 2), (1, -1)):
        offset = tuple((axis == first) + sign * (axis == second) for axis in range(dimension))
        weights[offset] = np.maximum(sign * tensors[:, first, second], 0)
    return weights


def _least_squares(tensors: Floats, longest: Integers) -> Weights | None:
    """Beyond three dimensions: non-negative least squares, over the shortest offsets that serve."""
    dimension = tensors.shape[-1]
    distinct, rows = np.unique(tensors, axis=0, return_inverse=True)
    for radius in range(1, int(longest.max()) + 1):
        if radius > 1 and (2 * radius + 1) ** dimension > _MOST_CANDIDATES:
            break
        ranges = [range(-min(radius, limit), min(radius, limit) + 1) for limit in longest]
        offsets = [offset for offset in product(*ranges) if offset > (0,) * dimension]
        candidates = np.array(offsets, dtype=float)
        solutions = []
        for tensor in distinct:
            if (solution := _shortest_fit(tensor, candidates)) is None:
                break
            solutions.append(solution)
        else:
            table = np.array(solutions)
            return {offsets[used]: table[rows.ravel(), used] for used in np.flatnonzero(table.any(axis=0))}
    return None


def _shortest_fit(tensor: Floats, offsets: Floats) -> Floats | None:
    from scipy.optimize import nnls

    try:
        whitened = np.linalg.solve(np.linalg.cholesky(tensor), offsets.T)
    except np.linalg.LinAlgError:
        return None
    lengths = (whitened**2).sum(axis=0)
    rows, columns = np.triu_indices(len(tensor))
    system, identity = whitened[rows] * whitened[columns] / lengths, (rows == columns) * 1.0
    # A faint penalty on length picks the stencil, and a second fit on it alone is exact.
    penalty = 1e-4 * lengths / np.median(lengths)
    shares, _ = nnls(np.vstack([system, penalty]), np.append(identity, 0), maxiter=50 * len(offsets))
    for support in (shares > 0, np.ones(len(offsets), dtype=bool)):
        shares = np.zeros(len(offsets))
        shares[support], misfit = nnls(system[:, support], identity, maxiter=50 * len(offsets))
        if misfit < 1e-11:
            return np.where(shares > _ROUND_OFF, shares, 0) / lengths
    return None
