"""What the model leaves unexplained, and how often noise alone looks like an atom."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.passes import gaussian_line, separable
from mikado.fitting.start.spots import find_spots, shared_variance, summits
from mikado.fitting.start.survey import some_frames
from mikado.fitting.state import State
from mikado.model.psf import HWHM_PER_SIGMA

_WARINESS = 2.0  # times the atoms' light: beside an atom, its shot noise would pass for another
_PHOTON_BLUR = 0.3  # the share of a photon that an intensifier, or charge that spreads, may give a neighbour
_HIDDEN_SHARE = 0.15  # of a site's variance; the PSF's errors leave less
_HIDDEN_PIXELS = 2_000_000


class Residual:
    def __init__(self, state: State) -> None:
        self.state, self.light = state, state.light(state.labels.amounts)
        self.rest = state.residual(self.light)
        self.places = self.rest[0].size / (2 * state.shape.hwhm) ** 2
        """How many independent places an atom could be at."""

    @cached_property
    def counts(self) -> Array:
        """The counts that an atom would need at each pixel of each frame to explain the residual."""
        shape = self.state.shape
        sigma, wary = shape.hwhm / HWHM_PER_SIGMA, (self.rest - _WARINESS * self.light) * self.state.weights
        counts = separable(wary, gaussian_line(sigma, round(3 * sigma)))
        return np.asarray(
            counts / np.float32(ndimage.gaussian_filter(shape.stamp, sigma, mode="constant").max())
        )

    @cached_property
    def _ranked(self) -> Array:
        return np.sort(self.counts.ravel()[:: 1 + self.counts.size // 1_000_000 | 1])

    def rate(self, level: Array | float) -> Array:
        """The chance that noise and cosmic rays alone reach `level` at one place in one frame."""
        return np.asarray(
            1.5 * (len(self._ranked) - np.searchsorted(self._ranked, level) + 3) / len(self._ranked)
        )

    def chessboard_ratios(self) -> tuple[Array, Array]:
        """(n,) log-likelihood ratios that a site's light varies alike on both colours of a chessboard.

        The first is for any shared variance, and the second for as much as the labels claim. Any noise
        that is independent between pixels shares none.
        """
        state, white = self.state, np.indices(self.state.size).sum(0) % 2 == 0
        halves = [
            state.labels.amounts + state.least_squares(self.rest, state.weights * each)
            for each in (white, ~white)
        ]
        halves -= np.mean(halves, 1, keepdims=True)
        products, claimed = halves[0] * halves[1], state.brightness**2 * state.labels.filled.var(0)
        frames, shared = len(products), products.mean(0)
        correlation = (shared / (halves[0].std(0) * halves[1].std(0) + 1e-30)).clip(0, 0.999)
        as_labelled = frames * claimed * (shared - claimed / 2) / (products.var(0) + 1e-30)
        return -frames / 2 * np.log1p(-(correlation**2)), as_labelled

    @property
    def absorbed_sites(self) -> Array:
        """(m, 2) places where the baseline holds the light of a trap that may have been missed."""
        state, hwhm = self.state, self.state.shape.hwhm
        light, atom = (
            ndimage.gaussian_filter(image, 0.5 * hwhm)
            for image in (state.baseline - np.median(state.baseline), state.typical * state.shape.stamp)
        )
        # A trap leaves its mean light there. Among crowded sites, the PSF's errors can leave as much.
        filling = 1 if state.crowded else max(state.labels.filled.mean(), settings.EVEN_FILLING[0])
        spots = summits(light, light > settings.SURE_AMPLITUDE / 2 * filling * atom.max(), hwhm)
        if not len(spots):
            return spots
        if state.crowded:  # the neighbours have taken up an unknown part of it
            return np.asarray(spots[cKDTree(state.sites).query(spots)[0] < 2.5 * state.spacing])
        # Stray light makes spots too. A trap is empty now and then, or like the others of a full array.
        alike = state.mostly_full & (np.abs(state.bumps(spots) / state.typical - 1) < settings.LIKE_ITS_PEERS)
        return np.asarray(spots[alike | (cKDTree(self._varying[1]).query(spots)[0] < hwhm)])

    @cached_property
    def _varying(self) -> tuple[Array, Array]:
        """Some frames of the residual less their mean, and the spots whose pixels vary together in them."""
        rest = some_frames(self.rest, _HIDDEN_PIXELS, 100)
        return (rest := rest - rest.mean(0)), find_spots(rest, self.state.shape.hwhm)

    @cached_property
    def hidden_sites(self) -> Array:
        """(m, 2) places that are lost in a site's light, but whose pixels vary together in the residual."""
        state, hwhm = self.state, self.state.shape.hwhm
        (rest, spots), light = self._varying, some_frames(self.light, _HIDDEN_PIXELS, 100)
        away = cKDTree(state.sites).query(spots)[0] / hwhm
        spots = spots[(away > settings.SAME_SITE) & (away < 3.5)]
        if not len(spots):
            return np.asarray(spots)
        strength, usual = (
            ndimage.map_coordinates(shared_variance(images, hwhm)[0], places.T, order=1)
            for images, places in ((rest, spots), (light - light.mean(0), state.sites))
        )
        # A camera that blurs photons turns shot noise into such spots, and the fewer the frames, the more.
        lit = light.mean(0)
        shot = state.transfer.slope * (lit**2).sum() / ((lit * light.var(0)).sum() + 1e-30)
        chance = shot * max(0.5, 6 / np.sqrt(len(rest)))
        return np.asarray(spots[strength > (_HIDDEN_SHARE + chance) * np.median(usual)])

    def unexplained(self, blur: float = _PHOTON_BLUR) -> float:
        """The share of the atoms' signal that is left in the residual.

        Both are products of diagonal neighbours, which no noise of single pixels, rows or columns reaches.
        A camera that blurs photons does, and `blur` allows for that.
        """
        state, weights, stamp = self.state, self.state.weights, self.state.shape.stamp
        near = ndimage.maximum_filter(
            state.mean_light > 0.02 * state.mean_light.max(), 2 * state.shape.reach + 1
        )
        weights = weights[1:, 1:] * weights[:-1, :-1] * near[1:, 1:]
        shared = blur * state.transfer.slope * float((self.light.sum(0)[1:, 1:] * weights).sum())
        left, seen = (
            float((np.einsum("fij,fij->ij", each[:, 1:, 1:], each[:, :-1, :-1]) * weights).sum())
            for each in (self.rest, state.without_baseline(self.light.copy()))
        )
        least = 0.05 * float((state.expected**2).sum() * (stamp[1:, 1:] * stamp[:-1, :-1]).sum())
        return max(left - shared, 0) / max(seen + max(left, 0), least, 1e-30)
