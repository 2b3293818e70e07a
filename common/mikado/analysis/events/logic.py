"""Conditions on the readings of a group of sites: whether they hold, and with what chance. NumPy only."""

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np

from mikado.arrays import Array


@dataclass(frozen=True)
class Filled:
    """A term: one site of the group holds an atom in one image."""

    image: int
    member: int | None = None
    """The site's place in its group. None where the expression names none."""


@dataclass(frozen=True)
class Not:
    operand: "Condition"


@dataclass(frozen=True)
class Joined:
    sign: Literal["&", "|", "^"]
    operands: tuple["Condition", ...]


Condition = Filled | Not | Joined

_ON_TRUTHS = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_ON_CHANCES: dict[str, Callable[[Any, Any], Any]] = {  # of two independent conditions
    "&": lambda a, b: a * b,
    "|": lambda a, b: a + b - a * b,
    "^": lambda a, b: a + b - 2 * a * b,
}


def terms_of(condition: Condition) -> Iterator[Filled]:
    """Each term, as often as it stands in the condition."""
    if isinstance(condition, Filled):
        yield condition
    elif isinstance(condition, Not):
        yield from terms_of(condition.operand)
    else:
        for operand in condition.operands:
            yield from terms_of(operand)


def repeated_terms(condition: Condition) -> list[Filled]:
    return [term for term, count in Counter(terms_of(condition)).items() if count > 1]


def at_member(condition: Condition, member: int) -> Condition:
    """The same condition on one site of the group."""
    if isinstance(condition, Filled):
        return Filled(condition.image, member)
    if isinstance(condition, Not):
        return Not(at_member(condition.operand, member))
    return Joined(condition.sign, tuple(at_member(operand, member) for operand in condition.operands))


def all_of(*conditions: Condition) -> Condition:
    """Their conjunction, in which a part that they share stands once."""
    parts: list[Condition] = []
    for condition in conditions:
        is_conjunction = isinstance(condition, Joined) and condition.sign == "&"
        parts += condition.operands if isinstance(condition, Joined) and is_conjunction else [condition]
    return Joined("&", tuple(dict.fromkeys(parts)))


def holds(condition: Condition, truths: Mapping[Filled, Array]) -> Array:
    """`truths` has a Boolean array for each term."""
    if isinstance(condition, Filled):
        return truths[condition]
    if isinstance(condition, Not):
        return ~holds(condition.operand, truths)
    operands = (holds(operand, truths) for operand in condition.operands)
    return np.asarray(reduce(_ON_TRUTHS[condition.sign], operands))


def chance(condition: Condition, chances: Mapping[Filled, Array]) -> Array:
    """The chance that the condition holds, if its terms are independent and have these chances.

    It is linear in each term. So unbiased estimates of the terms give an unbiased estimate of the
    condition, even where they lie outside 0 and 1.
    """
    # A term that stands twice is not independent of itself: take its two cases one after the other.
    repeated = repeated_terms(condition)
    if not repeated:
        return np.asarray(_chance_of_distinct(condition, chances))
    total: Any = 0.0
    for case in itertools.product((0.0, 1.0), repeat=len(repeated)):
        settled = dict(zip(repeated, case, strict=True))
        factors = (chances[term] if filled else 1 - chances[term] for term, filled in settled.items())
        total = total + reduce(operator.mul, factors) * _chance_of_distinct(condition, {**chances, **settled})
    return np.asarray(total)


def _chance_of_distinct(condition: Condition, chances: Mapping[Filled, Any]) -> Any:
    if isinstance(condition, Filled):
        return chances[condition]
    if isinstance(condition, Not):
        return 1 - _chance_of_distinct(condition.operand, chances)
    operands = (_chance_of_distinct(operand, chances) for operand in condition.operands)
    return reduce(_ON_CHANCES[condition.sign], operands)
