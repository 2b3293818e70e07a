"""Refusals and warnings. A confident wrong calibration is the worst outcome."""

import numpy as np
from scipy import ndimage, special
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.findings import Findings
from mikado.fitting.outline import fades_out, vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.sample import Sample
from mikado.fitting.state import State
from mikado.fitting.trial import Trial
from mikado.model.motion import JUMPING

_CURE_SATURATION = "Lower the gain or the exposure."


def clipped_share(sample: Sample) -> float:
    """The share of the brightly lit pixels that are clipped, leaving out those that always are."""
    clipped = sample.images >= sample.saturation
    if not clipped.any():
        return 0.0
    stuck = clipped.mean(0) > 0.9
    usable = ~stuck | ndimage.binary_opening(stuck, np.ones((2, 2)))
    bright = sample.images > (sample.saturation + np.quantile(sample.images[0], 0.05)) / 2
    # Clipped cosmic rays are all the bright pixels there are, but seldom hit one pixel twice.
    usable &= ndimage.uniform_filter(clipped.sum(0, dtype=float), 3) * 9 > 2.5 if len(clipped) > 9 else True
    return float(clipped[:, usable].sum() / (bright[:, usable].sum() + 10))


def refuse_saturated(sample: Sample, limit: float) -> None:
    if (share := clipped_share(sample)) > limit:
        raise CalibrationError(
            f"the frames are saturated: {share:.0%} of the bright pixels clip at "
            f"{sample.saturation * sample.unit:g} counts. {_CURE_SATURATION}"
        )


def check_state(
    state: State, sample: Sample, like: Calibration | None, given: bool, findings: Findings
) -> None:
    """Refuse a fit that cannot be right, and warn about one that may be wrong."""
    atoms, frames = int(state.loadings.sum()), len(state.loadings)
    used = state.loadings.any(0)
    # A few places that are filled again and again fit on a fine enough lattice, whatever their pattern.
    if not state.many and used.sum() < settings.ATOMS_ON_A_LATTICE and (frames == 1 or used.mean() < 0.6):
        raise CalibrationError(
            f"too few frames: under {settings.MANY_FRAMES} are enough only with "
            f"{settings.ATOMS_ON_A_LATTICE} atoms on a grid, and these show {used.sum()}. Give about 100."
        )
    if state.crowded and state.spread > settings.CROWDED_SPREAD and not (given or state.on_lattice):
        raise CalibrationError(
            "no sites can be told apart: the atoms are badly defocused, or lie anywhere. "
            "Check the focus, or give the positions with --sites."
        )
    if atoms < settings.ATOMS[1]:
        raise CalibrationError(
            f"{'too few' if atoms else 'no'} atoms: {atoms} in {frames} frames. Give more random loadings."
        )
    if atoms < settings.ATOMS[0]:
        findings.doubts.append(("few_atoms", f"The fit rests on only {atoms} atoms. Give more frames."))
    if state.typical < settings.FEWEST_COUNTS * sample.step:
        text = f"An atom gives only {state.typical / sample.step:.1f} counts, as a few stray photons would."
        findings.doubts.append(("few_photons", f"{text} Check that these are atoms, and expose for longer."))
    _check_saturation(state, findings)
    _check_focus(state, like, given, findings)
    _check_residual(state, sample, given, findings)
    _check_filling(state, sample, given, findings)
    if state.crowded and state.spread > settings.CROWDED_SPREAD:
        findings.doubts.append((
            "crowded_spread",
            f"Neighbours overlap, and one atom's brightness varies by {state.spread:.0%}: "
            "a bright atom cannot be told from two dim ones.",
        ))  # fmt: skip
    if left_out := sample.left_out:
        text = f"{len(left_out)} blank or damaged frames were left out, such as frame {left_out[0]}."
        findings.advice.append(("frames_left_out", text))


def _check_saturation(state: State, findings: Findings) -> None:
    places = np.rint(state.sites + state.shifts[:, None]).astype(int).clip(0, np.array(state.size) - 1)
    centres = state.images[np.arange(len(places))[:, None], places[..., 0], places[..., 1]]
    clipped = float((centres >= state.saturation)[state.labels.filled].mean())
    if clipped > settings.CLIPPED_ATOMS[1]:
        raise CalibrationError(
            f"the frames are saturated: {clipped:.0%} of the atoms clip. {_CURE_SATURATION}"
        )
    if clipped > settings.CLIPPED_ATOMS[0]:
        findings.doubts.append(
            ("saturation", f"{clipped:.0%} of the atoms saturate the camera. {_CURE_SATURATION}")
        )


