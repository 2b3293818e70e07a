"""The points of a scan: the settings of up to two parameters, and the point of each shot."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.counting.pooling import pooling
from mikado.analysis.data.choosing import parameter
from mikado.analysis.data.dataset import RENAMED
from mikado.analysis.settings import Settings
from mikado.analysis.shares import ratio
from mikado.arrays import Array
from mikado.errors import MikadoError

MAX_POINTS = 1_000_000  # settings times curves


class ScanAxes:
    def __init__(
        self, data: xr.Dataset, by: str | Sequence[str], bins: int | None, own_names: Collection[str]
    ) -> None:
        """A parameter that is called like one of the report's `own_names` is renamed."""
        self._data, self._by = data, [by] if isinstance(by, str) else list(by)
        if len(self._by) > 2 or len(set(self._by)) < len(self._by):
            raise MikadoError(f"cannot scan by {', '.join(by)}. Give one parameter, or two different ones.")
        if bins is not None and not (by and 1 <= bins <= MAX_POINTS):
            raise MikadoError(f"{bins} bins: give 1 to {MAX_POINTS:,}, and a parameter to gather in them.")
        self.settings: dict[str, Array] = {}
        """Of each parameter."""
        self.point: Array = np.zeros(data.sizes["shot"], np.int64)
        """Each shot's place in the flattened grid of settings, or -1."""
        for name in self._by:
            distinct, place = _settings(parameter(data, name), name, bins if name == self._by[0] else None)
            taken = name in own_names or (name in data.variables and data[name].dims != ("shot",))
            self.settings[RENAMED + name if taken else name] = distinct
            self.point = np.where((self.point < 0) | (place < 0), -1, self.point * len(distinct) + place)
        if len(self.point) and (self.point < 0).all():
            raise MikadoError(f"no shot has a value of {' and '.join(self._by)}. Check the parameters.")
        self.shape = [len(values) for values in self.settings.values()]
        self.points = math.prod(self.shape)

    def warnings(self) -> list[str]:
        """Of shots that belong to no point, and of what each point pools."""
        found = []
        if absent := np.count_nonzero(self.point < 0):
            found.append(
                f"{absent:,} shots have no value of {' or '.join(self.settings)}, and were left out."
            )
        return found + pooling(self._data, [*self.settings, *self._by], self.point)


def _settings(values: Array, name: str, bins: int | None) -> tuple[Array, Array]:
    """A parameter's distinct settings, and each shot's place among them or -1."""
    if values.dtype.kind == "M":
        values = (values - values.min()) / np.timedelta64(1, "s")
    if values.dtype.kind in "fiub":
        settings = Settings(values)
        if bins:
            settings = Settings(_binned(settings.of_each(), bins))
        return settings.values, settings.places
    if bins:
        raise MikadoError(f"{name} is text, which has no bins. Leave out --bins.")
    place, texts = pd.factorize(values)
    return np.array([str(text) for text in texts], object), place


def _binned(values: Array, bins: int) -> Array:
    """Each value replaced by the mean of its bin."""
    known = np.isfinite(values)
    place = np.digitize(values[known], np.histogram_bin_edges(values[known], bins)[1:-1])
    binned = np.full(len(values), np.nan)
    binned[known] = ratio(np.bincount(place, values[known]), np.bincount(place))[place]
    return binned
