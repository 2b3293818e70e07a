"""Which results make up each camera's recent shots, so that their frames can be shown together."""

from collections import deque
from typing import NamedTuple

from mikado.contract.wire import Label, Result
from mikado_client.statistics.shots import MAX_STREAMS

_KEPT_SHOTS = 100


class Shot(NamedTuple):
    run: str
    camera: str
    label: Label | None
    sequences: dict[int | None, int | None]
    """The number of each image's result. None for an image that the shot before had, and this one lacks."""


class _Camera:
    def __init__(self) -> None:
        self.finished: deque[Shot] = deque(maxlen=_KEPT_SHOTS)
        self.results: list[Result] = []  # of the shot that came last
        self.expected: list[int | None] = []  # the images of the one before it

    def last_shot(self) -> Shot:
        first, came = self.results[0], {result.image: result.sequence for result in self.results}
        images = {*came, *self.expected}
        images = {*came} if None in images else images
        in_order = sorted(images, key=lambda image: image or 0)
        return Shot(first.run, first.camera, first.shot, {image: came.get(image) for image in in_order})

    def has_its_last_image(self) -> bool:
        return not self.expected or (self.results[-1].image or 0) >= (self.expected[-1] or 0)


class RecentShots:
    def __init__(self) -> None:
        self._cameras: dict[str, _Camera] = {}  # the one heard from last is at the end

    def add(self, result: Result) -> None:
        if result.frame is None:  # an illegible message belongs to no shot
            return
        camera = self._cameras.pop(result.camera, _Camera())
        self._cameras[result.camera] = camera
        if len(self._cameras) > MAX_STREAMS:
            del self._cameras[next(iter(self._cameras))]
        if camera.results and not _is_same_shot(camera.results[-1], result):
            camera.finished.append(camera.last_shot())
            camera.expected, camera.results = [each.image for each in camera.results], []
        if len(camera.results) < MAX_STREAMS:
            camera.results.append(result)

    def of(self, name: str | None) -> tuple[Shot, ...]:
        """A camera's, or else those of the one heard from last. One that is still coming in is left out."""
        camera = self._cameras.get(next(reversed(self._cameras), "") if name is None else name)
        if camera is None:
            return ()
        return (*camera.finished, camera.last_shot()) if camera.has_its_last_image() else (*camera.finished,)


def _is_same_shot(before: Result, result: Result) -> bool:
    if before.image is None or result.image is None or result.fields.get("restarted"):
        return False
    # With more lost frames than missing images, a label that is used again could join two shots.
    return (before.run, before.shot) == (
        result.run,
        result.shot,
    ) and result.lost < result.image - before.image
