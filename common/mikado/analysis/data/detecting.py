"""From frames straight to the data set, in this process."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.data.dataset import labelled
from mikado.analysis.data.netcdf import with_fill_values
from mikado.analysis.data.parameters import Parameters
from mikado.analysis.data.shots import FAILED, OK
from mikado.analysis.data.sources.results import QUANTITIES, Readings, Results
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.checking import IMAGE, WHOLE, Expected, any_of, checked, instance_of, is_path
from mikado.contract.images import checked_names
from mikado.contract.result import Detection
from mikado.contract.wire.frames import AssumedImage
from mikado.detection.detector import Detector
from mikado.errors import FrameError
from mikado.files.frames import FRAMES, Frames, FramesLike, are_paths, read_frames
from mikado.files.stack import Shot

_SOURCE = Path("the frames")  # what messages call them


class _Frame(NamedTuple):
    pixels: ArrayLike
    shot: Shot
    image: int | None  # None where nothing tells it
    file: str = ""


@checked(
    KINDS,
    frames=FRAMES,
    calibration=Expected(
        "a Calibration, its file, or a Detector", any_of(is_path, instance_of(Calibration, Detector))
    ),
    images_per_shot=WHOLE,
    image=IMAGE,
)
def detect_frames(
    frames: FramesLike,
    calibration: Calibration | Detector | str | os.PathLike[str],
    parameters: Parameters | None = None,
    *,
    images_per_shot: int | None = None,
    image: int | str | None = None,
    names: str | Sequence[str] | None = None,
    accept: Collection[str] = (),
) -> xr.Dataset:
    """Detect the atoms in many frames. Returns the data set that `open_results` would, held in memory.

    A frame that cannot be read keeps its place, with the status "failed", and a warning says why.

    Args:
        frames: in the order they were taken. An array of (frames, rows, columns) or of (shots, images, rows,
            columns), a list of frames, the result of `read_frames`, or the files to read.
        calibration: or a `Detector`, to choose its options. It goes on from what it has tracked so far.
        parameters: a table's file, or each parameter's values by its name, in the order of the shots.
        images_per_shot: how many frames in a row make a shot, where they do not say so themselves.
        image: says that each frame is this image of a shot of its own.
        names: of the images, where the calibration has none.
        accept: flags that shall not mask an image.
    """
    if not isinstance(calibration, Detector):
        loaded = calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)
        calibration = Detector(loaded)
    detector, known = calibration, calibration.calibration
    image_names = checked_names(names)
    if image_names and known.image_names not in ((), image_names):
        raise FrameError(
            f"names differ from the calibration's, {', '.join(known.image_names)}. Leave them out."
        )
    if images_per_shot is not None and images_per_shot < 1:
        raise FrameError(f"images_per_shot is {images_per_shot}. Give 1 or more.")

    in_order = _labelled(frames, images_per_shot)
    if image is not None:
        in_order = _all_as(known.image_number(image), in_order)
    results, failures = _detect(detector, in_order)
    for readings in results.readings.values():
        readings.image_names = image_names or readings.image_names
    data = labelled(results, _SOURCE, parameters, None, None, accept)
    if failures:
        data.attrs["warnings"].append(f"{len(failures):,} frames have no result. The first: {failures[0]}")
    return with_fill_values(data)


def _labelled(frames: Any, images_per_shot: int | None) -> Iterator[_Frame]:
    if are_paths(frames):
        frames = read_frames(frames, images_per_shot=images_per_shot)
    elif isinstance(frames, Frames) and images_per_shot is not None:
        raise FrameError("these frames have their shots already. Give images_per_shot to `read_frames`.")
    if isinstance(frames, Frames):
        return (
            _Frame(
                each.pixels,
                each.shot,
                None if isinstance(each.image, AssumedImage) else each.image,
                each.file,
            )
            for each in frames.labelled()
        )
    is_one_frame = getattr(frames, "ndim", None) == 2
    return _counted([frames] if is_one_frame else frames, images_per_shot)


def _counted(items: Iterable[Any], images_per_shot: int | None) -> Iterator[_Frame]:
    """Each item is a frame, or else each is the stack of a whole shot's frames."""
    dimensions, count, last_length = None, 0, None
    for count, item in enumerate(items, 1):
        pixels = _as_array(item, count - 1, dimensions)
        dimensions = pixels.ndim
        if dimensions == 3:
            if images_per_shot not in (None, len(pixels)):
                raise FrameError(
                    f"images_per_shot is {images_per_shot}, but a shot has {len(pixels)}. Leave it out."
                )
            if last_length not in (None, len(pixels)):
                raise FrameError(
                    f"the shots have {last_length} and {len(pixels)} images, so it is unclear which image is "
                    "which. Leave out the shots that are not whole."
                )
            last_length = len(pixels)
            yield from map(_Frame, pixels, repeat(count - 1), range(len(pixels)))
        elif images_per_shot:
            yield _Frame(pixels, *divmod(count - 1, images_per_shot))
        else:
            yield _Frame(pixels, count - 1, None)
    if dimensions == 2 and images_per_shot and count % images_per_shot:
        raise FrameError(
            f"{count:,} frames are no whole number of shots with images_per_shot = {images_per_shot}. "
            "If a frame was lost, all after it would get the wrong image. Give whole shots."
        )


