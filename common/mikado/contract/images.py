"""The images of a shot are numbered from 0, and may have names. A name serves wherever a number does."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Union

from mikado.errors import MikadoError

Image = Union[int, str]  # such as 2, "2", "image2" or "state"

MAX_NAMES = 256
MAX_NAME_LENGTH = 32

_NUMBERED = re.compile(r"(?:image)?(-?[0-9]{1,9})", re.IGNORECASE)
_OPERATORS = "and", "or", "xor", "not"  # an event's parser tells their users to write &, |, ^ and ~


def is_name(text: object) -> bool:
    """Whether an image may be called so. A name has to be usable as a term of an event."""
    return (
        isinstance(text, str)
        and text.isidentifier()
        and len(text) <= MAX_NAME_LENGTH
        and not _NUMBERED.fullmatch(text)
        and text.lower() not in _OPERATORS
    )


def checked_names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """The names in the order of the images, from a list or from a text such as "load,state"."""
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",")]
    listed = () if names is None else tuple(names)
    if len(listed) > MAX_NAMES:
        raise MikadoError(f"{len(listed):,} names of images are over the limit of {MAX_NAMES}. Give fewer.")
    for name in listed:
        if not is_name(name):
            raise MikadoError(
                f"an image cannot be called {name!r:.40}. Give a word of up to {MAX_NAME_LENGTH} letters, "
                "digits and _, as in load,sorted,state. It must not start with a digit, be like image2, "
                f"or be one of {', '.join(_OPERATORS)}."
            )
        if listed.count(name) > 1:
            raise MikadoError(f"two images are called {name}. Give each a name of its own.")
    return tuple(map(str, listed))


def number_or_name(image: Image) -> Image:
    """The number that a text such as "2" or "image2" stands for. Any other text is a name."""
    if not isinstance(image, str):
        return image
    numbered = _NUMBERED.fullmatch(image.strip())
    return int(numbered[1]) if numbered else image.strip()


def image_number(image: Image, names: Sequence[str]) -> int:
    """`names` are in the order of the images. Whether a number is too high is not checked."""
    image = number_or_name(image)
    if not isinstance(image, str):
        return image
    if image in names:
        return names.index(image)
    cure = "Give its number, from 0, or name the images with --names."
    if names:
        cure = f"Choose among {', '.join(names):.200}, or give its number."
    raise MikadoError(f"no image is called {image!r:.40}. {cure}")


def image_name(image: int | None, names: Sequence[str]) -> str | None:
    return names[image] if image is not None and 0 <= image < len(names) else None
