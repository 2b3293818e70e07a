"""The thread that pulls frames from the service and turns them, or the maps, into pictures."""

import math
import statistics
import time
from collections import deque
from contextlib import suppress

import numpy as np

from mikado.arrays import Array
from mikado.errors import MikadoError
from mikado_client import Control, Preview
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.residual import Residuals
from mikado_client.monitor.data.shading import brightest, shade_pixels, shade_sites, steadied, value_range
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Choice, Levels, Panel, Picture, Snapshot, View
from mikado_client.monitor.workers import steps
from mikado_client.monitor.workers.analyst import PERIOD, Analyst
from mikado_client.monitor.workers.frame_history import FrameHistory
from mikado_client.monitor.workers.link import Arrays, Link, Worker

_PREVIEW_TIMEOUT = 2.0
_SLOW_PERIOD = 0.2  # seconds between residuals, which take a least-squares fit


class Painter(Worker):
    def __init__(self, link: Link, arrays: Arrays, analyst: Analyst) -> None:
        super().__init__()
        self.picture: Picture | None = None
        self.trace = steps.WAITING
        self.hidden = False
        """While the window is minimised, no frames are pulled."""
        self._link, self._arrays, self._analyst = link, arrays, analyst
        self._control: Control | None = None
        self.history = FrameHistory(None)
        self._tracer = steps.Tracer()
        self._residuals: Residuals | None = None
        self._levels: dict[View, Levels] = {}
        self._tops: deque[float] = deque(maxlen=5)
        self._made_from: tuple[object, ...] = ()
        self._resets, self._due = 0, 0.0

    def step(self) -> None:
        self._stopping.wait(max(0.0, self._due - time.monotonic()))
        choice, snapshot = self.choice, self._analyst.snapshot
        slow = choice.view is View.RESIDUAL and not choice.paused
        self._due = max(self._due + (_SLOW_PERIOD if slow else PERIOD), time.monotonic())
        source = snapshot.figures.source if snapshot.figures else self.history.source
        idle = (self.hidden or choice.view.is_map) and not choice.paused
        if idle or source != self.history.source or choice.resets != self._resets:
            self.history, self._resets = FrameHistory(source), choice.resets
            self._tops.clear()
        try:
            if snapshot.connected and self._link.control and not idle:
                self._pull(choice, snapshot)
        finally:
            self._paint(choice, snapshot)

    def close(self) -> None:
        if self._control:
            self._control.close()
            self._control = None

    def _pull(self, choice: Choice, snapshot: Snapshot) -> None:
        if self._control is None or self._control.endpoint != self._link.control:
            self.close()
            self._control = self._link.connect(_PREVIEW_TIMEOUT)
        run, figures = snapshot.status["run"], snapshot.figures
        if not choice.paused:
            self.history.advance(self._control, run)
        elif figures and figures.latest.run == run:
            self.history.fill_in(self._control, run, figures.sequences)

    def _paint(self, choice: Choice, snapshot: Snapshot) -> None:
        frames = self.history.frames
        back = min(choice.back, len(frames) - 1) if choice.paused else 0
        frame = frames[-1 - back] if frames else None
        array = None
        if frame and frame.result.ok:
            with suppress(MikadoError):  # the analyst reports it
                array = self._arrays.get(frame.result.calibration or "")
        if frame and array and choice.paused and choice.panel is Panel.STEPS:
            self.trace = self._tracer.trace(array, frame.pixels, frame.result, snapshot.status, choice.sites)
        else:
            self.trace = steps.WAITING
        depth, site_map = len(frames) if choice.paused else 0, snapshot.details.site_map
        made_from = (
            (choice.view, choice.levels, depth, snapshot.details)
            if choice.view.is_map
            else (choice.view, choice.levels, depth, choice.reduction, frame and frame.result, array)
        )
        if made_from == self._made_from:
            return
        if choice.view.is_map:
            if snapshot.choice.view is not choice.view:
                return  # the analyst has yet to hear of the choice
            self.picture = _map(*site_map, choice.levels, depth) if site_map else None
        elif frame and (array or not frame.result.ok):
            self.picture = self._image(choice, frame, array, back, depth)
        elif frame is None:
            self.picture = None
        self._made_from = made_from

    def _mean(self) -> tuple[Array, str]:
        values, count = self.history.mean()
        return values, f"Running mean of {wording.counted(count, 'frame')}"

    def _image(
        self, choice: Choice, frame: Preview, array: SiteArray | None, back: int, depth: int
    ) -> Picture:
        result, view, unit, origin = frame.result, choice.view, "counts", (0, 0)
        values, caption = frame.pixels, result.name[:1].upper() + result.name[1:]
        if choice.paused and back:
            caption = f"{back} back: {result.name}"
        step = min(choice.reduction, *values.shape)
        if array is None:
            shown, caption = View.FRAME, f"{caption} was {result.status}: {result.reason}"
            if view is View.MEAN and result.calibration is None:  # it shows an array that one frame hides
                shown, (values, caption) = view, self._mean()
            blocks = brightest(values, step)
            fixed = choice.levels if view is shown else None
            shading = shade_pixels(blocks, step, origin, fixed or value_range(blocks, 0.001, 1))
            return Picture(shown, shading, unit, caption, values, None, None, depth)
        if view is View.RESIDUAL:
            if self._residuals is None or self._residuals.calibration is not array.calibration:
                self._residuals = Residuals(array.calibration)
            values, unit = self._residuals.of(values, result), "photoelectrons"
            origin = tuple(self._residuals.window.origin)
            blocks = values[::step, ::step]  # the brightest would all be positive
            low, high = value_range(blocks, 0.001, 0.1)
            wanted = -max(-low, high), max(-low, high)
        else:
            if view is View.MEAN:
                values, caption = self._mean()
            blocks = brightest(values, step)
            # The scale reaches an atom's height even in the dark, where noise would otherwise fill it.
            wanted = value_range(
                _around(array, blocks, step), 0.002, _atom_height(array) * (view is View.FRAME)
            )
            if view is View.FRAME:
                self._tops.append(wanted[1] - wanted[0])  # so that one empty frame leaves the scale alone
                wanted = wanted[0], wanted[0] + statistics.median_high(self._tops)
        levels = self._levels[view] = steadied(self._levels.get(view), wanted)
        shading = shade_pixels(blocks, step, origin, choice.levels or levels)
        return Picture(
            view, shading, unit, caption, values, array, None if view is View.MEAN else result, depth
        )


