"""The base class of every result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from nessfp.errors import withheld_warnings
from nessfp.support.doubts import unjudged
from nessfp.support.names import unused_name
from nessfp.support.results import showing, tabulating
from nessfp.support.results.contents import Contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result:
    """The base of every result, which can be printed, tabulated, drawn and saved.

    A subclass writes `_contents`, from which all of that follows.
    """

    @property
    def _swept(self) -> tuple[str, ...]:
        """The arrays that a sweep keeps beside the totals, if this is a steady state."""
        return ()

    def _contents(self) -> Contents:
        """What this holds. It must compute nothing."""
        raise NotImplementedError

    def _fits_together(self) -> bool:
        """Whether the shapes of the arrays agree. What comes from a file is asked."""
        return True

    def table(self) -> dict[str, np.ndarray]:
        """Lay the result out in columns, as `nessfp.save` writes them to a `.csv` file.

        Returns
        -------
        dict
            `{name: column}`, with arrays of equal length, as `pandas.DataFrame` takes it.
        """
        table: dict[str, np.ndarray] = {}
        for name, column in tabulating.columns_of(self._contents()):
            table[unused_name(name, table)] = tabulating.as_column(column)
        return table

    def plot(self, ax: Axes | list[Axes] | None = None, **options: Any) -> Axes | list[Axes]:
        """Draw the result's usual figure.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on, or a list of them. By default those of a new figure.
        **options
            For the function of `nessfp.plot` that draws it, such as `variables=` and `at=`.

        Returns
        -------
        Axes or list of Axes
            A list if the figure has several panels.
        """
        # By name, because figures stand above results in the order of imports.
        return import_module("nessfp.plot.usual").draw(self, ax, **options)

    def __str__(self) -> str:
        return showing.as_text(self._page())

    def _repr_html_(self) -> str | None:
        return showing.as_html(self._page())

    def _page(self) -> showing.Page:
        with unasked(self) as doubts:
            page = showing.page_of(self._contents())
        return page._replace(notes=list(dict.fromkeys([*page.notes, *doubts])))


@contextmanager
def unasked(result: object) -> Iterator[list[str]]:
    """Read quantities that the user did not ask for by name, and collect their warnings.

    What drew a warning does not stay cached, so that it warns once it is asked for.
    """
    cache = getattr(result, "__dict__", {})
    known = set(cache)
    with withheld_warnings() as doubts, unjudged():
        try:
            yield doubts
        finally:
            for name in set(cache) - known if doubts else ():
                cache.pop(name, None)
