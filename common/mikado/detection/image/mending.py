"""Repairs the pixels of one frame: hot pixels and spikes are replaced, and saturated ones imputed."""

import numpy as np

from mikado.arrays import Array
from mikado.contract import result
from mikado.detection.image import pixels
from mikado.detection.image.canvas import Canvas, Phases
from mikado.detection.image.hot_pixels import HotPixels

_HARMFUL_SPIKE = 0.4  # of an atom: about the threshold
_SETTLED = 0.002  # of an atom, by which the light of the saturated pixels may still move
NOWHERE = np.zeros(0, int)


class Mending:
    """Each step changes the light on the canvas, and returns whether it has."""

    def __init__(self, canvas: Canvas, hot_pixels: HotPixels) -> None:
        """Start on the frame that was just loaded."""
        self._canvas, self._hot = canvas, len(hot_pixels.places)
        self.places, self.readings = hot_pixels.places, NOWHERE
        """Flat indices of the pixels that are left out, and their light before that."""
        if self._hot:
            self.readings = canvas.planes.light[self.places]
            hot_pixels.level()
        self._searched, self._filled = False, not self._hot
        self._clipped = False
        self._saturated: Array = NOWHERE
        self._least: Array | None = None  # the light that the saturated pixels have read

    def find_saturated(self, frame: Array) -> None:
        self._clipped, self._saturated = True, self._canvas.saturated(frame)

    def level_spikes(self) -> bool:
        """Give the pixels that stand far above the model their neighbours' light."""
        if self._searched:
            return False
        found, before = self._canvas.remove_spikes()
        self._searched = not len(found)
        if len(found):
            new, self._filled = ~np.isin(found, self.places), False
            self.places, self.readings = np.r_[self.places, found[new]], np.r_[self.readings, before[new]]
        return bool(len(found))

    def fill_in(self) -> bool:
        """Give the pixels that are left out the model's light, now that there is a model without them."""
        if self._filled:
            return False
        self._canvas.planes.light[self.places] = self._canvas.modelled(self.places)
        self._filled = True
        return True

    def unclip(self) -> bool:
        """A saturated pixel is only a lower limit. Replace it by its expected value above that limit."""
        if not len(self._saturated):
            return False
        canvas, light = self._canvas, self._canvas.planes.light
        if self._least is None:
            self._saturated = np.setdiff1d(self._saturated, self.places)
            self._least = light[self._saturated]
        expected = canvas.expected_above(self._saturated, self._least)
        moved = np.abs(expected - light[self._saturated]).max(initial=0)
        if moved < _SETTLED * canvas.calibration.signal.brightness:
            return False
        light[self._saturated] = expected
        return True

    def flags(self, used: Phases, diagonal: Array) -> list[str]:
        """The flags for the repairs, once the canvas holds the final model. `diagonal` is that of G."""
        flags = [result.SATURATED] * self._clipped + [result.HOT_PIXEL] * bool(self._hot)
        if len(self.places) > self._hot and self._could_pass_for_an_atom(used, diagonal):
            flags.append(result.COSMIC_RAY)
        return flags

    def _could_pass_for_an_atom(self, used: Phases, diagonal: Array) -> bool:
        """Whether the spikes deserve a flag. A CMOS sensor's few blinking pixels in every frame do not."""
        canvas, planes, spikes = self._canvas, self._canvas.planes, self.places[self._hot :]
        excess = self.readings[self._hot :] - canvas.modelled(spikes)
        excess *= excess > pixels.spike_height(planes, spikes)
        if excess.max() > canvas.calibration.signal.brightness:
            return True
        pixels.clear(planes.runs, planes.work)
        planes.work[spikes], added = excess, np.empty_like(canvas.site_light)
        canvas.project(used, planes.work, added)
        return bool((added > _HARMFUL_SPIKE * diagonal * canvas.site_light).any())
