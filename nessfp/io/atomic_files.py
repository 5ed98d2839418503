"""Write a file all at once or not at all, and never over an input."""

import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from nessfp.errors import ModelError

PathLike = str | os.PathLike[str]

# Files are known by device, inode, time and size, so links and other spellings of a path are caught.
_Identity = tuple[int, int, int, int]
_files_read: set[_Identity] = set()
_files_written: set[_Identity] = set()
_PAUSES_IN_SECONDS = (0.01, 0.05, 0.25, 1.0)


def as_path(path: PathLike) -> Path:
    """A checked path, with `~` expanded."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise ModelError(f"expected the path of a file, but got {repr(path)[:80]}")
    return Path(os.path.expanduser(name))


def protect_input(path: PathLike) -> None:
    """Refuse from now on to replace this file, unless this process wrote it."""
    identity = _identity(path)
    if identity is not None and identity not in _files_written:
        _files_read.add(identity)


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """The file that `path` stands for, if it may be written. Call it before long work, to fail early."""
    target = Path(os.path.realpath(as_path(path)))
    identity = _identity(target)
    if identity is not None:
        if identity in _files_read or any(identity == _identity(source) for source in inputs):
            raise ModelError(f"{path} is an input file, which is never overwritten; choose another name")
        if not target.is_file():
            what = "a folder" if target.is_dir() else "not an ordinary file"
            raise ModelError(f"cannot write {path}: it is {what}; give the name of a file")
        if not os.access(target, os.W_OK):
            raise ModelError(f"cannot write {path}: the file is read-only; choose another name")
        if _is_locked(target):
            raise ModelError(f"cannot write {path}: another program has it open; close it there first")
    if not os.path.isdir(target.parent):
        raise ModelError(f"cannot write {path}: there is no folder {target.parent}; create it first")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise ModelError(f"cannot write {path}: the folder {target.parent} is read-only; choose another")
    return target


@contextmanager
def atomic_write(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[BinaryIO]:
    """A binary stream that replaces `path` only once the block has finished and the data are on disk."""
    target = check_output(path, inputs)
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        _replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)
    if (identity := _identity(target)) is not None:
        _files_written.add(identity)


def write_text(path: PathLike, text: str, inputs: Iterable[PathLike] = ()) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path, inputs) as stream:
        stream.write(text.encode())


def _is_locked(file: Path) -> bool:
    """On Windows a spreadsheet keeps others from the file that it shows."""
    try:
        os.close(os.open(file, os.O_WRONLY))
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses while either file is open, as a new one often is in a virus scanner."""
    for pause in _PAUSES_IN_SECONDS:
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    os.replace(draft, target)


def _identity(path: PathLike) -> _Identity | None:
    try:
        status = os.stat(as_path(path))
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
