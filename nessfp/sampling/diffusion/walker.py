"""Bind a process to the compiled steppers, and advance one block of its paths."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.continuum.dynamics import Dynamics
from nessfp.formulas.algebra import product
from nessfp.formulas.program import Program
from nessfp.formulas.tree import ZERO, Node
from nessfp.sampling.diffusion.process import LinearDynamics, Process
from nessfp.sampling.diffusion.stability import blow_up
from nessfp.sampling.diffusion.starts import cells_of
from nessfp.sampling.kernels.coefficients import Coefficients
from nessfp.sampling.kernels.compiler import compiled
from nessfp.sampling.kernels.random_numbers import seeded_streams
from nessfp.sampling.kernels.steppers import Lanes, Trials, advance
from nessfp.sampling.kernels.walls import Walls
from nessfp.support.arrays import Floats

# Beyond this, Numba would compile for longer than NumPy takes to run.
_MOST_COMPILED_INSTRUCTIONS = 2_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_NEVER = 2**62


class Programs:
    """The Itô drift and the noise of a process as programs, where formulas give them. Built once per run."""

    def __init__(self, process: Process) -> None:
        self.drift: Program | None = None
        self.noise: Program | None = None
        self.pattern: Floats | None = None
        dynamics = process.dynamics
        if isinstance(dynamics, LinearDynamics) or dynamics.noise_trees is None:
            return
        if dynamics.drift_trees is not None:
            added = dynamics.correction_trees("ito") if process.sigma is None else (ZERO,) * process.dimension
            pairs = zip(dynamics.drift_trees, added, strict=True)
            self.drift = Program(
                given if extra == ZERO else Node("sum", given, extra) for given, extra in pairs
            )
        if process.sigma is None:
            entries = [entry for row in dynamics.noise_trees for entry in row]
            is_half = dynamics.noise_kind == "diffusion"
            self.noise = Program(product(2, entry) if is_half else entry for entry in entries)
            self.pattern = np.array([entry != ZERO for entry in entries], float).reshape(
                process.dimension, -1
            )


class Walker:
    """A block of paths, with their generators and scratch space."""

    def __init__(self, process: Process, programs: Programs, block: range, starts: Floats, seed: int) -> None:
        self.process, self.block = process, block
        self.time = 0.0
        self._functions: list[Any] = []  # kept alive while their addresses are in use
        self._failure: BaseException | None = None
        self._model = self._coefficients(programs, starts)
        self._walls = self._walls_of()
        shape = dimension, lanes = starts.T.shape
        sources, varies = self._model.loadings.shape[1], process.sigma is None
        sigma_shape = (dimension, sources if varies else 0, lanes)
        is_platen = process.scheme == "platen"
        areas = sources * (sources - 1) // 2 if is_platen and varies else 0
        self._lanes = Lanes(
            points=_aligned(shape),
            cells=np.zeros(shape, np.int64),
            streams=_aligned((4, lanes)).view(np.uint64),
            words=_aligned((lanes,)).view(np.uint64),
            marks=np.zeros(-(-lanes // 8), np.uint64),
            normals=_aligned((sources + areas, lanes)),
            drift=_aligned(shape),
            sigma=_aligned(sigma_shape),
            change=_aligned(shape),
        )
        self._lanes.points[:], self._lanes.streams[:] = starts.T, seeded_streams(seed, block.start, lanes)
        if process.grid is not None and process.grid.mask is not None:
            self._lanes.cells[:] = cells_of(starts, process.grid).T
        self._trials = Trials(*map(_aligned, (shape, shape, sigma_shape))) if is_platen else None
        self._arrays: dict[int, Any] = {
            array.ctypes.data: array for array in (*self._lanes, *(self._trials or ())) if array.size
        }

    @property
    def points(self) -> Floats:
        """The present positions, of shape (lanes, d)."""
        return self._lanes.points.T

    def advance(
        self, steps: int, record: Floats | None = None, elapsed: int = 0, every: int = _NEVER
    ) -> None:
        """Take steps, and write those whose number from `elapsed` on is a multiple of `every` to `record`."""
        state = [array.copy() for array in self._lanes[:3]]
        self._steps(steps, record, elapsed, every)
        if np.isfinite(self.points).all():
            self.time += steps * self.process.dt
            return
        # Checking every step would slow them all, so the stretch is run again to find the one at fault.
        for array, saved in zip(self._lanes, state, strict=False):
            array[:] = saved
        for _ in range(steps):
            before = self.points.copy()
            self._steps(1)
            if not np.isfinite(self.points).all():
                break
            self.time += self.process.dt
        lane = int(np.isfinite(self.points).all(axis=1).argmin())
        raise blow_up(self.process, self.block[lane], self.time, before[lane])

    def _steps(self, steps: int, record: Floats | None = None, elapsed: int = 0, every: int = _NEVER) -> None:
        record = np.zeros((0, 0, 0)) if record is None else record
        advance(
            self._model,
            self._lanes,
            self._trials,
            self._walls,
            self.process.dt,
            steps,
            record,
            elapsed,
            every,
        )
        if self._failure is not None:
            raise self._failure

    def _coefficients(self, programs: Programs, starts: Floats) -> Coefficients:
        process, dynamics = self.process, self.process.dynamics
        drift = noise = 0, np.zeros(0)
        force, centre, loadings, is_covariance = np.zeros((0, 0)), np.zeros(0), process.sigma, False
        if isinstance(dynamics, LinearDynamics):
            force, centre = np.array(process.step_force, order="C"), dynamics.mean.copy()
        else:
            step = process.difference_step(starts)
            drift = self._bound(programs.drift, lambda rows: dynamics.unchecked_drift(rows, "ito", step))
            if process.sigma is None:
                is_covariance = dynamics.noise_kind != "sigma"
                noise = self._bound(programs.noise, _noise_function(dynamics))
                loadings = programs.pattern
                if loadings is None:
                    loadings = np.ones(dynamics.sigma(starts[:1]).shape[1:])
                if is_covariance and np.tril(loadings, -1).any():
                    loadings = np.tri(process.dimension)
                elif is_covariance:
                    loadings = np.eye(process.dimension)
        return Coefficients(*drift, force, centre, *noise, np.array(loadings, order="C"), is_covariance)

    def _bound(self, program: Program | None, fallback: Callable[[Floats], Floats]) -> tuple[int, Floats]:
        """The address of a C function that evaluates `program`, or else calls back to `fallback`."""
        if program is not None and len(program.instructions) <= _MOST_COMPILED_INSTRUCTIONS:
            function, constants = compiled(program, self.process.dynamics.scope.parameter_values)
            self._functions.append(function)
            return function.address, constants

        def call_back(points_address: int, constants_address: int, values_address: int, lanes: int) -> None:
            points, values = self._arrays[points_address], self._arrays[values_address]
            try:
                is_finite = np.isfinite(points).all(axis=0)
                if self._failure is None and is_finite.all():
                    values[:] = np.moveaxis(fallback(points.T), 0, -1)
                    return
                values[:] = np.nan
                if self._failure is None and is_finite.any():
                    values[..., is_finite] = np.moveaxis(fallback(points.T[is_finite]), 0, -1)
            except BaseException as error:  # it cannot unwind through compiled code
                self._failure = error

        self._functions.append(_CALLBACK(call_back))
        return ctypes.cast(self._functions[-1], ctypes.c_void_p).value or 0, np.zeros(0)

    def _walls_of(self) -> Walls | None:
        grid, sigma = self.process.grid, self.process.sigma
        if grid is None:
            return None
        directions = np.eye(grid.dimension)
        if sigma is not None:
            noise = sigma @ sigma.T
            np.divide(noise, np.diag(noise)[:, None], out=directions, where=np.diag(noise)[:, None] > 0)
        has_cross_terms = bool(np.triu(self._model.loadings @ self._model.loadings.T, 1).any())
        inside = np.ones((1,) * grid.dimension, bool) if grid.mask is None else grid.mask
        edges = grid.bounds if grid.mask is None else grid.edges
        return Walls(
            lower=grid.bounds[:, 0].copy(),
            upper=grid.bounds[:, 1].copy(),
            periodic=np.array(grid.periodic),
            counts=np.array(inside.shape, dtype=np.int64),
            edges=np.array([np.resize(along, max(inside.shape) + 1) for along in edges]),
            inside=inside.flatten(),
            directions=directions,
            is_varying=sigma is None and has_cross_terms,
        )


def _noise_function(dynamics: Dynamics) -> Callable[[Floats], Floats]:
    if dynamics.noise_kind == "diffusion":
        return lambda rows: 2 * dynamics.unchecked_noise(rows)
    return dynamics.unchecked_noise


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Zeros that begin on a cache line, so that no vector instruction straddles two."""
    buffer = np.zeros(math.prod(shape) + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: len(buffer) - 8].reshape(shape)