def _around(array: SiteArray, blocks: Array, step: int) -> Array:
    first, last = array.first.clip(0).astype(int) // step, array.last.astype(int) // step + 1
    return blocks[first[0] : last[0], first[1] : last[1]]


def _atom_height(array: SiteArray) -> float:
    """Roughly the counts in an atom's brightest pixel."""
    calibration = array.calibration
    share = min(0.5, math.log(2) / (math.pi * calibration.psf.hwhm**2))
    return 0.7 * share * calibration.camera.gain * calibration.signal.brightness


def _map(view: View, array: SiteArray, values: Array, fixed: Levels | None, depth: int) -> Picture:
    low, high = value_range(values, 0.002, 1)
    if view is View.LOADING:
        levels, unit, caption = (0.0, 100.0), "%", "Share of frames in which each site is filled"
    elif view is View.SURVIVAL:
        levels, unit = (min(90.0, 10 * (low // 10)), 100.0), "%"
        caption = "Share of each site's atoms that last from one image to the next"
        if np.isnan(values).all():
            caption = "Survival needs frames with a shot label, and two images in each shot"
    else:
        step = 0.1 * array.calibration.signal.brightness
        levels, unit = (step * (low // step), step * (high // step + 1)), "photoelectrons"
        caption = "Mean brightness of each site's atoms"
    return Picture(
        view, shade_sites(array, values, fixed or levels), unit, caption, values, array, None, depth
    )
