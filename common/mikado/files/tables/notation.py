"""How a text file separates its cells and spells its numbers."""

import csv
import re
from collections import Counter

from mikado.errors import FrameError

_SAMPLE = 200  # characters of a line that are enough to tell its separator
_NUMBERS_ONLY = re.compile(r"""[-+\d\s.,;|eE"']*\d[-+\d\s.,;|eE"']*""")
_DECIMAL_POINT = re.compile(r"(?<![\d.])\d*\.(?!\d{3}(?!\d))\d|(?<![\d.])(0|\d{4,})\.")
_GROUP_GAP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/?[AV]\b)")  # such as #DIV/0!
_ABSENT = {"-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "none", "null", "missing"}
_UNIT = re.compile(r"|-|[(\[].*[)\]]|px|pix|pixels?|[µμun]m|counts?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?(totals?|totale|sums?|summe|gesamt(summe|ergebnis)?|somme|suma|[Σ∑]|mean|average|avg"
    r"|mittel(wert)?|moyenne|median|std|st\.? ?dev|min|max|count|[合总][計计])"
    r"\s*(\(.*\))?\s*[:=.]?",
    re.IGNORECASE,
)


def find_separator(lines: list[str]) -> str | None:
    """The one that most rows of numbers use. None is any run of spaces."""
    votes = Counter[str | None]()
    starts = [start for line in lines if re.search(r"\d", start := line[:_SAMPLE].strip())]
    numeric = [each for each in starts if len(re.findall(r"\d", each)) > len(re.findall(r"[^\W\deE]", each))]
    for start in numeric or starts:  # long names or remarks can outweigh the numbers of every row
        bare = re.sub(r'"[^"]*"?', "0", start)
        if found := [mark for mark in ";|" if mark in bare]:
            votes[found[0]] += 1
        elif re.search(r",\s|\s,", bare):
            votes[","] += 1
        elif "\t" in bare:
            votes[None if re.search(r"\d +[-+\d]", _GROUP_GAP.sub("", bare)) or "\t\t" in bare else "\t"] += 1
        else:
            # Between decimal commas stand spaces, and between spaces no two commas.
            spaced = " " in bare and not re.search(r",\S*,|\.\d*,", bare)
            votes["," if "," in bare and not spaced else None] += 1
    return votes.most_common(1)[0][0] if votes else None


def split_cells(line: str, separator: str | None) -> list[str]:
    """Without the empty cells at either end, which spreadsheets and cameras add."""
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    cells = [cell.strip() for cell in cells or line.split(separator)]
    filled = [place for place, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def find_decimal_mark(lines: list[str], separator: str | None, counts: bool = False) -> str:
    """The file's decimal mark. Refuses where 1,012 or 1.012 could as well be a thousand and twelve.

    `counts` says that the numbers are a camera's, which are often in the thousands and seldom near 1.
    """
    lines = [line for line in lines if _NUMBERS_ONLY.fullmatch(line)]
    commas = any("," in line if separator != "," else '"' in line for line in lines)
    if not commas:
        pointed = [line for line in lines if "." in line]
        if counts:  # a few rows of a large frame tell as much as all
            lines = pointed = pointed[:: 1 + len(pointed) // 50]
        if not pointed or any(map(_DECIMAL_POINT.search, pointed)):
            return "."
    cells = Counter(cell.lstrip("+-") for line in lines for cell in split_cells(line, separator))
    for cell in cells:
        if "." in cell and "," in cell:
            return "." if cell.rfind(".") > cell.rfind(",") else ","
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ",."}
    grouped = {mark: all(_is_grouped(cell, mark) for cell in marked[mark]) for mark in ",."}
    if marked[","] and marked["."]:
        return "," if grouped["."] and not grouped[","] else "."
    mark = "," if marked[","] else "."
    if marked[mark] and grouped[mark]:
        if any(cell.count(mark) > 1 for cell in marked[mark]):
            return "." if mark == "," else ","
        if _may_be_thousands(cells, mark, separator, counts):
            example = min(marked[mark], key=lambda cell: (len(cell), cell))
            raise FrameError(
                f"has {example}, which may mean {example.replace(mark, '.')} or {example.replace(mark, '')}. "
                "Save it with no thousands separator, or with more or fewer than three decimals."
            )
    return mark


def _may_be_thousands(cells: Counter[str], mark: str, separator: str | None, counts: bool) -> bool:
    """For numbers in which every mark has three digits after it."""
    whole = {len(cell) for cell in cells if cell.isdigit()}
    marked = sum(times for cell, times in cells.items() if mark in cell)
    small = sum(times for cell, times in cells.items() if cell[1:2] == mark)
    if counts:
        if 3 * marked < 2 * cells.total():
            return True
        if 2 * small > marked and (mark, separator) != (".", ","):
            return True
    if 3 in whole and max(whole) == 3 and (counts or (mark, separator) != (".", ",")):
        return bool(small)
    return small == marked and (mark == "," or separator == ";")


def _is_grouped(cell: str, mark: str) -> bool:
    return re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?", cell) is not None


def respell(cell: str, decimal: str) -> str:
    """The cell as Python spells a number, if it is one."""
    if cell.isdigit():
        return cell
    thousands = "," if decimal == "." else "."
    if thousands in cell:
        if not _is_grouped(cell, thousands):
            return "?"
        cell = cell.replace(thousands, "")
    if " " in cell or "'" in cell or "’" in cell:
        cell = _GROUP_GAP.sub("", cell).removeprefix("'")
    return "?" if "_" in cell else cell.replace(decimal, ".")


def number_in(cell: str, decimal: str = ".") -> float | None:
    try:
        return float(respell(cell, decimal))
    except ValueError:
        return None


def is_absent(cell: str) -> bool:
    """Whether the cell stands for a value that is missing."""
    return cell.lower() in _ABSENT or SPREADSHEET_ERROR.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def is_summary(cells: list[str]) -> bool:
    """Whether a row starts with a word such as Total."""
    return _SUMMARY.fullmatch(next(filter(None, cells), "")) is not None
