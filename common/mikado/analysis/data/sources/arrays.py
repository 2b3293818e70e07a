"""Results in .npz and HDF5: the output of `mikado detect`, and exports."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from mikado.analysis.data.sources.results import (
    QUANTITIES,
    Readings,
    Results,
    check_version,
    constant,
    not_results,
)
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado.recording.export import DROPPED
from mikado.recording.site_labels import layout_of_arrays

DETECTIONS, EXPORT = "mikado_detections", "mikado_export"
NEWEST = {DETECTIONS: 2, EXPORT: 3}
_PIECE_BYTES = 16 * 2**20
_TEXT_ROWS = 50_000


class _Member:
    """An array in an .npz file, from which slices of rows are read. Objects are never unpickled."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        self._path, self._info, self._whole = path, info, None
        with archive.open(info) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            self.shape, fortran, self.dtype = read_header(stream)
            self._header = stream.tell()
            if self.dtype.hasobject:
                raise ValueError(f"{info.filename} holds Python objects")
            if fortran or not self.shape:
                stream.seek(0)
                self._whole = np.lib.format.read_array(stream, allow_pickle=False)
        self._stream: Any = None

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, rows: Any) -> Array:
        if self._whole is not None:
            return np.asarray(self._whole[rows])
        first, end, _ = rows.indices(len(self))
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        data = self._bytes(self._header + first * size, (end - first) * size)
        return np.frombuffer(data, self.dtype).reshape(end - first, *self.shape[1:])

    def _bytes(self, start: int, count: int) -> bytes:
        with self._path.open("rb") as file:
            if self._info.compress_type == zipfile.ZIP_STORED:
                # zipfile would read all that it seeks past.
                file.seek(self._info.header_offset + 26)
                file.seek(sum(struct.unpack("<HH", file.read(4))) + start, 1)
                return file.read(count)
        if self._stream is None:
            with zipfile.ZipFile(self._path) as archive:
                self._stream = archive.open(self._info)
        self._stream.seek(start)
        data: bytes = self._stream.read(count)
        if start + count >= self._info.file_size:
            self._stream = self._stream.close()
        return data


def read_npz(path: Path) -> Results:
    with zipfile.ZipFile(path) as archive:
        names = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if DETECTIONS not in names:
            raise not_results(path)
        members = {name: _Member(path, archive, info) for name, info in names.items()}
    about = {name: member[()].item() for name, member in members.items() if not member.shape}
    unchanged = guard(path)

    def read(quantity: str, places: Array) -> Array:
        unchanged()
        return _take(_stored(members, quantity), places)

    return _detections(path, members, about, read)


def read_hdf5(path: Path) -> Results:
    unchanged = guard(path)

    def reader(group: str) -> Callable[[str, Array], Array]:
        def read(quantity: str, places: Array) -> Array:
            unchanged()
            with _hdf5(path) as file:
                return _take(_stored(file[group], quantity), places)

        return read

    with _hdf5(path) as file:
        if DETECTIONS in file.attrs:
            return _detections(path, file, file.attrs, reader("/"))
        if EXPORT not in file.attrs:
            raise not_results(path)
        check_version(path, file.attrs[EXPORT], NEWEST[EXPORT])
        readings = {}
        for identity, table in file["ok"].items():
            calibration = Calibration.from_bytes(table["calibration_file"][:].tobytes())
            readings[identity] = Readings(len(calibration.sites), reader(table.name)).made_with(calibration)
        tables = [*file["ok"].values(), file["not_ok"]]
        parts = [_exported(table) for table in tables if len(table["id"])]
        if not parts:
            raise not_results(path)
        rows, parameters = (pd.concat(each).sort_index() for each in zip(*parts, strict=True))
        return Results(rows, readings, parameters, dropped=int(file.attrs.get(DROPPED, 0)))


@contextmanager
def _hdf5(path: Path) -> Iterator[Any]:
    import h5py  # only now: lyse refuses to load after it

    with h5py.File(path, "r") as file:
        yield file


def _stored(arrays: Any, quantity: str) -> Any:
    """Layouts that have no `occupation` hold at most one atom at a site."""
    return arrays["occupied" if quantity == "occupation" and quantity not in arrays else quantity]


