"""The PSF that is stored. The fit uses a wide stamp, which is cut here to save the detector time."""

import numpy as np

from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.rounds import OF_SITES, Tick, settle
from mikado.fitting.shape import Spline, as_measured, closest_formula
from mikado.fitting.start.survey import some_frames
from mikado.fitting.updates.psf import with_psf
from mikado.model.matrix import padded
from mikado.model.psf import Psf

_WING_PIXELS = 300_000
_FULL_VECTORS = 7, 15  # stamps of these reaches just fill the SIMD vectors, so one more pixel is costly


def with_final_psf(fit: Hypothesis, tick: Tick) -> tuple[Hypothesis, Psf | None]:
    """The fit with its final PSF. If the atoms are too few to measure one, also the formula used instead."""
    evidence = fit.atoms_seen @ fit.information
    too_few = evidence < settings.PSF_EVIDENCE or fit.atoms_seen.sum() < settings.ATOMS_FOR_A_PSF
    if fit.model.psf.variants is None and too_few:
        formula = closest_formula(fit.tables.central_stamp, fit.hwhm)
        return _adapted(fit, _with_formula(fit, formula), tick), formula
    return with_cut_psf(fit, tick), None


def with_cut_psf(fit: Hypothesis, tick: Tick) -> Hypothesis:
    spline = Spline.of(fit.model.psf)
    return _adapted(fit, with_psf(fit, spline, spline.values_of(fit.model.psf), _justified_reach(fit)), tick)


def _with_formula(fit: Hypothesis, formula: Psf) -> Hypothesis:
    changed = fit.with_model(psf=as_measured(formula, formula.reach))
    before, after = (np.linalg.norm(each.tables.central_stamp) for each in (fit, changed))
    return changed.with_brightness(fit.brightness * before / after)


def _adapted(before: Hypothesis, after: Hypothesis, tick: Tick) -> Hypothesis:
    """Refit after a change of the PSF. The light of the removed wings is moved into the background.

    That keeps its shot noise in the model.
    """
    lost = before.matrix.render(before.counts.mean(0)) - after.matrix.render(after.counts.mean(0))
    # With few frames the baseline has to stay smooth, and its update absorbs the light.
    lost *= before.data.many
    return settle(after.with_baseline(before.baseline + lost), tick, 1, OF_SITES)


def _justified_reach(fit: Hypothesis) -> int:
    """The smallest reach of the stamp at which the cut wings affect neither a pixel nor a site's score."""
    matrix, full_reach, crowded = fit.matrix_of(fit.tables.coarse), fit.model.psf.reach, fit.crowded.all()
    stamp, norm = fit.tables.central_stamp, np.square(fit.tables.central_stamp).sum()
    # The variance of a pixel under an atom.
    noise = float(np.median(fit.brightness**2 * norm / fit.information))
    if not crowded:  # the likelihood reacts to far fainter light at an empty site than a linear score does
        dark = float(np.median(fit.read_variance + fit.slope * fit.background.clip(0)))
        noise = min(noise, max(dark, np.square(fit.typical * stamp / settings.SURE_SIGNAL).sum()))

    frames = some_frames(np.arange(len(fit.counts)), _WING_PIXELS // fit.data.images[0].size, 8)
    counts, shifts = fit.counts[frames], fit.hidden.shifts[frames]
    ring = np.abs(np.indices(fit.tables.coarse.shape[1:]) - full_reach).max(0)
    for reach in range(max(2, int(np.ceil(settings.LEAST_REACH * fit.hwhm))), full_reach):
        tails = padded((fit.tables.coarse * (ring > reach))[..., : matrix.side])
        wings = matrix.with_values(tails).render(counts, shifts)
        leak = matrix.project(wings - (wings.mean(0) if fit.data.many else wings.mean()), shifts)
        crosstalk = np.average(np.mean(leak**2, 0) / norm, weights=counts.mean(0) + 1e-30)
        lost = tails.max() ** 2 if crowded else 2 * np.square(tails).sum((1, 2)).max()
        allowed = noise * (2 if reach in _FULL_VECTORS else 1)
        if crosstalk < settings.NEGLIGIBLE * allowed and fit.typical**2 * lost < allowed:
            return reach
    return full_reach
