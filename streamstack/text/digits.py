"""How many digits an estimate deserves."""

import math

# As many significant digits as a float holds, less some for rounding in the sums.
_MOST_DIGITS = 14


def format_for(size: float, spread: float) -> str:
    """The format of numbers as large as `size` that are uncertain by `spread`.

    It shows two digits of the spread. A long number shows only one if that is a 4 or more, which is the rule of the
    Particle Data Group.
    """
    if not (math.isfinite(size) and math.isfinite(spread) and spread > size * 10**-_MOST_DIGITS and spread > 0):
        return ".10g"
    first = math.floor(math.log10(spread))
    highest = math.floor(math.log10(max(size, spread)))
    last = first if highest - first > 2 and spread >= 3.55 * 10.0**first else first - 1
    if highest >= 9 or highest < -4:
        return f"z.{highest - last}e"
    return f"z.{max(0, -last)}f"
