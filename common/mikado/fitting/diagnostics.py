"""Refusals and warnings. A confident wrong calibration is the worst outcome."""

import numpy as np
from scipy import ndimage, special
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import count_ratio, is_most, needed
from mikado.fitting.outcome import Outcome
from mikado.fitting.outline import fades_out, vacancies
from mikado.fitting.residual import unexplained_share
from mikado.fitting.sample import Sample
from mikado.fitting.trial import Trial
from mikado.fitting.updates.geometry import drift_of
from mikado.model.lattice import site_spacing
from mikado.model.motion import JUMPING

_CURE_SATURATION = "Lower the gain or the exposure."


def clipped_share(sample: Sample) -> float:
    """The share of the brightly lit pixels that are clipped, leaving out those that always are."""
    clipped = sample.images >= sample.saturation
    if not clipped.any():
        return 0.0
    stuck = clipped.mean(0) > settings.STUCK
    usable = ~stuck | ndimage.binary_opening(stuck, np.ones((2, 2)))
    bright = sample.images > (sample.saturation + np.quantile(sample.images[0], settings.UNLIT_PIXELS)) / 2
    # Without saturated atoms, the only bright pixels may be cosmic rays. Those seldom hit a pixel twice.
    if len(clipped) >= settings.FRAMES_TO_CLIP_AGAIN:
        clips_nearby = ndimage.convolve(clipped.sum(0), np.ones((3, 3), int))
        usable &= clips_nearby > settings.STRAY_EVENTS
    return float(clipped[:, usable].sum() / (bright[:, usable].sum() + 10))


def refuse_saturated(sample: Sample, limit: float) -> None:
    if (share := clipped_share(sample)) > limit:
        raise CalibrationError(
            f"the frames are saturated: {share:.0%} of the bright pixels clip at "
            f"{sample.saturation * sample.unit:g} counts. {_CURE_SATURATION}"
        )


def refuse_few_atoms(atoms: int, frames: int) -> None:
    if atoms < settings.ATOMS[1]:
        raise CalibrationError(
            f"{'too few' if atoms else 'no'} atoms: {atoms} in {frames} frames. Give more random loadings."
        )


def check_outcome(
    outcome: Outcome,
    pilot: Hypothesis,
    sample: Sample,
    like: Calibration | None,
    given: bool,
    findings: Findings,
) -> None:
    """Refuse a fit that cannot be right, and warn about one that may be wrong."""
    _check_atoms(outcome, sample, findings)
    _check_saturation(outcome, findings)
    _check_crowding(outcome, given, findings)
    _check_focus(outcome, pilot, like, given, findings)
    _check_residual(outcome, pilot, sample, given, findings)
    _check_filling(outcome, pilot, sample, given, findings)
    if left_out := sample.left_out:
        text = f"{len(left_out)} blank or damaged frames were left out, such as frame {left_out[0]}."
        findings.advice.append(("frames_left_out", text))


def _check_atoms(outcome: Outcome, sample: Sample, findings: Findings) -> None:
    atoms, frames, used = int(outcome.filled.sum()), len(outcome.filled), outcome.filled.any(0)
    # A few sites that are filled again and again fit some fine lattice, whatever their true pattern.
    sparse = frames == 1 or used.mean() < settings.LEAST_REGULAR
    if not outcome.many and used.sum() < settings.ATOMS_ON_A_LATTICE and sparse:
        raise CalibrationError(
            f"too few frames: under {settings.MANY_FRAMES} are enough only with "
            f"{settings.ATOMS_ON_A_LATTICE} atoms on a grid, and these show {used.sum()}. Give about 100."
        )
    refuse_few_atoms(atoms, frames)
    if atoms < settings.ATOMS[0]:
        findings.doubts.append(("few_atoms", f"The fit rests on only {atoms} atoms. Give more frames."))
    steps = outcome.typical * outcome.model.camera.gain / sample.step
    shot_noise = steps / np.sqrt(outcome.typical)
    if steps < settings.FEWEST_COUNTS or shot_noise < settings.LEAST_SHOT_NOISE:
        text = f"An atom gives only {steps:.1f} counts, as a few stray photons would."
        findings.doubts.append(("few_photons", f"{text} Check that these are atoms, and expose for longer."))
    elif outcome.model.psf.hwhm < settings.NARROWEST_PSF:
        text = "An atom's image lies within one pixel, as stray photons and blinking pixels do."
        findings.doubts.append(("few_photons", f"{text} Check that these are atoms, and bin less."))


