"""The shape of a fitted PSF and its prior: a cubic spline, whose knots are densest in the core."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate, optimize

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.tables import interpolation, table_axis, variant_samples
from mikado.limits import MAX_PSF_REACH
from mikado.model.psf import HWHM_PER_SIGMA, Psf, stamps

_CORE = 2.3  # half widths within which knots are evenly spaced
_KNOT_STEP = 0.5  # half widths between them


def full_reach(hwhm: float) -> int:
    """A stamp wide enough to show how far the wings go."""
    return int(np.clip(np.ceil(settings.WINGS * hwhm), settings.LEAST_STAMP_REACH, MAX_PSF_REACH))


class Core(NamedTuple):
    """The elliptical Gaussian that fits the middle of a PSF."""

    height: float
    centre: Array  # (2,)
    precision: Array  # (2, 2)

    @property
    def hwhm(self) -> float:
        """The geometric mean of the two half widths."""
        return float(HWHM_PER_SIGMA / np.linalg.det(self.precision) ** 0.25)


@dataclass(frozen=True)
class Spline:
    """The knots for a PSF of about this width. Values at them are (..., k, k)."""

    hwhm: float
    reach: int

    @classmethod
    def of(cls, psf: Psf) -> Self:
        return cls(psf.hwhm, psf.reach)

    @cached_property
    def knots(self) -> Array:
        """(k,) pixels, the same along both axes."""
        scale = _CORE * max(self.hwhm, settings.FINEST_KNOTS)
        end = np.arcsinh((self.reach + 0.5) / scale)
        return np.asarray(
            scale * np.sinh(np.linspace(-end, end, 2 * int(np.ceil(end * _CORE / _KNOT_STEP)) + 1))
        )

    @cached_property
    def grid(self) -> Array:
        """(k, k, 2) the places of the values."""
        return np.stack(np.meshgrid(self.knots, self.knots, indexing="ij"), -1)

    @cached_property
    def _spline(self) -> interpolate.CubicSpline:
        return interpolate.CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")

    def basis(self, offsets: Array, derivative: int = 0) -> Array:
        """(..., k) weight of each knot at each offset."""
        return np.asarray(self._spline(offsets.clip(self.knots[0], self.knots[-1]), derivative))

    def values_of(self, psf: Psf, centre: Array | tuple[float, float] = (0, 0)) -> Array:
        """(variants, k, k) a measured PSF at the knots, taken around `centre`."""
        down, across = (interpolation(psf, self.knots + each) for each in centre)
        return np.asarray(down @ variant_samples(psf) @ across.T)

    def totals(self, values: Array) -> Array:
        """The sum of each variant's stamp."""
        line = self.basis(table_axis(self.reach, 3)).sum(1).mean(0)
        return np.asarray(line @ values @ line)

    def widening(self, values: Array) -> Array:
        """The change of the values as the PSF grows wider, per unit of its log width."""
        slope = self.knots[:, None] * self.basis(self.knots, 1)
        return np.asarray(-2 * values - slope @ values - values @ slope.T)

    def core(self, values: Array) -> Core:
        height, cell = values.max(), np.outer(*[np.gradient(self.knots)] * 2)
        inverse = HWHM_PER_SIGMA / np.sqrt(cell[values > height / 2].sum() / np.pi)
        near = np.hypot(*self.grid.T) * inverse < settings.PSF_CORE

        def misses(p: Array) -> Array:
            whitened = (self.grid[near] * inverse - p[1:3]) @ np.array([[p[3], 0], [p[4], p[5]]])
            return np.asarray(p[0] * np.exp(-0.5 * (whitened**2).sum(1)) - values[near] / height)

        bounds = [0.3, -2, -2, 0.3, -2, 0.3], [3, 2, 2, 3, 2, 3]
        p = optimize.least_squares(misses, [1, 0, 0, 1, 0, 1], bounds=bounds, xtol=1e-3, ftol=1e-4).x
        root = inverse * np.array([[p[3], 0], [p[4], p[5]]])
        return Core(float(p[0] * height), p[1:3] / inverse, root @ root.T)

    def prior(self, core: Core, rings: float, lumps: float) -> tuple[Array, Array]:
        """The prior mean and covariance of the k² values.

        The mean is the Gaussian core. `rings` and `lumps` are the rms of radial and of local deviations from
        it.
        """
        grid = self.grid.reshape(-1, 2)
        radius = np.sqrt(((grid @ core.precision) * grid).sum(1)) / HWHM_PER_SIGMA
        size = core.height / (1 + (radius / 1.5) ** 2.5)
        warped = np.arcsinh(radius / _CORE) * _CORE
        radial = np.exp(-0.5 * ((warped[:, None] - warped) / 0.6) ** 2)
        apart = (self.knots[:, None] - self.knots) / core.hwhm
        fine, coarse = (np.exp(-0.5 * (apart / length) ** 2) for length in (0.8, 2))
        local = np.kron(fine, fine) + 0.5 * np.kron(coarse, coarse) + 0.02 * np.eye(len(grid))
        return core.height * np.exp2(-(radius**2)), np.outer(size, size) * (
            rings**2 * radial + lumps**2 * local
        )

    def to_psf(self, values: Array, site_variant: Array | None = None) -> Psf:
        """From (variants, k, k) values. Each variant is scaled to a sum of one."""
        oversampling = int(np.clip(np.ceil(6 / self.hwhm), 2, 8))
        half = self.reach * oversampling + oversampling - 1
        basis = self.basis(np.arange(-half, half + 1) / oversampling)
        variants = basis @ (values / self.totals(values)[:, None, None]) @ basis.T
        varies = site_variant is not None
        return Psf(
            kind="measured",
            hwhm=self.hwhm,
            samples=variants.mean(0),
            oversampling=oversampling,
            variants=variants if varies else None,
            site_variant=site_variant,
        )


