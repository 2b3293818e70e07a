"""What the detector's own numbers say of the images: how bright each is, and which errors it expects."""

import numpy as np
import xarray as xr
from scipy import stats

from mikado.analysis.counting.selection import shot_slices
from mikado.analysis.data.images import image_places
from mikado.analysis.error_rates.steps import UNLIKELY
from mikado.analysis.shares import Share, ratio
from mikado.arrays import Array

_SAMPLE = 2**22  # readings on which the sites' brightness and the prediction are averaged
_TYPICAL_ATOMS = 10  # atoms of the array's mean brightness that steady a site's own
_ALIKE_WITHIN = 1.25  # the ratio of the atoms' brightness in two images of the same exposure


class Sample:
    """Some blocks of shots from all over the run."""

    def __init__(self, data: xr.Dataset, images: list[int]) -> None:
        blocks = list(shot_slices(data, len(images)))
        stride = -(-data.sizes["shot"] * len(images) * data.sizes["site"] // _SAMPLE)
        shots = np.concatenate([np.arange(data.sizes["shot"])[block] for block in blocks[::stride]])
        names = [name for name in ("occupied", "brightness", "probability", "threshold") if name in data]
        self._data = data[names].isel(shot=shots, image=image_places(data, images)).load()
        self._images = images
        self.has_brightness = "brightness" in data
        filled = self._data["occupied"].values == 1
        # An atom counts if the images before and after show it too, so that false positives dim no site.
        padded = np.pad(filled, ((0, 0), (1, 1), (0, 0)), constant_values=True)
        filled &= padded[:, :-2] & padded[:, 2:]
        brightness = self._data["brightness"].values if self.has_brightness else 0
        self._light, self._atoms = np.where(filled, brightness, 0).sum(0, dtype=float), filled.sum(0)

    def brightness_differs(self, places: list[int] | None = None) -> bool:
        """Between the images at these places, or between any."""
        each = ratio(self._light.sum(1), self._atoms.sum(1))[places or slice(None)]
        each = each[each > 0]
        return bool(len(each) and each.max() > _ALIKE_WITHIN * each.min())

    def thresholds(self, alike: bool) -> dict[int, Array] | None:
        """(sites,) for each image: a readout that, unlike the detector's, does not follow the filling."""
        if "threshold" not in self._data:
            return None
        found: dict[int, Array] = {}
        for place, image in enumerate(self._images):
            pooled = slice(None) if alike else [place]
            if alike and found:
                found[image] = found[self._images[0]]
                continue
            light, atoms = self._light[pooled].sum(0), self._atoms[pooled].sum(0)
            usual = self._data["threshold"].values[:, pooled]
            if not light.sum() > 0 or np.isnan(usual).all():
                return None
            typical = light.sum() / atoms.sum()
            found[image] = np.nanmedian(usual) * (light / typical + _TYPICAL_ATOMS) / (atoms + _TYPICAL_ATOMS)
        return found

    def predicted(self) -> dict[str, float] | None:
        """The rates that the calibration expects, by the detector's own probabilities."""
        if "probability" not in self._data:
            return None
        filled, chance = self._data["occupied"].values, self._data["probability"].values.astype(float)
        false, missed = np.nansum(filled * (1 - chance)), np.nansum((1 - filled) * chance)
        atoms, empties = np.nansum(chance), np.nansum(1 - chance)
        return {
            "false_positive": float(ratio(false, empties)),
            "false_negative": float(ratio(missed, atoms)),
            "error_rate": float(ratio(false + missed, atoms + empties)),
        }


def errors_differ(by_image: dict[str, Share]) -> bool:
    """Whether an inner image is misread more often than another image.

    An end that seems worse than the others proves nothing, since hopping looks just like that.
    """
    excesses = np.concatenate(
        [_excess(by_image[name])[1:-1] for name in ("image_false_positive", "image_false_negative")]
    )
    return bool((excesses > stats.norm.isf(UNLIKELY / excesses.size)).any())


def one_end_is_worse(by_image: dict[str, Share]) -> bool:
    """Than its neighbour, while the other end is not. Hopping would show at both."""
    first, last = (
        _excess(by_image["image_false_negative"])[0, 1],
        _excess(by_image["image_false_positive"])[-1, -2],
    )
    sure = stats.norm.isf(UNLIKELY)
    return bool(max(first, last) > sure and min(first, last) < max(first, last) / sure)


def _excess(rates: Share) -> Array:
    """(images, images) by how many standard deviations the row's rate is above the column's."""
    value, low, high = rates
    return np.nan_to_num(ratio(value[:, None] - value, np.hypot((value - low)[:, None], high - value)))
