"""A private, serial copy of FiPy.

FiPy picks its solvers once, at import, and starts MPI to do so. We need it serial, even under `mpiexec`,
while a user's own FiPy may be parallel. So the installed package is imported under a second name, and
neither copy sees the other.
"""

import builtins
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, spec_from_file_location
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

PRIVATE_NAME = "_nessfp_fipy"
_HIDDEN = {"mpi4py", "petsc4py", "PyTrilinos", "pyamgx", "pyamg"}
_process_settings = threading.RLock()


def load_fipy(mesh: object = None) -> Any:
    """Our FiPy, or the user's if that made `mesh`: variables of the two do not mix."""
    is_users = any(kind.__module__.startswith("fipy.") for kind in type(mesh).__mro__)
    return import_module("fipy") if is_users else _private_fipy()


def scipy_solver(fipy: ModuleType) -> Any:
    """A solver that makes FiPy assemble a SciPy matrix, whichever suite it was imported with."""
    return import_module(f"{fipy.__name__}.solvers.scipy").LinearLUSolver()


@contextmanager
def shielded() -> Iterator[None]:
    """Hide the caller's FiPy variables and arguments, which FiPy reads at import and at assembly."""
    with _process_settings:
        saved = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("FIPY_")}
        arguments, sys.argv = sys.argv, sys.argv[:1]
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", DeprecationWarning)
                yield
        finally:
            sys.argv = arguments
            os.environ.update(saved)


@cache
def _private_fipy() -> ModuleType:
    logging.getLogger(PRIVATE_NAME).setLevel(logging.WARNING)  # at DEBUG, FiPy logs the whole environment
    with shielded():
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)
        return import_module(PRIVATE_NAME)


def _renamed(name: str) -> str:
    return PRIVATE_NAME + name.removeprefix("fipy") if name.partition(".")[0] == "fipy" else name


def _import(
    name: str, scope: Any = None, local_scope: Any = None, fromlist: Sequence[str] = (), level: int = 0
) -> Any:
    """What `import` means within the private copy."""
    if level == 0:
        if name.partition(".")[0] in _HIDDEN:
            raise ImportError(f"{name} is hidden from nessfp's serial FiPy")
        if (name, fromlist) == ("importlib", ("import_module",)):
            return SimpleNamespace(import_module=lambda module: import_module(_renamed(module)))
        if (name, fromlist) == ("fipy.tools.logging", ("environment",)):
            # Just to log their versions, this would import Matplotlib and run gmsh.
            vars(import_module(_renamed(f"{name}.environment")))["package_info"] = dict
        name = _renamed(name)
    return __import__(name, scope, local_scope, fromlist, level)


class _Finder:
    """Finds FiPy's modules under the private name, and runs them with `_import`."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name == PRIVATE_NAME:
            public = find_spec("fipy")
            if public is None:
                raise ModuleNotFoundError("FiPy is not installed; run pip install fipy", name="fipy")
            spec = spec_from_file_location(name, public.origin)
        else:
            spec = PathFinder.find_spec(name, path) if name.startswith(PRIVATE_NAME + ".") else None
        if spec is not None and spec.loader is not None:
            spec.loader.create_module = _blank_module  # type: ignore[method-assign]
        return spec


_BUILTINS = {**vars(builtins), "__import__": _import}


def _blank_module(spec: ModuleSpec) -> ModuleType:
    module = ModuleType(spec.name)
    vars(module)["__builtins__"] = _BUILTINS
    return module
