"""What a caller knows about its table. It is all that differs from one use of the reader to another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

FindKeys = Callable[[list[str]], Sequence[int]]
"""Given a line's cells, the columns that the caller needs if that line names them. Otherwise nothing."""


@dataclass(frozen=True)
class Kind:
    rows: str
    """What a row stands for, in the plural, for messages."""
    max_bytes: int = 128 * 2**20
    max_rows: int = 20_000_000
    headers: tuple[FindKeys, ...] = ()
    """The ways to know the header, the best first. Without a header, the numbers show where the rows are."""
    keys_are_labels: bool = False
    """Whether the needed columns may hold any text, so that every line under the header is a row."""
    largest: float = math.inf
    """No number is as large as this, which can show that the mark in 22,100 is a decimal one."""
    camera_counts: bool = False
    """The numbers are often in the thousands and seldom near 1, and long footers are usual."""
    truth_values: bool = False
    """True and False stand for 1 and 0 wherever they are."""
