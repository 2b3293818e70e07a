"""Figures and lists of numbers in writing. This module does not even load NumPy."""

import math
import re
from collections.abc import Iterable
from typing import SupportsFloat

from mikado.contract.sites import as_ranges as as_ranges
from mikado.contract.sites import number_range
from mikado.errors import MikadoError
from mikado.limits import MAX_SITES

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


def numbers(text: str) -> list[int]:
    """Such as 0,3,10-19, or 0-98/2 for every second one."""
    found: list[int] = []
    for part in re.split(r"[,\s]+", text.strip()):
        listed = number_range(part)
        if not listed or len(found) + len(listed) > MAX_SITES:
            raise MikadoError(f"cannot read {text!r:.60} as a list. Write it like 0,3,10-19 or 0-98/2.")
        found += listed
    return found
