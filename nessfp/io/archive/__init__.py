"""Models and results as `.npz` archives, which NumPy alone can open and which hold no pickle."""

import json
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.io.archive.npz_arrays import ArrayFile, write_arrays
from nessfp.io.archive.packing import Packer
from nessfp.io.archive.unpacking import Unpacker
from nessfp.io.atomic_files import PathLike, atomic_write
from nessfp.io.decoding import open_input
from nessfp.io.format_version import FORMAT_VERSION, check_version
from nessfp.support.doubts import unjudged
from nessfp.support.memory import require_memory
from nessfp.support.results import Result
from nessfp.support.results.base import unasked
from nessfp.support.results.labelled import Labelled

__all__ = ["read_archive", "write_archive"]

_VERSION, _CONTENTS = "format_version", "contents"
_MEMORY_PER_BYTE_OF_JSON = 30


@unjudged()
def write_archive(
    value: Any, path: PathLike, inputs: Iterable[PathLike] = (), extras: Mapping[str, Any] | None = None
) -> None:
    """Save `value`. `extras` are further arrays for those who read the file with NumPy."""
    packer = Packer(reserved=(_VERSION, _CONTENTS))
    with unasked(value):
        contents = json.dumps(packer.pack(value, ""), allow_nan=False, separators=(",", ":"))
        views = (
            value._contents().arrays()
            if isinstance(value, Result) and not isinstance(value, Labelled)
            else {}
        )
    for name, view in (*views.items(), *(extras or {}).items()):
        packer.add_view(name, view)
    arrays = {_VERSION: np.array(FORMAT_VERSION), **packer.arrays, _CONTENTS: np.array(contents.encode())}
    with atomic_write(path, inputs) as stream:
        write_arrays(stream, arrays)


def read_archive(path: PathLike) -> Any:
    """What `write_archive` saved."""
    with open_input(path) as stream:
        try:
            return _unpack(ArrayFile(stream, str(path)))
        except ModelError as error:
            raise ModelError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        except (zipfile.BadZipFile, EOFError, OSError, NotImplementedError) as error:
            raise ModelError(
                f"{path} is cut short, damaged or no .npz archive ({error}); save it again"
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # altered contents can break a constructor in any way
            raise ModelError(
                f"{path} is damaged ({type(error).__name__}: {str(error)[:200]}); save it again"
            ) from None


def _unpack(file: ArrayFile) -> Any:
    if _VERSION not in file:
        raise ModelError(
            f"{file.source} was not saved by nessfp, as it has no {_VERSION}; open it with numpy.load, "
            "or with scipy.sparse.load_npz for a sparse matrix"
        )
    check_version(file.read(_VERSION).item(), file.source)
    contents = file.read(_CONTENTS)
    require_memory(_MEMORY_PER_BYTE_OF_JSON * contents.nbytes, f"reading {file.source}", "save less")
    return Unpacker(file).unpack(json.loads(contents.item()))
