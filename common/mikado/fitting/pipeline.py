"""From frames to a calibration. `one_kind` has the steps for frames that are alike, and `shot` the rest."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting.arguments import Frames, Told
from mikado.fitting.one_kind import Fitted
from mikado.fitting.progress import Progress
from mikado.fitting.sample import Box
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.joining import joined
from mikado.fitting.shot.single import fit_single_image
from mikado.fitting.shot.sorting import Sorter


def fit(
    frames: Frames,
    *,
    dark: Frames | None = None,
    lattice: bool | None = None,
    spacing: float | None = None,
    roi: Box | None = None,
    sites: ArrayLike | None = None,
    like: Calibration | None = None,
    gain: float | None = None,
    labels: ArrayLike | None = None,
    images: Sequence[int | None] | None = None,
    names: str | Sequence[str] | None = None,
    progress: Progress | None = None,
) -> Fitted:
    """As `mikado.calibrate`, with what the report needs."""
    for name, value in ("--spacing", spacing), ("--gain", gain):
        if value is not None and not (math.isfinite(value) and value > 0):
            raise CalibrationError(f"{name} is {value}. Give a positive number.")
    if sites is not None and like is not None:
        raise CalibrationError("--sites and --like both number the sites. Give one of them.")

    told = Told(dark, lattice, spacing, roi, sites, like, gain, labels)
    shots = Shots.of(frames, images, names, like)
    refits_a_shot = bool(shots.images and like and like.images_differ)
    if len(shots.images) < 2 and not refits_a_shot:
        return fit_single_image(shots, told, progress)
    sorter = Sorter(shots, told, progress)
    sorter.sort_images()
    sorter.share_sites()
    fitted = joined(sorter.kinds, sorter.sites, sorter.failures, shots, like)
    if progress:
        progress("Done", 1.0)
    return fitted