def _check_saturation(outcome: Outcome, findings: Findings) -> None:
    clipped = outcome.clipped.sum() / outcome.filled.sum()
    if clipped > settings.CLIPPED_ATOMS[1]:
        raise CalibrationError(
            f"the frames are saturated: {clipped:.0%} of the atoms clip. {_CURE_SATURATION}"
        )
    if clipped > settings.CLIPPED_ATOMS[0]:
        text = f"{clipped:.0%} of the atoms saturate the camera. {_CURE_SATURATION}"
        findings.doubts.append(("saturation", text))


def _check_crowding(outcome: Outcome, given: bool, findings: Findings) -> None:
    spread = outcome.model.signal.spread
    several = _have_a_third_peak(outcome)
    if several.any():
        text = (
            f"The light of {several.sum()} sites, such as site {several.argmax()}, is often that of two "
            "atoms, and they cannot be counted there. Those sites' brightness is too high, and their "
            "neighbours may read as filled. Let light-assisted collisions empty the pairs before the image."
        )
        findings.doubts.append(("several_atoms", text))
    elif is_most(outcome.crowded) and spread > settings.CROWDED_SPREAD:
        if not (given or outcome.on_grid):
            raise CalibrationError(
                "no sites can be told apart: the atoms are badly defocused, or lie anywhere. "
                "Check the focus, or give the positions with --sites."
            )
        text = (
            f"Neighbours overlap, and one atom's brightness varies by {spread:.0%}: "
            "a bright atom cannot be told from two dim ones."
        )
        findings.doubts.append(("crowded_spread", text))


def _have_a_third_peak(outcome: Outcome) -> Array:
    """(n,) whether a site's scores have a third peak at twice one atom's light, which the model lacks."""
    uncounted = outcome.crowded if outcome.model.occupation else np.ones(len(outcome.sites), bool)
    scores = np.where(outcome.filled, outcome.scores, np.nan)[:, uncounted]
    several = np.zeros(len(uncounted), bool)
    if np.isfinite(scores).any():
        # Pairs of atoms have raised the fitted brightness. Rescale the scores so that one atom gives 1.
        scores = scores / np.nanquantile(scores, settings.SINGLE_ATOMS)
        between, doubled = ((np.abs(scores - level) < settings.COUNTABLE).sum(0) for level in (1.5, 2.0))
        if count_ratio(doubled.sum(), max(between.sum() + doubled.sum(), 1), 0.5) > needed():
            several[uncounted] = doubled > between
    return several


