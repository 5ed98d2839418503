"""Numba kernels, cached on disk. Importing this module loads Numba, so import kernels on first use.

Numba's own cache looks at a kernel's file alone, and so keeps the old code of a helper in another file.
Here the names of a kernel's cache files hold a digest of all that it is made from.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from nessfp.support.kernel_keys import digest, frozen_values, source_digest, tuple_fields

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that loops vectorise. NaN and infinity keep their meaning.
VECTORISE = {"reassoc", "contract", "nsz"}


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile on first call, release the GIL, and cache beside the source or in the user's cache folder."""
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def compile_lazily(function: Function) -> Function:
        compiled = numba.njit(**settings)(function)
        # The sources are read now, since an upgrade may replace them while this process runs.
        with suppress(OSError, AttributeError):
            compiled._cache = _Cache(compiled, source_digest(function.__module__))
        return cast(Function, compiled)

    return compile_lazily


def has_cached_kernels(module: ModuleType) -> bool:
    """Whether the disk holds any kernel of this module, as it is today."""
    caches = (getattr(value, "_cache", None) for value in vars(module).values())
    return any(isinstance(cache, _Cache) and cache.has_files_of(module) for cache in caches)


class _Cache:
    """Stands in for a dispatcher's cache, which Numba does not make public.

    Every failure means only that the process compiles for itself: no writable folder, a full disk, a damaged
    file, or a Numba that works otherwise.
    """

    def __init__(self, compiled: Any, sources: str) -> None:
        self._compiled, self._sources, self._unused = compiled, sources, getattr(compiled, "_cache", None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._unused, name)

    def load_overload(self, signature: Any, *context: Any) -> Any:
        with suppress(Exception):
            return self._files(signature).load_overload(signature, *context)
        return None

    def save_overload(self, signature: Any, *result: Any) -> None:
        with suppress(Exception):
            files = self._files(signature)
            files.flush()  # an index that could not be read would stop the saving too
            files.save_overload(signature, *result)
            name = files._impl.filename_base.partition("-")[0]
            for path in Path(files.cache_path).glob(f"{name}-*.nb[ic]"):
                if self._sources not in path.name:
                    path.unlink()

    def has_files_of(self, module: ModuleType) -> bool:
        with suppress(Exception):
            if self._compiled.py_func.__globals__ is vars(module):
                return any(Path(self._files(()).cache_path).glob(f"*-{self._sources}*.nbc"))
        return False

    def _files(self, signature: Any) -> Any:
        from numba.core.caching import FunctionCache

        function = self._compiled.py_func
        switches = [getattr(numba.config, name, None) for name in ("BOUNDSCHECK", "OPT")]
        variant = [frozen_values(self._compiled), tuple_fields(signature), switches, np.__version__]
        key = f"{self._sources}{digest(repr(variant).encode())}"
        # Numba names the files after the function.
        renamed = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        renamed.__qualname__ = f"{function.__qualname__}-{key}"
        files = FunctionCache(renamed)
        if key not in files._cache_file._index_name:
            raise LookupError("Numba no longer names its files after the function")
        files._cache_file._source_stamp = key  # older versions go by the time of the file
        return files
