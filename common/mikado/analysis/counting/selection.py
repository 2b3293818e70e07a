"""The sites, images and shots that a statistic is about, and their readings block by block."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.registration import STILL, Registration
from mikado.analysis.data import attributes
from mikado.analysis.data.geometry import positions
from mikado.analysis.data.images import Image, image_numbers, image_places
from mikado.analysis.data.labels import called, label_names, site_finder
from mikado.analysis.data.shots import DISTRUSTED, OK, STATUSES
from mikado.arrays import Array
from mikado.errors import MikadoError

# Numbers, names and zones, in a list or in a text such as "0,3,q10-q19,storage". Or one bool for each site.
Sites = str | Iterable[int | str] | Array
SitesByImage = Mapping[int, Sites] | Mapping[Image, Sites]

_READINGS_AT_ONCE = 2**21
_DIMENSIONS = "shot", "image", "site"


class Block(NamedTuple):
    shots: slice
    readings: Array  # (shots, images, sites) 1, 0 or MASKED
    selected: Array  # (shots,) by the post-selection
    images: list[int]  # their numbers
    unmet: Array  # (shots,) at how many sites the post-selection fails

    def of_image(self, image: int) -> Array:
        """(shots, sites)"""
        return self.readings[:, self.images.index(image)]


def check_data_set(data: xr.Dataset) -> None:
    if not isinstance(data, xr.Dataset) or data.get("occupied", xr.DataArray()).dims != _DIMENSIONS:
        raise MikadoError("give a data set over shot, image and site, as `open_results` returns it.")


def site_places(data: xr.Dataset, sites: Sites | None) -> Array:
    """Where the sites are along the data set's dimension. None means all."""
    if sites is None:
        return np.arange(data.sizes["site"])
    places = data.get_index("site").get_indexer(_site_numbers(data, sites))
    if not len(places):
        raise MikadoError("a list of sites is empty. Give at least one.")
    if len(set(places.tolist())) < len(places):
        repeated = called(data)[np.bincount(places).argmax()]
        raise MikadoError(f"a list of sites names one twice: {repeated}. Remove the repeat.")
    return np.asarray(places)


def _site_numbers(data: xr.Dataset, sites: Sites) -> list[int]:
    if isinstance(sites, str):
        return site_finder(data).find(sites)
    # As objects, or NumPy would turn the numbers among names into texts.
    listed = np.array(sites if isinstance(sites, np.ndarray | xr.DataArray) else list(sites), object).ravel()
    if not (len(listed) and all(isinstance(each, bool | np.bool_) for each in listed)):
        return site_finder(data).find(listed)
    if len(listed) != data.sizes["site"]:
        raise MikadoError(
            f"a pattern has {len(listed)} values. Give one for each site: {data.sizes['site']}."
        )
    return list(data["site"].values[listed.astype(bool)])


def site_coordinates(data: xr.Dataset, places: Array) -> dict[str, tuple[str, Array]]:
    names = "site", *label_names(data), "row", "column", "i", "j", "site_source"
    return {name: ("site", data[name].to_numpy()[places]) for name in names if name in data.coords}


def cells(data: xr.Dataset) -> Array | None:
    return np.column_stack([data["i"], data["j"]]) if "i" in data.coords else None


def shot_slices(data: xr.Dataset, images: int) -> Iterator[slice]:
    """As many shots at a time as bound the memory."""
    step = max(1, _READINGS_AT_ONCE // (images * data.sizes["site"]))
    return (slice(first, first + step) for first in range(0, data.sizes["shot"], step))


class Selection:
    """Some images of each shot, in the shots whose `filled` sites were filled and `empty` ones empty."""

    def __init__(
        self,
        data: xr.Dataset,
        images: Sequence[int],
        filled: SitesByImage | None = None,
        empty: SitesByImage | None = None,
    ) -> None:
        check_data_set(data)
        self.data, self.images = data, list(images)
        self.conditions = [
            (image, site_places(data, sites), reading)
            for reading, given in ((1, filled), (0, empty))
            for listed, sites in (given or {}).items()
            for image in image_numbers(data, listed)
        ]
        self._read = sorted({*images, *(image for image, *_ in self.conditions)})
        self._places = image_places(data, self._read)
        self._wanted = [self._read.index(image) for image in images]
        self._registration = self._moving_lattice()
        self.shots = self.unregistered = 0  # selected; lost to an ambiguous move

    @property
    def renumbers(self) -> bool:
        """Whether a lattice has moved between the images, so that their sites are registered."""
        return self._registration is not None

    def blocks(self, thresholds: Mapping[int, Array] | None = None) -> Iterator[Block]:
        """`thresholds` has (sites,) for some images. There a site is filled if it is brighter."""
        self.shots = self.unregistered = 0
        for shots in shot_slices(self.data, len(self._read)):
            readings = self._readings(shots, thresholds or {})
            if self._registration:
                present = readings.max(2) != MASKED
                shifts = self.data.variables["shift"][shots, self._places].values
                readings = self._registration.register(readings, shifts)
                self.unregistered += int((present & (readings.max(2) == MASKED)).any(1).sum())
            unmet = np.zeros(len(readings), int)
            for image, sites, reading in self.conditions:
                unmet += (readings[:, self._read.index(image), sites] != reading).sum(1)
            self.shots += int(np.count_nonzero(unmet == 0))
            yield Block(shots, readings[:, self._wanted], unmet == 0, self.images, unmet)

    def _readings(self, shots: slice, thresholds: Mapping[int, Array]) -> Array:
        count = len(range(self.data.sizes["shot"])[shots])
        readings = np.empty((count, len(self._read), self.data.sizes["site"]), np.int8)
        for quantity in "occupied", "brightness":
            images = [
                k for k, image in enumerate(self._read) if (image in thresholds) == (quantity == "brightness")
            ]
            if not images:
                continue
            values = self.data.variables[quantity][shots, np.take(self._places, images)].values
            limits = np.array([np.atleast_1d(thresholds.get(self._read[k], 0.5)) for k in images], np.float32)
            found = (values > limits).view(np.int8)
            found[np.isnan(values)] = MASKED
            readings[:, images] = found
        return readings

    def warnings(self) -> list[str]:
        """What was left out, once the blocks have been read."""
        found = attributes.listed(self.data, "warnings")
        if "status" in self.data:
            status = self.data.variables["status"][:, self._places].values
            masked = status[status != OK]
            counts = {name: np.count_nonzero(masked == name) for name in STATUSES}
            if listing := ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items() if n):
                cure = " See their `flags`, and --accept." * bool(counts[DISTRUSTED])
                found.append(f"of {status.size:,} images, these were left out: {listing}.{cure}")
        if self.unregistered:
            found.append(
                f"in {self.unregistered:,} shots the array moved by about half a step, and the atoms did not "
                "show which way. Their later images were left out."
            )
        return found

    def _moving_lattice(self) -> Registration | None:
        sites, grid = positions(self.data), cells(self.data)
        if len(self._read) < 2 or sites is None or grid is None or "shift" not in self.data:
            return None
        registration = Registration(sites, grid)
        moves = registration.moves(self.data.variables["shift"][:, self._places].values)
        return registration if np.abs(moves).max(initial=0) > STILL else None