def _check_focus(state: State, like: Calibration | None, given: bool, findings: Findings) -> None:
    shape = state.shape
    hollow = shape.stamp[shape.reach, shape.reach] < settings.HOLLOW_PSF * shape.stamp.max()
    hollow |= not given and _sites_are_lobes(state)
    if hollow or (like and shape.hwhm > settings.WIDENED_PSF[1] * like.psf.hwhm + 0.3):
        look = (
            "is a ring or has several lobes"
            if hollow
            else f"has grown to a half width of {shape.hwhm:.1f} px"
        )
        raise CalibrationError(
            f"the frames are badly defocused: an atom's image {look}. Refocus the objective."
        )
    if like and like.fit and shape.hwhm > settings.WIDENED_PSF[0] * like.psf.hwhm:
        text = f"The PSF has widened from {like.psf.hwhm:.2f} to {shape.hwhm:.2f} px. Check the focus."
        findings.doubts.append(("psf_widened", text))


def _sites_are_lobes(state: State) -> bool:
    """Whether most sites fill and empty with a neighbour, as the parts of one atom's image would."""
    filled = state.loadings
    varied = np.minimum(filled.sum(0), (~filled).sum(0)) >= 5
    if varied.sum() < 8:
        return False
    series = filled[:, varied] - filled[:, varied].mean(1, keepdims=True)  # a poor shot empties them all
    series -= series.mean(0)
    series /= np.linalg.norm(series, axis=0) + 1e-9
    neighbours = cKDTree(state.sites[varied]).query(state.sites[varied], [2, 3, 4])[1]
    alike = np.max([np.einsum("fn,fn->n", series, series[:, each]) for each in neighbours.T], 0)
    return bool(np.median(alike) > 0.9)


def _check_residual(state: State, sample: Sample, given: bool, findings: Findings) -> None:
    residual = Residual(state)
    rest, atoms = residual.unexplained(), np.median(state.loadings.sum(1))
    if rest > settings.UNEXPLAINED[1]:
        cause = (
            "the given sites do not match them" if given else "they are badly defocused, or sites were missed"
        )
        cure = "check the frames' orientation" if given else "give --sites or --spacing"
        raise CalibrationError(
            f"atoms on the sites leave {rest:.0%} of the frames' signal unexplained: {cause}. "
            f"Check the focus, or {cure}."
        )
    if rest > settings.UNEXPLAINED[0]:
        findings.doubts.append((
            "unexplained_light",
            f"{rest:.0%} of the atoms' signal is left in the residual. Sites may be missing, or some atoms "
            "out of focus: look at the residual in the report.",
        ))  # fmt: skip
    elif state.crowded and not (given or state.on_lattice) and _own_spread(state) > settings.HIDING_SPREAD:
        text = (
            f"The sites overlap, and the atoms' light varies by {state.spread:.0%}, as if some were missed."
        )
        findings.doubts.append(("hidden_sites", f"{text} Count them in the report, or give --sites."))
    elif state.crowded and not given and state.drift >= JUMPING and atoms < settings.ATOMS_TO_PIN_A_SHIFT:
        text = (
            f"A few overlapping atoms seem to jump by {state.drift:.1f} px a frame, as if sites were missed."
        )
        findings.doubts.append(("hidden_sites", f"{text} Check the focus, or give --sites."))
    elif not (given or state.on_large_lattice) and len(hidden := _missed_places(residual)):
        findings.doubts.append((
            "hidden_sites",
            f"There is light at {len(hidden)} places close beside sites, such as "
            f"{(hidden[0] + sample.origin).round(1).tolist()}: overlapping sites may have been missed. "
            "Count them in the report, and if need be give --spacing or --sites.",
        ))  # fmt: skip


def _own_spread(state: State) -> float:
    """Less what the atoms of a frame share: among a few, the spread includes the flicker."""
    filled = state.labels.filled
    misses = (state.relative_scores - 1) * filled
    pairs = filled.sum(1) @ (filled.sum(1) - 1)
    shared = (np.square(misses.sum(1)).sum() - np.square(misses).sum()) / (pairs + len(filled) / 10)
    return float(np.sqrt(state.spread**2 - np.clip(shared, 0, state.spread**2)))


def _missed_places(residual: Residual) -> Array:
    """Where sites are often empty, a missed one shows in the residual, and the baseline is stray light."""
    full = residual.state.crowded and residual.state.mostly_full
    return np.r_[residual.hidden_sites, residual.absorbed_sites] if full else residual.hidden_sites


