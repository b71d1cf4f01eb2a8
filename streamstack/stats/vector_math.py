"""What the kernels need to use vector instructions: the C library's exp and log cannot be vectorized."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic


def _compiler(fastmath: bool | set[str], allocates: bool = False) -> Callable[..., Any]:
    # Without forceinline, a process that compiles a kernel calls the first build of each helper, and one that loads
    # it from the cache calls a copy that was optimized again. The two round differently.
    # Without Numba's runtime (_nrt), a kernel cannot make arrays, but its slices cost no atomic reference counts.
    return njit(nogil=True, cache=True, error_model="numpy", fastmath=fastmath, forceinline=True, _nrt=allocates)


kernel = _compiler(fastmath=False)
# Sums may be reordered, but NaN and infinity keep their meaning.
summing_kernel = _compiler(fastmath={"reassoc", "contract", "nsz"})
# Only for values already known to be finite.
finite_kernel = _compiler(fastmath=True)
allocating_kernel = _compiler(fastmath=False, allocates=True)
allocating_finite_kernel = _compiler(fastmath=True, allocates=True)
_inlined: Callable[..., Any] = njit(inline="always", error_model="numpy")

_LN2 = math.log(2.0)
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10


@intrinsic
def _float_from_bits(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@intrinsic
def _bits_of_float(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


def _finite_intrinsic(name: str) -> Any:
    def typed(_context: Any, _a: Any, _b: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            double = context.get_value_type(types.float64)
            function = builder.module.declare_intrinsic(name, [double], ir.FunctionType(double, [double] * 2))
            return builder.call(function, arguments, fastmath=("fast",))

        return types.float64(types.float64, types.float64), generate

    return intrinsic(typed)


# A loop over Python's max or min is not vectorized.
maximum = _finite_intrinsic("llvm.maxnum")
minimum = _finite_intrinsic("llvm.minnum")


@_inlined
def cosh_and_sinh_to_one(x: float) -> tuple[float, float]:
    """Within 3e-15, for |x| <= 1."""
    t = x * x
    even = 1 / 3628800 + t * (1 / 479001600 + t * (1 / 87178291200 + t * (1 / 20922789888000)))
    odd = 1 / 362880 + t * (1 / 39916800 + t * (1 / 6227020800 + t * (1 / 1307674368000)))
    even = 1.0 + t * (1 / 2 + t * (1 / 24 + t * (1 / 720 + t * (1 / 40320 + t * even))))
    return even, x * (1.0 + t * (1 / 6 + t * (1 / 120 + t * (1 / 5040 + t * odd))))


@_inlined
def exp(x: float) -> float:
    """Within about 1e-14 of exp(x), relative, for |x| < 700."""
    power = np.floor(x * (1.0 / _LN2) + 0.5)
    r = (x - power * _LN2_HIGH) - power * _LN2_LOW
    series = 1 / 3628800 + r * (1 / 39916800)
    series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * series)))
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
    return series * _float_from_bits((np.int64(np.int32(power)) + 1023) << 52)


@_inlined
def log(x: float) -> float:
    """Within about 1e-15 of log(x), for a positive, normal x."""
    bits = _bits_of_float(x)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = _float_from_bits(bits - (power << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    series = 1 / 11 + t * (1 / 13 + t * (1 / 15 + t * (1 / 17 + t * (1 / 19))))
    series = 1.0 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * series))))
    return 2.0 * s * series + np.int32(power) * _LN2


@kernel
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    if low == -np.inf or high == np.inf:
        return high
    return high + math.log1p(math.exp(low - high))
