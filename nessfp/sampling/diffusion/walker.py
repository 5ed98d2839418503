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
from nessfp.sampling.diffusion.interfaces import with_gradients
from nessfp.sampling.diffusion.process import LinearDynamics, Process
from nessfp.sampling.diffusion.stability import LostPathError
from nessfp.sampling.diffusion.starts import cells_of
from nessfp.sampling.diffusion.walls import edge_arrays, rebounds_of, walls_of
from nessfp.sampling.kernels.coefficients import Coefficients
from nessfp.sampling.kernels.compiler import compiled
from nessfp.sampling.kernels.edges import Edges
from nessfp.sampling.kernels.interfaces import Interfaces
from nessfp.sampling.kernels.lanes import Lanes, Trials
from nessfp.sampling.kernels.random_numbers import seeded_streams
from nessfp.sampling.kernels.steppers import advance
from nessfp.sampling.kernels.walls import Contacts
from nessfp.support.arrays import Flags, Floats

# Beyond this, Numba would compile for longer than NumPy takes to run.
_MOST_COMPILED_INSTRUCTIONS = 2_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_NEVER = 2**62
_SKEW_EXPONENTS = {"ito": -1, "stratonovich": 0, "isothermal": 1}
_NOTHING = np.zeros((0, 0, 0))


