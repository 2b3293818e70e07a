"""A quantity over shot, image and site that xarray reads from the file only where it is indexed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from mikado.analysis.data.sources.results import Readings
from mikado.arrays import Array

_VALUES_AT_ONCE = 2**22


class _Lazy(BackendArray):
    shape: tuple[int, ...]

    def variable(self) -> xr.Variable:
        return xr.Variable(("shot", "image", "site")[: self.ndim], indexing.LazilyIndexedArray(self))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        raise NotImplementedError


class SiteValues(_Lazy):
    """`table` and `place` (shots, images) say where each image is. Those of table -1 read as NaN."""

    def __init__(
        self, quantity: str, tables: list[tuple[Readings, Array]], table: Array, place: Array
    ) -> None:
        """Each of `tables` comes with its own numbers for the data set's sites."""
        self._quantity, self._tables, self._table, self._place = quantity, tables, table, place
        self.shape, self.dtype = (*table.shape, len(tables[0][1])), np.dtype(np.float32)

    def _read(self, key: tuple[Any, ...]) -> Array:
        table, place = (each[key[0]][..., key[1]] for each in (self._table, self._place))
        rest = np.empty(self.shape[2:], bool)[key[2:]].shape
        values = np.full((table.size, *rest), np.nan, self.dtype)
        step = max(1, _VALUES_AT_ONCE // len(self._tables[0][1]))
        for number in np.unique(table[table >= 0]):
            readings, order = self._tables[number]
            wanted = np.flatnonzero(table == number)
            wanted = wanted[np.argsort(place.ravel()[wanted], kind="stable")]
            for part in np.split(wanted, range(step, len(wanted), step)):
                values[part] = self._pick(readings.read(self._quantity, place.ravel()[part]), order, key)
        return values.reshape(table.shape + rest)

    def _pick(self, rows: Array, order: Array, key: tuple[Any, ...]) -> Array:
        sites = order[key[2]]
        return rows if np.array_equal(sites, np.arange(len(order))) else rows[:, sites]


class Atoms(SiteValues):
    """The sum over the sites. xarray's own would skip NaN, and so count a masked image as no atoms."""

    def __init__(self, tables: list[tuple[Readings, Array]], table: Array, place: Array) -> None:
        super().__init__("occupied", tables, table, place)
        self.shape = table.shape

    def _pick(self, rows: Array, order: Array, key: tuple[Any, ...]) -> Array:
        return np.asarray(np.count_nonzero(rows, axis=1))


class Stored(_Lazy):
    """A variable of a file that has the data set's own shape. `read` takes its name and an index."""

    def __init__(
        self, name: str, shape: tuple[int, ...], dtype: Any, read: Callable[[str, tuple[Any, ...]], Array]
    ) -> None:
        self._name, self.shape, self.dtype, self._read_from_file = name, shape, dtype, read

    def _read(self, key: tuple[Any, ...]) -> Array:
        return self._read_from_file(self._name, key)


class Piece(NamedTuple):
    """One data set's variable, and where its shots, images and sites are in a larger one."""

    variable: xr.Variable
    shots: Array
    images: Array
    sites: Array


class Joined(_Lazy):
    """What no piece holds reads as NaN. With no axis for the sites, the pieces of an image are added up."""

    def __init__(self, pieces: list[Piece], shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(np.float32)
        self._pieces = [(variable, list(map(_inverse, places, shape))) for variable, *places in pieces]

    def _read(self, key: tuple[Any, ...]) -> Array:
        wanted = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        values = np.full([each.size for each in wanted], np.nan, self.dtype)
        is_set = np.zeros(wanted[1].size, bool)  # by image
        for variable, inverses in self._pieces:
            own = [inverse[np.ravel(each)] for inverse, each in zip(inverses, wanted, strict=True)]
            held = [np.flatnonzero(each >= 0) for each in own]
            found = np.full((len(own[0]), *map(len, held[1:])), np.nan, self.dtype)
            if all(map(len, held)):
                found[held[0]] = variable[tuple(each[at] for each, at in zip(own, held, strict=True))].values
            cells: Any = (slice(None), *np.ix_(*held[1:]))
            if self.ndim == 2:
                found += np.where(is_set[held[1]], values[cells], 0)
                is_set[held[1]] = True
            values[cells] = found
        return values.reshape([len(each) for each in wanted if each.ndim])


def _inverse(places: Array, size: int) -> Array:
    """For each place in the whole, that in the piece or -1."""
    inverse = np.full(size, -1)
    inverse[places] = np.arange(len(places))
    return inverse
