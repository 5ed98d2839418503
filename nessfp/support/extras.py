"""Import an optional dependency, or say how to install it."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an `ImportError` that names the extra which provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, purpose) from error


def missing_extra(module: str, extra: str, purpose: str) -> ImportError:
    return ImportError(
        f"{purpose} needs the optional package {module}, from the extra nessfp[{extra}]; "
        f'run pip install ".[{extra}]" in a clone of nessfp, or pip install {module}'
    )
