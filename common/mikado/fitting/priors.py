"""The priors of the model's parts, and what each part costs.

Most are Gaussian, with variances that the frames themselves suggest. A fitted number is also charged its
Occam factor, ½ log(1 + prior variance x information). That is what integrating it out would cost, so a larger
model cannot win by its size alone.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import fft, special

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import needed
from mikado.fitting.smoothing import frequencies, local_mean, outliers


class Gaussian(NamedTuple):
    """Fitted parameters and their Gaussian prior. Parameters of the sites have one row for each site."""

    deviation: Array  # from the prior's mean
    variance: Array  # broadcasts to the deviations
    cost: Array  # nats: Occam factors, and the price of having the part at all

    @classmethod
    def price(cls, nats: float) -> "Gaussian":
        """The prior of a part that has a fixed cost in nats, and no Gaussian parameters."""
        return cls(np.zeros(0), np.ones(1), np.array(nats))

    @property
    def nats(self) -> float:
        return float(-0.5 * np.sum(np.square(self.deviation) / self.variance) - np.sum(self.cost))

    @property
    def nats_by_site(self) -> Array:
        return np.asarray(-0.5 * (np.square(self.deviation) / self.variance).sum(1) - self.cost)

    def after(self, before: "Gaussian | None", share: float) -> "Gaussian":
        """This prior when only a share of the step from `before` is taken."""
        if share == 1:
            return self
        if before is None or before.deviation.shape != self.deviation.shape:
            return self._replace(deviation=share * self.deviation)
        deviation = before.deviation + share * (self.deviation - before.deviation)
        return Gaussian(
            deviation, np.maximum(self.variance, before.variance), np.maximum(self.cost, before.cost)
        )

    def of_sites(self, chosen: Array) -> "Gaussian":
        return Gaussian(*(each[chosen] for each in self))

    def with_sites(self, count: int, cost: float) -> "Gaussian":
        """With more sites, about which nothing is known yet."""
        more = np.zeros((count, self.deviation.shape[1])), np.ones((count, 1)), np.full(count, cost)
        return Gaussian(*map(np.concatenate, zip(self, more, strict=True)))


def occam(variance: Array | float, information: Array | float) -> Array:
    return np.asarray(0.5 * np.log1p(np.multiply(variance, information)))


class Spectrum(NamedTuple):
    """The prior of a per-pixel map: a Gaussian random field, plus a few outlying pixels such as hot ones."""

    power: Array  # the variance of each coefficient of the map's cosine transform
    spikes: Array  # image
    cost: float

    @classmethod
    def of(cls, image: Array, spikes: Array, information: Array, highest: float) -> "Spectrum":
        """The likeliest power in each band of frequencies, up to `highest` cycles a pixel.

        `information` is the inverse variance with which each pixel of the image was measured.
        """
        noise, bands = float(np.mean(1 / information)), _bands(image.shape)
        sizes = np.bincount(bands.ravel()).clip(1)
        seen = np.bincount(bands.ravel(), np.square(cosines(image - spikes)).ravel()) / (sizes * noise)
        gains = sizes * (seen - 1 - np.log(seen.clip(1e-9))) / 2
        lowest = np.full(len(sizes), np.inf)
        np.minimum.at(lowest, bands.ravel(), frequencies(image.shape).ravel())
        present = (seen > 1) & (gains > settings.BAND_COST) & (lowest <= highest)
        power = noise * np.where(present, seen - 1, 0).clip(settings.NO_POWER)
        usual = np.quantile(information, np.linspace(0.05, 0.95, 10))
        cost = sizes @ occam(power[:, None], usual).mean(1) + settings.BAND_COST * present.sum()
        return cls(power[bands], spikes, float(cost + needed(image.size) * np.count_nonzero(spikes)))

    def nats_by_pixel(self, image: Array) -> Array:
        """The log prior of a map without `cost`, as an image that shows where its structure lies."""
        return np.asarray(-0.5 * np.square(from_cosines(cosines(image - self.spikes) / np.sqrt(self.power))))


def denoised(mean: Array, error: Array | float) -> Array:
    """A Wiener-filtered mean image. `error` is the standard deviation of its noise."""
    spikes, noise = outliers(mean, error), np.square(error) + np.full(mean.shape, 1e-12)
    power = Spectrum.of(mean, spikes, 1 / noise, np.inf).power
    return np.asarray(
        from_cosines(cosines(mean - spikes) * power / (power + noise.mean())) + spikes, np.float32
    )


def cosines(image: Array) -> Array:
    return np.asarray(fft.dctn(image.astype(float), norm="ortho"))


def from_cosines(amplitudes: Array) -> Array:
    return np.asarray(fft.idctn(amplitudes, norm="ortho"))


def _bands(shape: tuple[int, ...]) -> Array:
    """Each cosine's band: three to an octave. Patterns of whole rows or columns have bands of their own."""
    octaves = np.log2(1 + 2 * max(shape) * frequencies(shape))
    bands, beyond = (3 * octaves).astype(int), int(3 * octaves.max()) + 1
    bands[0, 1:] = beyond + octaves[0, 1:] // 2
    bands[1:, 0] = 2 * beyond + octaves[1:, 0] // 2
    return np.asarray(bands)


