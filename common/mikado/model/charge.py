"""Charge that is read with a neighbouring pixel: a trail along the row, and a blur.

Both act on the amplified electrons, after the shot noise and before the read noise. So they are no part of
the PSF, which describes the photons. Putting the charge back makes the pixels' shot noise independent again,
at the price of a little more read noise. Beyond an image's edge, each pixel is taken to equal the last one.
"""

import math

import numpy as np
from pydantic import Field

from mikado.arrays import Array
from mikado.kernels.compiled import in_place, kernel
from mikado.model.fields import Number, Section

_ROWS_AT_ONCE = 8  # each pixel depends on the one before it, so several rows are processed side by side
_FREQUENCIES = 256  # enough to average the smooth response of the strongest trail exactly


class Charge(Section):
    """How a pixel's charge spreads before it is read. The blur comes first, and then the trail."""

    trail: Number = Field(
        0.0,
        ge=-0.45,
        le=0.45,
        description="share that is read with the next pixel of the row; negative for the previous pixel",
    )
    blur: Number = Field(
        0.0, ge=0, le=0.2, description="share that goes to each of the two neighbours along each axis"
    )

    def spread(self, images: Array) -> Array:
        """New images (..., rows, columns), as the camera reads these electrons."""
        result = _float_copy(images)
        _spread_stack(result.reshape(-1, *result.shape[-2:]), self.trail, self.blur)
        return result

    def put_back(self, images: Array) -> Array:
        """The inverse of `spread`."""
        result = _float_copy(images)
        _put_back_stack(result.reshape(-1, *result.shape[-2:]), self.trail, self.blur)
        return result

    @property
    def log_jacobian(self) -> float:
        """log |det| of `put_back`, per pixel of a large image: a term of the readings' log density."""
        pivot = (1 - 2 * self.blur + math.sqrt(1 - 4 * self.blur)) / 2
        return -math.log(1 - abs(self.trail)) - 2 * math.log(pivot)

    @property
    def noise_gain(self) -> float:
        """The factor by which `put_back` raises the variance of white read noise."""
        phases = 2 * np.pi * np.arange(_FREQUENCIES) / _FREQUENCIES
        by_blur = (1 - 2 * self.blur * (1 - np.cos(phases))) ** -2.0
        by_trail = np.abs(1 - abs(self.trail) * (1 - np.exp(1j * phases))) ** -2.0
        return float(by_blur.mean() * (by_blur * by_trail).mean())


def _float_copy(images: Array) -> Array:
    return np.array(images, np.float32 if images.dtype == np.float32 else np.float64, order="C")


@kernel
def _spread_stack(images: Array, trail: float, blur: float) -> None:
    for image in images:
        if blur:
            _blur_down(image, blur)
            _blur_down(image.T, blur)
        if trail:
            _trail_down(image.T if trail > 0 else image.T[::-1], abs(trail))


@kernel
def _put_back_stack(images: Array, trail: float, blur: float) -> None:
    pivots = np.empty(max(images.shape[1], images.shape[2]))
    for image in images:
        put_back_in_place(image, trail, blur, pivots)


@in_place
def put_back_in_place(image: Array, trail: float, blur: float, pivots: Array) -> None:
    """`Charge.put_back` on one image. `pivots` is room for as many numbers as its longer side has pixels."""
    for first in range(0, len(image), _ROWS_AT_ONCE):
        rows = image[first : first + _ROWS_AT_ONCE].T
        if trail > 0:
            _untrail_down(rows, trail)
        elif trail < 0:
            _untrail_down(rows[::-1], -trail)
        if blur:
            _unblur_down(rows, blur, pivots)
    if blur:
        _unblur_down(image, blur, pivots)


# These four work in place, along the first axis.


@in_place
def _trail_down(image: Array, trail: float) -> None:
    for i in range(len(image) - 1, 0, -1):
        for j in range(image.shape[1]):
            image[i, j] += trail * (image[i - 1, j] - image[i, j])


@in_place
def _untrail_down(image: Array, trail: float) -> None:
    regained = trail / (1 - trail)
    for i in range(1, len(image)):
        for j in range(image.shape[1]):
            image[i, j] += regained * (image[i, j] - image[i - 1, j])


@kernel
def _blur_down(image: Array, blur: float) -> None:
    before = image[0].copy()
    for i in range(len(image)):
        after = min(i + 1, len(image) - 1)
        for j in range(image.shape[1]):
            own = image[i, j]
            image[i, j] = own + blur * (before[j] + image[after, j] - 2 * own)
            before[j] = own


@in_place
def _unblur_down(image: Array, blur: float, pivots: Array) -> None:
    """Thomas's algorithm for the tridiagonal matrix of the blur."""
    last = len(image) - 1
    for i in range(last + 1):
        neighbours = (i > 0) + (i < last)
        pivots[i] = 1 - neighbours * blur
        if i > 0:
            factor = blur / pivots[i - 1]
            pivots[i] -= factor * blur
            for j in range(image.shape[1]):
                image[i, j] -= factor * image[i - 1, j]
    for j in range(image.shape[1]):
        image[last, j] /= pivots[last]
    for i in range(last - 1, -1, -1):
        inverse = 1 / pivots[i]
        for j in range(image.shape[1]):
            image[i, j] = (image[i, j] - blur * image[i + 1, j]) * inverse
