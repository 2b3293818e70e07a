"""What the user gives a fit beside its frames, checked."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError, FrameError
from mikado.fitting.sample import Box, first_frame
from mikado.model.geometry import SiteList

Frames = Iterable[ArrayLike]


class Told(NamedTuple):
    """The arguments of `calibrate` that serve for any kind of image."""

    dark: Frames | None
    lattice: bool | None
    spacing: float | None
    roi: Box | None
    sites: ArrayLike | None
    like: Calibration | None
    gain: float | None
    labels: ArrayLike | None


def checked_labels(labels: ArrayLike, total: int, sites: Array | None) -> Array:
    """(frames, n) bool."""
    try:
        values = np.asarray(labels)
    except ValueError:
        values = np.zeros(0)
    if values.ndim > 2 and len(values) != total == values.shape[0] * values.shape[1]:  # by shot and image
        values = values.reshape(total, -1)
    values = values.reshape(len(values), -1) if values.ndim and values.size else values
    count = values.shape[-1] if sites is None and values.ndim == 2 else 0 if sites is None else len(sites)
    if values.shape != (total, count):
        raise CalibrationError(
            f"--labels has shape {list(values.shape)}. Give one row for each of the {total} frames, "
            f"and one column for each {'site' if sites is None else f'of the {count} sites'}."
        )
    if values.dtype.kind not in "biuf" or not np.isin(values, (0, 1)).all():
        raise CalibrationError("--labels should hold only 1 for an atom and 0 for none.")
    return np.asarray(values == 1)


def as_stack(frames: Frames) -> Frames:
    return frames[None] if isinstance(frames, np.ndarray) and frames.ndim == 2 else frames


def checked_box(roi: Box | None, size: tuple[int, ...]) -> Box:
    parts = (slice(None), slice(None)) if roi is None else roi
    if not (
        isinstance(parts, tuple)
        and len(parts) == 2
        and all(isinstance(p, slice) and not p.step for p in parts)
    ):
        raise CalibrationError(
            f"roi = {roi!r:.60}. Give rows and columns as two slices: numpy.s_[0:100, 40:300]."
        )
    rows, columns = (
        slice(int(p.start or 0), int(n if p.stop is None else p.stop))
        for p, n in zip(parts, size, strict=True)
    )
    if not all(
        0 <= p.start <= p.stop - 5 and p.stop <= n for p, n in zip((rows, columns), size, strict=True)
    ):
        raise CalibrationError(
            f"--roi {rows.start}:{rows.stop},{columns.start}:{columns.stop} does not fit frames of "
            f"{size[0]} rows and {size[1]} columns. Give rows, then columns, at least 5 of each."
        )
    return rows, columns


def checked_sites(sites: ArrayLike, box: Box) -> Array:
    try:
        positions = SiteList(positions=np.asarray(sites)).positions
    except ValueError as mistake:
        reason = mistake.errors()[0]["msg"] if hasattr(mistake, "errors") else "give [row, column] pairs"
        raise CalibrationError(f"--sites: {reason.removeprefix('Value error, ')}.") from None
    first, last = np.array([[part.start, part.stop] for part in box]).T
    outside = np.flatnonzero(((positions < first - 0.5) | (positions > last + 0.5)).any(1))
    if len(outside):
        row, column = positions[outside[0]]
        raise CalibrationError(
            f"--sites: site {outside[0]} at row {row:g}, column {column:g} lies outside the frame or --roi "
            f"({len(outside)} do). Give pixels of the whole frame, where x is the column and y the row."
        )
    return positions


def checked_dark(frames: Frames, size: tuple[int, ...]) -> Frames:
    shape = first_frame(frames := as_stack(frames), "dark frame").shape
    if shape != size:
        raise FrameError(
            f"the dark frames have shape {list(shape)}, and the others {list(size)}. "
            "Take both with one camera setting."
        )
    return frames
