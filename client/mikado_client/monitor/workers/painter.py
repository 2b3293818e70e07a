"""The thread that pulls frames from the service and turns them, or the maps, into pictures."""

import time
from collections import defaultdict
from contextlib import suppress

from mikado.errors import MikadoError
from mikado_client import Control, Preview
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.pictures import FramePictures, site_map
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import (
    Choice,
    Panel,
    Picture,
    ShotImage,
    ShotPictures,
    Snapshot,
    View,
)
from mikado_client.monitor.workers import steps
from mikado_client.monitor.workers.analyst import PERIOD, Analyst
from mikado_client.monitor.workers.frame_history import FrameHistory
from mikado_client.monitor.workers.link import Arrays, Link, Worker
from mikado_client.monitor.workers.shot_frames import ShotFrames
from mikado_client.statistics.shots import MAX_STREAMS, Source

_PREVIEW_TIMEOUT = 2.0
_SLOW_PERIOD = 0.2  # seconds between residuals, which take a least-squares fit


class Painter(Worker):
    def __init__(self, link: Link, arrays: Arrays, analyst: Analyst) -> None:
        super().__init__()
        self.picture: Picture | None = None
        """In the view of a shot, that of its chosen image."""
        self.shot: ShotPictures | None = None
        self.painted: View | None = None
        """The view that those were made for."""
        self.depth = 0
        """How many frames, or shots, can be stepped back through."""
        self.trace = steps.WAITING
        self.hidden = False
        """While the window is minimised, no frames are pulled."""
        self.history = FrameHistory(None)
        self._link, self._arrays, self._analyst = link, arrays, analyst
        self._control: Control | None = None
        self._shot_frames = ShotFrames()
        self._tracer = steps.Tracer()
        self._pictures: dict[Source, FramePictures] = defaultdict(FramePictures)
        self._made_from: tuple[object, ...] = ()
        self._resets, self._due = 0, 0.0

    def step(self) -> None:
        self._stopping.wait(max(0.0, self._due - time.monotonic()))
        choice, snapshot = self.choice, self._analyst.snapshot
        self._due = max(self._due + _period(choice, snapshot), time.monotonic())
        source = snapshot.figures.source if snapshot.figures else self.history.source
        idle = (self.hidden or choice.view.is_map) and not choice.paused
        if choice.resets != self._resets or len(self._pictures) > MAX_STREAMS:
            self._pictures.clear()
        if idle or choice.view is View.SHOT or source != self.history.source or choice.resets != self._resets:
            self.history, self._resets = FrameHistory(source), choice.resets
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
        run, figures, shots = snapshot.status["run"], snapshot.figures, snapshot.shots
        if choice.view is View.SHOT:
            if shots:
                self._shot_frames.fetch(self._control, shots[-1 - _back(choice, len(shots))])
        elif not choice.paused:
            self.history.advance(self._control, run)
        elif figures and figures.latest.run == run:
            self.history.fill_in(self._control, run, figures.sequences)

    def _paint(self, choice: Choice, snapshot: Snapshot) -> None:
        source, frames = self.history.source, self.history.frames
        self.depth = len(snapshot.shots if choice.view is View.SHOT else frames)
        back = _back(choice, self.depth)
        if choice.view is View.SHOT:
            frame = self._shot_frames.frames.get(source.image) if source else None
        else:
            frame = frames[-1 - back] if frames else None
        array = self._array_of(frame) if frame else None
        if frame and array and choice.paused and choice.panel is Panel.STEPS:
            self.trace = self._tracer.trace(array, frame.pixels, frame.result, snapshot.status, choice.sites)
        else:
            self.trace = steps.WAITING
        if choice.view is View.SHOT:
            self._paint_shot(choice, snapshot, back)
        elif choice.view.is_map:
            self._paint_map(choice, snapshot)
        elif frame is None:
            self.picture, self.painted, self._made_from = None, choice.view, ()
        elif array or not frame.result.ok:  # else its calibration is on its way
            made_from = choice.view, choice.levels, choice.reduction, frame.result, array, back
            if made_from != self._made_from:
                self.picture = self._image(choice, frame, array, back)
                self.painted, self._made_from = choice.view, made_from

    def _paint_map(self, choice: Choice, snapshot: Snapshot) -> None:
        made_from, values = (choice.view, choice.levels, snapshot.details), snapshot.details.site_map
        # The analyst may have yet to hear of the choice.
        if snapshot.choice.view is choice.view and made_from != self._made_from:
            self.picture = site_map(*values, choice.levels) if values else None
            self.painted, self._made_from = choice.view, made_from

    def _paint_shot(self, choice: Choice, snapshot: Snapshot, back: int) -> None:
        shot, frames = self._shot_frames.shot, self._shot_frames.frames
        if shot is None or not snapshot.shots:
            self.picture, self.shot, self.painted, self._made_from = None, None, choice.view, ()
            return
        arrays = {image: self._array_of(frame) for image, frame in frames.items()}
        made_from = choice.view, choice.reduction, shot, arrays, self.history.source, snapshot.names, back
        if made_from == self._made_from:
            return
        images = []
        for image, sequence in shot.sequences.items():
            source, frame, array = Source(shot.camera, image), frames.get(image), arrays.get(image)
            picture = None
            if frame is None:
                note = "missing" if sequence is None else "not held by the service"
            elif frame.result.ok and array is None:
                note = wording.WORKING
            else:
                picture = self._pictures[source].frame(frame, array, choice, _caption(frame, 0))
                note = _outcome(frame)
            name = wording.image_name(source, snapshot.names)
            images.append(ShotImage(source, "frame" if image is None else name, note, picture))
        caption = "A shot with no label" if shot.label is None else f"Shot {shot.label!r}"
        self.shot = ShotPictures(f"{back} back: {caption}" if back else caption, tuple(images))
        self.picture = next((each.picture for each in images if each.source == self.history.source), None)
        self.painted, self._made_from = choice.view, made_from

    def _image(self, choice: Choice, frame: Preview, array: SiteArray | None, back: int) -> Picture:
        pictures = self._pictures[Source(frame.result.camera, frame.result.image)]
        # With no calibration, the mean shows an array that one frame hides.
        if choice.view is View.MEAN and (array or frame.result.calibration is None):
            mean, count = self.history.mean()
            return pictures.mean(mean, array, choice, f"Running mean of {wording.counted(count, 'frame')}")
        if choice.view is View.RESIDUAL and array:
            return pictures.residual(frame, array, choice, _caption(frame, back))
        return pictures.frame(frame, array, choice, _caption(frame, back))

    def _array_of(self, frame: Preview) -> SiteArray | None:
        with suppress(MikadoError):  # the analyst reports it
            return self._arrays.of(frame.result)
        return None


def _period(choice: Choice, snapshot: Snapshot) -> float:
    """Seconds between pictures."""
    if choice.paused:
        return PERIOD
    if choice.view is View.SHOT and snapshot.shots:  # so that no more frames are pulled than for one image
        return PERIOD * len(snapshot.shots[-1].sequences)
    return _SLOW_PERIOD if choice.view is View.RESIDUAL else PERIOD


def _back(choice: Choice, depth: int) -> int:
    return max(0, min(choice.back, depth - 1)) if choice.paused else 0


def _caption(frame: Preview, back: int) -> str:
    name = frame.result.name
    return f"{back} back: {name}" if back else name[:1].upper() + name[1:]


def _outcome(frame: Preview) -> str:
    result = frame.result
    if not result.ok:
        return result.status
    return ", ".join([wording.counted(int(result.occupation.sum()), "atom"), *result.flags])
