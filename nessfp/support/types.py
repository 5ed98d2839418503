"""Names for what users may pass, as they appear in public signatures."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix

from nessfp.support.arrays import Floats


class Symbolic(Protocol):
    """A SymPy expression."""

    @property
    def free_symbols(self) -> set[Any]: ...


class Frame(Protocol):
    """A data frame, as pandas has it."""

    @property
    def columns(self) -> Any: ...


class Cells(Protocol):
    """A `Grid` or a `Mesh`, for the folders that lie below those."""

    @property
    def dimension(self) -> int: ...


class Submitter(Protocol):
    """A `concurrent.futures` executor or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


# Formula text such as "x^2 - k*y", a number, or a SymPy expression.
Expression: TypeAlias = str | float | Symbolic
# A vectorised function of points (..., d).
PointFunction: TypeAlias = Callable[[Floats], ArrayLike]
# One number at each point: a formula, a function, or an array with a value for each cell.
Observable: TypeAlias = Expression | PointFunction | ArrayLike
# One component for each variable.
Drift: TypeAlias = Expression | PointFunction | Sequence[Expression | PointFunction] | ArrayLike
# A scalar, a diagonal or a matrix.
Noise: TypeAlias = Drift | Sequence[Sequence[Expression | PointFunction]]
# A condition such as "x > 1", the name of a wall, a function, a flag for each cell, or a list of these.
Region: TypeAlias = str | PointFunction | ArrayLike | Sequence[str | PointFunction]
# By name or by index.
Variable: TypeAlias = str | int
Variables: TypeAlias = Variable | Iterable[Variable]
# Coordinates on the last axis.
Points: TypeAlias = ArrayLike
# The number of cells along every axis, or along each.
Shape: TypeAlias = int | Sequence[int]
# An executor, or the address of a Dask scheduler.
ExecutorLike: TypeAlias = Submitter | str
Path: TypeAlias = str | os.PathLike[str]
# By variable: its period; its ends (low, high), which may be infinite.
Periods: TypeAlias = Mapping[str, float] | Mapping[int, float]
Limits: TypeAlias = Mapping[str, Sequence[float]] | Mapping[int, Sequence[float]]
Parameters: TypeAlias = Mapping[str, float]
# A number, a vector or a matrix, dense or sparse. Linear models also take stacks of matrices.
Matrix: TypeAlias = ArrayLike | sparray | spmatrix | Symbolic
# The same, where formulas of the parameters may stand for the numbers.
FormulaMatrix: TypeAlias = Matrix | Sequence[Expression] | Sequence[Sequence[Expression]]

# Exact numbers keep a chain's arithmetic exact.
Number: TypeAlias = float | Fraction | Symbolic
# A value for each jump of a chain, such as its rate: {(from, to): value}, or a matrix.
JumpValues: TypeAlias = Mapping[Any, Number] | Matrix | Sequence[Sequence[Number]]
# The same, where formulas of the parameters may stand for the rates.
JumpRates: TypeAlias = JumpValues | Mapping[Any, Expression] | FormulaMatrix
# A plane, as (variable, position) or (variable, position, where); or the jumps or the reaction to count.
Flux: TypeAlias = tuple[Variable, float] | tuple[Variable, float, Region] | JumpValues | str
# A value for each state of a chain: {label: value}, or a vector.
StateValues: TypeAlias = Mapping[Any, Number] | ArrayLike | Sequence[Number] | Symbolic
# One label, a list of labels, a flag for each state, or a function that is true of their labels.
States: TypeAlias = Hashable | Iterable[Hashable] | Callable[[Any], bool]
# A function of a state's label, {label: group}, or positions within labels that are tuples.
Grouping: TypeAlias = Callable[[Any], Hashable] | Mapping[Any, Hashable] | int | Sequence[int]
