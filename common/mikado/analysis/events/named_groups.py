"""A file of groups that calls the sites by their names. A zone stands for all of its sites."""

import re
from dataclasses import replace
from pathlib import Path

from mikado.contract.sites import SiteFinder
from mikado.errors import FrameError, MikadoError
from mikado.files.remarks import remark_once
from mikado.files.tables.columns import name_form
from mikado.files.tables.kind import Kind
from mikado.files.tables.sheet import SPACES, Sheet, read_sheet
from mikado.spreadsheet import from_text

_SEPARATORS = ";", "\t", ",", "|", SPACES  # of equally good ones, the first is taken
_NUMBER = re.compile(r"0|[1-9][0-9]*")
_PREFIXED = re.compile(r"(number|name|zone):\s*(.*)")


class NamedGroups:
    """A table of numbers shows its own separator and header. Here the sites' names have to show them."""

    def __init__(self, path: Path, kind: Kind, names: list[str], zones: list[str]) -> None:
        self._path, self._kind, self._names = path, kind, set(names) - {""}
        self._forms = {name_form(name).casefold() for name in self._names if not name.isdecimal()}
        self._words = (self._names | set(zones)) - {""}
        sheet = read_sheet(path, kind)
        self._sheet = max((replace(sheet, separator=each) for each in _SEPARATORS), key=self._merit)

    @property
    def has_names(self) -> bool:
        """If not, it is a table of numbers, or of names that are written as numbers are."""
        cells = self._sample(self._sheet)
        return any(self._looks_like_a_site(cell) and not _NUMBER.fullmatch(cell) for cell in cells)

    def read(self, finder: SiteFinder) -> dict[int, list[int]]:
        """The sites' numbers on each line, by its place in the file."""
        lines = dict(zip(self._sheet.content, map(_plain, self._sheet.cut(self._sheet.content)), strict=True))
        first = self._sheet.content[0]
        columns = self._kind.headers[0](lines[first])
        # As in `pair,control,target`, whose first column only numbers the lines.
        if columns and all(cell.isdecimal() or cell not in self._names for cell in lines[first]):
            lines = {place: cells[1:] for place, cells in lines.items() if place != first}
        elif self._is_header(lines[first]):
            remark_once(f"{self._path}: line {first + 1} is taken for a header.")
            del lines[first]
        groups, prefix = {}, ""
        for place, cells in lines.items():
            sites = []
            for cell in filter(None, cells):
                if cell not in self._words and (prefixed := _PREFIXED.fullmatch(cell)):
                    prefix, cell = f"{prefixed[1]}:", prefixed[2]
                # A cell is one name, whatever commas it holds. One that is all digits may still be a number.
                quoted = cell in self._words and not cell.isdecimal() and '"' not in cell
                sites += sites_on_line(finder, f'{prefix}"{cell}"' if quoted else prefix + cell, place)
            groups[place] = sites
        return groups

    def _is_word(self, cell: str) -> bool:
        return cell in self._words or bool(_PREFIXED.fullmatch(cell))

    def _looks_like_a_site(self, cell: str) -> bool:
        return self._is_word(cell) or name_form(cell).casefold() in self._forms

    def _is_header(self, cells: list[str]) -> bool:
        """A line of misspelt names must not pass for one."""
        titles = [cell for cell in cells if cell and not self._is_word(cell)]
        like_sites = any(cell.isdecimal() or self._looks_like_a_site(cell) for cell in titles)
        return bool(titles) and not like_sites and not self._names.intersection(cells)

    def _merit(self, sheet: Sheet) -> int:
        """How much of the text this separator cuts into sites."""
        cells = [_PREFIXED.sub(r"\2", cell) for cell in self._sample(sheet)]
        return sum(len(cell) for cell in cells if cell.isdecimal() or self._looks_like_a_site(cell))

    def _sample(self, sheet: Sheet) -> list[str]:
        return [cell for cells in sheet.cut(sheet.sample(sheet.content)) for cell in _plain(cells)]


def _plain(cells: list[str]) -> list[str]:
    """Our own tables put an apostrophe before a name that a spreadsheet would change."""
    return [from_text(cell) for cell in cells]


def sites_on_line(finder: SiteFinder, listed: str, place: int) -> list[int]:
    try:
        return finder.find(listed)
    except MikadoError as mistake:
        raise FrameError(f"has a mistake on line {place + 1}: {mistake}") from None
