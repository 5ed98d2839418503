"""The drift and the noise of a block of paths, as the steppers read them.

A model enters as the addresses of C functions, so that the steppers are compiled once for all models.
Arrays hold one path, or lane, per entry of their last axis.
"""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nessfp.sampling.kernels import inner_kernel, outlined_kernel
from nessfp.support.arrays import Floats


class Coefficients(NamedTuple):
    """An address of 0 means the drift -force (x - centre), or the constant sigma `loadings`.

    Where sigma varies, `loadings` is 1 on the entries that may be non-zero. With `is_covariance` the noise
    function gives N, of which the root is still to be taken.
    """

    drift_address: int
    drift_constants: Floats
    force: Floats
    centre: Floats
    noise_address: int
    noise_constants: Floats
    loadings: Floats
    is_covariance: bool


@intrinsic
def call(context: Any, address: Any, points: Any, constants: Any, values: Any, lanes: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[1:4], arguments[1:4], strict=True)
        operands = [target.make_array(kind)(target, builder, array).data for kind, array in arrays]
        operands.append(arguments[4])
        function = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), operands)

    return types.void(types.int64, points, constants, values, types.int64), generate


@inner_kernel
def evaluate_drift(model: Coefficients, points: Floats, drift: Floats) -> None:
    if model.drift_address:
        call(model.drift_address, points, model.drift_constants, drift, points.shape[1])
    else:
        _linear_drift(model.force, model.centre, points, drift)


@outlined_kernel
def _linear_drift(force: Floats, centres: Floats, points: Floats, drift: Floats) -> None:
    dimension, lanes = points.shape
    for axis in range(dimension):
        for lane in range(lanes):
            drift[axis, lane] = 0.0
        for other in range(dimension):
            stiffness, centre = force[axis, other], centres[other]
            if stiffness != 0:
                for lane in range(lanes):
                    drift[axis, lane] -= stiffness * (points[other, lane] - centre)


@inner_kernel
def evaluate_sigma(model: Coefficients, points: Floats, sigma: Floats) -> None:
    """Sigma of shape (d, m, lanes), where it varies. It is NaN where a covariance is indefinite."""
    call(model.noise_address, points, model.noise_constants, sigma, points.shape[1])
    if model.is_covariance:
        _take_roots(model.loadings, sigma)


@outlined_kernel
def _take_roots(pattern: Floats, sigma: Floats) -> None:
    """Cholesky's factor of each lane's covariance, in place."""
    dimension, _, lanes = sigma.shape
    for row in range(dimension):
        for column in range(row + 1):
            sigma_is_zero = pattern[row, column] == 0
            for lane in range(0 if sigma_is_zero else lanes):
                entry = rest = sigma[row, column, lane]
                for earlier in range(column):
                    rest -= sigma[row, earlier, lane] * sigma[column, earlier, lane]
                if column == row:
                    sigma[row, row, lane] = 0.0 if abs(rest) < 1e-13 * entry else math.sqrt(rest)
                else:
                    pivot = sigma[column, column, lane]
                    sigma[row, column, lane] = 0.0 if pivot == 0 else rest / pivot
                    sigma[column, row, lane] = 0.0
