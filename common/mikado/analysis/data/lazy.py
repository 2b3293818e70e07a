"""A quantity over shot, image and site that xarray reads from the file only where it is indexed."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from mikado.analysis.data.sources.results import Readings
from mikado.arrays import Array

_VALUES_AT_ONCE = 2**22


class SiteValues(BackendArray):
    """`table` and `place` (shots, images) say where each image is. Those of table -1 read as NaN."""

    def __init__(
        self, quantity: str, tables: list[tuple[Readings, Array]], table: Array, place: Array
    ) -> None:
        """Each of `tables` comes with its own numbers for the data set's sites."""
        self._quantity, self._tables, self._table, self._place = quantity, tables, table, place
        self.shape, self.dtype = (*table.shape, len(tables[0][1])), np.dtype(np.float32)

    def variable(self) -> xr.Variable:
        return xr.Variable(("shot", "image", "site")[: self.ndim], indexing.LazilyIndexedArray(self))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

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
