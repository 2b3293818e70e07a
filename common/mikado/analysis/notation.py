"""A figure in writing. This module imports nothing but the standard library."""

import math
from collections.abc import Iterable
from typing import SupportsFloat

_LOPSIDED = 1.5  # the ratio of an interval's two sides, from which both are given


def with_error(figure: Iterable[SupportsFloat], sign: str = "+-") -> str:
    """A value, low and high, rounded to two digits of the error."""
    value, low, high = map(float, figure)
    below, above = value - low, high - value
    if not math.isfinite(value):
        return "unknown"
    if below + above <= 0:  # a held value, as it was typed
        return f"{value:.15g}"
    if not math.isfinite(below + above):
        return f"{value:.7g}"
    decimals = 1 - math.floor(math.log10((below + above) / 2))
    exponent = 3 * math.floor(math.log10(max(abs(value), above, below)) / 3) if not -3 <= decimals <= 6 else 0
    if exponent > 0 and decimals > 0:  # a line's centre: a power of ten would only add zeros to its error
        exponent = 0

    def written(number: float) -> str:
        return f"{number / 10**exponent:.{max(0, decimals + exponent)}f}"

    lopsided = max(below, above) > _LOPSIDED * min(below, above)
    error = f"+{written(above)} -{written(below)}" if lopsided else f"{sign} {written((below + above) / 2)}"
    return f"({written(value)} {error})e{exponent}" if exponent else f"{written(value)} {error}"
