"""Mikado run again on a paused frame, to show its steps."""

from concurrent.futures import Future
from typing import Any

import numpy as np

import mikado
from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN, Step
from mikado.contract.wire import Result
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Tile, Trace
from mikado_client.monitor.workers.link import in_background

WAITING = Trace("Pause on a detected frame to see mikado's steps.")
_WORKING = Trace("Running mikado on this frame. The first time, its kernels may have to compile.")


class Tracer:
    """Traces one frame at a time, aside: loading or compiling the detector takes seconds."""

    def __init__(self) -> None:
        self._detector: tuple[object, mikado.Detector] | None = None
        self._job: tuple[Result, Future[list[Step]]] | None = None
        self._shown: tuple[object, Trace] = None, WAITING

    def trace(
        self, array: SiteArray, pixels: Array, result: Result, status: dict[str, Any], sites: tuple[int, ...]
    ) -> Trace:
        """The steps if they are ready. Call again until they are."""
        if self._job is None or (self._job[0] is not result and self._job[1].done()):
            options = status.get("options", {}) if status.get("method") in ("mikado", "refined") else {}
            self._job = result, in_background(lambda: self._steps(array, pixels, result, options))
        traced, job = self._job
        if traced is not result or not job.done():
            return _WORKING
        if self._shown[0] != (result, sites):
            if job.exception():
                trace = Trace(f"Mikado could not be run here: {job.exception()}")
            else:
                tiles = tuple(_tile(n, step, array, sites) for n, step in enumerate(job.result(), 1))
                trace = Trace(
                    _remark(job.result()[-1], result),
                    tiles,
                    tuple(step.labels for step in job.result()),
                    result,
                )
            self._shown = (result, sites), trace
        return self._shown[1]

    def _steps(self, array: SiteArray, pixels: Array, result: Result, options: dict[str, Any]) -> list[Step]:
        options = {name: options[name] for name in ("steps", "threshold", "exact") if name in options}
        key = array.whole.identity, options
        if self._detector is None or self._detector[0] != key:
            self._detector = key, mikado.Detector(array.whole, **options)
        return self._detector[1].trace(pixels, result.shift, result.image)


def _remark(last: Step, result: Result) -> str:
    """Another method, a fitted threshold or tracking can part the service's answer from the last step."""
    if unlike := np.count_nonzero((last.labels == FILLED) != result.occupied):
        return f"The service's answer differs from the last step at {wording.counted(int(unlike), 'site')}."
    return "Click a step to see it on the frame."


def _tile(number: int, step: Step, array: SiteArray, sites: tuple[int, ...]) -> Tile:
    mean, labels = array.site_brightness[array.shown].mean(), np.where(array.is_shown, step.labels, -1)
    highest = np.clip(1 + 6 * array.calibration.signal.spread, 1.7, 3)
    edges = mean * np.arange(-0.525, highest + 0.05, 0.05)
    brightness = (step.brightness * mean / array.site_brightness).clip(edges[0], edges[-1])
    counts = [np.histogram(brightness[labels == label], edges)[0] for label in range(3)]
    totals = np.bincount(labels[array.shown], minlength=3)
    note = f"{totals[EMPTY]} empty\n{totals[UNKNOWN]} unknown\n{totals[FILLED]} filled"
    marks = tuple(float(brightness[site]) for site in sites if site < len(array))
    return Tile(number, f"Step {number}", note, mean, edges, np.array(counts), (step.low, step.high), marks)
