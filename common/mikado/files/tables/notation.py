"""What one cell means: a number, a missing value, a unit, or the title of a row of totals."""

import re
import unicodedata
from functools import lru_cache

SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/?[AV]\b)")  # such as #DIV/0!
_ABSENT = {"-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "none", "null", "missing"}
_UNIT = re.compile(
    r"-|[(\[].*[)\]]|(?i:px|pix|pixels?|counts?|[µμun]m|[kmg]?hz)|[nµμum]?[smWVAGK]|m?rad|deg|dBm?|a\.u\.|[%°]"
)
_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale|sums?|summe|gesamt(summe|ergebnis)?|somme|suma|[Σ∑]|mean|average|avg"
    r"|mittel(wert)?|moyenne|median|std|st\.? ?dev|min|max|count|[合总][計计])"
    r"\s*(\(.*\))?\s*[:=.]?",
    re.IGNORECASE,
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # digits and signs of Asian keyboards


def _spelling(fraction: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:{fraction})?|(?=.\d){fraction}"
    # A spreadsheet keeps a number as text by an apostrophe before it.
    return re.compile(rf"'?[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE)


# Both by the decimal mark.
_SPELLINGS = {".": _spelling(r"\.\d*", ","), ",": _spelling(r",\d+", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def number_in(cell: str, decimal: str) -> float | None:
    """The cell's value, if it is a number with this decimal mark."""
    if not cell.isascii():
        cell = cell.translate(_FULL_WIDTH)
    if _SPELLINGS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return None


@lru_cache(maxsize=4096)  # a camera's counts come again and again
def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return number_in(cell, ".") is not None or number_in(cell, ",") is not None


def is_absent(cell: str) -> bool:
    """Whether the cell stands for a value that is missing."""
    return cell.lower() in _ABSENT or SPREADSHEET_ERROR.fullmatch(cell) is not None


def is_accountants_negative(cell: str) -> bool:
    """Such as (1.5) or 1.5-, which are not read."""
    bracketed = cell.startswith("(") and cell.endswith(")") and number_in(cell[1:-1], ".") is not None
    return bracketed or (cell.endswith("-") and is_number(cell[:-1]))


def stands_for_number(cell: str) -> bool:
    """Whether it is a number, or what a faulty row has in place of one, such as NaN or `5 px`."""
    if is_number(cell) or is_absent(cell) or is_accountants_negative(cell):
        return True
    value, _, unit = cell.rpartition(" ")
    return is_number(value) and is_unit(unit)


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def is_summary(cells: list[str]) -> bool:
    """Whether a row starts with a word such as Total."""
    return _SUMMARY.fullmatch(next(filter(None, cells), "")) is not None


def folded(name: str) -> str:
    """The same for names that differ only in case or in how they were typed: `T (ΜS)` and `t (µs)`."""
    return unicodedata.normalize("NFKC", name).casefold()
