"""The changes that tracking follows. They do no harm, so they are listed in a result and raise no flag."""

from itertools import product
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.detection.image.canvas import Canvas
from mikado.detection.tracking.tracker import SCALE_BOUNDS, state_in
from mikado.kernels.compiled import inline

_NOTABLE_BRIGHTNESS = 0.1  # relative
_NOTABLE_UNEVENNESS = 0.06  # relative rms over the sites
_NOTABLE_OFFSET = 0.05  # of the offset that would look like an atom at every site

_NAMES = "brightness", "uneven_light", "gain", "offset", "stray_light"
_BRIGHTNESS, _UNEVEN_LIGHT, _GAIN, _OFFSET, _STRAY_LIGHT = range(len(_NAMES))
# The names and places that each pattern of `Followed.notable` stands for.
_LISTED = {
    bytes(pattern): [(name, place) for place, name in enumerate(_NAMES) if pattern[place]]
    for pattern in product((0, 1), repeat=len(_NAMES))
}


class Followed(NamedTuple):
    tracked: Array  # the tracker's memory
    site_summary: Array  # `SiteLight.summary`
    notable_offset: float  # photoelectrons a pixel
    calibrated_gain: float
    amounts: Array  # (5,) in the order of `_NAMES`
    notable: Array  # (5,) bool

    @classmethod
    def of(cls, canvas: Canvas, tracked: Array, site_summary: Array) -> "Followed":
        return cls(
            tracked=tracked,
            site_summary=site_summary,
            notable_offset=_NOTABLE_OFFSET * canvas.atom_offset,
            calibrated_gain=float(canvas.window.gain),
            amounts=np.zeros(len(_NAMES)),
            notable=np.zeros(len(_NAMES), bool),
        )

    def changes(self) -> dict[str, float]:
        """What `note_followed` has last found to differ notably from the calibration."""
        changes = {}
        for name, place in _LISTED[self.notable.tobytes()]:
            changes[name] = self.amounts.item(place)
        return changes


@inline
def note_followed(followed: Followed, dim_level: float) -> None:
    """`dim_level` is the atoms' relative brightness if this frame looks dim, and else 0."""
    _, scale, offset, gain, stray = state_in(followed.tracked)
    level, unevenness = followed.site_summary[0], followed.site_summary[1]
    amounts, notable = followed.amounts, followed.notable

    lags = scale == SCALE_BOUNDS[0] and dim_level != 0  # tracking stops at the bounds of its scale
    amounts[_BRIGHTNESS] = dim_level if lags else scale * level
    notable[_BRIGHTNESS] = abs(scale * level - 1) > _NOTABLE_BRIGHTNESS
    amounts[_UNEVEN_LIGHT] = unevenness
    notable[_UNEVEN_LIGHT] = unevenness > _NOTABLE_UNEVENNESS
    amounts[_GAIN] = gain
    notable[_GAIN] = gain != 1
    amounts[_OFFSET] = offset * gain * followed.calibrated_gain
    notable[_OFFSET] = abs(offset) > followed.notable_offset
    amounts[_STRAY_LIGHT] = stray
    notable[_STRAY_LIGHT] = notable[_OFFSET] and stray > offset / 2 > 0
