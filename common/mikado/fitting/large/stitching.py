"""The tiles' outcomes, put together as one of the whole field."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.large.tiling import Tile, within
from mikado.fitting.outcome import Outcome
from mikado.fitting.shape import Spline
from mikado.fitting.tables import variant_samples
from mikado.model.geometry import SiteList
from mikado.model.image import Pixels
from mikado.model.psf import MAX_VARIANTS, Kinds, Psf, group

_MAPS = "offset", "read_noise", "background", "scatter"


class Piece(NamedTuple):
    """A fitted tile."""

    outcome: Outcome
    numbers: Array  # (n,) its sites' numbers in the plan, or -1 if there is no plan
    real: Array  # (n,) whether the frames support a trap there
    listed: Array  # (n,) False for the dummy site of a tile that has none
    own_psf: bool


class _Sites(NamedTuple):
    """What is kept of the sites of a tile. The first axis counts them."""

    places: Array  # in the field
    numbers: Array
    real: Array
    brightness: Array
    spread: Array
    variant: Array  # among the PSFs of all tiles
    crowded: Array
    atoms: Array
    scores: Array
    clipped: Array


class Quilt:
    """Collects the fitted tiles of a field of this `size`. All share the pilot's camera and gain."""

    def __init__(self, pilot: Outcome, size: Array) -> None:
        self._pilot, self._size = pilot, (int(size[0]), int(size[1]))
        self._maps = {name: np.zeros(self._size, np.float32) for name in (*_MAPS, "correlation")}
        self._masked, self._unexplained = np.zeros(self._size, bool), np.zeros((2, *self._size), np.float32)
        self._sites: list[_Sites] = []
        self._missed: list[Array] = []
        self._psfs: list[Psf] = []
        self._psf_varies = False

    @property
    def traps(self) -> int:
        return sum(int(each.real.sum()) for each in self._sites)

    def add(self, tile: Tile, piece: Piece) -> None:
        outcome, psf = piece.outcome, piece.outcome.model.psf
        for name in _MAPS:
            self._maps[name][tile.core] = getattr(outcome.pixels, name)[tile.own]
        self._maps["correlation"][tile.core] = outcome.correlation[tile.own]
        self._masked[tile.core] = outcome.masked[tile.own]
        self._unexplained[:, *tile.core] = outcome.unexplained[:, *tile.own]
        self._missed.append(outcome.missed[within(outcome.missed, tile.own)] + tile.origin)

        count, variants_so_far = len(outcome.sites), sum(len(variant_samples(each)) for each in self._psfs)
        sites = _Sites(
            places=outcome.sites + tile.origin,
            numbers=piece.numbers,
            real=piece.real,
            brightness=outcome.model.site_brightness,
            spread=np.full(count, outcome.model.signal.spread),
            variant=variants_so_far + outcome.model.optics.site_variant,
            crowded=outcome.crowded,
            atoms=outcome.atoms.T,
            scores=outcome.scores.T,
            clipped=outcome.clipped,
        )
        # The next tile may place a site that lies just outside this core just inside it.
        own = piece.listed & within(outcome.sites, tile.own, psf.hwhm)
        self._sites.append(_Sites(*(each[own] for each in sites)))
        self._psfs.append(psf)
        self._psf_varies |= piece.own_psf

    def outcome(self, cells: Array | None) -> tuple[Outcome, Array, Array]:
        """The whole field's outcome, each site's number in the plan, and whether the frames show a trap
        there.

        Planned sites come in the plan's order. `cells` are those of the plan.
        """
        sites, model = self._each_once(), self._pilot.model
        psf = self._psf(sites.variant) if self._psf_varies else model.psf
        spread = np.average(sites.spread**2, weights=sites.atoms.sum(1) + 1e-9) ** 0.5
        model = model.replace(
            camera=model.camera.replace(shape=self._size),
            site_list=SiteList(positions=sites.places),
            psf=psf,
            kinds=model.kinds and _kinds(psf, model.kinds),
            signal=model.signal.replace(site_brightness=sites.brightness, spread=float(spread)),
            pixels=Pixels(origin=(0, 0), shape=self._size, **{name: self._maps[name] for name in _MAPS}),
        )
        outcome = Outcome(
            model=model,
            pattern=np.full(sites.places.shape, np.nan)
            if cells is None
            else cells[sites.numbers].astype(float),
            crowded=sites.crowded,
            atoms=sites.atoms.T,
            scores=sites.scores.T,
            clipped=sites.clipped,
            masked=self._masked,
            correlation=self._maps["correlation"],
            unexplained=self._unexplained,
            missed=np.concatenate(self._missed),
        )
        return outcome, sites.numbers, sites.real

    def _each_once(self) -> _Sites:
        sites = _Sites(*(np.concatenate(each) for each in zip(*self._sites, strict=True)))
        if (sites.numbers >= 0).all():
            chosen = np.unique(sites.numbers, return_index=True)[1]
        else:
            apart = settings.SAME_SITE * self._pilot.model.psf.hwhm
            twice = cKDTree(sites.places).query_pairs(apart, output_type="ndarray")[:, 1]
            chosen = np.delete(np.arange(len(sites.numbers)), twice)
        return _Sites(*(each[chosen] for each in sites))

    def _psf(self, site_variant: Array) -> Psf:
        """One PSF with the variants of all the tiles. Those that are nearly the same are merged."""
        spline = Spline(self._pilot.model.psf.hwhm, max(each.reach for each in self._psfs))
        used, site_variant = np.unique(site_variant, return_inverse=True)
        values = np.concatenate([spline.values_of(each) for each in self._psfs])[used]
        groups, means = group(values.reshape(len(values), -1), MAX_VARIANTS // 2)
        return spline.to_psf(means.reshape(-1, *values.shape[1:]), groups[site_variant])


def _kinds(psf: Psf, known: Kinds) -> Kinds:
    """Each site takes the pilot's kind whose width is nearest its own."""
    spline = Spline.of(psf)
    widths = np.array([spline.core(each).hwhm for each in spline.values_of(psf)])
    return known.replace(site_kind=np.abs(np.log(widths[:, None] / known.hwhm)).argmin(1)[psf.site_variant])
