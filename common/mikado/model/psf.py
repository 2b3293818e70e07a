"""The PSF, and its stamps: the share of an atom's light that falls on each pixel around its site."""

import math
from functools import lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import ndimage, special

from mikado.arrays import Array
from mikado.limits import MAX_PSF_REACH
from mikado.model.fields import Count, Image, Images, Number, Numbering, Section, Values

HWHM_PER_SIGMA = math.sqrt(2 * math.log(2))
AIRY_HALF_MAXIMUM = 1.61633995  # the argument at which (2 J1(u) / u)² is one half
MAX_VARIANTS = 64
MAX_KINDS = 4
_AIRY_SAMPLES = 7  # per pixel; odd, so that a pixel's average is centred on a sample
# Stamps end at three half widths of a Gaussian, and at the third dark ring of an Airy pattern.
_REACH_IN_HWHM = {"gaussian": 3.0, "airy": 6.3}


class Psf(Section):
    """The image of one atom, integrated over each pixel and normalised to one over its stamp."""

    kind: Literal["gaussian", "airy", "measured"] = Field(description='"gaussian", "airy" or "measured"')
    hwhm: Number = Field(ge=0.1, description="half width at half maximum, in pixels")
    samples: Image | None = Field(
        None, description="measured only: a pixel's light against its offset from the site, centred"
    )
    oversampling: Count = Field(1, le=16, description="samples per pixel")
    widening: Number = Field(
        0.0, gt=-0.9, le=4, description="how much wider at the outermost sites, relative"
    )
    variants: Images | None = Field(None, description="measured only: samples that replace `samples` by site")
    site_variant: Numbering | None = Field(None, description="each site's variant, from 0")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "measured") != (self.samples is not None):
            raise ValueError(f'kind = "{self.kind}": samples go with kind = "measured", and only with it')
        if self.samples is not None and (
            self.samples.sum() <= 0 or not all(n % 2 for n in self.samples.shape)
        ):
            raise ValueError("samples should have a positive sum, and odd numbers of rows and columns")
        if self.variants is not None or self.site_variant is not None:
            self._check_variants()
        if self.widening and self.samples is not None:
            raise ValueError('widening goes with kind = "gaussian" or "airy". Give a measured PSF variants')
        if self.reach > MAX_PSF_REACH:
            raise ValueError(
                f"hwhm = {self.hwhm:g} spreads an atom over more than {MAX_PSF_REACH} pixels each way. "
                "Give it in pixels, or bin the frames"
            )
        return self

    def _check_variants(self) -> None:
        if self.variants is None or self.site_variant is None or self.samples is None:
            raise ValueError('give variants and site_variant together, and with kind = "measured"')
        if self.variants.shape[1:] != self.samples.shape or not 0 < len(self.variants) <= MAX_VARIANTS:
            raise ValueError(f"variants should be up to {MAX_VARIANTS} tables of the same shape as samples")
        if (self.variants.sum((1, 2)) <= 0).any():
            raise ValueError("each of the variants should have a positive sum")
        if not np.isin(self.site_variant, np.arange(len(self.variants))).all():
            raise ValueError(f"site_variant should hold numbers from 0 to {len(self.variants) - 1}")

    @property
    def reach(self) -> int:
        """Pixels from a site's nearest pixel to the edge of its stamp."""
        if self.samples is not None:
            return max(1, int(max(self.samples.shape)) // 2 // self.oversampling)
        return max(2, math.ceil(_REACH_IN_HWHM[self.kind] * self.hwhm))


class Kinds(Section):
    """Sites that hold different species, each with its own PSF."""

    site_kind: Numbering = Field(description="each site's kind, from 0")
    hwhm: Values = Field(description="each kind's half width at half maximum, in pixels")
    brightness: Values | None = Field(None, description="each kind's photoelectrons per atom")

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.hwhm)
        if not 0 < count <= MAX_KINDS or self.hwhm.min() < 0.1:
            raise ValueError(f"hwhm should hold 1 to {MAX_KINDS} half widths of at least 0.1 pixels")
        if not np.isin(self.site_kind, np.arange(count)).all():
            raise ValueError(
                f"site_kind should hold numbers from 0 to {count - 1}, as hwhm has {count} values"
            )
        if self.brightness is not None and (len(self.brightness) != count or self.brightness.min() <= 0):
            raise ValueError(f"brightness should hold {count} positive values, as hwhm does")
        return self


