"""From an expression such as `~(image2[0] ^ image2[1])` to a condition. Nothing in it is ever run.

As in Python, ~ binds most tightly, and then &, ^ and |.
"""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from mikado.analysis.events.logic import Condition, Filled, Joined, Not
from mikado.errors import MikadoError

MAX_LENGTH = 2000  # characters
MAX_DEPTH = 30  # of brackets and ~ within each other

_LOOSEST_FIRST: tuple[Literal["|", "^", "&"], ...] = "|", "^", "&"
_TOKEN = re.compile(r"\w+|&&|\|\||[=!]=|\S")
_PLACE = re.compile(r"[0-9]{1,6}")
# What other languages write, and what to write here.
_INSTEAD = {
    "and": "&",
    "&&": "&",
    "*": "&",
    "or": "|",
    "||": "|",
    "xor": "^",
    "!=": "^",
    "not": "~",
    "!": "~",
    "==": "~(a ^ b), or image2 and ~image2 for filled and empty,",
}


class _Token(NamedTuple):
    text: str  # empty at the end
    column: int  # from 1


def parse(text: str, image_number: Callable[[str], int], what: str) -> Condition:
    """`image_number` gives the image that a name stands for, and `what` names the text in messages."""
    if len(text) > MAX_LENGTH:
        raise MikadoError(
            f"{what} has {len(text):,} characters, over the limit of {MAX_LENGTH:,}. "
            "In Python, give it as a Boolean DataArray."
        )
    return _Parser(text, image_number, what).whole()


class _Parser:
    def __init__(self, text: str, image_number: Callable[[str], int], what: str) -> None:
        self._text, self._image_number, self._what = text, image_number, what
        self._tokens = [_Token(found[0], found.start() + 1) for found in _TOKEN.finditer(text)]
        self._tokens.append(_Token("", len(text) + 1))
        self._place = 0

    def whole(self) -> Condition:
        condition = self._joined(level=0, depth=0)
        if self._next.text:
            raise self._unexpected("&, | or ^")
        return condition

    @property
    def _next(self) -> _Token:
        return self._tokens[self._place]

    def _takes(self, text: str) -> bool:
        found = self._next.text == text
        self._place += found
        return found

    def _joined(self, level: int, depth: int) -> Condition:
        if level == len(_LOOSEST_FIRST):
            return self._operand(depth)
        sign = _LOOSEST_FIRST[level]
        operands = [self._joined(level + 1, depth)]
        while self._takes(sign):
            operands.append(self._joined(level + 1, depth))
        return operands[0] if len(operands) == 1 else Joined(sign, tuple(operands))

    def _operand(self, depth: int) -> Condition:
        if depth > MAX_DEPTH:
            raise MikadoError(f"{self._what} is nested over {MAX_DEPTH} deep. Use fewer brackets.")
        if self._takes("~"):
            return Not(self._operand(depth + 1))
        if not self._takes("("):
            return self._term()
        inner = self._joined(0, depth + 1)
        if not self._takes(")"):
            raise self._unexpected("&, |, ^ or a closing )")
        return inner

    def _term(self) -> Filled:
        name = self._next.text
        if not name.isidentifier() or name.lower() in _INSTEAD:
            raise self._unexpected("an image such as image2")
        image = self._image_number(name)
        self._place += 1
        if not self._takes("["):
            return Filled(image)
        place = self._next.text
        if not _PLACE.fullmatch(place):
            raise self._unexpected("a site's place in its group, from 0,")
        self._place += 1
        if not self._takes("]"):
            raise self._unexpected("a closing ]")
        return Filled(image, int(place))

    def _unexpected(self, wanted: str) -> MikadoError:
        text, column = self._next
        found = f"has {text!r:.30} at character {column}" if text else "ends"
        cure = 'Write it like "image1 & ~image2".'
        if instead := _INSTEAD.get(text.lower()):
            cure = f"Write {instead} for {text}."
        return MikadoError(f"{self._what}, {self._text!r:.80}, {found} where {wanted} belongs. {cure}")
