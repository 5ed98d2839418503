"""Arrays and tuples that also know their labels, so that they can be shown. They act as plain ones do."""

from typing import Any, ClassVar, Self

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.results.base import Result


class Labelled(Result):
    """Only what a model returns has labels. A copy, a slice or a sum is plain numbers again."""

    # What the array, or each part of the tuple, is called.
    _names: ClassVar[tuple[str, ...]]
    _known: dict[str, Any] | None = None

    @classmethod
    def _of(cls, plain: Any, **labels: Any) -> Self:
        result = cls._wrapping(plain)
        result._known = labels
        return result

    @classmethod
    def _wrapping(cls, plain: Any) -> Self:
        raise NotImplementedError

    def _plain(self) -> Any:
        raise NotImplementedError

    @property
    def _labels(self) -> dict[str, Any]:
        if self._known is None:
            raise ModelError(
                "these numbers were derived from a result, and have lost its labels; tabulate or draw the "
                "result as the model returned it"
            )
        return self._known

    def _by_name(self) -> dict[str, Any]:
        """The labels and the numbers together."""
        parts = self._plain() if isinstance(self, tuple) else [self._plain()]
        return self._labels | dict(zip(self._names, parts, strict=True))

    def __str__(self) -> str:
        return self._plain_text() if self._known is None else super().__str__()

    def _plain_text(self) -> str:
        return repr(self) if isinstance(self, tuple) else str(self._plain())

    def _repr_html_(self) -> str | None:
        return None if self._known is None else super()._repr_html_()


class LabelledArray(Labelled, np.ndarray):
    """An ndarray with labels."""

    @classmethod
    def _wrapping(cls, plain: Any) -> Self:
        return np.asarray(plain).view(cls)

    def _plain(self) -> np.ndarray:
        return self.view(np.ndarray)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        return array[()] if return_scalar else array if array is self else array.view(np.ndarray)

    def __getitem__(self, key: Any) -> Any:
        return self._plain()[key]

    def __iter__(self) -> Any:
        return iter(self._plain())

    def __repr__(self) -> str:
        return repr(self._plain())

    def __deepcopy__(self, memo: Any) -> Any:
        plain = self._plain().copy(order="K")
        return plain if self._known is None else self._of(plain, **self._known)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._known is None:
            return self._plain().__reduce_ex__(protocol)
        return _restored, (type(self), self._plain(), self._known)


class LabelledTuple(Labelled, tuple[Any, ...]):
    """A tuple with labels."""

    @classmethod
    def _wrapping(cls, plain: Any) -> Self:
        return tuple.__new__(cls, plain)

    def _plain(self) -> Any:
        return tuple(self)


def _restored(cls: type[Labelled], plain: Any, labels: dict[str, Any]) -> Labelled:
    return cls._of(plain, **labels)
