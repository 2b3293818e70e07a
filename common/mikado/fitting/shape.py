"""The PSF while it is fitted: a cubic spline whose knots are dense in the core and sparse in the wings."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg, optimize

from mikado.arrays import Array
from mikado.limits import MAX_PSF_REACH
from mikado.model.matrix import phase_offsets
from mikado.model.psf import HWHM_PER_SIGMA, Psf, stamps

_CORE = 2.3  # half widths within which knots are evenly spaced
_KNOT_STEP = 0.5  # half widths between them


def full_reach(hwhm: float) -> int:
    """A stamp wide enough to show how far the wings go."""
    return int(np.clip(np.ceil(5.5 * hwhm), 5, MAX_PSF_REACH))


def table_axis(reach: int, bits: int) -> Array:
    """(phases, side) distance along one axis from a site to each pixel of its stamp."""
    return np.arange(-reach, reach + 1) - phase_offsets(bits)[:, None]


@dataclass(frozen=True)
class Shape:
    """A pixel's share of an atom's light, against its offset from the site."""

    reach: int
    knots: Array  # (k,) pixels, the same along both axes
    values: Array  # (k, k)

    @classmethod
    def sampled(cls, profile: Callable[[Array], Array], hwhm: float, reach: int) -> "Shape":
        """`profile` maps k offsets to the (k, k) values on their grid."""
        scale = _CORE * max(hwhm, 0.8)
        end = np.arcsinh((reach + 0.5) / scale)
        knots = scale * np.sinh(np.linspace(-end, end, 2 * int(np.ceil(end * _CORE / _KNOT_STEP)) + 1))
        return cls(reach, knots, profile(knots))

    @classmethod
    def gaussian(cls, hwhm: float) -> "Shape":
        def profile(axis: Array) -> Array:
            line = np.exp2(-((axis / hwhm) ** 2))
            return np.outer(line, line)

        return cls.sampled(profile, hwhm, full_reach(hwhm)).normalised()

    @classmethod
    def of(cls, psf: Psf, reach: int) -> "Shape":
        """The PSF of a calibration, on a stamp of any size."""
        axis = table_axis(psf.reach, 3)
        offsets = np.stack(np.meshgrid(*[-axis[:, psf.reach]] * 2, indexing="ij"), -1).reshape(-1, 2)
        fine = stamps(psf, offsets).reshape(len(axis), len(axis), *axis.shape[1:] * 2).transpose(0, 2, 1, 3)
        order = np.argsort(axis, axis=None)
        line = axis.ravel()[order]
        spline = interpolate.RectBivariateSpline(line, line, fine.reshape(axis.size, -1)[order][:, order])

        def profile(knots: Array) -> Array:
            inside = np.abs(knots) <= psf.reach + 0.5
            return np.asarray(spline(knots, knots) * np.outer(inside, inside))

        return cls.sampled(profile, psf.hwhm, reach).normalised()

    def basis(self, offsets: Array, derivative: int = 0) -> Array:
        """(..., k) weight of each knot at each offset."""
        spline = interpolate.CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        return np.asarray(spline(offsets.clip(self.knots[0], self.knots[-1]), derivative))

    def on_grid(self, rows: Array, columns: Array | None = None) -> Array:
        return np.asarray(self.basis(rows) @ self.values @ self.basis(rows if columns is None else columns).T)

    def tabulate(self, values: Array, bits: int, derivatives: tuple[int, int] = (0, 0)) -> Array:
        """(variants, phases, phases, side, side) stamps for (variants, k, k) values at the knots."""
        axis = table_axis(self.reach, bits)
        down, across = (self.basis(axis, order).astype(np.float32) * (-1) ** order for order in derivatives)
        rows = down @ values[:, None].astype(np.float32)
        table = rows.reshape(-1, len(self.knots)) @ across.reshape(axis.size, -1).T
        return np.asarray(table.reshape(len(values), *axis.shape, *axis.shape).transpose(0, 1, 3, 2, 4))

    def untabulate(self, table: Array, bits: int) -> Array:
        """The adjoint of `tabulate`."""
        axis = table_axis(self.reach, bits)
        basis, (phases, side) = self.basis(axis).reshape(axis.size, -1).astype(np.float32), axis.shape
        fine = table.reshape(-1, phases, phases, side, side).transpose(0, 1, 3, 2, 4)
        return np.asarray(basis.T @ (fine.reshape(-1, axis.size, axis.size) @ basis), float)

    @cached_property
    def stamp(self) -> Array:
        return self.on_grid(np.arange(-self.reach, self.reach + 1))

    @cached_property
    def areas(self) -> Array:
        """(k, k) what each knot's value adds to a stamp's sum."""
        line = self.basis(table_axis(self.reach, 3)).sum(1).mean(0)
        return np.outer(line, line)

    @property
    def total(self) -> float:
        return float((self.areas * self.values).sum())

    @property
    def widening(self) -> Array:
        """(k, k) the change of the values as the PSF grows wider, per unit of its log width."""
        slope = self.knots[:, None] * self.basis(self.knots, 1)
        return np.asarray(-2 * self.values - slope @ self.values - self.values @ slope.T)

    def normalised(self) -> "Shape":
        return Shape(self.reach, self.knots, self.values / self.total)

    @cached_property
    def core(self) -> tuple[float, Array, Array]:
        """Height, centre and precision matrix of the elliptical Gaussian that fits the core."""
        grid = np.stack(np.meshgrid(self.knots, self.knots, indexing="ij"), -1)
        height, cell = self.values.max(), np.outer(*[np.gradient(self.knots)] * 2)
        inverse = HWHM_PER_SIGMA / np.sqrt(cell[self.values > height / 2].sum() / np.pi)
        near = np.hypot(*grid.T) * inverse < 2.4

        def misses(p: Array) -> Array:
            whitened = (grid[near] * inverse - p[1:3]) @ np.array([[p[3], 0], [p[4], p[5]]])
            return np.asarray(p[0] * np.exp(-0.5 * (whitened**2).sum(1)) - self.values[near] / height)

        bounds = [0.3, -2, -2, 0.3, -2, 0.3], [3, 2, 2, 3, 2, 3]
        p = optimize.least_squares(misses, [1, 0, 0, 1, 0, 1], bounds=bounds, xtol=1e-4).x
        root = inverse * np.array([[p[3], 0], [p[4], p[5]]])
        return float(p[0] * height), p[1:3] / inverse, root @ root.T

    @property
    def hwhm(self) -> float:
        """The geometric mean of the core's two half widths."""
        return float(HWHM_PER_SIGMA / np.linalg.det(self.core[2]) ** 0.25)

    def resampled(self, values: Array, other: "Shape", centre: Array) -> Array:
        """Values (..., k, k) on these knots, taken around `centre` at the knots of `other`."""
        return np.asarray(
            self.basis(other.knots + centre[0]) @ values @ self.basis(other.knots + centre[1]).T
        )

    def centred(self, reach: int | None = None) -> "Shape":
        """The same PSF with its core at zero, on knots that suit its width. Not normalised."""
        down, across = self.core[1]
        return Shape.sampled(lambda k: self.on_grid(k + down, k + across), self.hwhm, reach or self.reach)

    def prior(self, rings: float, lumps: float) -> tuple[Array, Array]:
        """Mean and precision of the values: a Gaussian core, with so much freedom for rings and for lumps."""
        height, _, precision = self.core
        grid = np.stack(np.meshgrid(self.knots, self.knots, indexing="ij"), -1).reshape(-1, 2)
        radius = np.sqrt(((grid @ precision) * grid).sum(1)) / HWHM_PER_SIGMA
        size = height / (1 + (radius / 1.5) ** 2.5)
        warped = np.arcsinh(radius / _CORE) * _CORE
        apart = ((grid[:, None] - grid) ** 2).sum(-1) / self.hwhm**2
        radial = np.exp(-0.5 * ((warped[:, None] - warped) / 0.6) ** 2)
        local = np.exp(-0.5 * apart / 0.8**2) + 0.5 * np.exp(-0.5 * apart / 2**2) + 0.02 * np.eye(len(grid))
        covariance = np.outer(size, size) * (rings**2 * radial + lumps**2 * local)
        return height * np.exp2(-(radius**2)), linalg.inv(covariance)

    def to_psf(self, variants: Array | None = None, site_variant: Array | None = None) -> Psf:
        oversampling = int(np.clip(np.ceil(6 / self.hwhm), 2, 8))
        half = self.reach * oversampling + oversampling - 1
        basis = self.basis(np.arange(-half, half + 1) / oversampling)
        return Psf(
            kind="measured", hwhm=self.hwhm, samples=basis @ self.values @ basis.T, oversampling=oversampling,
            variants=None if variants is None else basis @ variants @ basis.T, site_variant=site_variant,
        )  # fmt: skip

    def to_formula(self) -> Psf:
        """The Gaussian or Airy pattern that is closest."""
        axis = np.arange(-self.reach, self.reach + 1)
        measured = self.on_grid(axis)

        def miss(psf: Psf) -> float:
            common = min(psf.reach, self.reach)
            model = stamps(psf, np.zeros((1, 2)))[0]
            part = [
                image[len(image) // 2 - common :, len(image) // 2 - common :] for image in (model, measured)
            ]
            overlap = (
                part[0][: 2 * common + 1, : 2 * common + 1] * part[1][: 2 * common + 1, : 2 * common + 1]
            ).sum()
            return float(-overlap / np.linalg.norm(model))

        widths = (self.hwhm * np.linspace(0.7, 1.1, 21)).clip(0.1, MAX_PSF_REACH / 3)
        trials = [Psf(kind="gaussian", hwhm=width) for width in widths]
        trials += [Psf(kind="airy", hwhm=width) for width in widths if width < MAX_PSF_REACH / 6.4]
        return min(trials, key=miss)
