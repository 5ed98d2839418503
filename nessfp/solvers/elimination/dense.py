"""Eliminate a dense matrix, as one front."""

import numpy as np

from nessfp.solvers.elimination.fronts import advance_block, block_count, panel_entries
from nessfp.solvers.elimination.machine import aligned_empty
from nessfp.solvers.elimination.multifrontal import Factor, Workspace, empty_factor
from nessfp.solvers.elimination.plan import Plan, front_sizes
from nessfp.solvers.elimination.product import PANEL
from nessfp.solvers.elimination.schedule import Task, pipeline, run_tasks
from nessfp.support.arrays import Floats, Integers


def eliminate_dense(rates: Floats, root: int, scale: float) -> tuple[Plan, Factor]:
    """Eliminate all states but `root`, with the rates times `scale`."""
    size, pivots = len(rates), len(rates) - 1
    states = np.arange(size, dtype=np.int32)
    states[[root, -1]] = pivots, root
    plan = _path_of_panels(states)
    sizes = front_sizes(plan)
    factor = empty_factor(sizes, size, keep_jumps=False)
    parts = np.split(factor.columns, factor.column_starts[1:-1])
    columns = [part.reshape(rows, -1) for part, rows in zip(parts, sizes.rows, strict=True)]
    panels, own = aligned_empty(panel_entries(pivots, size)), Workspace()

    def advance(block: int, start: int, stop: int) -> None:
        first, end = block * PANEL, min((block + 1) * PANEL, size)
        whole = own.block(size)
        rows = whole[: end - first]
        if start < 0:
            whole[len(rows) :], whole[:, size:] = 0, 0
            np.multiply(rates[first:end], scale, out=rows[:, :size])
            for moved in {root, pivots}.intersection(range(first, end)):
                np.multiply(rates[states[moved]], scale, out=rows[moved - first, :size])
            rows[:, [root, pivots]] = rows[:, [pivots, root]]
        advance_block(whole.ctypes.data, panels.ctypes.data, pivots, size, block, max(start, 0), stop)
        if stop == min(block + 1, len(columns)):
            for corner, part in zip(range(0, end, PANEL), columns, strict=False):
                part[first - corner : end - corner] = rows[:, corner : corner + part.shape[1]]
            factor.pivots[first:end] = rows.diagonal(first)[: pivots - first]

    task = Task(0, 0, [], 2 / 3 * size**3)
    run_tasks([task], lambda _: pipeline(block_count(size), len(columns), advance))
    return plan, factor


def _path_of_panels(states: Integers) -> Plan:
    """For substitution, each panel counts as a front. That leaves out the half above the diagonal."""
    size = len(states)
    pivot_starts = np.append(np.arange(0, size - 1, PANEL), size - 1).astype(np.int32)
    fronts = np.arange(len(pivot_starts) - 1, dtype=np.int32)
    return Plan(
        states,
        np.argsort(states).astype(np.int32),
        pivot_starts,
        parents=np.append(fronts[1:], np.int32(-1)),
        first_children=fronts - 1,
        next_siblings=np.full_like(fronts, -1),
        border_starts=np.append(0, np.cumsum(size - pivot_starts[1:], dtype=np.int64)),
        borders=np.concatenate([np.arange(end, size, dtype=np.int32) for end in pivot_starts[1:]]),
    )
