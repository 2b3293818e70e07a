"""Which columns of a table hold numbers, and from that, which lines are meant as its rows."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from mikado.files.tables.notation import SPREADSHEET_ERROR, is_absent, is_number, is_unit, stands_for_number
from mikado.files.tables.sheet import SPACES, cell_at


@dataclass(frozen=True)
class Columns:
    numbers: list[int]
    words: list[int]  # of names or remarks
    name_forms: set[str]  # of the first column, if it holds names
    separator: str

    def is_row(self, cells: list[str], needed: list[int]) -> bool:
        """Whether a line is meant as a row. A row with a bad cell must not pass for a title or a footer."""
        filled = [cell for column in needed if (cell := cell_at(cells, column))]
        numbers = sum(map(stands_for_number, filled))
        if numbers and numbers == len(needed):
            return True
        if any(map(SPREADSHEET_ERROR.fullmatch, filled)) or self._is_named_like_a_row(cells):
            return True
        if not numbers or is_prose(cells, self.separator):
            return False
        return numbers == len(filled) or 2 * numbers >= len(needed)

    def holds_units(self, cells: list[str], needed: list[int]) -> bool:
        filled = [cell for column in needed if (cell := cell_at(cells, column))]
        return all(map(is_unit, filled)) and not self._is_named_like_a_row(cells)

    def _is_named_like_a_row(self, cells: list[str]) -> bool:
        """Whether its first cell is like the rows' names, as in `D,,` under A, B and C. A header `i,u,v` is
        not.
        """
        all_words = len(cells) > 1 and all(cell and not is_absent(cell) for cell in cells[1:])
        return name_form(cell_at(cells, 0)) in self.name_forms and not all_words


def is_prose(cells: list[str], separator: str) -> bool:
    """Such as `Gain: 300` or `Run of 3 May 2026`, whose numbers are no sign of a row."""
    if any(cell.endswith((":", "=")) for cell in cells):
        return True
    return separator == SPACES and 2 * sum(map(stands_for_number, cells)) < len(cells)


def name_form(name: str) -> str:
    """The pattern of a name. It is the same for A and B, for A1 and C12, or for trap 1 and trap 2."""
    return re.sub(r"\b[^\W\d](?![^\W\d])", "A", re.sub(r"[-+]?\d[\d.,]*", "0", name))


def find_columns(lines: list[list[str]], separator: str) -> Columns:
    """From a sample of the lines, some of which may be titles."""
    plain = [cells for cells in lines if not is_prose(cells, separator)]
    if not any(sum(map(is_number, cells)) > 1 or all(map(is_number, cells)) for cells in plain):
        plain = lines  # every row has a long remark
    rows = _typical_rows(plain)
    numbers, words = [], []
    for column, cells in enumerate(zip_longest(*rows, fillvalue="")):
        filled = [cell for cell in cells if cell]
        numeric = sum(map(is_number, filled))
        worded = sum(not stands_for_number(cell) for cell in filled)
        if worded > numeric:  # a remark may be a number now and then
            words.append(column)
        elif 2 * len(filled) > len(rows):
            numbers.append(column)
    forms = {name_form(row[0]) for row in rows if row[0]} if 0 in words else set()
    return Columns(numbers, words, forms, separator)


def _typical_rows(lines: list[list[str]]) -> list[list[str]]:
    """The lines that have numbers in most of the places where the bulk of the numbers are."""
    patterns = [frozenset(column for column, cell in enumerate(cells) if is_number(cell)) for cells in lines]
    counts = Counter(patterns)
    several = [pattern for pattern in counts if len(pattern) > 1]
    usual = max(several or counts, key=lambda pattern: len(pattern) * counts[pattern], default=frozenset())
    pairs = zip(lines, patterns, strict=True)
    return [cells for cells, pattern in pairs if 2 * len(pattern & usual) > len(usual)]
