"""Detection inside a lyse routine. It needs no service.

The shot file is only touched through lyse's `Run`, which holds labscript's lock on it. Nothing here
imports h5py, because lyse refuses to load after it.
"""

import math
import os
from collections.abc import Collection
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from mikado.arrays import Array
from mikado.contract.result import Detection
from mikado.contract.wire.results import DOUBTFUL_LABELS, UNTRUSTED
from mikado.errors import FrameError, MikadoError

if TYPE_CHECKING:
    from mikado import Calibration, Detector

_IN_TABLE = "occupied", "occupation"
_ARRAYS = *_IN_TABLE, "brightness", "probability", "shift"
_MAX_SITES_IN_TABLE = 50_000  # lyse's table holds HDF5 attributes, which end at 64 kB


class _Exposure(NamedTuple):
    pixels: Array
    doubtful: bool  # its camera missed an exposure of this shot
    places: dict[int, int]  # by the size of each set that it is in: the chosen images, and its camera's


def detect_shot(
    run: Any,
    calibration: "Calibration | str | os.PathLike[str]",
    images: str = "*",
    *,
    accept: Collection[str] = (),
    **options: Any,
) -> dict[str, Detection]:
    """Detect on the images of a `lyse.Run`, and save the results in its group.

    `images` is a pattern over orientation/label/name. `options` go to `Detector`. An image with a flag
    that makes it untrustworthy, unless that is in `accept`, is saved with NaN atoms and no arrays.
    So is one that a failed shot lacks.
    Returns the detections under the names that prefix their results, such as "side_atoms_first".
    They come in the order of exposure where the file gives the times, and else in that of their names.
    A calibration of a whole shot takes them in that order, as `mikado calibrate` did.
    """
    from mikado import Calibration

    if not isinstance(calibration, Calibration):
        calibration = Calibration.load(calibration)
    if run.group is None:
        raise MikadoError("lyse has no group to save this run's results in. Call run.set_group(NAME) first.")
    with run.open("r"):
        frames = _read(run.h5_file, images, run.h5_path)
    detections = {}
    for name, (pixels, doubtful, places) in frames.items():
        if doubtful and not pixels.size:  # labscript saves a missed exposure as an empty dataset
            continue
        image = places.get(len(calibration.images))
        if image is None and calibration.images_differ:
            if doubtful:
                continue
            raise FrameError(
                f"the calibration is for shots of {len(calibration.images)} images that differ, but "
                f"{run.h5_path} has {len(frames)} that match {images!r}. Pick the same ones with images=."
            )
        try:
            found = _detector(calibration.for_image(image), name, **options).detect(pixels)
        except FrameError as error:
            raise FrameError(f"{name} of {run.h5_path}: {error} Or leave it out with images=.") from error
        detections[name] = replace(found, flags=(*found.flags, DOUBTFUL_LABELS)) if doubtful else found
    with run.open("r+"):
        for name in frames:
            saved = detections.get(name)
            trusted = saved is not None and not UNTRUSTED.difference(accept).intersection(saved.flags)
            _save(run, name, saved, trusted)
            run.save_result(f"{name}_calibration", calibration.identity)
    return detections


@lru_cache(maxsize=16)
def _detector(calibration: "Calibration", image: str, **options: Any) -> "Detector":
    """lyse keeps modules loaded between shots, so each image keeps its warm detector and its tracking."""
    from mikado import Detector

    return Detector(calibration, **options)


def _read(file: Any, pattern: str, source: str) -> dict[str, _Exposure]:
    """The matching images, in the order of exposure."""
    present: list[str] = []
    if "images" in file:
        file["images"].visititems(lambda path, item: present.append(path) if hasattr(item, "shape") else None)
    chosen = [path for path in present if fnmatchcase(path, pattern)]
    in_order, frames = _in_order(file, chosen), {}
    for place, (path, index) in enumerate(in_order):
        _, orientation, *rest = path.split("/")
        name, stored = "_".join([orientation, *rest]), file[path]
        if stored.ndim == 3:
            name = f"{name}_{index}"
        if name in frames:
            raise FrameError(f"two images of {source} would be saved as {name}. Pick one with images=.")
        of_camera = _in_order(file, [each for each in present if each.split("/")[0] == orientation])
        frames[name] = _Exposure(
            stored[index] if stored.ndim == 3 else stored[()],
            bool(file["images"][orientation].attrs.get("failed_shot", False)),
            {len(of_camera): of_camera.index((path, index)), len(in_order): place},
        )
    if not frames:
        cure = f"It has {', '.join(present[:10])}." if present else "Did the camera take part in the shot?"
        raise FrameError(f"{source} has no image that matches {pattern!r}. {cure}")
    return frames


def _in_order(file: Any, paths: list[str]) -> list[tuple[str, int]]:
    """Each exposure's dataset, and its place in it. Exposures that share a name are saved as one stack."""
    from mikado.files.formats.labscript import in_order_of_exposure

    datasets = {f"images/{path}": file["images"][path] for path in paths}
    counts = {path: len(each) if each.ndim == 3 else 1 for path, each in datasets.items()}
    by_name = [(path, index) for path, count in counts.items() for index in range(count)]
    return in_order_of_exposure(file, counts) or by_name


def _save(run: Any, name: str, found: Detection | None, trusted: bool) -> None:
    """`found` is None for an image that the camera missed."""
    occupied = found.occupied if found and trusted else None
    run.save_result(f"{name}_atoms", math.nan if occupied is None else int(occupied.sum()))
    run.save_result(f"{name}_misfit", found.misfit if found else math.nan)
    run.save_result(f"{name}_flags", " ".join(found.flags) if found else DOUBTFUL_LABELS)
    fits = occupied is not None and len(occupied) <= _MAX_SITES_IN_TABLE
    for quantity in _IN_TABLE:
        run.save_result(f"{name}_{quantity}", getattr(found, quantity) if fits else math.nan)
    group = run.h5_file["results"][run.group]
    for quantity in _ARRAYS:
        if trusted:
            run.save_result_array(f"{name}_{quantity}", getattr(found, quantity))
        elif f"{name}_{quantity}" in group:  # from an earlier analysis of this shot
            del group[f"{name}_{quantity}"]
