"""The camera: how light becomes counts, and how likely a reading is.

A pixel with mean light λ holds a Poisson number of photoelectrons. An EM register multiplies each by a gamma
variate of mean 1 and variance F - 1, where F is the excess noise. Gaussian read noise comes on top.
With F = 1 that is a CMOS pixel, and with little read noise a photon-counting one.
"""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft, special

from mikado.arrays import Array
from mikado.limits import MAX_PIXELS
from mikado.model.fields import Count, Number, Section, Values, Whole

# A floor under the density, per photoelectron, so that one wild reading cannot dominate.
OUTLIER_DENSITY = 1e-6
_MOST_POINTS = 8192


class Camera(Section):
    """How photoelectrons become counts: counts = offset + gain * photoelectrons."""

    shape: tuple[Count, Count] = Field(description="rows and columns of a frame")
    offset: Number = Field(description="counts with no light")
    gain: Number = Field(gt=0, description="counts per photoelectron")
    read_noise: Number = Field(ge=0, description="photoelectrons, rms")
    excess_noise: Number = Field(1.0, ge=1, description="factor on the shot-noise variance: 2 for an EMCCD")
    saturation: Number | None = Field(None, description="counts at which a pixel clips")
    minimum: Number | None = Field(None, description="counts at which a pixel clips from below, often 0")
    row_noise: Number = Field(0.0, ge=0, description="photoelectrons rms, common to a row of one frame")
    column_noise: Number = Field(0.0, ge=0, description="photoelectrons rms, common to a column of one frame")
    offset_noise: Number = Field(0.0, ge=0, description="photoelectrons rms, common to a whole frame")
    column_read_noise: Values | None = Field(None, description="each column's read noise, in photoelectrons")
    binning: tuple[Count, Count] | None = Field(None, description="sensor rows and columns per pixel")
    region: tuple[Whole, Whole] | None = Field(None, description="sensor row and column of the first pixel")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.prod(self.shape) > MAX_PIXELS:
            raise ValueError(f"shape = {list(self.shape)} is over {MAX_PIXELS:,} pixels. Crop the frames")
        if self.saturation is not None and self.saturation <= self.offset:
            raise ValueError(f"saturation = {self.saturation:g} should be above offset = {self.offset:g}")
        if self.minimum is not None and self.saturation is not None and self.minimum >= self.saturation:
            raise ValueError(f"minimum = {self.minimum:g} should be below saturation = {self.saturation:g}")
        by_column = self.column_read_noise
        if by_column is not None and (len(by_column) != self.shape[1] or by_column.min() < 0):
            raise ValueError(f"column_read_noise should hold {self.shape[1]} values, none of them negative")
        return self


def variance(light: Array, floor: Array | float, excess: float) -> Array:
    """The paper's Eq. (9): a pixel's variance under `light`, where `floor` is that without it."""
    return np.asarray(floor + excess * np.maximum(light, 0))


def photon_cumulants(phases: Array, excess: float) -> Array:
    """The log characteristic function of a pixel per unit of light, at `phases` = i t."""
    return np.asarray(np.expm1(-np.log1p((1 - excess) * phases) / (excess - 1) if excess > 1 else phases))


def draw(light: Array, read_noise: Array | float, excess: float, rng: np.random.Generator) -> Array:
    """Random readings, in photoelectrons, of pixels with this mean light."""
    electrons = rng.poisson(light.clip(0)).astype(float)
    if excess > 1:
        electrons = rng.gamma(electrons / (excess - 1), excess - 1)
    # A fitted background can dip below zero, where it stands for an error in the offset.
    return np.asarray(electrons + np.minimum(light, 0) + read_noise * rng.standard_normal(light.shape))


def log_density(readings: Array, lights: Array, read_noise: float, excess: float) -> Array:
    """(readings, lights) log p(reading | light), by inverting the characteristic function."""
    most = lights.max() + 8 * math.sqrt(excess * lights.max()) + 12 * excess + 6 * read_noise
    low = min(readings.min(), -6 * read_noise) - 1
    span = max(readings.max(), most) - low + 1
    points = fft.next_fast_len(int(min(5 * span / max(read_noise, 1e-3), _MOST_POINTS)), real=True)
    step = span / points
    phases = -2j * np.pi * np.fft.rfftfreq(points, step)
    # Widen a peak that is narrower than two steps, or its Fourier transform would ring.
    noise = (max(read_noise, 2 * step) * phases) ** 2 / 2 - low * phases
    density = fft.irfft(np.exp(lights[:, None] * photon_cumulants(phases, excess) + noise), points) / step
    logs, place = np.log(density.clip(0) + OUTLIER_DENSITY).T, (readings - low) / step
    first = place.astype(int).clip(None, points - 2)
    return np.asarray(logs[first] + (place - first)[:, None] * (logs[first + 1] - logs[first]))


def mean_above(limit: Array | float, mean: Array | float, deviation: Array | float) -> Array:
    """The mean of a Gaussian reading, given that it exceeds `limit`. For a lower limit, negate all three."""
    z = np.subtract(limit, mean) / np.abs(deviation) / math.sqrt(2)
    return np.asarray(mean + np.abs(deviation) * math.sqrt(2 / math.pi) / special.erfcx(z))
