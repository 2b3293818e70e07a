"""Keeps each shot with the layout that it began with. No I/O."""

from typing import NamedTuple

from mikado.contract.wire import Label
from mikado.limits import MAX_IMAGES
from mikado_server.service.calibrations.setup import Setup

_MAX_CAMERAS = 64


class _Shot(NamedTuple):
    label: Label | None
    images: set[int]  # that have come
    setup: Setup  # in force when its first frame came


class ShotSetups:
    """Belongs to the frame loop, which tells it of every frame in the order that they came."""

    def __init__(self) -> None:
        self._latest: dict[str, _Shot] = {}  # by camera

    def at_start_of_shot(self, camera: str, label: Label | None, image: int | None, now: Setup) -> Setup:
        """The setup that was in force when this frame's shot began. `now` is in force at present."""
        shot, image = self._latest.get(camera), image or 0
        if shot is None or not _continues(shot, label, image):
            if shot is None and len(self._latest) >= _MAX_CAMERAS:
                del self._latest[next(iter(self._latest))]
            is_new_label = label is not None and (shot is None or shot.label != label)
            # Another camera may have begun this shot already.
            begun = [each.setup for each in self._latest.values() if is_new_label and each.label == label]
            shot = self._latest[camera] = _Shot(label, set(), begun[0] if begun else now)
        shot.images.add(image)
        return shot.setup


def _continues(shot: _Shot, label: Label | None, image: int) -> bool:
    """An image that comes again starts a shot, since labels may be used again, or be absent."""
    if label != shot.label or image >= MAX_IMAGES:  # labels that run on would hold a switch up for ever
        return False
    return image > max(shot.images) if label is None else image not in shot.images
