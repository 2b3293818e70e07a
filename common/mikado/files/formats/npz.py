"""NumPy's .npz, streamed whether compressed or not."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from mikado.files.formats.containers import as_simulated, choose, in_order_of_names, refuse_own, stack_of
from mikado.files.formats.npy import stored_array
from mikado.files.stack import Choice, Stack

_CHUNK = 2**16
_LEAST_STRIDE = 2**22
_MOST_BOOKMARKS = 256  # of about 100 kB each


class _Member:
    """A member of a zip file that seeks cheaply. `zipfile` inflates from the start at each step back."""

    def __init__(self, file: BinaryIO, info: zipfile.ZipInfo) -> None:
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or info.flag_bits & 1:
            raise ValueError("compressed or encrypted in a way that NumPy does not use")
        file.seek(info.header_offset + 26)
        self._start: int = info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        self._file, self._info, self._position = file, info, 0
        self._stride = max(_LEAST_STRIDE, info.file_size // _MOST_BOOKMARKS)
        self._bookmarks: list[tuple[int, Any]] = []  # the state at each multiple of the stride after 0
        self._inflater: Any = None
        self._inflated = self._consumed = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int) -> int:
        self._position = offset
        return offset

    def read(self, size: int) -> bytes:
        size = max(0, min(size, self._info.file_size - self._position))
        if self._info.compress_type == zipfile.ZIP_STORED:
            self._file.seek(self._start + self._position)
            data = self._file.read(size)
        else:
            self._reach(self._position)
            data = self._inflate(size)
        self._position += len(data)
        return data

    def release(self) -> None:
        """Free the decompressor. Its memory adds up in a file with thousands of members."""
        self._inflater = None

    def verify(self) -> None:
        self.seek(0)
        checksum = 0
        while data := self.read(_LEAST_STRIDE):
            checksum = zlib.crc32(data, checksum)
        if checksum != self._info.CRC:
            raise ValueError(f"wrong checksum of {self._info.filename}")

    def _reach(self, position: int) -> None:
        mark = min(position // self._stride, len(self._bookmarks))
        if self._inflater is None or not mark * self._stride <= self._inflated <= position:
            self._consumed, inflater = self._bookmarks[mark - 1] if mark else (0, zlib.decompressobj(-15))
            self._inflater, self._inflated = inflater.copy(), mark * self._stride
        while self._inflated < position:
            self._inflate(min(position - self._inflated, _LEAST_STRIDE))

    def _inflate(self, size: int) -> bytes:
        pieces, end = [], self._inflated + size
        while self._inflated < end:
            next_mark = (len(self._bookmarks) + 1) * self._stride
            self._file.seek(self._start + self._consumed)
            packed = self._file.read(min(_CHUNK, end - self._inflated + 64))
            pieces.append(self._inflater.decompress(packed, min(end, next_mark) - self._inflated))
            if not pieces[-1] and (self._inflater.eof or not packed):
                raise EOFError(f"{self._info.filename} ends early")
            self._consumed += len(packed) - len(self._inflater.unconsumed_tail)
            self._inflated += len(pieces[-1])
            if self._inflated == next_mark:
                self._bookmarks.append((self._consumed, self._inflater.copy()))
        if self._inflated == self._info.file_size:
            self.release()
        return b"".join(pieces)


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        listed = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        refuse_own(listed)
        members, arrays = {}, []
        for name, info in listed.items():
            members[name] = _Member(file, info)
            arrays.append(stored_array(name, members[name], info.file_size))
            members[name].release()
        chosen = choose(arrays, choice)

        def verify() -> None:
            for array in chosen:
                members[array.name].verify()

        stacks = [stack_of(array, choice.frame_axis) for array in chosen]
        yield replace(as_simulated(in_order_of_names(chosen, stacks, choice), arrays, listed), verify=verify)
