"""The arrays inside an `.npz` file. Sizes are checked against each other before anything is allocated."""

import math
import os
import zipfile
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from nessfp.errors import ModelError
from nessfp.io.decoding import MIB
from nessfp.support.memory import require_memory

PLAIN_KINDS = "biufcSU"
_LARGEST_EXPANSION = 100
_ALWAYS_ALLOWED_BYTES = 16 * MIB


def write_arrays(stream: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """As `numpy.savez`, but any name is allowed, and the same arrays always give the same bytes."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


class ArrayFile:
    """An open archive. Each array is read once, however often it is asked for."""

    def __init__(self, stream: BinaryIO, source: str) -> None:
        self.source = source
        self._archive = zipfile.ZipFile(stream)
        self._members = {member.filename: member for member in self._archive.infolist()}
        self._arrays: dict[str, np.ndarray] = {}
        unpacked = sum(member.file_size for member in self._archive.infolist())
        packed = os.fstat(stream.fileno()).st_size
        if unpacked > max(_ALWAYS_ALLOWED_BYTES, _LARGEST_EXPANSION * packed):
            raise ModelError(
                f"{source} claims to unpack from {packed:,} to {unpacked:,} bytes, more than the limit of "
                f"{_LARGEST_EXPANSION} times its size; save it again, without compression"
            )
        require_memory(2 * unpacked, f"loading {source}", "open single arrays with numpy.load")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

    def read(self, name: str) -> np.ndarray:
        """One array of numbers or text."""
        if name not in self._arrays:
            if name not in self:
                raise ModelError(f"{self.source} is damaged: it lacks the array {name!r}; save it again")
            self._arrays[name] = self._checked_array(self._members[f"{name}.npy"])
        return self._arrays[name]

    def _checked_array(self, member: zipfile.ZipInfo) -> np.ndarray:
        # The other methods of compression cannot be told to stop at a given size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ModelError(
                f"{self.source} is compressed by a method that NumPy does not use; save it again"
            )
        with self._archive.open(member) as stream:
            is_first_version = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(
                stream
            )
            if dtype.kind not in PLAIN_KINDS or not dtype.itemsize:
                raise ModelError(
                    f"{self.source}: {member.filename} holds {dtype}, not numbers or text; pickled objects "
                    "can run code, and are never loaded"
                )
            stored = member.file_size - stream.tell()
            is_absurd = any(not 0 <= length < 2**32 + stored for length in shape)
            if is_absurd or math.prod(shape) * dtype.itemsize != stored:
                raise ModelError(
                    f"{self.source} is damaged: {member.filename} claims the shape {shape} but holds "
                    f"{stored:,} bytes; save it again"
                )
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)
