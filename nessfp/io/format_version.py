"""The version that every stored format carries."""

from typing import Any

from nessfp.errors import ModelError

FORMAT_VERSION = 2


def check_version(version: Any, source: str) -> None:
    """Refuse a file from a later nessfp, whose contents this one could misread."""
    if type(version) is not int or version < 1:
        raise ModelError(
            f"{source}: format_version is {repr(version)[:60]}; it must be from 1 to {FORMAT_VERSION}"
        )
    if version > FORMAT_VERSION:
        raise ModelError(
            f"{source} has format version {version}, from a newer nessfp; this one reads up to version "
            f"{FORMAT_VERSION}, so upgrade nessfp"
        )
