"""Named arrays that are too large for memory, written piece by piece to .npz or HDF5."""

import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.hdf5_writing import new_hdf5

HDF5 = ".h5", ".hdf5"


class Column(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[Array]  # along the first axis; read once, after those of the columns before

    @classmethod
    def of(cls, values: ArrayLike) -> "Column":
        array = np.asarray(values)
        return cls(array.shape, array.dtype, [array])


def write_columns(path: Path, columns: dict[str, Column]) -> None:
    """Single values become HDF5 attributes, or arrays of no dimension."""
    (_write_hdf5 if path.suffix.lower() in HDF5 else _write_npz)(path, columns)


def write_npy(file: IO[bytes], column: Column) -> None:
    header = {"descr": column.dtype.str, "fortran_order": False, "shape": column.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for piece in column.pieces:
        file.write(np.asarray(piece, column.dtype).tobytes())


def _write_npz(path: Path, columns: dict[str, Column]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, column in columns.items():
            # With no date in it, the same results make the same bytes. Only labels are worth compressing.
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED if column.dtype.kind in "Ui" else zipfile.ZIP_STORED
            with archive.open(member, "w", force_zip64=True) as file:
                write_npy(file, column)


def _write_hdf5(path: Path, columns: dict[str, Column]) -> None:
    import h5py

    with new_hdf5(path) as (file, check):
        for name, (shape, dtype, pieces) in columns.items():
            if not shape:
                file.attrs[name] = next(iter(pieces)).item()
                continue
            text = dtype.kind == "U"
            dataset, row = file.create_dataset(name, shape, h5py.string_dtype() if text else dtype), 0
            for piece in pieces:
                if math.prod(piece.shape):
                    values = _without_nul(piece) if text else piece.astype(dtype)
                    dataset[row : row + len(piece)] = values
                    row += len(piece)
                    check()


def _without_nul(texts: Array) -> Array:
    """HDF5's strings end at a NUL."""
    cells = [text.replace("\0", "␀") for text in texts.ravel().tolist()]
    return np.array(cells, object).reshape(texts.shape)
