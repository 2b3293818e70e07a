"""What a detector says about a frame. This module imports only NumPy."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array

METHODS = ("mikado", "refined", "prior", "posterior", "deconvolution", "binning")

POOR_FIT = "poor_fit"  # answers are clearly worse than calibrated, or site numbers cannot be trusted
AMBIGUOUS_SHIFT = "ambiguous_shift"  # moved by nearly half a spacing: site numbers may be off by one
DRIFT_LIMIT = "drift_limit"  # brightness, offset or position has drifted as far as tracking follows
SATURATED = "saturated"  # clipped pixels were left out
COSMIC_RAY = "cosmic_ray"  # pixels too sharp to be an atom's were left out
HOT_PIXEL = "hot_pixel"  # pixels that have turned hot since the calibration were left out
REPEATED_FRAME = "repeated_frame"  # the same pixels as the frame before

# These come with POOR_FIT, and name its cause.
BRIGHTNESS_CHANGED = "brightness_changed"
OFFSET_CHANGED = "offset_changed"
REGION_MOVED = "region_moved"
FLIPPED = "flipped"
TOO_LITTLE_NOISE = "too_little_noise"
FOCUS_CHANGED = "focus_changed"
ROTATED = "rotated"
MAGNIFICATION_CHANGED = "magnification_changed"
STRAY_LIGHT = "stray_light"
UNEVEN_LIGHT = "uneven_light"

# The ninths of the array, row by row, as they lie in a frame that is shown with row 0 at the top.
PARTS = ("top_left", "top", "top_right", "left", "centre", "right", "bottom_left", "bottom", "bottom_right")

_CHANGES = {
    "errors": "about {:.1%} of all sites are misread",
    **{
        f"errors_{part}": f"about {{:.1%}} of the sites at the {part.replace('_', ' ')} are misread"
        for part in PARTS
    },
    "focus": "the spots are {:.2f} times as wide as calibrated",
    "rotation": "the array has turned by {:+.2f} degrees",
    "magnification": "the array is {:.3f} times its calibrated size",
    "stray_light": "stray light has risen by {:.2g} photoelectrons a pixel",
    "uneven_light": "the sites' brightnesses have changed unevenly, by {:.0%} rms",
    "brightness": "atoms are {:.2f} times as bright as calibrated",
    "gain": "the gain is {:.2f} times the calibrated one",
    "offset": "the offset has moved by {:+.1f} counts",
    "move_rows": "the array has moved by {:+.1f} rows",
    "move_columns": "the array has moved by {:+.1f} columns",
    "transpose": "rows and columns are swapped",
    "flip_rows": "the image is upside down",
    "flip_columns": "the image is mirrored left to right",
    "noise": "all or part of the frame has {:.2f} times the camera's noise",
    "hot_pixels": "{:.0f} new hot pixel(s)",
    "misfit": "the reduced chi-square is {:.3g}, where 1 is good",
}

EMPTY, FILLED, UNKNOWN = 0, 1, 2


class _Occupation:
    """The field `Detection.occupation`. It follows `occupied`, and is made when read if none is given."""

    def __get__(self, detection: Detection | None, _: type | None = None) -> Array:
        if detection is None:
            return None  # type: ignore[return-value]  # the dataclass asks for the default
        counted: Array | None = vars(detection).get("occupation")
        return np.asarray(detection.occupied, np.uint8) if counted is None else counted

    def __set__(self, detection: Detection, counted: Array | None) -> None:
        # `dataclasses.replace` hands the old numbers over beside a new `occupied`.
        if counted is not None and np.max(counted, initial=0) > 1:
            atoms = np.where(detection.occupied, np.maximum(counted, 1), 0)
            vars(detection)["occupation"] = atoms.astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Detection:
    """One frame's answer. Its arrays are the caller's to keep."""

    occupied: Array
    """(n,) bool."""
    brightness: Array
    """(n,) float32 photoelectrons. A site's estimate is not constrained by its own label."""
    probability: Array
    """(n,) float32 that the site is filled."""
    shift: Array
    """(2,) pixels: this frame's atoms lie at sites + shift."""
    threshold: float
    """Photoelectrons between empty and filled, at a site of average brightness."""
    misfit: float
    """Reduced chi-square: the pixels' mean squared residual over its expectation. Near 1 for a good fit."""
    flags: tuple[str, ...]
    """Reasons for caution, listed in docs/detection.md. Empty when all is well."""
    changes: dict[str, float] = field(default_factory=dict)
    """What differs from the calibration and by how much, whether it is followed or flagged."""
    occupation: _Occupation = _Occupation()
    """(n,) uint8 atoms at each site. Over 1 only at resolved sites of a calibration with [occupation]."""
    error_rate: float | None = None
    """The estimated share of misread sites, over the last frames where the detector tracks."""

    @property
    def reduced_chi_square(self) -> float:
        """`misfit`, by its usual name."""
        return self.misfit

    def __repr__(self) -> str:
        filled = f"{np.count_nonzero(self.occupied):,} of {len(self.occupied):,} sites filled"
        shift = ", ".join(f"{each:.2f}" for each in self.shift)
        flags = f"flags {' '.join(self.flags)}" if self.flags else "no flags"
        return f"<Detection: {filled}, shift ({shift}) px, misfit {self.misfit:.2f}, {flags}>"


def describe_changes(changes: dict[str, float]) -> str:
    """In words. Quantities of a later release are given by their names."""
    return "; ".join(
        _CHANGES[name].format(amount) if name in _CHANGES else f"{name} = {amount}"
        for name, amount in changes.items()
    )


class Step(NamedTuple):
    """One step of mikado, as in the paper's Fig. 1."""

    brightness: Array  # (n,) photoelectrons; 0 at eliminated sites
    low: float  # photoelectrons, at a site of average brightness
    high: float
    labels: Array  # (n,) EMPTY, FILLED or UNKNOWN after this step

    def __repr__(self) -> str:
        filled, empty, unknown = (np.count_nonzero(self.labels == each) for each in (FILLED, EMPTY, UNKNOWN))
        thresholds = f"thresholds {self.low:.4g} and {self.high:.4g}"
        return f"<Step: {filled:,} filled, {empty:,} empty, {unknown:,} unknown, {thresholds}>"


class Estimate(NamedTuple):
    """What a method hands to the detector, which adds the shift, the chi-square and the flags."""

    occupied: Array
    brightness: Array
    probability: Array
    threshold: float