class Optics(NamedTuple):
    """The few PSFs that stand for all sites. Sites with nearly the same one share a variant."""

    variants: list[Psf]
    site_variant: Array  # (n,)
    reach: int  # of the widest

    @classmethod
    def of(cls, psf: Psf, kinds: Kinds | None, field: Array) -> "Optics":
        """`field` (n, 2) is each site's place in the field."""
        if psf.variants is not None and psf.site_variant is not None:
            plain = psf.replace(variants=None, site_variant=None)
            return cls([plain.replace(samples=each) for each in psf.variants], psf.site_variant, psf.reach)
        if psf.samples is not None or not (kinds or psf.widening):
            return cls([psf], np.zeros(len(field), np.int32), psf.reach)
        widths = (kinds.hwhm[kinds.site_kind] if kinds else psf.hwhm) * (1 + psf.widening * (field**2).sum(1))
        site_variant, centres = group(widths[:, None], MAX_VARIANTS // 4)
        variants = [Psf(kind=psf.kind, hwhm=max(width, 0.1)) for width in centres[:, 0]]
        return cls(variants, site_variant, max(each.reach for each in variants))

    def site_stamps(self, offsets: Array) -> Array:
        """(n, side, side) float32: each site's own stamp. `offsets` are as for `stamps`."""
        values = np.empty((len(offsets), 2 * self.reach + 1, 2 * self.reach + 1), np.float32)
        for number, psf in enumerate(self.variants):
            chosen = np.flatnonzero(self.site_variant == number)
            for start in range(0, len(chosen), 4096):
                batch = chosen[start : start + 4096]
                values[batch] = stamps(psf, offsets[batch], self.reach)
        return values


def group(points: Array, most: int) -> tuple[Array, Array]:
    """Cluster the points into at most `most` groups. Returns each point's group, and the groups' means.

    The most scattered group is halved again and again.
    """
    parts = [np.arange(len(points))]
    scatters = [points.var(0) * len(points)]
    while len(parts) < most and max(each.max() for each in scatters) > 1e-12:
        widest = int(np.argmax([each.max() for each in scatters]))
        part, axis = parts.pop(widest), scatters.pop(widest).argmax()
        upper = points[part, axis] > points[part, axis].mean()
        for half in part[upper], part[~upper]:
            parts.append(half)
            scatters.append(points[half].var(0) * len(half))
    numbers = np.empty(len(points), np.int32)
    for number, part in enumerate(parts):
        numbers[part] = number
    return numbers, np.array([points[part].mean(0) for part in parts])


def stamps(psf: Psf, offsets: Array, reach: int | None = None) -> Array:
    """(n, side, side) stamps that each sum to one, with side = 2 reach + 1.

    `offsets` (n, 2) go from the stamp's central pixel to the site, and lie within half a pixel.
    """
    reach = reach or psf.reach
    if psf.samples is not None:
        values = _interpolated(psf.samples, psf.oversampling, reach, offsets)
    elif psf.kind == "airy":
        values = _interpolated(_airy_samples(psf.hwhm, reach), _AIRY_SAMPLES, reach, offsets)
    else:
        edges = np.arange(-reach - 0.5, reach + 1) - offsets[:, :, None]
        profiles = np.diff(special.erf(edges * np.sqrt(np.log(2)) / psf.hwhm))
        values = profiles[:, 0, :, None] * profiles[:, 1, None, :]
    values /= values.sum((1, 2), keepdims=True)
    return values


@lru_cache(maxsize=8)
def _airy_samples(hwhm: float, reach: int) -> Array:
    axis = np.arange(-(reach + 2) * _AIRY_SAMPLES, (reach + 2) * _AIRY_SAMPLES + 1) / _AIRY_SAMPLES
    u = np.hypot(axis[:, None], axis).clip(1e-9) * AIRY_HALF_MAXIMUM / hwhm
    return np.asarray(ndimage.uniform_filter((2 * special.j1(u) / u) ** 2, _AIRY_SAMPLES))


def _interpolated(samples: Array, oversampling: int, reach: int, offsets: Array) -> Array:
    """Cubic-spline values. All pixels of a stamp share their 4 x 4 spline weights."""
    half = max((reach + 1) * oversampling + 3, max(samples.shape) // 2)
    padding = [(half - size // 2,) * 2 for size in samples.shape]
    coefficients = ndimage.spline_filter(np.pad(samples.astype(float), padding))
    position = -offsets * oversampling
    knots = np.floor(position).astype(int)
    t = (position - knots)[..., None]
    taps = np.concatenate([(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 1 + 3 * t * (1 + t - t**2), t**3], -1) / 6
    weights = (taps[:, 0, :, None] * taps[:, 1, None, :]).reshape(-1, 16)
    grid = half + np.arange(-1, 3)[:, None] + oversampling * np.arange(-reach, reach + 1)
    side = 2 * reach + 1
    values = np.empty((len(offsets), side * side))
    distinct, group = np.unique(knots, axis=0, return_inverse=True)
    for number, (row, column) in enumerate(distinct):
        basis = coefficients[(grid + row)[:, None, :, None], (grid + column)[None, :, None, :]]
        chosen = group.ravel() == number
        values[chosen] = weights[chosen] @ basis.reshape(16, -1)
    return values.reshape(-1, side, side)
