"""The order of names that hold numbers, and the series that such names form."""

import re
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

from mikado.files.remarks import remark

_DIGITS = re.compile("([0-9]+)")
# 7, 0.25, 0,25, 0p25, 1e-05, or with a sign after _ or =. In 2026.03.01 the dots only part whole numbers.
_NUMBER = re.compile(
    r"((?:[0-9]+\.){2,}[0-9]+|(?:(?<=[_=])-)?[0-9]+(?:[.,p][0-9]+)?(?:e[-+][0-9]{2}(?![0-9]))?)"
)
_FRACTION = re.compile("[.,p]([0-9]+)")


def series_of(name: str) -> str:
    """What names that differ only in their numbers have in common."""
    return _NUMBER.sub("*", name.casefold())


def whole_numbers(name: str) -> list[int]:
    return [int(digits) for digits in _DIGITS.findall(name)]


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with 2 before 10 and 0.25 before 0.5, whatever the case of the letters."""
    from natsort import natsorted, ns

    ranked = _with_ranks(sorted(names))
    return natsorted(ranked, key=ranked.__getitem__, alg=ns.PATH | ns.IGNORECASE)


def counting_up(names: list[str]) -> list[str]:
    """Put numbers in order, since a Unix shell expands a glob to 1, 10, 2. Words keep the order given."""
    ranked = _with_ranks(names)
    words: dict[tuple[tuple[int, ...], str], int] = {}

    def key(name: str) -> tuple[int, ...]:
        steps: tuple[int, ...] = ()
        for place, piece in enumerate(_DIGITS.split(ranked[name])):
            steps += (int(piece) if place % 2 else words.setdefault((steps, piece), len(words)),)
        return steps

    return sorted(names, key=key)


def _with_ranks(names: list[str]) -> dict[str, str]:
    """Each name with its decimal and signed numbers replaced by whole ones in the same order."""
    pieces = {name: _NUMBER.split(name) for name in names}
    places = defaultdict(list)  # the numbers that follow the same words
    for parts in pieces.values():
        for k in range(1, len(parts), 2):
            places["*".join(parts[:k:2]).casefold()].append((parts, k))
    for found in places.values():
        numbers = {parts[k] for parts, k in found}
        if _are_decimals(numbers):
            values = {number: Decimal(re.sub("[,p]", ".", number)) for number in numbers}
            ranks = {value: str(rank) for rank, value in enumerate(sorted(set(values.values())))}
            for parts, k in found:
                parts[k] = ranks[values[parts[k]]]
    return {name: "".join(parts) for name, parts in pieces.items()}


def _are_decimals(numbers: set[str]) -> bool:
    """Whether the numbers are decimals, so that 1.10 comes before 1.2 and is not image 10 of shot 1."""
    if all(map(str.isdigit, numbers)) or any(number.count(".") > 1 for number in numbers):
        return False
    fractions = {match[1] for number in numbers if (match := _FRACTION.search(number))}
    signed = any("-" in number or "+" in number for number in numbers)
    if signed or len(set(map(len, fractions))) < 2 or any(f != "0" and f[0] == "0" for f in fractions):
        return True
    counts = set(map(int, fractions))
    dense = 5 * len(counts) >= 4 * (max(counts) - min(counts) + 1)
    # A program that trims its decimals never writes 1.10.
    padded = sorted(number for number in numbers if re.search("[.,p][0-9]+0$", number))
    if padded and not dense:
        remark(
            f"names with {padded[0]} are ordered as if it were two whole numbers. "
            "If it is a decimal, give all the names the same number of decimals."
        )
    return not padded and not (dense and max(counts) < 20)