def _as_array(item: Any, place: int, dimensions: int | None) -> Array:
    """`dimensions` are those of the items before it."""
    try:
        pixels = np.asarray(item)
    except ValueError:  # rows of unequal length
        pixels = np.zeros(0)
    if pixels.ndim not in (2, 3) or dimensions not in (None, pixels.ndim):
        raise FrameError(
            f"frames[{place}] is not {'a frame' if dimensions in (None, 2) else 'a whole shot'}. "
            "Give (frames, rows, columns) or (shots, images, rows, columns) of camera counts."
        )
    return pixels


def _all_as(image: int, frames: Iterator[_Frame]) -> Iterator[_Frame]:
    for frame in frames:
        if frame.image not in (None, image):
            raise FrameError(
                f"image is {image}, but the frames include image {frame.image}. "
                "Leave it out, or pick that image with `read_frames(..., image=)`."
            )
        yield frame._replace(image=image)


def _detect(detector: Detector, frames: Iterator[_Frame]) -> tuple[Results, list[FrameError]]:
    calibration = detector.calibration
    rows, found, failures = [], list[Detection](), []
    for frame in frames:
        row = {"shot": frame.shot, "image": frame.image or 0, "file": frame.file}
        if frame.image is None and calibration.images_differ:
            raise FrameError(
                "the images of this calibration differ, and the frames do not say which they are. Give "
                f"images_per_shot={len(calibration.images)} for whole shots, or image= if all are one image."
            )
        try:
            detection = detector.detect(frame.pixels, frame.image)
        except FrameError as failure:
            failures.append(failure.with_traceback(None))  # which would keep the frame in memory
            rows.append(row | {"status": FAILED, "flags": "", "place": -1})
        else:
            rows.append(row | _columns(detection) | {"place": len(found)})
            found.append(detection)
    if not found:
        raise failures[0] if failures else FrameError("frames is empty. Give at least one.")

    values = {name: np.array([getattr(each, name) for each in found]) for name in QUANTITIES}
    readings = Readings(len(calibration.sites), lambda quantity, places: values[quantity][places])
    table = pd.DataFrame(rows).assign(calibration=calibration.identity)
    table["shot"] = pd.Series([row["shot"] for row in rows], dtype=object)  # a missing label makes no floats
    by_identity = {calibration.identity: readings.made_with(calibration)}
    return Results(table, by_identity, folder=os.getcwd()), failures


def _columns(detection: Detection) -> dict[str, Any]:
    return {
        "status": OK,
        "flags": " ".join(detection.flags),
        "threshold": detection.threshold,
        "misfit": detection.misfit,
        "shift_row": detection.shift[0],
        "shift_column": detection.shift[1],
    }
