"""A text file as lines of cells. The standard library's `csv` does the cutting."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path

from mikado.errors import FrameError
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import SPREADSHEET_ERROR, is_number
from mikado.text import decode_text

SPACES = " "  # as a separator, any run of spaces and tabs
OTHER_LINES = 200  # the room for titles and footers, above the rows and in a limit on their number

_COMMENT = re.compile(rf'(\s*"?)(?!{SPREADSHEET_ERROR.pattern})(?:#|%|//|```)+ *')
_NUMBERED = re.compile(r'\s*"?#\d')
_NOT_PLAIN = re.compile(r'["#(\[]')
_EMPTY = ' \t,;|"'
_SAMPLE_CHARACTERS = 20_000


@dataclass(frozen=True)
class Sheet:
    """Lines are known by their places, from 0. They are cut on demand, which saves memory."""

    lines: list[str]  # a comment is here without its mark
    content: list[int]  # the lines that are neither empty nor comments
    comments: list[int]
    separator: str = SPACES

    def cells(self, place: int) -> list[str]:
        return next(self.cut([place]))

    def cut(self, places: Iterable[int]) -> Iterator[list[str]]:
        lines = map(self.lines.__getitem__, places)
        try:
            for plain, run in groupby(lines, lambda line: not _NOT_PLAIN.search(line)):
                if plain:
                    yield from (list(map(str.strip, cells)) for cells in self._reader(run))
                else:
                    yield from map(self._cut_alone, run)
        except csv.Error as cause:
            raise FrameError(f"is not a table: {cause}. Save it as CSV.") from cause

    def _cut_alone(self, line: str) -> list[str]:
        """Cut one line by itself, so that an unclosed quotation mark cannot reach into the next line."""
        cells = self._without_comment(list(map(str.strip, next(self._reader([line])))))
        return _with_units_attached(cells) if self.separator == SPACES else cells

    def _reader(self, lines: Iterable[str], strict: bool = False) -> Iterator[list[str]]:
        if self.separator == SPACES:
            lines = (line.replace("\t", " ").strip(" ") for line in lines)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)

    def _without_comment(self, cells: list[str]) -> list[str]:
        """A # may start a comment at the end of a row. In `trap #3` and `12#1` it is part of a name."""
        for column, cell in enumerate(cells):
            before, mark, after = cell.partition("#")
            if not mark or SPREADSHEET_ERROR.fullmatch(cell):
                continue
            numbers_something = after.strip()[:1].isdigit()
            after_a_number = is_number(before.strip()) and (before.endswith(" ") or not numbers_something)
            after_a_space = before.endswith(" ") or (not before and column > 0)
            before_a_space = after.startswith(" ") or self.separator == SPACES
            if after_a_number or (after_a_space and before_a_space and not numbers_something):
                return [*cells[:column], before.strip()] if before else cells[:column]
        return cells

    def with_quoted_breaks_joined(self) -> "Sheet":
        """Join the lines of a cell that holds line breaks, which a spreadsheet saves in quotation marks."""
        lines, swallowed = self.lines.copy(), set[int]()
        for place in self.content:
            if '"' in lines[place] and place not in swallowed and self._ends_in_quotes(lines[place]):
                last = self._end_of_quotation(place)
                lines[place] = " ".join(lines[place : last + 1])
                swallowed.update(range(place + 1, last + 1))
        if not swallowed:
            return self
        content = [place for place in self.content if place not in swallowed]
        comments = [place for place in self.comments if place not in swallowed]
        return Sheet(lines, content, comments, self.separator)

    def _ends_in_quotes(self, line: str) -> bool:
        return len(list(self._reader([line, ""]))) == 1

    def _end_of_quotation(self, first: int) -> int:
        """A stray quotation mark must not swallow the rows after it."""
        following = iter(self.lines[first : first + OTHER_LINES])
        available = min(OTHER_LINES, len(self.lines) - first)
        unclosed = refusal(first, "a quotation mark that is not closed")
        try:
            cells = next(self._reader(following, strict=True))
        except csv.Error:
            raise unclosed from None
        last = first + available - len(list(following)) - 1
        if len(cells) > 1 and all(len(row) == len(cells) for row in self.cut(range(first, last + 1))):
            raise unclosed  # as with ditto marks
        return last

    def sample(self, places: Sequence[int]) -> list[int]:
        """Some of these lines, evenly spread: enough to tell what they are like, and quick to cut."""
        if not places:
            return []
        longest = max(islice(places, OTHER_LINES), key=lambda place: len(self.lines[place]))
        wanted = min(200, max(12, _SAMPLE_CHARACTERS // len(self.lines[longest])))
        return sorted({longest, *places[:: 1 + len(places) // wanted]})


def refusal(place: int, what: str) -> FrameError:
    return FrameError(f"has {what} on line {place + 1}. Mend or remove that line.")


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def filled_width(cells: list[str]) -> int:
    """Without the empty cells at the end, which spreadsheets and cameras add."""
    return max((column + 1 for column, cell in enumerate(cells) if cell), default=0)


def too_many_rows(kind: Kind) -> FrameError:
    return FrameError(f"lists more than the limit of {kind.max_rows:,} {kind.rows}. Is it the right file?")


def read_sheet(path: Path, kind: Kind, data: bytes | None = None) -> Sheet:
    """The lines, with the separator still to be found. A file past a limit is refused before any is cut."""
    if (path.stat().st_size if data is None else len(data)) > kind.max_bytes:
        raise FrameError(
            f"is over the limit of {kind.max_bytes >> 20} MiB for {kind.rows} as text. Is it the right file?"
        )
    text = decode_text(path.read_bytes() if data is None else data)
    if "\0" in text:
        raise FrameError("is not text, or was not written to its end. Save it as CSV, or copy it again.")
    if text.count("\n") > 3 * (kind.max_rows + OTHER_LINES):  # even with empty lines between the rows
        raise too_many_rows(kind)
    if kind.truth_values:
        text = re.sub(r"(?i)\bfalse\b", "0", re.sub(r"(?i)\btrue\b", "1", text))
    sheet = _sort_lines(text.split("\n"))
    if len(sheet.content) > kind.max_rows + OTHER_LINES:
        raise too_many_rows(kind)
    return sheet


def _sort_lines(lines: list[str]) -> Sheet:
    filled = [place for place, line in enumerate(lines) if line.strip(_EMPTY)]
    comments = {place for place in filled if _COMMENT.match(lines[place])}
    if not any(re.search(r"\d", lines[place]) for place in filled if place not in comments):
        # Then the rows themselves are called #1, #2 and so on.
        comments = {place for place in comments if not _NUMBERED.match(lines[place])}
    for place in comments:
        lines[place] = _COMMENT.sub(r"\1", lines[place], count=1)
    content = [place for place in filled if place not in comments] if comments else filled
    return Sheet(lines, content, sorted(comments))


def _with_units_attached(cells: list[str]) -> list[str]:
    """Between spaces, `x (px)` is still one title."""
    joined: list[str] = []
    for cell in cells:
        if joined and cell.startswith(("(", "[")) and joined[-1][-1:].isalpha():
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
