"""The bias of a fit to a record that is short for its number of variables, from fits to simulated records.

The fitted model is itself off, so the bias measured there is not quite that at the truth. Fitting records
made from the refitted models shows how it changes from one generation to the next, and so what it was
a generation earlier.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nessfp.errors import ModelError
from nessfp.gaussian.transition import transition
from nessfp.inference.linear_entropy import plain_production
from nessfp.inference.linear_moments import ContinuousModel
from nessfp.support.arrays import Floats, Integers
from nessfp.support.progress import progress

CORRECTED = ("force", "noise", "covariance", "circulation")
_MOST_FAILURES = 0.2
_ENTRIES_AT_ONCE = 20_000_000


@dataclass(frozen=True, eq=False)
class Bias:
    """The bias of each matrix and of `production`, and what the last generation changed of it."""

    sizes: dict[str, Floats]
    changes: dict[str, Floats]
    production_error: float


@dataclass(frozen=True, eq=False)
class Experiment:
    """Runs of steps with these `lengths`, longest first, and the fit that is made of their moments.

    They begin at `starts`. Without those they begin in the steady state, and each loses its own mean.
    """

    lengths: Integers
    starts: Floats | None
    refit: Callable[[Floats, ContinuousModel], ContinuousModel]

    def bias(self, fitted: ContinuousModel, records: int, generations: int) -> Bias | None:
        """None if too many of the simulated records cannot be fitted."""
        parents, shifts = dict.fromkeys(range(records), fitted), []
        for generation in range(generations):
            # Each generation draws the same numbers, though no model its parent's, so most noise cancels.
            children = self._refitted(parents, generation, records)
            if len(children) < (1 - _MOST_FAILURES) * records:
                return None
            shifts.append({key: _shift(parents[key], child) for key, child in children.items()})
            parents = children
        first, last = (
            {name: np.array([each[key][name] for key in parents]) for name in (*CORRECTED, "production")}
            for each in (shifts[0], shifts[-1])
        )
        production = 2 * first["production"] - np.roll(last["production"], generations - 1)
        sizes = {name: np.mean(2 * first[name] - last[name], axis=0) for name in first}
        changes = {name: np.mean(last[name] - first[name], axis=0) for name in first}
        # The bias of entropy production is positive, and grows by a factor rather than by a step.
        bend = changes["production"] ** 2 / last["production"].mean() if sizes["production"] > 0 else 0
        sizes["production"] += bend
        return Bias(sizes, changes, float(np.hypot(production.std() / np.sqrt(len(production)), bend / 3)))

    def _refitted(
        self, parents: dict[int, ContinuousModel], generation: int, records: int
    ) -> dict[int, ContinuousModel]:
        keys, children = list(parents), {}
        entries = (self.lengths.sum() + len(self.lengths)) * parents[keys[0]].mean.size
        batch = max(_ENTRIES_AT_ONCE // int(entries), 1)
        with progress("Measuring the bias", len(keys)) as report:
            for start in range(0, len(keys), batch):
                chosen = keys[start : start + batch]
                seeds = [(key + generation) % records for key in chosen]
                for key, moments in zip(
                    chosen, self._moments([parents[key] for key in chosen], seeds), strict=True
                ):
                    try:
                        children[key] = self.refit(moments, parents[key])
                        plain_production(children[key])
                    except (ModelError, np.linalg.LinAlgError):
                        children.pop(key, None)
                report.advance(len(chosen))
        return children

    def _moments(self, models: list[ContinuousModel], seeds: list[int]) -> list[Floats]:
        """The summed products of (1, position, step) in one record of each model, about its mean."""
        # Rows are in order of time, and within each time in order of the runs that last so long.
        active = np.searchsorted(-self.lengths, -np.arange(self.lengths[0] + 1), side="right")
        firsts = np.cumsum(active) - active
        runs = np.arange(active.sum()) - np.repeat(firsts, active)
        is_shared = all(model is models[0] for model in models)
        distinct = models[:1] if is_shared else models
        forces, noises = (
            np.concatenate([getattr(model, name) for model in distinct]) for name in CORRECTED[:2]
        )
        propagators, kicks = transition(forces, noises, np.array(1.0))
        roots = np.broadcast_to(np.linalg.cholesky(kicks), (len(models), *kicks.shape[1:]))
        paths = np.empty((len(models), len(runs), forces.shape[-1]))
        for path, model, root, seed in zip(paths, models, roots, seeds, strict=True):
            draws = np.random.default_rng([seed, 0xB1A5]).standard_normal(path.shape)
            path[:] = draws @ root.T
            steady = draws[: active[0]] @ np.linalg.cholesky(model.covariance[0]).T
            path[: active[0]] = steady if self.starts is None else self.starts
        for earlier, later, count in zip(
            firsts.tolist(), firsts[1:].tolist(), active[1:].tolist(), strict=False
        ):
            paths[:, later : later + count] += paths[:, earlier : earlier + count] @ propagators.mT
        before = np.repeat(firsts[:-1], active[1:]) + runs[active[0] :]
        moments = []
        for path in paths:
            if self.starts is None:
                sums = np.zeros((active[0], path.shape[1]))
                np.add.at(sums, runs, path)
                path -= (sums / (self.lengths[:, None] + 1))[runs]
            positions = path[before]
            terms = np.hstack([np.ones((len(before), 1)), positions, path[active[0] :] - positions])
            moments.append(terms.T @ terms)
        return moments


def _shift(parent: ContinuousModel, child: ContinuousModel) -> dict[str, Floats]:
    shifts = {name: getattr(child, name)[0] - getattr(parent, name)[0] for name in CORRECTED}
    return shifts | {"production": np.array(plain_production(child) - plain_production(parent))}
