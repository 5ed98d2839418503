"""Nested dissection by level sets.

The distance from any state changes by at most one along an edge, so each of its level sets separates
the graph, and every part of it too. A few such distances, measured once from far-apart states, serve
as coordinates for the whole recursion. On a lattice they run diagonally, which cuts fewer states
than the axes do.
"""

from typing import NamedTuple

import numpy as np

from nessfp.solvers.elimination.graph import Graph
from nessfp.solvers.elimination.machine import Pointer, pointer, shifted
from nessfp.support.arrays import Flags, Integers
from nessfp.support.compilation import kernel

LEAF_SIZE = 16
_MOST_LANDMARKS = 8
_UNVISITED = -1
_EXCLUDED = -2


class Ordering(NamedTuple):
    """Front f eliminates `states[pivot_starts[f]:pivot_starts[f + 1]]`, after all its descendants.

    A subtree's fronts are consecutive. The last state is the root, which no front eliminates.
    """

    states: Integers
    pivot_starts: Integers
    parents: Integers


def distances(graph: Graph, landmark: int, is_hub: Flags) -> tuple[Integers, int]:
    """Steps from `landmark`, avoiding hubs, and the number of components. Further components follow on."""
    steps = np.where(is_hub, np.int32(_EXCLUDED), np.int32(_UNVISITED))
    queue = np.empty_like(steps)
    return steps, _breadth_first(graph.starts, graph.neighbours, landmark, len(steps), steps, queue)


def ball_sizes(starts: Integers, neighbours: Integers, centre: int, most: int) -> Integers:
    """How many states lie within 0, 1, 2, ... steps of `centre`, until there are about `most`."""
    steps = np.full(len(starts) - 1, _UNVISITED, np.int32)
    _breadth_first(starts, neighbours, centre, most, steps, np.empty_like(steps))
    return np.cumsum(np.bincount(steps[steps >= 0])[:-1])


def coordinates(graph: Graph, first: Integers, is_hub: Flags) -> Integers:
    """Shape (states, fields): `first`, and distances from further landmarks, each far from the others."""
    degrees = np.diff(graph.starts)
    corners = np.flatnonzero((degrees == degrees.min()) & ~is_hub)
    if not 4 <= len(corners) <= 2 * _MOST_LANDMARKS:
        corners = np.flatnonzero(~is_hub)
    fields = [first]
    nearest = first[corners]
    while len(fields) < _MOST_LANDMARKS and nearest.max() > 0:
        # The distance from the opposite corner of a box is a mirror image, and would add nothing.
        if len(corners) <= 2 * _MOST_LANDMARKS and _ends_in_a_corner(fields[-1], corners):
            nearest = np.minimum(nearest, fields[-1].max() - fields[-1][corners])
            if nearest.max() == 0:
                break
        fields.append(distances(graph, int(corners[nearest.argmax()]), is_hub)[0])
        nearest = np.minimum(nearest, fields[-1][corners])
    return np.stack(fields, axis=1)


def _ends_in_a_corner(field: Integers, corners: Integers) -> bool:
    farthest = np.flatnonzero(field == field.max())
    return len(farthest) == 1 and farthest[0] in corners


def dissect(fields: Integers, is_hub: Flags, root: int) -> Ordering:
    """Order the states by recursive separators. Hubs form the top front."""
    is_late = is_hub.copy()
    is_late[root] = True
    hubs = np.flatnonzero(is_hub)
    states = np.concatenate([np.flatnonzero(~is_late), hubs[hubs != root], [root]], dtype=np.int32)
    size = len(fields)
    pivot_starts, parents = np.empty(size + 1, np.int32), np.empty(size + 1, np.int32)
    count = _dissect(
        fields,
        states,
        size - int(is_late.sum()),
        np.zeros(int(fields.max()) + 1, np.int32),
        np.empty(size, np.int32),
        np.empty((size + 2, 3), np.int32),
        pivot_starts,
        parents,
    )
    # The kernel numbers fronts from the top down.
    parents = parents[:count][::-1]
    return Ordering(
        states,
        np.append(pivot_starts[:count][::-1], np.int32(size - 1)),
        np.where(parents < 0, parents, np.int32(count - 1) - parents),
    )


