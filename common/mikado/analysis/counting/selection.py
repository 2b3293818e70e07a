"""The sites, images and shots that a statistic is about, and their readings block by block."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.registration import STILL, Registration
from mikado.analysis.data.shots import DISTRUSTED, OK, STATUSES
from mikado.arrays import Array
from mikado.errors import MikadoError

Sites = Iterable[int] | Array  # their numbers, or one bool for each site
SitesByImage = Mapping[int, Sites]

_READINGS_AT_ONCE = 2**21
_DIMENSIONS = "shot", "image", "site"


class Block(NamedTuple):
    shots: slice
    readings: Array  # (shots, images, sites) 1, 0 or MASKED
    selected: Array  # (shots,) by the post-selection


def site_places(data: xr.Dataset, sites: Sites | None) -> Array:
    """Where the sites are along the data set's dimension. None means all."""
    numbers = data["site"].to_numpy()
    if sites is None:
        return np.arange(len(numbers))
    wanted = np.ravel(sites if isinstance(sites, np.ndarray) else np.array(list(sites)))
    if wanted.dtype == bool:
        if len(wanted) != len(numbers):
            raise MikadoError(f"a pattern has {len(wanted)} values. Give one for each site: {len(numbers)}.")
        wanted = numbers[wanted]
    places = data.get_index("site").get_indexer(wanted)
    if not len(places):
        raise MikadoError("a list of sites is empty. Give at least one.")
    if (places < 0).any():
        absent = wanted[places.argmin()]
        raise MikadoError(f"there is no site {absent}. Give numbers from {numbers.min()} to {numbers.max()}.")
    if len(set(places.tolist())) < len(places):
        raise MikadoError("a list of sites names one twice. Remove the repeat.")
    return np.asarray(places)


def image_places(data: xr.Dataset, images: Sequence[int]) -> list[int]:
    present = data["image"].to_numpy().tolist()
    if absent := [image for image in images if image not in present]:
        raise MikadoError(
            f"the shots have no image {absent[0]}, only {', '.join(map(str, present[:20]))}. Images count "
            "from 0, and `mikado detect` needs --images-per-shot to tell them apart."
        )
    return [present.index(image) for image in images]


def site_coordinates(data: xr.Dataset, places: Array) -> dict[str, tuple[str, Array]]:
    names = "site", "row", "column", "i", "j"
    return {name: ("site", data[name].to_numpy()[places]) for name in names if name in data.coords}


def positions(data: xr.Dataset) -> Array | None:
    return np.column_stack([data["row"], data["column"]]) if "row" in data.coords else None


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
        if not isinstance(data, xr.Dataset) or data.get("occupied", xr.DataArray()).dims != _DIMENSIONS:
            raise MikadoError("give a data set over shot, image and site, as `open_results` returns it.")
        self.data = data
        self.conditions = [
            (image, site_places(data, sites), reading)
            for reading, given in ((1, filled), (0, empty))
            for image, sites in (given or {}).items()
        ]
        self._images = sorted({*images, *(image for image, *_ in self.conditions)})
        self._places = image_places(data, self._images)
        self._wanted = [self._images.index(image) for image in images]
        self._registration = self._moving_lattice()
        self.shots = self.unregistered = 0  # selected; lost to an ambiguous move

    def blocks(self, thresholds: Array | None = None) -> Iterator[Block]:
        """With `thresholds` (sites,), a site is filled if its brightness is over its own."""
        self.shots = self.unregistered = 0
        variable = self.data.variables["occupied" if thresholds is None else "brightness"]
        for shots in shot_slices(self.data, len(self._images)):
            values = variable[shots, self._places].values
            readings = (values > (0.5 if thresholds is None else thresholds)).view(np.int8)
            readings[np.isnan(values)] = MASKED
            if self._registration:
                present = readings.max(2) != MASKED
                shifts = self.data.variables["shift"][shots, self._places].values
                readings = self._registration.register(readings, shifts)
                self.unregistered += int((present & (readings.max(2) == MASKED)).any(1).sum())
            selected = np.ones(len(readings), bool)
            for image, sites, reading in self.conditions:
                selected &= (readings[:, self._images.index(image), sites] == reading).all(1)
            self.shots += int(selected.sum())
            yield Block(shots, readings[:, self._wanted], selected)

    def warnings(self) -> list[str]:
        """What was left out, once the blocks have been read."""
        found = list(self.data.attrs.get("warnings", ()))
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
        if len(self._images) < 2 or sites is None or grid is None or "shift" not in self.data:
            return None
        registration = Registration(sites, grid)
        moves = registration.moves(self.data.variables["shift"][:, self._places].values)
        return registration if np.abs(moves).max(initial=0) > STILL else None
