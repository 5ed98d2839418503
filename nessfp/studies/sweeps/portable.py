"""Send a user's function to other processes, lambdas and closures included."""

import sys
from collections.abc import Callable
from typing import Any

import cloudpickle

from nessfp.errors import ModelError
from nessfp.studies.sweeps.outer_parts import is_library


class Portable:
    """Calls the function here, and becomes the function itself when pickled, by any executor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._packed: bytes | None = None

    def __call__(self, **arguments: Any) -> Any:
        return self._function(**arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (self.pack(),)

    def pack(self) -> bytes:
        """The function as bytes, or a `ModelError` if it cannot travel."""
        try:
            self._packed = self._packed or _packed_with_its_module(self._function)
        except Exception as error:
            raise ModelError(
                f"the function cannot be sent to other processes ({error}); build that object inside the "
                "function, or pass workers=1 to run in this process"
            ) from None
        return self._packed


def _packed_with_its_module(function: Callable[..., Any]) -> bytes:
    """Send the code of the user's module too: a worker may be unable to import it."""
    name = getattr(getattr(function, "func", function), "__module__", None) or ""
    if name not in sys.modules or is_library(name) or name in cloudpickle.list_registry_pickle_by_value():
        return cloudpickle.dumps(function)
    cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(function)
    except Exception:  # the module holds something unpicklable, so workers must import it after all
        pass
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return cloudpickle.dumps(function)
