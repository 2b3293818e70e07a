"""The service's recordings: the raw frames that it kept, with the experiment's shot and image labels."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mikado.contract.wire import DOUBTFUL_LABELS
from mikado.errors import FrameError
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, Labels, NotFrames, Stack
from mikado.recording import Recording, is_recording
from mikado.recording.holograms import holograms_in


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    if not is_recording(path):
        raise NotFrames("is not a recording of `mikado serve`. Give the files that the camera saved.")
    live = Path(f"{path}-wal").exists()
    with Recording(path) as recording:
        streams, doubtful, hologram_of_frame = _streams(recording)
        key, hologram = _key_and_hologram(choice.key, recording)
        if not streams:
            raise FrameError("holds results but no frames. Record with `mikado serve --record-frames`.")
        cameras, shapes = ({stream[part] for stream in streams} for part in (0, 1))
        named = {_name(*stream, len(cameras) > 1, len(shapes) > 1): stream for stream in streams}
        chosen = [s for name, s in named.items() if key in (None, name, s[0])]
        if len(chosen) != 1:
            listing = ", ".join(f"{name} ({len(streams[stream])} frames)" for name, stream in named.items())
            raise FrameError(f"holds frames under these keys: {listing}. Pick one with --key.")
        labels = _of_hologram(path, streams[chosen[0]], hologram_of_frame, hologram)
        if unsure := frozenset(doubtful & labels.keys()):
            remark_once(
                f"{path}: {len(unsure):,} frame(s) were flagged {DOUBTFUL_LABELS}, so have no shot or image."
            )
            labels |= dict.fromkeys(unsure, (None, None))
        yield Stack(len(labels), chosen[0][1], recording.frame, labels=labels, doubtful=unsure, live=live)


def _key_and_hologram(key: str | None, recording: Recording) -> tuple[str | None, str | None]:
    """A key may be, or end in, the identity of a calibration with a layout, as in side/3f2a9c0b51d7e846."""
    rest, _, last = (key or "").rpartition("/")
    hologram = holograms_in(recording).get(last) if last in recording.calibration_ids() else None
    return (rest or None, hologram) if hologram else (key, None)


def _of_hologram(path: Path, labels: Labels, of_frame: dict[int, str | None], chosen: str | None) -> Labels:
    """One calibration would read the frames of another hologram as if they showed its own traps."""
    if chosen:
        if not (own := {row: label for row, label in labels.items() if of_frame[row] == chosen}):
            raise FrameError(f"holds no frames of the layout of {chosen}. Check --key.")
        return own
    counts = Counter(of_frame[row] for row in labels if of_frame[row] is not None)
    if len(counts) > 1:
        listing = ", ".join(f"{each or 'none'} ({count:,} frames)" for each, count in counts.items())
        remark_once(
            f"{path}: the layout changed during the recording, and the frames of all are taken: "
            f"{listing:.400}. To take those of one layout, give its calibration's identity as --key."
        )
    return labels


def _streams(
    recording: Recording,
) -> tuple[dict[tuple[str, tuple[int, ...]], Labels], set[int], dict[int, str | None]]:
    """The labels of the frames of each camera and shape, by the id of their result.

    Also the doubtful ids, and each frame's hologram, which is empty if its calibration has no layout.
    """
    doubtful, holograms = set(), holograms_in(recording)
    hologram_of_frame: dict[int, str | None] = {}
    in_use: dict[str, str] = {}  # by camera. A frame that failed is of the hologram before it.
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
        if calibration:
            in_use[stream[0]] = holograms.get(calibration, "")
        hologram_of_frame[row] = in_use.get(stream[0])
        if DOUBTFUL_LABELS in header.get("flags", ()):
            doubtful.add(row)
    return streams, doubtful, hologram_of_frame


def _name(camera: str, shape: tuple[int, ...], cameras_differ: bool, shapes_differ: bool) -> str:
    size = "x".join(map(str, shape))
    return camera if not shapes_differ else f"{camera}/{size}" if cameras_differ else size
