"""Save and load models and results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from nessfp.errors import ModelError
from nessfp.io.atomic_files import PathLike, as_path, check_output
from nessfp.io.decoding import open_input
from nessfp.kinds import kind_of

if TYPE_CHECKING:
    import numpy as np

    from nessfp.support.frozen import Frozen
    from nessfp.support.results import Result

    # A model, a domain, a result or an array, or a list or dict of these.
    Saveable: TypeAlias = Frozen | Result | np.ndarray | Sequence["Saveable"] | Mapping[str, "Saveable"]


def save(
    value: Saveable,
    path: PathLike,
    *,
    variables: Sequence[str] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Save a model or a result, in the format that the file's suffix names.

    The file is written whole or not at all, so an interruption leaves an earlier one intact.

    Parameters
    ----------
    value
        A model, a grid, a steady state, trajectories, a fit, a cross-check, a sweep, or a list or dict of
        these.
    path
        A `.npz` file keeps the value whole, and also opens with `numpy.load`. A `.toml` file holds a model,
        for editing. A `.csv` file holds a result's `table()`, or a chain's rates.
    variables
        Names for the variables of a linear model or its state, in `.toml` and `.csv`.
    inputs
        The paths of files that must not be replaced. Text files that this process has read are protected
        anyway, unless it wrote them too.

    Raises
    ------
    ModelError
        If the format cannot hold the value. No file holds a model made of Python functions, and `.npz` takes
        no matrices of formulas: save the exact chain itself.

    Notes
    -----
    A saved chain or linear model keeps its numbers, and not the formulas of `parameters=` behind them.

    Examples
    --------
    >>> import nessfp as nf
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nf.save(nf.Chain({("a", "b"): 1, ("b", "a"): 3}).steady_state(), f"{folder}/state.npz")
    ...     nf.load(f"{folder}/state.npz").probabilities
    array([0.75, 0.25])
    """
    if isinstance(value, str) or hasattr(value, "__fspath__"):
        raise ModelError("save takes the model or result first, and then the path")
    check_output(path, inputs)
    suffix = as_path(path).suffix.lower()
    if suffix == ".npz":
        from nessfp.io.archive import write_archive

        write_archive(value, path)
    elif suffix == ".toml":
        from nessfp.io.model_file.writing import write_model_file

        write_model_file(value, path, variables=variables)
    elif suffix == ".csv":
        _save_table(value, path, variables)
    else:
        raise ModelError(f"cannot tell the format of {path}; end the name in .npz, .toml or .csv")


def load(path: PathLike, parameters: dict[str, float | str] | None = None) -> Any:
    """Read a model or a result from a file. No file can run code.

    Parameters
    ----------
    path
        A `.npz` file from `save`; a `.toml` model file; a text table of rates, with the columns `from`, `to`
        and `rate` or as a square matrix; or paths that `save` wrote as `.csv`.
    parameters
        Values or formulas that replace entries of a model file's `[parameters]`.

    Returns
    -------
    model or result
        What the file holds. A Langevin model keeps its grid. The tables of a model file that ask for results
        are left to the command line.
    """
    if as_path(path).suffix.lower() == ".npz" and not parameters:
        from nessfp.io.archive import read_archive

        return read_archive(path)
    if _holds_saved_paths(path) and not parameters:
        from nessfp.io.trajectories import read_trajectories

        return read_trajectories(path)
    from nessfp.io.model_file import read_model_file

    return read_model_file(path, parameters).model


def _holds_saved_paths(path: PathLike) -> bool:
    if as_path(path).suffix.lower() != ".csv":
        return False
    with open_input(path) as stream:
        return stream.seekable() and stream.read(10) in (b"path,time,", b"path,step,")


def _save_table(value: Any, path: PathLike, variables: Sequence[str] | None) -> None:
    from nessfp.io.tables.csv_writer import write_csv
    from nessfp.support.results import Result
    from nessfp.support.results.tabulating import columns_of

    if isinstance(value, Result):
        write_csv(path, columns_of(value._contents(), variables))
    elif (kind := kind_of(value)) is not None:
        write_csv(path, kind.handler("file")().columns(value))
    else:
        raise ModelError(f"this {type(value).__name__} does not fit one table; save it as .npz")