class Loading(NamedTuple):
    """The prior of the labels. Most sites load like their neighbours, and a few have any filling at all."""

    nats: Array  # (n,) the log probability of each site's labels
    chance: Array  # (n,) the probability that the site is filled in a new frame

    @classmethod
    def of(cls, filled: Array, sites: Array, reach: float) -> "Loading":
        """`reach` is the distance in pixels over which the filling is taken to vary."""
        frames, atoms = len(filled), filled.sum(0)
        least = 0.5 / (frames * min(len(sites), settings.PEERS) + 1)
        usual = local_mean(sites, atoms / frames, np.ones(len(sites)), reach).clip(least, 1 - least)
        alike = atoms * np.log(usual) + (frames - atoms) * np.log1p(-usual) + np.log1p(-settings.ODD_SITES)
        own = special.betaln(atoms + 1, frames - atoms + 1) + np.log(settings.ODD_SITES)
        nats = np.logaddexp(alike, own)
        return cls(nats, usual + np.exp(own - nats) * ((atoms + 1) / (frames + 2) - usual))


@dataclass(frozen=True, eq=False)
class Priors:
    # (n, 2) grid cells or older positions; the sites are nearly an affine map of them. NaN if neither.
    pattern: Array
    positions: Gaussian
    brightness: Gaussian  # of its logarithm
    background: Spectrum
    psf_mixing: Array  # (variants, modes) each variant of the PSF is this mixture of the fitted modes
    parts: dict[str, Gaussian] = field(default_factory=dict)
    """Of the PSF, and of each optional part that the model has."""
    pattern_is_grid: bool = True
    smooth_background: bool = False  # whether the background may only vary on scales larger than the spacing
    least_spread: float = settings.FIRST_SPREAD

    @classmethod
    def vague(cls, pattern: Array, background: Spectrum) -> Self:
        """The priors of a start. They cost too much on purpose, so that the first updates are accepted."""
        positions, brightness = (
            Gaussian(np.zeros((0, width)), np.zeros((0, 1)), np.zeros(0)) for width in (2, 1)
        )
        return cls(np.zeros((0, 2)), positions, brightness, background, np.ones((1, 1))).with_sites(pattern)

    @property
    def on_pattern(self) -> Array:
        """(n,) bool."""
        return np.asarray(np.isfinite(self.pattern[:, 0]))

    @property
    def cells(self) -> Array:
        """(n, 2) each site's cell in a grid, or NaN."""
        return self.pattern if self.pattern_is_grid else np.full_like(self.pattern, np.nan)

    @property
    def on_grid(self) -> bool:
        """Whether every site has a cell."""
        return bool(np.isfinite(self.cells).all())

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def with_part(self, name: str, prior: Gaussian | None) -> Self:
        others = {key: each for key, each in self.parts.items() if key != name}
        return self.but(parts=others if prior is None else others | {name: prior})

    def of_sites(self, chosen: Array) -> Self:
        return self.but(
            pattern=self.pattern[chosen],
            positions=self.positions.of_sites(chosen),
            brightness=self.brightness.of_sites(chosen),
        )

    def with_sites(self, pattern: Array) -> Self:
        return self.but(
            pattern=np.r_[self.pattern, pattern],
            positions=self.positions.with_sites(len(pattern), settings.UNFITTED_COST),
            brightness=self.brightness.with_sites(len(pattern), settings.UNFITTED_COST),
        )
