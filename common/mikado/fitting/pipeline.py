"""From frames to a calibration.

`one_kind` has the steps for frames that are all alike. `shot` adds those for the images of a whole shot, and
`layout` those that put the sites in the lab's own order and coordinates.
"""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting.arguments import Frames, Told
from mikado.fitting.layout.hologram import GivenLayout
from mikado.fitting.layout.pipeline import fit_with_layout
from mikado.fitting.one_kind import Fitted
from mikado.fitting.progress import Progress
from mikado.fitting.sample import Box
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.whole import fit_shots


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
    layout: GivenLayout | None = None,
    orientation: str | None = None,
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
    if layout is not None or (like and like.layout):
        return fit_with_layout(shots, told, layout, orientation, progress)
    if orientation is not None:
        raise CalibrationError("--orientation tells how a layout lies. Give --layout too, or leave it out.")
    return fit_shots(shots, told, progress)
