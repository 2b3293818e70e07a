"""The order in which labscript's cameras took the images of a shot.

An image lies at images/ORIENTATION/NAME/FRAMETYPE, and its time in the table devices/CAMERA/EXPOSURES.
Exposures that share a name and a frame type are one stack, in the order of their times.
This module is given open files and does not import h5py, because lyse refuses to load after it.
"""

from collections.abc import Mapping
from typing import Any


def in_order_of_exposure(file: Any, counts: Mapping[str, int]) -> list[tuple[str, int]] | None:
    """Each image as its dataset and its place in that. None if the file does not give all their times.

    `counts` has the number of images in each dataset, by its path from the top of the file.
    """
    timed = []
    for path, count in counts.items():
        times = _times(file, path)
        if len(times) != count:
            return None
        timed += [(time, path, index) for index, time in enumerate(times)]
    return [(path, index) for _, path, index in sorted(timed)]


def _times(file: Any, path: str) -> list[float]:
    top, *below = path.split("/")
    if top != "images" or len(below) < 2:
        return []
    orientation, name = below[0], "/".join(below[1:])
    devices = file.get("devices", {})
    camera = as_text(file[top][orientation].attrs.get("camera", orientation))
    # Older files do not say which camera an orientation belongs to.
    cameras = [camera] if camera in devices else list(devices)
    found = [times for each in cameras if (times := _times_in(devices.get(f"{each}/EXPOSURES"), name))]
    return found[0] if found and all(times == found[0] for times in found) else []


def _times_in(exposures: Any, name: str) -> list[float]:
    columns = set(getattr(getattr(exposures, "dtype", None), "names", None) or ())
    time = "t" if "t" in columns else "time"  # as older cameras call it
    if not {time, "name", "frametype"} <= columns:
        return []
    rows = [
        row
        for row in exposures[()]
        if f"{as_text(row['name'])}/{as_text(row['frametype'])}".strip("/") == name
    ]
    return sorted(float(row[time]) for row in rows)


def as_text(value: object) -> str:
    """h5py gives bytes or text, depending on how it was stored."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
