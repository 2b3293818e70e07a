"""What a detector says about a frame. This module imports only NumPy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from mikado.arrays import Array

METHODS = ("mikado", "refined", "prior", "posterior", "deconvolution", "binning")

POOR_FIT = "poor_fit"  # the calibration does not explain the frame
AMBIGUOUS_SHIFT = "ambiguous_shift"  # moved by nearly half a spacing: site numbers may be off by one
DRIFT_LIMIT = "drift_limit"  # brightness, offset or position has drifted as far as tracking follows
SATURATED = "saturated"  # clipped pixels were left out
COSMIC_RAY = "cosmic_ray"  # pixels too sharp to be an atom's were left out

EMPTY, FILLED, UNKNOWN = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Detection:
    """One frame's answer. Its arrays are the caller's to keep."""

    occupied: Array
    """(n,) bool."""
    brightness: Array
    """(n,) float32 photoelectrons. A site's estimate is not pinned by its own label."""
    probability: Array
    """(n,) float32 that the site is filled."""
    shift: Array
    """(2,) pixels: this frame's atoms lie at sites + shift."""
    threshold: float
    """Photoelectrons that part empty from filled at a site of average brightness."""
    misfit: float
    """Mean squared residual of the pixels over their expected variance: near 1 for a good fit."""
    flags: tuple[str, ...]
    """Reasons for caution, listed in docs/detection.md. Empty when all is well."""


class Step(NamedTuple):
    """One step of mikado, as in the paper's Fig. 1."""

    brightness: Array  # (n,) photoelectrons; 0 at eliminated sites
    low: float  # photoelectrons, at a site of average brightness
    high: float
    labels: Array  # (n,) EMPTY, FILLED or UNKNOWN after this step


class Estimate(NamedTuple):
    """What a method hands to the detector, which adds the shift, the misfit and the flags."""

    occupied: Array
    brightness: Array
    probability: Array
    threshold: float
