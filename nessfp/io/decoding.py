"""Open users' files and decode their text, however it was saved."""

import codecs
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, as_path, protect_input
from nessfp.support.memory import require_memory

MIB = 2**20
LARGEST_TABLE = 1024 * MIB
_MEMORY_PER_BYTE = 12

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY_SIGNATURES = (
    (b"PK\x03\x04", "a workbook or another zip archive; export the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; export the sheet as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\x93NUMPY", "a NumPy array, where text was expected"),
    (b"MATLAB 5.0 MAT-file", "a MATLAB file, which is read only as paths; export a matrix with writematrix"),
    (b"MATLAB 7.3 MAT-file", "a MATLAB 7.3 file; save paths with -v7, and a matrix with writematrix"),
    (b"%PDF-", "a PDF document; save the data as plain text"),
    (b"{\\rtf", "rich text; save it as plain text"),
)


@contextmanager
def open_input(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream of the file, or a `ModelError` that says why there is none."""
    file = as_path(path)
    if os.path.isdir(file):
        raise ModelError(f"{path} is a folder; give the name of a file")
    try:
        stream = open(file, "rb")  # noqa: SIM115  (only the opening is guarded)
    except FileNotFoundError:
        raise ModelError(f"there is no file {path}; check its name and folder") from None
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None
    with stream:
        yield stream


def read_text(path: PathLike, limit: int = LARGEST_TABLE) -> str:
    """The file's text with `\\n` line ends. A file of more than `limit` bytes is refused unread."""
    with open_input(path) as stream:
        _require_room(os.fstat(stream.fileno()).st_size, limit, path)
        content = bytearray(stream.read(MIB))
        _encoding(bytes(content[:4096]), str(path))
        while block := stream.read(16 * MIB):  # a pipe has no size, so count as it arrives
            content += block
            _require_room(len(content), limit, path)
    protect_input(path)
    return decode(content, str(path))


def decode(content: bytes | bytearray, source: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, with or without a mark, or else from Windows-1252."""
    encoding = _encoding(bytes(content[:4096]), source)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        if encoding != "utf-8":
            raise ModelError(
                f"{source}, line {line}: the file is damaged or mixes encodings; save it again as UTF-8"
            ) from None
        text = _decode_code_page(content, source, line)
    # Joined files carry marks in the middle, and old Windows programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(f"{source}, line {line}: the file holds binary data; save it as plain text")
    return text


def _encoding(start: bytes, source: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for signature, description in _BINARY_SIGNATURES:
        if start.startswith(signature):
            raise ModelError(f"{source} is {description}")
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if odd_zeros > len(start) / 8 and even_zeros < odd_zeros / 8:
        return "utf-16-le"
    if even_zeros > len(start) / 8 and odd_zeros < even_zeros / 8:
        return "utf-16-be"
    if start.startswith(b"\0") or b"\0" in start.rstrip(b"\0"):
        raise ModelError(f"{source} holds binary data, where text was expected; save it as plain text")
    return "utf-8"


def _decode_code_page(content: bytes | bytearray, source: str, line: int) -> str:
    """No file says which code page it is in. Numbers read the same in all, so only labels are at stake."""
    warnings.warn(
        f"{source}, line {line}: the text is not UTF-8 and was read as Windows-1252; "
        "if names look wrong, save the file as UTF-8",
        stacklevel=2,
    )
    # Only the bytes that are no UTF-8 are mapped, since text pasted into a file may be in either. Windows
    # maps the code page's five unused bytes to themselves, which keeps distinct labels distinct.
    letters = {
        0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
    }
    return content.decode("utf-8", "surrogateescape").translate(letters)


def _require_room(size: int, limit: int, path: PathLike) -> None:
    if size > limit:
        raise ModelError(
            f"{path} is larger than the limit of {limit / MIB:,.0f} MiB for such a file; "
            "split it, or keep large arrays in NumPy's binary format"
        )
    require_memory(_MEMORY_PER_BYTE * size, f"reading {path}", "split the file")
