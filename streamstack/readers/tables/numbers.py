"""A compiled parser for lines of numbers. It rounds as Python does, and stops at any line it is unsure of."""

from fractions import Fraction
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...stats.vector_math import kernel

_LARGEST_POWER = 270
_EXACT = [Fraction(10) ** power for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
# Each power of ten as the sum of two doubles.
_POWERS = np.array([(float(exact), float(exact - Fraction(float(exact)))) for exact in _EXACT])

_LINE_FEED, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _ZERO = b'\n\r "#+-0'
_LOWER_A, _LOWER_E, _LOWER_F, _LOWER_I, _LOWER_N = b"aefin"


@intrinsic
def _fused(_context: Any, _a: Any, _b: Any, _c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@kernel
def _scaled(digits: np.uint64, power: int) -> float:
    """digits * 10**power, correctly rounded; NaN where twice a double's precision cannot tell."""
    if abs(power) > _LARGEST_POWER:
        return np.nan
    low_bits = digits & np.uint64(2047) if digits >> np.uint64(53) else np.uint64(0)
    high, low = np.float64(digits - low_bits), np.float64(low_bits)
    scale, scale_rest = _POWERS[power + _LARGEST_POWER, 0], _POWERS[power + _LARGEST_POWER, 1]
    product = high * scale
    rest = _fused(high, scale, -product) + (high * scale_rest + low * scale)
    doubt = product * 2.0**-88
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else np.nan


@kernel
def parse_lines(
    text: np.ndarray, start: int, delimiter: int, mark: int, targets: np.ndarray, rows: np.ndarray
) -> tuple[int, int, bool]:
    """Parse lines from `start` into `rows`; field j goes to column `targets[j]`, or nowhere if that is -1.

    `text` ends in a line feed. Returns the rows filled, where parsing stopped, and whether any number
    in those rows had a decimal mark.
    """
    one, ten = np.uint64(1), np.uint64(10)
    marked = False
    for row in range(len(rows)):
        if start == text.size or text[start] == _HASH:
            return row, start, marked
        at, row_marked = np.uint64(start), False
        for field in range(targets.size):
            while text[at] == _SPACE:
                at += one
            quoted = text[at] == _QUOTE
            at += np.uint64(quoted)
            if targets[field] < 0:
                if field == 0 and (text[at] == _HASH or text[at] == _LINE_FEED):
                    return row, start, marked
                while text[at] != _LINE_FEED and text[at] != (_QUOTE if quoted else delimiter):
                    at += one
            else:
                negative = text[at] == _MINUS
                signed = negative or text[at] == _PLUS
                at += np.uint64(signed)
                digits, begin, first, significant, power = np.uint64(0), at, at, 0, 0
                while _ZERO <= text[at] <= _ZERO + 9:
                    digits = digits * ten + np.uint64(text[at] - _ZERO)
                    significant += digits != 0
                    at += one
                if text[at] == mark and (quoted or mark != delimiter):
                    at += one
                    first += one
                    while _ZERO <= text[at] <= _ZERO + 9:
                        digits = digits * ten + np.uint64(text[at] - _ZERO)
                        significant += digits != 0
                        power -= 1
                        at += one
                    row_marked |= bool(at > first)
                if at > first:
                    if text[at] | 32 == _LOWER_E:
                        at += one
                        sign = -1 if text[at] == _MINUS else 1
                        at += np.uint64(text[at] == _MINUS or text[at] == _PLUS)
                        first, exponent = at, 0
                        while _ZERO <= text[at] <= _ZERO + 9 and exponent < 10000:
                            exponent = 10 * exponent + (text[at] - _ZERO)
                            at += one
                        if at == first:
                            return row, start, marked
                        power += sign * exponent
                    if significant <= 15 and -22 <= power <= 0:  # both exact, so one rounding
                        value = np.float64(np.int64(digits)) / _POWERS[_LARGEST_POWER - power, 0]
                    else:
                        value = _scaled(digits, power) if significant <= 19 else np.nan
                        if np.isnan(value):
                            return row, start, marked
                elif at == begin and at + np.uint64(3) < text.size:
                    a, b, c = text[at] | 32, text[at + one] | 32, text[at + one + one] | 32
                    if a == _LOWER_I and b == _LOWER_N and c == _LOWER_F:
                        value, at = np.inf, at + np.uint64(3)
                    elif a == _LOWER_N and b == _LOWER_A and (c == _LOWER_N or not signed):
                        value, at = np.nan, at + np.uint64(2 + (c == _LOWER_N))
                    else:
                        return row, start, marked
                else:
                    return row, start, marked
                rows[row, targets[field]] = -value if negative else value
            if quoted:
                if text[at] != _QUOTE:
                    return row, start, marked
                at += one
            last = field == targets.size - 1
            while text[at] == _RETURN or (text[at] == _SPACE and (last or delimiter != _SPACE)):
                at += one
            if text[at] != (_LINE_FEED if last else delimiter):
                return row, start, marked
            at += one
        start = np.int64(at)  # type: ignore[assignment]
        marked |= row_marked
    return len(rows), start, marked
