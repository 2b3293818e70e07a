"""What is kept of a finished hypothesis. It holds no frames, so it fits in memory even for a large field."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis, in_view, with_only_sites
from mikado.fitting.moves import lit_gaps
from mikado.fitting.residual import Residual
from mikado.fitting.smoothing import outliers
from mikado.model.image import ImageModel, Pixels
from mikado.model.matrix import CROWDED_SPACING


@dataclass(frozen=True, eq=False)
class Outcome:
    """In the sample's pixels and counts, as the hypothesis was."""

    model: ImageModel
    pattern: Array  # (n, 2) each site's cell in a grid, or NaN
    crowded: Array  # (n,) bool
    atoms: Array  # (frames, n)
    scores: Array  # (frames, n) the light at each site, in atoms
    clipped: Array  # (n,) frames in which the site's atom saturated the camera
    masked: Array  # image: the pixels that the detector is to leave out
    correlation: Array  # image: `Residual.correlation`
    unexplained: Array  # (2, rows, columns): `Residual.unexplained`
    missed: Array  # (m, 2): places where a site may have been missed

    @classmethod
    def of(cls, fit: Hypothesis) -> "Outcome":
        residual = Residual(fit)
        return cls(
            model=fit.model,
            pattern=fit.priors.cells,
            crowded=fit.crowded,
            atoms=fit.hidden.atoms,
            scores=residual.scores.astype(np.float32),
            clipped=_clipped_atoms(fit),
            masked=_masked_pixels(fit),
            correlation=residual.correlation,
            unexplained=residual.unexplained,
            missed=_missed_places(residual) if fit.data.many else np.zeros((0, 2)),
        )

    def of_sites(self, chosen: Array) -> "Outcome":
        """With these sites only, in this order."""
        return replace(
            self,
            model=with_only_sites(self.model, chosen),
            pattern=self.pattern[chosen],
            crowded=self.crowded[chosen],
            atoms=self.atoms[:, chosen],
            scores=self.scores[:, chosen],
            clipped=self.clipped[chosen],
        )

    @property
    def sites(self) -> Array:
        return self.model.sites

    @property
    def pixels(self) -> Pixels:
        assert self.model.pixels is not None
        return self.model.pixels

    @cached_property
    def filled(self) -> Array:
        return np.asarray(self.atoms > 0)

    @property
    def many(self) -> bool:
        return len(self.atoms) >= settings.MANY_FRAMES

    @property
    def in_view(self) -> Array:
        """(n,) bool."""
        return in_view(self.sites, self.masked.shape)

    @property
    def on_grid(self) -> bool:
        return bool(np.isfinite(self.pattern).all())

    @property
    def on_lattice(self) -> bool:
        """Whether the sites are those of one grid, and so many that this is no coincidence."""
        return self.on_grid and (len(self.sites) > settings.LARGE_ARRAY or not self.many)

    @property
    def typical(self) -> float:
        """The photoelectrons of a usual atom."""
        return float(np.average(self.model.site_brightness, weights=self.filled.sum(0) + 1e-9))


def _missed_places(residual: Residual) -> Array:
    """Where the residual fluctuates, where a gap is lit, and where a site was dropped in doubt."""
    fit = residual.fit
    places = np.r_[residual.missed_sites, lit_gaps(fit)]
    for place in fit.maybe_traps:
        if np.hypot(*(np.r_[fit.sites, places] - place).T).min() > CROWDED_SPACING * fit.hwhm:
            places = np.r_[places, [place]]
    return np.asarray(places)


def _clipped_atoms(fit: Hypothesis) -> Array:
    places = (
        np.rint(fit.sites + fit.hidden.shifts[:, None]).astype(int).clip(0, np.subtract(fit.data.size, 1))
    )
    centres = fit.data.images[np.arange(len(places))[:, None], places[..., 0], places[..., 1]]
    return np.asarray(((centres >= fit.data.sample.saturation) & fit.hidden.filled).sum(0))


def _masked_pixels(fit: Hypothesis) -> Array:
    """The pixels that are stuck, very noisy, or so hot that a small change could be mistaken for an atom."""
    usual_variance = np.median(fit.read_variance)
    noisy = fit.read_variance > settings.NOISY_PIXEL * usual_variance
    offset = fit.offset + (fit.data.dark.offset if fit.data.dark else 0)
    peak = fit.typical * fit.tables.central_stamp.max()
    hot = np.abs(outliers(offset, 0.0)) > peak + settings.LONE_PIXEL * np.sqrt(usual_variance)
    return np.asarray(~fit.data.sample.usable | noisy | hot)
