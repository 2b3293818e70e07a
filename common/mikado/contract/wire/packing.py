"""Versioned msgpack maps, the body of every message."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Union

import msgpack
import numpy as np

from mikado.errors import MikadoError

VERSION = 1
MAX_HEADER_BYTES = 64 * 1024  # of a frame or a control request
MAX_LABEL_LENGTH = 256

Label = Union[int, str]
Buffer = Union[bytes, memoryview]

# The default buffer takes longer to allocate than a header to pack. Older releases have no such option.
_SMALL_BUFFER = {"buf_size": 1024} if msgpack.version >= (1, 1) else {}


class ProtocolError(MikadoError, ValueError):
    """A message breaks the protocol: the fault is its sender's."""


def as_short_text(value: Any) -> str | None:
    """The value, if it is text that a label can hold."""
    if type(value) is not str or len(value) > MAX_LABEL_LENGTH:
        return None
    # JSON and file names can hold lone surrogates, which msgpack cannot send on.
    return value if value.isascii() or not any("\ud800" <= c <= "\udfff" for c in value) else None


def _plain(value: object) -> object:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent")


def pack(fields: Mapping[str, Any]) -> bytes:
    """A map with the protocol's version. NumPy values become plain ones."""
    packed: bytes = msgpack.packb({"v": VERSION, **fields}, default=_plain, **_SMALL_BUFFER)
    return packed


def unpack(data: Buffer, what: str = "the message", limit: int | None = None) -> dict[str, Any]:
    """The map in `data`, if it is of this version and within `limit` bytes."""
    fields = unpack_map(data, what, limit)
    if fields.get("v") != VERSION:
        raise ProtocolError(wrong_version(fields, what))
    return fields


def unpack_map(data: Buffer, what: str, limit: int | None) -> dict[str, Any]:
    if limit is not None and len(data) > limit:
        raise ProtocolError(f"{what} has {len(data):,} bytes, over the limit of {limit:,}. Send less in it.")
    try:
        fields = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        fields = None
    if type(fields) is not dict:
        raise ProtocolError(f"{what} is not a msgpack map with UTF-8 text. See docs/protocol.md.")
    return fields


def wrong_version(fields: Mapping[str, Any], what: str) -> str:
    return (
        f"{what} has v = {shown(fields.get('v'))}, but this release speaks version {VERSION}. "
        f"Send v = {VERSION}, or upgrade mikado-atoms."
    )


def shown(value: object) -> str:
    """A peer's value, short and on one line, for a message."""
    try:
        return f"{value!r:.60}"
    except RecursionError:
        return "[...]"
