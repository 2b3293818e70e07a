"""Users' text in a CSV file. This module imports nothing but the standard library."""

import re

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_LEFT_ALONE = re.compile(
    r"""[\s=+\-@'\d\uff1d\uff0b\uff0d\uff20]
      | [.,($€£]\s*[\d.]
      | \#
      | (true|false)\s*$
      | (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\-/.,]*\d[\d\s\-/.,:]*$""",
    re.IGNORECASE | re.VERBOSE,
)


def as_text(label: str | int | None) -> str:
    """The cell to hand to `csv.writer`: text gets a leading apostrophe where it would not stay text.

    Text that starts with an apostrophe gets another, so removing one always gives the text back.
    Whole numbers stay numbers unless a spreadsheet would round them, and None is an empty cell.
    """
    if label is None:
        return ""
    if not isinstance(label, str):
        return str(label) if abs(label) < 10**15 else f"'{label}"
    return f"'{label}" if _NOT_LEFT_ALONE.match(label) else label


def from_text(cell: str) -> str:
    """The text that `as_text` was given."""
    return cell.removeprefix("'")