def gaussian_psf(hwhm: float) -> Psf:
    """A Gaussian in the form of a measured PSF, as the starting point of a fit."""
    spline = Spline(hwhm, full_reach(hwhm))
    return spline.to_psf(np.exp2(-np.square(spline.grid / hwhm).sum(-1))[None])


def as_measured(psf: Psf, reach: int) -> Psf:
    """The mean PSF of any calibration, on a stamp of any size."""
    axis = table_axis(psf.reach, 3)
    offsets = np.stack(np.meshgrid(*[-axis[:, psf.reach]] * 2, indexing="ij"), -1).reshape(-1, 2)
    fine = stamps(psf, offsets).reshape(len(axis), len(axis), *axis.shape[1:] * 2).transpose(0, 2, 1, 3)
    order = np.argsort(axis, axis=None)
    line = axis.ravel()[order]
    surface = interpolate.RectBivariateSpline(line, line, fine.reshape(axis.size, -1)[order][:, order])
    spline = Spline(psf.hwhm, reach)
    inside = np.abs(spline.knots) <= psf.reach + 0.5
    return spline.to_psf((surface(spline.knots, spline.knots) * np.outer(inside, inside))[None])


def closest_formula(stamp: Array, hwhm: float) -> Psf:
    """The Gaussian or Airy pattern that is most like the stamp of a site on a pixel's centre."""

    def likeness(psf: Psf) -> float:
        formula = stamps(psf, np.zeros((1, 2)), len(stamp) // 2)[0]
        return float(np.vdot(formula, stamp) / np.linalg.norm(formula))

    widths = (hwhm * np.linspace(0.7, 1.1, 21)).clip(0.1, MAX_PSF_REACH / 3)
    trials = [Psf(kind="gaussian", hwhm=width) for width in widths]
    trials += [Psf(kind="airy", hwhm=width) for width in widths if width < MAX_PSF_REACH / 6.4]
    return max(trials, key=likeness)