@kernel(_nrt=False)
def _breadth_first(
    start_array: Integers,
    neighbour_array: Integers,
    landmark: int,
    most: int,
    step_array: Integers,
    queue_array: Integers,
) -> int:
    starts, neighbours = pointer(start_array), pointer(neighbour_array)
    steps, queue = pointer(step_array), pointer(queue_array)
    head = tail = components = level = 0
    for attempt in range(-1, len(step_array)):
        seed = landmark if attempt < 0 else attempt
        if steps[seed] != _UNVISITED:
            continue
        steps[seed] = level
        queue[tail] = seed
        tail += 1
        components += 1
        while head < tail:
            if tail > most:
                return components
            state = queue[head]
            head += 1
            level = steps[state] + 1
            for edge in range(starts[state], starts[state + 1]):
                neighbour = neighbours[edge]
                if steps[neighbour] == _UNVISITED:
                    steps[neighbour] = level
                    queue[tail] = neighbour
                    tail += 1
        level += 1
    return components


@kernel(_nrt=False, no_cpython_wrapper=True)
def _best_level(
    field: Pointer, field_count: int, members: Pointer, size: int, counts: Pointer
) -> tuple[float, int]:
    """The level of one field that is smallest for the balance it gives, and that cost."""
    lowest, highest = 2**31 - 1, 0
    for member in range(size):
        level = field[members[member] * field_count]
        counts[level] += 1
        lowest, highest = min(lowest, level), max(highest, level)
    best_cost, best_level = np.inf, -1
    below = 0
    for level in range(lowest, highest + 1):
        count = counts[level]
        counts[level] = 0
        above = size - below - count
        if 10 * min(below, above) >= size - count > 0:
            cost = (count + 0.01) / (float(below) * above)
            if cost < best_cost:
                best_cost, best_level = cost, level
        below += count
    return best_cost, best_level


@kernel(_nrt=False)
def _dissect(
    fields: Integers,
    states: Integers,
    ordinary: int,
    counts: Integers,
    spare_array: Integers,
    pending: Integers,
    pivot_starts: Integers,
    parents: Integers,
) -> int:
    field_count = fields.shape[1]
    spare = pointer(spare_array)
    fronts = 0
    if ordinary < len(states) - 1:
        pivot_starts[0], parents[0] = ordinary, -1
        fronts = 1
    pending[0, 0], pending[0, 1], pending[0, 2] = 0, ordinary, fronts - 1
    waiting = 1 if ordinary else 0
    while waiting:
        waiting -= 1
        start, size, parent = pending[waiting, 0], pending[waiting, 1], pending[waiting, 2]
        members = shifted(pointer(states), start)
        best_cost, best_level, best_field = np.inf, -1, pointer(fields)
        if size > LEAF_SIZE:
            for index in range(field_count):
                field = shifted(pointer(fields), index)
                cost, level = _best_level(field, field_count, members, size, pointer(counts))
                if cost < best_cost:
                    best_cost, best_level, best_field = cost, level, field
        below = above = cut = 0
        if best_level >= 0:
            # A stable partition without branches: the separator collects at the far end of `spare`.
            for member in range(size):
                state = members[member]
                level = best_field[state * field_count]
                members[below] = spare[above] = spare[size - 1 - cut] = state
                below += level < best_level
                above += level > best_level
                cut += level == best_level
            for member in range(above):
                members[below + member] = spare[member]
            for member in range(cut):
                members[below + above + member] = spare[size - 1 - member]
        if below + above < size:
            pivot_starts[fronts], parents[fronts] = start + below + above, parent
            parent = fronts
            fronts += 1
        if best_level >= 0:
            pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = start, below, parent
            waiting += 1
            pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = start + below, above, parent
            waiting += 1
    return fronts
