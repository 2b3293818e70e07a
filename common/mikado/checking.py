"""Refuses an argument of the wrong kind at the door of a public function, and names it.

Only the kind is checked here: a number, a path, a list. Whether the value makes sense is for the function.
"""

import difflib
import functools
import inspect
import os
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from mikado.errors import ArgumentError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

Test = Callable[[Any], bool]

_LONGEST_VALUE = 60  # characters in a message


class Expected(NamedTuple):
    """What an argument may be."""

    in_words: str  # completes "Give ..."
    accepts: Test
    converted: Callable[[Any], Any] = lambda value: value


def check(name: str, value: Any, expected: Expected) -> Any:
    """The value, as the function is to use it. Raises `ArgumentError`."""
    if not expected.accepts(value):
        raise wrong_argument(name, value, expected.in_words)
    return expected.converted(value)


def wrong_argument(name: str, value: object, wanted: str) -> ArgumentError:
    return ArgumentError(f"{name} cannot be {_described(value)}. Give {wanted}.")


def checked(
    expected: Mapping[str, Expected] | None = None, /, **more: Expected
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """A decorator that checks the arguments that are listed by name. An argument's default always passes.

    It also refuses unknown and missing arguments. It is too slow for what runs on every frame.
    """
    by_name = {**(expected or {}), **more}

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def with_checks(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            try:
                given = signature.bind(*arguments, **keywords)
            except TypeError as mistake:
                raise _wrong_call(function.__qualname__, signature, keywords, mistake) from None
            for name, value in given.arguments.items():
                if name in by_name and value is not signature.parameters[name].default:
                    given.arguments[name] = check(name, value, by_name[name])
            return function(*given.args, **given.kwargs)

        return with_checks

    return decorate


def _wrong_call(
    function: str, signature: inspect.Signature, keywords: Iterable[str], mistake: TypeError
) -> ArgumentError:
    function = function.removesuffix(".__init__")
    known = [name for name in signature.parameters if name not in ("self", "cls")]
    listing = f"Its arguments are {', '.join(known)}." if known else "It takes none."
    for name in keywords:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            cure = f"Did you mean {close[0]}?" if close else listing
            return ArgumentError(f"{function} has no argument {name}. {cure}")
    return ArgumentError(f"{function}: {mistake}. {listing}")


def _described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with the shape {value.shape}"
    shortening = reprlib.Repr()
    shortening.maxstring = shortening.maxother = _LONGEST_VALUE
    return " ".join(shortening.repr(value).split())[: 2 * _LONGEST_VALUE]


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_path(value: Any) -> bool:
    if not isinstance(value, str | os.PathLike):
        return False
    name = os.fspath(value)
    return isinstance(name, str) and "\0" not in name


def is_numbers(value: Any) -> bool:
    """Whether it is a number or an array of them, or something that NumPy turns into one."""
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except (ValueError, TypeError):  # rows of unequal length
        return False


def is_number(value: Any) -> bool:
    return not is_list(value) and is_numbers(value)


def is_whole(value: Any) -> bool:
    return isinstance(value, int) or (is_number(value) and float(value).is_integer())


def is_list(value: Any) -> bool:
    if isinstance(value, str | bytes | Mapping):
        return False
    return isinstance(value, Iterable) and getattr(value, "ndim", None) != 0


def instance_of(*types: type) -> Test:
    return lambda value: isinstance(value, types)


def any_of(*tests: Test) -> Test:
    return lambda value: any(test(value) for test in tests)


def list_of(test: Test) -> Test:
    """A list, tuple, array or the like. A generator passes unseen, since looking would use it up."""
    return lambda value: is_list(value) and (isinstance(value, Iterator) or all(map(test, value)))


def one_or_several(test: Test) -> Test:
    return any_of(test, list_of(test))


def map_of(keys: Test, values: Test) -> Test:
    return lambda value: (
        isinstance(value, Mapping) and all(map(keys, value)) and all(map(values, value.values()))
    )


def is_none(value: Any) -> bool:
    return value is None


def is_pair(value: Any) -> bool:
    return is_numbers(value) and np.shape(value) == (2,)


is_image = any_of(is_text, is_whole)

PATH = Expected("the name of a file", is_path)
TEXT = Expected("a text", is_text)
NUMBER = Expected("a number", is_number)
NUMBERS = Expected("a number or an array of numbers", is_numbers)
WHOLE = Expected("a whole number", is_whole, int)
TRUTH = Expected("True or False", lambda value: value is None or (is_number(value) and value in (0, 1)))
IMAGE = Expected(
    "an image's number in the shot, or its name",
    is_image,
    lambda image: image if is_text(image) else int(image),
)
IMAGE_NAMES = Expected('the images\' names, as a list or as in "load,state"', one_or_several(is_text))
SHIFT = Expected("two numbers: rows and columns, in pixels", is_pair)
IMAGE_OF_EACH_FRAME = Expected("each frame's image within its shot, as in [0, 1, 0, 1]", is_list)