def _check_focus(
    outcome: Outcome, pilot: Hypothesis, like: Calibration | None, given: bool, findings: Findings
) -> None:
    stamp, hwhm = pilot.tables.central_stamp, pilot.hwhm
    hollow = stamp[len(stamp) // 2, len(stamp) // 2] < settings.HOLLOW_PSF * stamp.max()
    hollow |= not given and _sites_are_lobes(outcome)
    if hollow or (like and hwhm > settings.WIDENED_PSF[1] * like.psf.hwhm + settings.ROUGH_WIDTH):
        look = "is a ring or has several lobes" if hollow else f"has grown to a half width of {hwhm:.1f} px"
        raise CalibrationError(
            f"the frames are badly defocused: an atom's image {look}. Refocus the objective."
        )
    if like and like.fit and hwhm > settings.WIDENED_PSF[0] * like.psf.hwhm:
        text = f"The PSF has widened from {like.psf.hwhm:.2f} to {hwhm:.2f} px. Check the focus."
        findings.doubts.append(("psf_widened", text))


def _sites_are_lobes(outcome: Outcome) -> bool:
    """Whether most sites fill and empty together with a neighbour, as the lobes of one atom's image would."""
    filled = outcome.filled
    varied = np.minimum(filled.sum(0), (~filled).sum(0)) >= settings.FEWEST_EMPTY
    if varied.sum() < settings.PATCH:
        return False
    # Remove shot-to-shot changes of the loading.
    series = filled[:, varied] - filled[:, varied].mean(1, keepdims=True)
    series -= series.mean(0)
    series /= np.linalg.norm(series, axis=0) + 1e-9
    neighbours = cKDTree(outcome.sites[varied]).query(outcome.sites[varied], [2, 3, 4])[1]
    alike = np.max([np.einsum("fn,fn->n", series, series[:, each]) for each in neighbours.T], 0)
    return bool(np.median(alike) > settings.LOBES)


def _check_residual(
    outcome: Outcome, pilot: Hypothesis, sample: Sample, given: bool, findings: Findings
) -> None:
    rest, spread, drift = unexplained_share(outcome.unexplained), outcome.model.signal.spread, drift_of(pilot)
    if rest > settings.UNEXPLAINED[1]:
        cause = (
            "the given sites do not match them" if given else "they are badly defocused, or sites were missed"
        )
        cure = "check the frames' orientation" if given else "give --sites or --spacing"
        raise CalibrationError(
            f"atoms on the sites leave {rest:.0%} of the frames' signal unexplained: {cause}. "
            f"Check the focus, or {cure}."
        )
    found_crowded = is_most(outcome.crowded) and not given
    few_atoms = np.median(outcome.filled.sum(1)) < settings.ATOMS_TO_PIN_A_SHIFT
    if rest > settings.UNEXPLAINED[0]:
        text = (
            f"{rest:.0%} of the atoms' signal is left in the residual. Sites may be missing, or some atoms "
            "out of focus: look at the residual in the report."
        )
        findings.doubts.append(("unexplained_light", text))
    elif found_crowded and not outcome.on_lattice and spread > settings.HIDING_SPREAD:
        text = f"The sites overlap, and the atoms' light varies by {spread:.0%}, as if some were missed."
        findings.doubts.append(("hidden_sites", f"{text} Count them in the report, or give --sites."))
    elif found_crowded and drift >= JUMPING and few_atoms:
        text = f"A few overlapping atoms seem to jump by {drift:.1f} px a frame, as if sites were missed."
        findings.doubts.append(("hidden_sites", f"{text} Check the focus, or give --sites."))
    elif not given and len(missed := _missed_places(outcome)):
        text = (
            f"There is light at {len(missed)} places beside or between sites, such as "
            f"{(missed[0] + sample.origin).round(1).tolist()}: sites may have been missed. "
            "Count them in the report, and if need be give --spacing or --sites."
        )
        findings.doubts.append(("hidden_sites", text))


def _missed_places(outcome: Outcome) -> Array:
    """(m, 2) unexplained spots that may be sites. On a large lattice, those between its sites cannot be."""
    if not (outcome.on_lattice and len(outcome.missed)):
        return outcome.missed
    distances = cKDTree(outcome.sites).query(outcome.missed)[0]
    return np.asarray(outcome.missed[distances > settings.UNUSUALLY_CLOSE * site_spacing(outcome.sites)])


def _check_filling(
    outcome: Outcome, pilot: Hypothesis, sample: Sample, given: bool, findings: Findings
) -> None:
    counts, frames = outcome.filled.sum(0), len(outcome.filled)
    if not outcome.many:
        findings.notes.append(
            f"With {frames} frame{'s' * (frames > 1)} the sites are taken to lie on one lattice, and their "
            "brightness to vary smoothly."
        )
        return
    if (counts == frames).mean() > settings.NEVER_EMPTY and not pilot.data.dark:
        text = "Most sites were never empty, so atoms and background are hard to tell apart. Give --dark."
        findings.doubts.append(("never_empty", text))
    if outcome.on_grid and fades_out(outcome.sites, counts):
        return
    if (never := np.flatnonzero(counts == 0)).size:
        text = f"{len(never)} sites never held an atom, such as site {never[0]}: they are not measured."
        findings.advice.append(("never_filled", text))
    if np.median(counts) < settings.ATOMS_PER_SITE:
        text = f"Most sites held fewer than {settings.ATOMS_PER_SITE} atoms, so others may have been missed."
        findings.doubts.append(("seldom_filled", f"{text} Give more frames."))
    if not given and len(gaps := vacancies(outcome.sites, outcome.masked.shape, evident=True)) > 0:
        text = (
            f"{len(gaps)} places of the grid showed no atoms and have no number, such as "
            f"{(gaps[0] + sample.origin).round(1).tolist()}. To count them, give --sites."
        )
        findings.advice.append(("grid_gaps", text))


def check_trial(trial: Trial, outcome: Outcome, has_labels: bool, findings: Findings) -> None:
    fit = trial.calibration.fit
    assert fit is not None
    # Among mostly empty sites, a low error rate can still be a large share of the atoms.
    holes = max(1 - fit.filling.mean(), settings.EVEN_FILLING[0])
    rarer = float(np.clip(fit.filling.mean(), settings.SPARSEST_FILLING, holes))
    share = fit.error_rate / rarer
    merged = (
        trial.valley < settings.VALLEY[1] and share > settings.ERRORS_PER_RARER and not outcome.on_lattice
    )
    if fit.error_rate > settings.HOPELESS_ERROR_RATE or (merged and not has_labels):
        raise CalibrationError(
            "empty and filled sites cannot be told apart: the frames are badly defocused or too dim, or the "
            "loading never changes. Check the focus, expose for longer, and give random loadings, or --dark "
            "for atoms that are always bright."
        )
    failing = ambiguous_sites(trial.calibration.sites, trial.scores)
    # A local fault spoils the overall histogram too, but gets its own warning, since its cure differs.
    local = 0 < failing.mean() < 0.5
    if trial.valley < settings.VALLEY[0] and not local:
        text = "The brightness histogram has no two clear peaks. Check the focus, or expose for longer."
        findings.doubts.append(("no_two_peaks", text))
    elif share > settings.ERRORS_PER_RARER and not local:
        per_atom = 100 * fit.error_rate / max(fit.filling.mean(), 1e-9)
        text = f"About {fit.error_rate:.1%} of the sites will be wrong: {per_atom:.0f} for every 100 atoms."
        findings.doubts.append(("high_error_rate", text))
    elif failing.any():
        places = trial.calibration.sites[failing].round().astype(int)
        (top, left), (bottom, right) = places.min(0), places.max(0)
        findings.doubts.append((
            "local_failure",
            f"For {len(places)} sites in rows {top} to {bottom} and columns {left} to {right}, the histogram "
            "has no two peaks. Look there for a readout seam, stray light or blur, and crop it with --roi.",
        ))  # fmt: skip


def ambiguous_sites(sites: Array, scores: Array) -> Array:
    """(n,) whether a site is in a patch of the array where unusually many scores lie between the peaks."""
    ambiguous = np.zeros(len(sites), bool)
    if len(sites) < 2 * settings.PATCH:
        return ambiguous
    tallies = [(np.abs(scores - level) < settings.NEAR_A_LEVEL).sum(0) for level in (0.5, 1)]
    usual = tallies[0].mean() / len(scores)

    def failing(size: int, between: Array, atoms: Array) -> Array:
        trials = size * len(scores)
        often = between > np.maximum(
            atoms, trials * max(settings.BETWEEN_PEAKS[0], settings.BETWEEN_PEAKS[1] * usual)
        )
        return np.asarray(often & (special.bdtrc(between - 1, trials, usual) < settings.PATCH_CHANCE))

    patches = cKDTree(sites).query(sites, settings.PATCH)[1]
    ambiguous[patches[failing(settings.PATCH, *(tally[patches].sum(1) for tally in tallies))]] = True
    # A camera's faults run along its rows and columns, so test strips of sites as well as round patches.
    strip = np.ones(max(settings.PATCH, int(np.sqrt(len(sites)))), int)
    for order in np.argsort(sites, 0).T:
        starts = failing(len(strip), *(np.convolve(tally[order], strip, "valid") for tally in tallies))
        ambiguous[order] |= np.convolve(starts, strip) > 0
    return ambiguous