def guard(path: Path) -> Callable[[], None]:
    """Values are read long after their labels, so the file has to be the same one."""

    def stamp() -> tuple[int, int] | None:
        return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None

    def unchanged() -> None:
        if stamp() != opened:
            raise MikadoError(f"{path} has changed since it was opened. Open it again.")

    opened = stamp()
    return unchanged


def _detections(path: Path, arrays: Any, about: Any, read: Callable[[str, Array], Array]) -> Results:
    check_version(path, about[DETECTIONS], NEWEST[DETECTIONS])
    columns = _columns(arrays, "shot", "image", "flags", "file", "threshold", "misfit")
    count, sites = len(arrays["occupied"]), arrays["sites"][:]
    if any(_stored(arrays, name).shape != (count, len(sites)) for name in QUANTITIES):
        raise ValueError("its arrays differ in shape")
    columns |= {"calibration": constant(about["calibration"], count), "place": np.arange(count)}
    whole = arrays["failed_frame"][:] < 0
    # Where each file holds one frame, an unreadable one keeps its place in the count.
    skipped = whole.any() and arrays["frame"][:].any()
    readings = Readings(len(sites), read).placed(
        sites, layout_of_arrays(arrays, about.get("layout_unit", ""))
    )
    if "image_names" in arrays:
        readings.image_names = tuple(_column(arrays["image_names"]))
    if "background_images" in arrays:
        readings.backgrounds = tuple(arrays["background_images"][:].tolist())
    if "fixed_prior_images" in arrays:
        readings.fixed_priors = tuple(arrays["fixed_prior_images"][:].tolist())
    return Results(
        pd.DataFrame(columns, copy=False),
        {about["calibration"]: readings},
        unplaced=len(whole),
        unreadable=tuple(_column(arrays["failed_file"])[whole]) if skipped else (),
        dropped=int(about.get(DROPPED, 0)),
        folder=about.get("folder", ""),
    )


def _exported(table: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    names = "image", "status", "flags", "calibration", "camera", "run", "lost", "threshold", "misfit"
    columns, ids = _columns(table, *names, "image_name"), table["id"][:]
    shots, numbers = np.asarray(_column(table["shot"]), object), table["shot_is_number"][:]
    shots[numbers] = [int(label) for label in shots[numbers]]
    shots[shots == ""] = None
    columns |= {"shot": shots.astype(np.int64) if numbers.all() else shots, "published": table["time"][:]}
    columns |= {"bad_shot": _column(table["bad_shot"]) != "", "place": np.arange(len(ids))}
    parameters = {}
    for name, stored in table.get("parameters", {}).items():
        values = _column(stored)
        parameters[name] = np.where(values == "", None, values) if stored.dtype.kind == "O" else values
    return pd.DataFrame(columns, ids), pd.DataFrame(parameters, ids)


def _columns(arrays: Any, *names: str) -> dict[str, Any]:
    columns = {name: _column(arrays[name]) for name in names if name in arrays}
    if "shift" in arrays:
        columns["shift_row"], columns["shift_column"] = arrays["shift"][:].T.astype(np.float32)
    return columns


def _column(array: Any) -> Any:
    """Text is read in pieces and kept once, since a million names of files would fill the memory."""
    if array.dtype.kind not in "UO":
        return array[:]
    pieces = (array[first : first + _TEXT_ROWS] for first in range(0, max(1, len(array)), _TEXT_ROWS))
    return union_categoricals([_categories(piece) for piece in pieces])


def _categories(texts: Array) -> pd.Categorical:
    """HDF5 gives bytes, of which only the distinct ones are decoded."""
    codes, distinct = pd.factorize(texts.astype(object))
    names = [text.decode() if isinstance(text, bytes) else text for text in distinct]
    return pd.Categorical.from_codes(codes, pd.Index(names, object))


def _take(array: Any, places: Array) -> Array:
    """Rows at increasing places, read as slices of bounded size."""
    span = max(1, _PIECE_BYTES // (array.shape[1] * array.dtype.itemsize))
    groups = np.split(places, np.flatnonzero(np.diff(places // span)) + 1)
    return np.concatenate([array[group[0] : group[-1] + 1][group - group[0]] for group in groups])
