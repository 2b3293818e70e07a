"""The service's recordings: the raw frames that it kept, with the experiment's shot and image labels."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mikado.contract.wire import DOUBTFUL_LABELS
from mikado.errors import FrameError
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, Labels, NotFrames, Stack
from mikado.recording import Recording, is_recording


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    if not is_recording(path):
        raise NotFrames("is not a recording of `mikado serve`. Give the files that the camera saved.")
    live = Path(f"{path}-wal").exists()
    with Recording(path) as recording:
        streams, doubtful = _streams(recording)
        if not streams:
            raise FrameError("holds results but no frames. Record with `mikado serve --record-frames`.")
        cameras, shapes = ({stream[part] for stream in streams} for part in (0, 1))
        named = {_name(*stream, len(cameras) > 1, len(shapes) > 1): stream for stream in streams}
        chosen = [s for name, s in named.items() if choice.key in (None, name, s[0])]
        if len(chosen) != 1:
            listing = ", ".join(f"{name} ({len(streams[stream])} frames)" for name, stream in named.items())
            raise FrameError(f"holds frames under these keys: {listing}. Pick one with --key.")
        labels = streams[chosen[0]]
        if unsure := frozenset(doubtful & labels.keys()):
            remark_once(
                f"{path}: {len(unsure):,} frame(s) were flagged {DOUBTFUL_LABELS}, so have no shot or image."
            )
            labels |= dict.fromkeys(unsure, (None, None))
        yield Stack(len(labels), chosen[0][1], recording.frame, labels=labels, doubtful=unsure, live=live)


def _streams(recording: Recording) -> tuple[dict[tuple[str, tuple[int, ...]], Labels], set[int]]:
    """The labels of the frames of each camera and shape, by the id of their result, and the doubtful ids."""
    doubtful = set()
    streams: dict[tuple[str, tuple[int, ...]], Labels] = defaultdict(dict)
    shapes: dict[str | None, tuple[int, ...]] = {}
    for row in recording.frame_ids():
        header = recording.result(row).header
        # Frames that one calibration has accepted share its shape, which saves reading them.
        calibration = header.get("calibration") if header.get("status") == "ok" else None
        if calibration is None or calibration not in shapes:
            shapes[calibration] = recording.frame(row).shape
        stream = header.get("camera") or "default", shapes[calibration]
        streams[stream][row] = header.get("shot"), header.get("image")
        if DOUBTFUL_LABELS in header.get("flags", ()):
            doubtful.add(row)
    return streams, doubtful


def _name(camera: str, shape: tuple[int, ...], cameras_differ: bool, shapes_differ: bool) -> str:
    size = "x".join(map(str, shape))
    return camera if not shapes_differ else f"{camera}/{size}" if cameras_differ else size