class Programs:
    """What is built once per run: programs for the Itô drift, the noise and its interfaces, and rebounds."""

    def __init__(self, process: Process, starts: Floats) -> None:
        self.rebounds = rebounds_of(process, starts)
        levels = with_gradients(process.interfaces, process.dimension)
        self.levels = Program(levels) if levels else None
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
        self.process = process
        self._functions: list[Any] = []  # kept alive while their addresses are in use
        self._failure: BaseException | None = None
        self._model = self._coefficients(programs, starts)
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
            marks=np.zeros(-(-lanes // 64), np.uint64),
            normals=_aligned((sources + areas, lanes)),
            drift=_aligned(shape),
            sigma=_aligned(sigma_shape),
            change=_aligned(shape),
        )
        self.restart(block, starts, seed)
        self._trials = Trials(*map(_aligned, (shape, shape, sigma_shape))) if is_platen else None
        self._arrays: dict[int, Any] = {
            array.ctypes.data: array for array in (*self._lanes, *(self._trials or ())) if array.size
        }
        self._edges = self._edges_in_reach()
        self._interfaces = self._interfaces_at(programs.levels) if programs.levels else None
        self._walls = self._contacts = None
        if process.is_bounded or self._edges or self._interfaces:
            self._walls = walls_of(process, self._model.loadings, programs.rebounds)
            self._contacts = Contacts(
                np.zeros(dimension, bool),
                np.zeros(shape),
                np.zeros(lanes),
                np.zeros(lanes),
                np.zeros(lanes, np.int64),
            )

    @property
    def met_walls(self) -> Flags:
        """For each axis, whether a path has been reflected across it."""
        return self._contacts.is_met if self._contacts else np.zeros(self.process.dimension, bool)

    def take_heat(self) -> Floats | float:
        """The entropy that each path has given up at interfaces since the last call."""
        if self._interfaces is None:
            return 0.0
        heat, self._interfaces.heat[:] = self._interfaces.heat.copy(), 0
        return heat

    @property
    def impulses(self) -> Floats:
        """What walls have added to the velocities so far, of shape (lanes, d)."""
        return self._contacts.impulses.T if self._contacts else np.zeros(self.points.shape)

    @property
    def points(self) -> Floats:
        """The present positions, of shape (lanes, d)."""
        return self._lanes.points.T

    def restart(self, block: range, starts: Floats, seed: int) -> None:
        """Take up as many other paths. The walls met, the impulses and the heat go on adding up."""
        self.block, self.time = block, 0.0
        self._lanes.streams[:] = seeded_streams(seed, block.start, len(block))
        self.place(starts)

    def place(self, points: Floats) -> None:
        """Move the paths to these points (lanes, d) of the domain."""
        self._lanes.points[:] = points.T
        if self.process.grid is not None and self.process.grid.mask is not None:
            self._lanes.cells[:] = cells_of(points, self.process.grid).T

    def advance(
        self,
        steps: int,
        record: Floats = _NOTHING,
        elapsed: int = 0,
        every: int = _NEVER,
        impulses: Floats = _NOTHING,
    ) -> None:
        """Take steps, and write those whose number from `elapsed` on is a multiple of `every` to `record`.

        `impulses` gets the sum of the velocities' jumps at walls, up to each of those steps.
        """
        state = [array.copy() for array in self._lanes[:3]]
        self._steps(steps, record, elapsed, every, impulses)
        if np.isfinite(self.points).all():
            self.time += steps * self.process.dt
            return
        # Checking every step would slow them all, so the stretch is run again to find the one at fault.
        for array, saved in zip(self._lanes, state, strict=False):
            array[:] = saved
        for _ in range(steps):
            before = self.points.copy()
            self._steps(1, _NOTHING, 0, _NEVER, _NOTHING)
            if not np.isfinite(self.points).all():
                break
            self.time += self.process.dt
        lane = int(np.isfinite(self.points).all(axis=1).argmin())
        raise LostPathError(self.block[lane], self.time, before[lane])

    def _steps(self, steps: int, record: Floats, elapsed: int, every: int, impulses: Floats) -> None:
        advance(
            self._model,
            self._lanes,
            self._trials,
            self._walls,
            self._contacts,
            self._edges,
            self._interfaces,
            self.process.dt,
            steps,
            record,
            impulses,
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
            drift = self._bound(programs.drift, process.drift_function("ito", starts))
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

    def _scratch(self) -> Trials:
        """Room for the model at other points. Its sigma is filled in if that is constant."""
        shape = dimension, lanes = self._lanes.points.shape
        sigma = _aligned((dimension, self._model.loadings.shape[1], lanes))
        if self.process.sigma is not None:
            sigma[:] = self.process.sigma[..., None]
        trials = Trials(_aligned(shape), _aligned(shape), sigma)
        self._arrays |= {array.ctypes.data: array for array in trials if array.size}
        return trials

    def _edges_in_reach(self) -> Edges | None:
        process = self.process
        if not (edges := [edge for edge in process.edges if edge.is_in_reach(process.scheme, process.dt)]):
            return None
        middle = self._scratch()
        return edge_arrays(
            edges, self._lanes.sigma if process.sigma is None else middle.sigma, middle, self._scratch()
        )

    def _interfaces_at(self, program: Program) -> Interfaces:
        dynamics, (dimension, lanes) = self.process.dynamics, self._lanes.points.shape
        assert isinstance(dynamics, Dynamics)
        levels, values = (
            _aligned((len(self.process.interfaces), dimension + 1, lanes)),
            dynamics.scope.parameter_values,
        )
        self._arrays[levels.ctypes.data] = levels
        return Interfaces(
            *self._bound(program, lambda rows: program(rows, values).reshape(len(rows), -1, dimension + 1)),
            exponent=_SKEW_EXPONENTS[dynamics.convention],
            heat=np.zeros(lanes),
            levels=levels,
            nearest=np.zeros(lanes, np.int64),
            sides=np.zeros((2, lanes)),
            normal=np.zeros(dimension),
            loads=np.zeros((3, self._model.loadings.shape[1])),
            is_taken=self._edges.is_special if self._edges else np.zeros(lanes, bool),
            near=self._scratch(),
            far=self._scratch(),
        )


def _noise_function(dynamics: Dynamics) -> Callable[[Floats], Floats]:
    if dynamics.noise_kind == "diffusion":
        return lambda rows: 2 * dynamics.unchecked_noise(rows)
    return dynamics.unchecked_noise


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Zeros that begin on a cache line, so that no vector instruction straddles two."""
    buffer = np.zeros(math.prod(shape) + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: len(buffer) - 8].reshape(shape)
