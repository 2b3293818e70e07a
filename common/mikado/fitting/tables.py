"""A measured PSF and its derivatives as tables of stamps. They are quick enough to remake in every round."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import interpolate

from mikado.arrays import Array
from mikado.model.matrix import padded, padded_phases, phase_bits, phase_offsets
from mikado.model.psf import Psf

SLOPES = (1, 0), (0, 1)  # orders of the derivative as a site moves down, and right
COARSE_BITS = 3  # 2**3 sub-pixel positions per axis, for tables that only set the direction of a step


def table_axis(reach: int, bits: int) -> Array:
    """(phases, side) distance along one axis from a site to each pixel of its stamp."""
    return np.arange(-reach, reach + 1) - phase_offsets(bits)[:, None]


def sample_axis(psf: Psf) -> Array:
    """The distance of each of a measured PSF's samples from its centre, in pixels."""
    assert psf.samples is not None
    return np.asarray((np.arange(len(psf.samples)) - len(psf.samples) // 2) / psf.oversampling)


def variant_samples(psf: Psf) -> Array:
    """(variants, samples, samples)."""
    assert psf.samples is not None
    return psf.samples[None] if psf.variants is None else psf.variants


@lru_cache(maxsize=16)
def _spline_through(samples: int, oversampling: int) -> interpolate.CubicSpline:
    return interpolate.CubicSpline((np.arange(samples) - samples // 2) / oversampling, np.eye(samples))


def interpolation(psf: Psf, offsets: Array, derivative: int = 0) -> Array:
    """(..., samples) the weight of each sample along one axis, at each offset. Zero beyond the last."""
    axis = sample_axis(psf)
    weights = _spline_through(len(axis), psf.oversampling)(offsets, derivative)
    return np.asarray(weights * (np.abs(offsets) <= axis[-1] + 1e-9)[..., None])


def tabulated(down: Array, values: Array, across: Array) -> Array:
    """The table of (variants, k, k) values, given each one's (phases, side, k) weights along both axes."""
    phases, side, count = down.shape
    down, across = (each.reshape(-1, count).astype(np.float32) for each in (down, across))
    fine = down @ values.astype(np.float32) @ across.T
    return padded_phases(fine.reshape(-1, phases, side, phases, side))


def untabulated(table: Array) -> Array:
    """(variants x phases², side, side) entries as (variants, phases x side, phases x side) fine images."""
    phases, side = 2**COARSE_BITS, table.shape[1]
    entries = table.reshape(-1, phases, phases, side, side)
    return np.asarray(entries.transpose(0, 1, 3, 2, 4).reshape(-1, phases * side, phases * side))


class Tables:
    """The tables of one PSF. Each is made when it is first needed, and kept while the PSF stays the same."""

    def __init__(self, psf: Psf) -> None:
        self.psf, variants = psf, len(variant_samples(psf))
        self.bits = phase_bits(5 if psf.reach <= 8 and variants <= 2 else 4, psf.reach, variants)

    def _table(self, bits: int, derivatives: tuple[int, int] = (0, 0)) -> Array:
        axis = table_axis(self.psf.reach, bits)
        # A site that moves down leaves each pixel higher up on its stamp.
        down, across = (interpolation(self.psf, axis, order) * (-1) ** order for order in derivatives)
        return tabulated(down, variant_samples(self.psf), across)

    @cached_property
    def stamps(self) -> Array:
        return self._table(self.bits)

    @cached_property
    def slopes(self) -> list[Array]:
        return [self._table(self.bits, each) for each in SLOPES]

    @cached_property
    def coarse(self) -> Array:
        return self._table(COARSE_BITS)

    @cached_property
    def coarse_squares(self) -> Array:
        return padded(self.coarse[..., : self.coarse.shape[1]] ** 2)

    @cached_property
    def central_stamp(self) -> Array:
        """(side, side) of a site on a pixel's centre."""
        assert self.psf.samples is not None
        weights = interpolation(self.psf, np.arange(-self.psf.reach, self.psf.reach + 1))
        return np.asarray(weights @ self.psf.samples @ weights.T)
