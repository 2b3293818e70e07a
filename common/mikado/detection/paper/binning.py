"""The conventional estimators: sums over a box at each site, of the image or of its Wiener deconvolution."""

from itertools import product

import numpy as np
from scipy import fft

from mikado.arrays import Array
from mikado.contract.result import Estimate
from mikado.detection.paper import mixture
from mikado.detection.paper.model import Model
from mikado.model.lattice import site_spacing
from mikado.model.matrix import MeasurementMatrix
from mikado.model.psf import stamps

_BOX_IN_HWHM = 3.0
# What deconvolution tries: factors on the theoretical noise-to-signal ratio, and on the side of the box.
_DAMPINGS = (0.25, 0.5, 1.0, 2.0, 8.0, 64.0)
_NARROWINGS = (0.5, 0.75, 1.0)


def box_side(model: Model) -> float:
    """Wide enough for most of an atom's light, but no wider than the spacing."""
    return max(1.0, min(_BOX_IN_HWHM * model.calibration.psf.hwhm, site_spacing(model.calibration.sites)))


class BoxSums:
    """Scores from square boxes: 1 where a box holds what it would in a full array.

    A pixel on the rim of a box counts by the share of it that lies inside. With a `damping`, the image is
    first filtered by H* / (|H|² + damping), H being the transfer function of the optics.
    """

    def __init__(self, model: Model, side: float, damping: float | None = None) -> None:
        sites, psf, self._shape = model.calibration.sites, model.calibration.psf, model.window.shape
        centres, reach = np.rint(sites), int(np.ceil(side / 2))
        edges = np.arange(-reach - 0.5, reach + 1) - (sites - centres)[:, :, None]
        shares = np.diff(edges.clip(-side / 2, side / 2)).astype(np.float32)
        boxes = shares[:, 0, :, None] * shares[:, 1, None, :]
        self._boxes = MeasurementMatrix.of_stamps(boxes, centres - model.window.origin, self._shape)
        self._filter = None
        if damping is not None:
            self._padded = [fft.next_fast_len(size + 4 * psf.reach, real=True) for size in self._shape]
            spot = np.zeros(self._padded)
            spot[: 2 * psf.reach + 1, : 2 * psf.reach + 1] = stamps(psf, np.zeros((1, 2)))[0]
            transfer = fft.rfft2(np.roll(spot, -psf.reach, (0, 1)))
            self._filter = transfer.conj() / (np.abs(transfer) ** 2 + damping)
        full = self._sums(model.full_image)
        self._full = np.maximum(full, 1e-3 * np.abs(full).max())

    def _sums(self, light: Array) -> Array:
        if self._filter is not None:
            sharp = fft.irfft2(fft.rfft2(light, self._padded) * self._filter, self._padded)
            light = sharp[: self._shape[0], : self._shape[1]]
        return self._boxes.project(light)

    def __call__(self, light: Array) -> Array:
        return np.asarray(self._sums(light) / self._full)


def tuned_deconvolution(model: Model) -> BoxSums:
    """The damping and the box that best separate empty from filled sites in a half-filled array."""

    def build() -> dict[str, Array]:
        pitch = min(site_spacing(model.calibration.sites), 2 * model.calibration.psf.reach + 1)
        signal = model.variance(model.uniform(0.5)).mean() / pitch**2  # power per pixel, before the optics
        noise = model.matrix.project(model.noise(model.full_image / 2)).mean()

        def separation(choice: tuple[float, float]) -> float:
            low, high, *variances = mixture.predicted_peaks(model, BoxSums(model, *choice), 0.5)
            return float((high - low) / np.sqrt(variances).sum())

        choices = product(box_side(model) * np.array(_NARROWINGS), noise / signal * np.array(_DAMPINGS))
        return {"choice": np.array(max(choices, key=separation))}

    return BoxSums(model, *model.cached("deconvolution", build)["choice"])


class Binning:
    """Box sums and a threshold, with or without deconvolution."""

    def __init__(self, model: Model, threshold: float | None = None, *, deconvolve: bool = False) -> None:
        self._model, self._threshold = model, threshold
        self._scores = tuned_deconvolution(model) if deconvolve else BoxSums(model, box_side(model))
        self._table = mixture.peak_table(model, f"boxes {deconvolve}", self._scores)

    def __call__(self, light: Array, usable: Array) -> Estimate:
        scores = self._scores(light if usable.all() else self._mended(light, usable))
        fitted = mixture.fit(scores, self._table, self._model.filling(light, usable))
        return mixture.decide(self._model, scores, fitted, self._threshold)

    def _mended(self, light: Array, usable: Array) -> Array:
        """Neither boxes nor Fourier transforms can skip a pixel, so fill it in from those around."""
        model = self._model
        faint = 1e-9 * model.mu  # a site with no usable pixel comes out half filled
        seen, expected = (model.matrix.project(image * usable) for image in (light, model.full_image))
        return np.where(
            usable, light, model.matrix.render(model.mu * (seen + faint / 2) / (expected + faint))
        )