def _check_filling(state: State, sample: Sample, given: bool, findings: Findings) -> None:
    counts, frames = state.loadings.sum(0), len(state.loadings)
    if not state.many:
        findings.notes.append(
            f"With {frames} frame{'s' * (frames > 1)} the sites are taken to lie on one lattice, and their "
            "brightness to vary smoothly."
        )
        return
    if (counts == frames).mean() > 0.8 and not state.has_dark:
        text = "Most sites were never empty, so atoms and background are hard to tell apart. Give --dark."
        findings.doubts.append(("never_empty", text))
    if state.on_lattice and fades_out(state.sites, counts):
        return
    if (never := np.flatnonzero(counts == 0)).size:
        text = f"{len(never)} sites never held an atom, such as site {never[0]}: they are not measured."
        findings.advice.append(("never_filled", text))
    if np.median(counts) < settings.ATOMS_PER_SITE:
        text = f"Most sites held fewer than {settings.ATOMS_PER_SITE} atoms, so others may have been missed."
        findings.doubts.append(("seldom_filled", f"{text} Give more frames."))
    if not given and len(gaps := vacancies(state.sites, state.size, evident=True)) > 0:
        findings.advice.append((
            "grid_gaps",
            f"{len(gaps)} places of the grid showed no atoms and have no number, such as "
            f"{(gaps[0] + sample.origin).round(1).tolist()}. To count them, give --sites.",
        ))  # fmt: skip


def check_trial(trial: Trial, state: State, findings: Findings) -> None:
    fit = trial.calibration.fit
    assert fit is not None
    # Among mostly empty sites, a low error rate can still be a large share of the atoms.
    rarer = float(np.clip(fit.filling.mean(), 0.02, max(1 - fit.filling.mean(), settings.EVEN_FILLING[0])))
    share = fit.error_rate / rarer
    merged = (
        trial.valley < settings.VALLEY[1] and share > settings.ERRORS_PER_RARER and not state.on_large_lattice
    )
    if fit.error_rate > settings.HOPELESS_ERROR_RATE or (merged and state.known is None):
        raise CalibrationError(
            "empty and filled sites cannot be told apart: the frames are badly defocused or too dim, or the "
            "loading never changes. Check the focus, expose for longer, and give random loadings, or --dark "
            "for atoms that are always bright."
        )
    if trial.valley < settings.VALLEY[0]:
        text = "The brightness histogram has no two clear peaks. Check the focus, or expose for longer."
        findings.doubts.append(("no_two_peaks", text))
    elif share > settings.ERRORS_PER_RARER:
        per_atom = 100 * fit.error_rate / max(fit.filling.mean(), 1e-9)
        text = f"About {fit.error_rate:.1%} of the sites will be wrong: {per_atom:.0f} for every 100 atoms."
        findings.doubts.append(("high_error_rate", text))
    elif (failing := ambiguous_sites(trial.calibration.sites, trial.scores)).any():
        places = trial.calibration.sites[failing].round().astype(int)
        (top, left), (bottom, right) = places.min(0), places.max(0)
        findings.doubts.append((
            "local_failure",
            f"For {len(places)} sites in rows {top} to {bottom} and columns {left} to {right}, the histogram "
            "has no two peaks. Look there for a readout seam, stray light or blur, and crop it with --roi.",
        ))  # fmt: skip


def ambiguous_sites(sites: Array, scores: Array) -> Array:
    """(n,) whether a site lies where the scores gather between the peaks, far more than elsewhere."""
    ambiguous = np.zeros(len(sites), bool)
    if len(sites) < 2 * settings.PATCH:
        return ambiguous
    tallies = [(np.abs(scores - level) < 0.15).sum(0) for level in (0.5, 1)]
    usual = tallies[0].mean() / len(scores)

    def failing(size: int, between: Array, atoms: Array) -> Array:
        trials = size * len(scores)
        often = between > np.maximum(
            atoms, trials * max(settings.BETWEEN_PEAKS[0], settings.BETWEEN_PEAKS[1] * usual)
        )
        return np.asarray(often & (special.bdtrc(between - 1, trials, usual) < settings.PATCH_CHANCE))

    patches = cKDTree(sites).query(sites, settings.PATCH)[1]
    ambiguous[patches[failing(settings.PATCH, *(tally[patches].sum(1) for tally in tallies))]] = True
    # A camera's faults run along its rows and columns.
    strip = np.ones(max(settings.PATCH, int(np.sqrt(len(sites)))), int)
    for order in np.argsort(sites, 0).T:
        starts = failing(len(strip), *(np.convolve(tally[order], strip, "valid") for tally in tallies))
        ambiguous[order] |= np.convolve(starts, strip) > 0
    return ambiguous
