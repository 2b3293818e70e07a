"""The frames that a live fit is given, and what it is told of their images."""

from typing import NamedTuple

from mikado.limits import MAX_IMAGES
from mikado_server.service.frames.recent import RecentFrames, Seen


class Material(NamedTuple):
    frames: list[Seen]  # from the oldest on
    images: list[int | None] | None  # each frame's, or None if they are fitted as one image
    remarks: tuple[str, ...]  # on the choice


def material(recent: RecentFrames, frames: list[Seen], most: int | None, needs_labels: bool) -> Material:
    """Of `frames`, which are newest first, the `most` newest.

    A frame under another image's label would spoil that image's fit, so those in doubt are left out. If they
    are the majority, and nothing `needs_labels`, all are fitted without labels.
    """
    frames = frames[:most][::-1]
    sure = recent.surely_labelled(frames)
    if not needs_labels and any((seen.image or 0) >= MAX_IMAGES for seen in sure):
        return Material(frames, None, ("The image labels seem to run on, so all are taken for one image.",))
    if not needs_labels and 2 * len(sure) <= len(frames):
        had_labels = any(seen.image for seen in frames)
        remark = "Most frames have a doubtful image label or none, so all are taken for one image."
        return Material(frames, None, (remark,) * had_labels)
    left_out = len(frames) - len(sure)
    remark = f"{left_out:,} frame(s) with a doubtful image label or none were left out."
    return Material(sure, [seen.image for seen in sure], (remark,) * bool(left_out))
