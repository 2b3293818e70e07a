"""Unpacks thousands of msgpack headers at once.

Nearly all of a recording's headers have the same keys with values of the same lengths, and so each value at
the same place. Stacked as rows of bytes, they give each key as a column. That is several times as quick as
unpacking them one by one, which is left for the odd ones.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import msgpack
import numpy as np

from mikado.arrays import Array

Header = dict[str, Any]

_LEAST_ALIKE = 50  # headers, for which finding their layout pays
# msgpack's first bytes, and the number that follows each.
_NUMBERS = {
    0xCA: ">f4",
    0xCB: ">f8",
    0xCC: "u1",
    0xCD: ">u2",
    0xCE: ">u4",
    0xCF: ">u8",
    0xD0: "i1",
    0xD1: ">i2",
    0xD2: ">i4",
    0xD3: ">i8",
}
_MAPS, _LISTS = {*range(0x80, 0x90), 0xDE, 0xDF}, {*range(0x90, 0xA0), 0xDC, 0xDD}
# Small numbers and truth values share their one byte with their type, which these bits of it give.
_TYPE_BITS_OF_POSITIVE, _TYPE_BITS_OF_NEGATIVE, _TYPE_BITS_OF_TRUTH = 0x80, 0xE0, 0xFE


def unpack_alike(
    packed: Sequence[bytes], keys: Collection[str]
) -> Iterator[tuple[Array, Header | list[Header]]]:
    """Some places in `packed`, and their headers. Together they are all, in no order.

    Headers that are alike come as one, of only these `keys`. In it a number or a text is an array with a
    value for each header, and bytes are (headers, length). The others come last, in a list.
    """
    lengths, odd = np.fromiter(map(len, packed), int, len(packed)), []
    order = np.argsort(lengths, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        if len(places) >= _LEAST_ALIKE:
            joined = b"".join([packed[place] for place in places.tolist()])
            rows = np.frombuffer(joined, np.uint8).reshape(len(places), -1)
        misses = 0
        while len(places) >= _LEAST_ALIKE << misses:  # give up soon where few are alike
            layout = _Layout(packed[places[0]])
            alike = layout.fits(rows)
            misses += int(alike.sum() < _LEAST_ALIKE)
            yield places[alike], layout.header(rows if alike.all() else rows[alike], keys)
            places, rows = places[~alike], rows[~alike]
        odd += places.tolist()
    if odd:
        yield np.array(odd), [msgpack.unpackb(packed[place]) for place in odd]


class _Layout:
    """Where one header has its values, and which of its bits every header of that layout shares."""

    def __init__(self, packed: bytes) -> None:
        if not isinstance(msgpack.unpackb(packed), dict):
            raise ValueError("a result is no map")
        self._bytes = np.frombuffer(packed, np.uint8)
        self._shared_bits = np.full(len(packed), 0xFF, np.uint8)
        self._unpacker = msgpack.Unpacker(max_buffer_size=len(packed))
        self._unpacker.feed(packed)
        self._edges = [0]  # of the stretches between the arrays of the sites, which need no look
        self._readers = self._map()
        self._edges.append(len(packed))

    def fits(self, rows: Array) -> Array:
        fitting = np.ones(len(rows), bool)
        for start, end in zip(self._edges[::2], self._edges[1::2], strict=True):
            stretch, own, shared = rows[:, start:end], self._bytes[start:end], self._shared_bits[start:end]
            # Usually no shared bit varies, which two quick passes show.
            varying = (np.bitwise_or.reduce(stretch) ^ own) | (np.bitwise_and.reduce(stretch) ^ own)
            for place in np.flatnonzero(varying & shared):
                fitting &= (stretch[:, place] ^ own[place]) & shared[place] == 0
        return fitting

    def header(self, rows: Array, keys: Collection[str]) -> Header:
        return {key: read(rows) for key, read in self._readers.items() if key in keys}

    def _map(self) -> dict[str, Callable[[Array], Any]]:
        return {self._unpacker.unpack(): self._value() for _ in range(self._unpacker.read_map_header())}

    def _value(self, in_a_list: bool = False) -> Callable[[Array], Any]:
        """Step over the next value. Returns what reads it from rows of this layout."""
        start = self._unpacker.tell()
        first = int(self._bytes[start])
        if first in _MAPS:
            entries = self._map()
            return lambda rows: {key: read(rows) for key, read in entries.items()}
        if first in _LISTS:
            items = [self._value(in_a_list=True) for _ in range(self._unpacker.read_array_header())]
            return lambda rows: [read(rows) for read in items]
        value, end = self._unpacker.unpack(), self._unpacker.tell()
        if first in _NUMBERS:
            self._shared_bits[start + 1 : end] = 0
            return lambda rows: rows[:, start + 1 : end].copy().view(_NUMBERS[first])[:, 0]
        if isinstance(value, bool):
            self._shared_bits[start] = _TYPE_BITS_OF_TRUTH
            return lambda rows: rows[:, start] % 2 == 1
        if isinstance(value, int):
            self._shared_bits[start] = _TYPE_BITS_OF_NEGATIVE if value < 0 else _TYPE_BITS_OF_POSITIVE
            return lambda rows: rows[:, start].view(np.int8)
        if isinstance(value, bytes):
            self._edges += [end - len(value), end]
            return lambda rows: rows[:, end - len(value) : end]
        if isinstance(value, str) and not in_a_list:
            length = len(value.encode())
            self._shared_bits[end - length : end] = 0
            return lambda rows: _texts(rows[:, end - length : end], value)
        return lambda _: value  # nil, or a flag in a list: these are part of the layout


def _texts(rows: Array, usual: str) -> Array | str:
    """One text if all the rows hold the usual one, and otherwise an array in which each is held once."""
    if (rows == np.frombuffer(usual.encode(), np.uint8)).all():
        return usual
    distinct, places = np.unique(rows.copy().view(f"V{rows.shape[1]}")[:, 0], return_inverse=True)
    return np.asarray(np.array([text.tobytes().decode() for text in distinct], object)[places])
