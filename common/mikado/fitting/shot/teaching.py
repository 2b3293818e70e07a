"""The ordinary fit, with much of its model fixed by a brighter image's calibration, the "teacher".

The sites, the PSF, the camera and the sites' relative brightness come from the teacher. The frames give the
light, the background and the noise. An image gets positions or a PSF of its own only if they raise the
objective enough.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings as fit_settings
from mikado.fitting.final_psf import with_cut_psf
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.posterior import log_posterior
from mikado.fitting.priors import Gaussian
from mikado.fitting.rounds import Tick, Update, settle
from mikado.fitting.selection import likeliest
from mikado.fitting.shape import as_measured
from mikado.fitting.shot import settings
from mikado.fitting.start import anchors
from mikado.fitting.start.first import Guess
from mikado.fitting.start.given import is_plane
from mikado.fitting.start.scene import Scene
from mikado.fitting.updates.background import update_baseline, update_offsets, update_scatter
from mikado.fitting.updates.emission import update_brightness, update_levels, update_spread
from mikado.fitting.updates.geometry import update_positions, update_shifts
from mikado.fitting.updates.labels import update_crowded_labels, update_labels, with_known_labels
from mikado.fitting.updates.noise import update_noise
from mikado.fitting.updates.occupation import update_occupation
from mikado.fitting.updates.psf import update_psf
from mikado.model.motion import JUMPING
from mikado.model.psf import Psf
from mikado.model.window import Window

_ROUNDS_WITHOUT_ATOMS = 2


class Teacher(NamedTuple):
    """What is known beforehand about a part of the field, in the pixels and the unit of its sample."""

    calibration: Calibration
    sites: Array
    psf: Psf
    brightness: Array  # (n,)
    offset: Array  # image, less the dark frames'
    background: Array  # image

    @classmethod
    def of(cls, calibration: Calibration, whole: Window, chosen: Array, scene: Scene) -> "Teacher":
        """For the `chosen` sites. `whole` is the calibration's window of the whole frame."""
        sample, psf = scene.sample, calibration.psf
        if psf.site_variant is not None:
            psf = psf.replace(site_variant=psf.site_variant[chosen])
        counts = calibration.camera.gain / sample.unit
        return cls(
            calibration,
            sites=calibration.sites[chosen] - sample.origin,
            psf=psf if psf.kind == "measured" else as_measured(psf, psf.reach),
            brightness=calibration.site_brightness[chosen] * counts,
            offset=whole.offset[sample.box] / sample.unit - (scene.dark.offset if scene.dark else 0),
            background=whole.background[sample.box] * counts,
        )

    @property
    def jumps(self) -> bool:
        """Whether the array takes a new place in each frame."""
        return bool(self.calibration.fit and self.calibration.fit.drift >= JUMPING)


def follow_teacher(
    scene: Scene, teacher: Teacher, cells: Array | None, known: Array | None, tick: Tick
) -> Hypothesis:
    """Fit a whole field, or its first tile. The result has no atoms if the frames show none at the sites."""
    shared = _with_teachers_camera(scene, teacher)
    still = _guess(scene, teacher, shared)
    steady = _mean_amplitudes(still, teacher)
    faint = _are_faintly_lit(still, teacher, steady)
    if not (
        faint or scene.survey.significance >= fit_settings.ATOMS_SEEN or _is_an_array(still, teacher, steady)
    ):
        return _without_atoms(still, teacher)

    guess, baseline = still, _baseline(still, teacher, steady)
    if teacher.jumps and is_plane(cells):
        filling = steady.clip(0)
        moved, shifts = anchors.onto_lattice(
            teacher.sites, cells, filling, scene.moving, still.mean, still.fit.hwhm
        )
        guess = _guess(scene, teacher._replace(sites=moved), shared, shifts)
        baseline = _baseline(guess, teacher, steady)
    updates = (*_updates(teacher), update_shifts, update_levels)
    starts = [guess.labelled(_light(guess, teacher, baseline) * teacher.brightness, baseline)]
    if guess.fit.mostly_crowded:  # with no dark pixels between the sites, the baseline may be far off
        starts.append(guess.all_alike() if scene.many else guess.on_lattice())
    fit = likeliest([_converge(start, tick, updates, fit_settings.START_ROUNDS) for start in starts])
    if fit.mostly_crowded:
        fit = _with_likeliest_light(fit, tick, updates)
    if known is not None:
        fit = with_known_labels(fit, known)
    fit = _with_own_optics(_converge(fit, tick, updates), tick, updates) if fit.atoms_seen.any() else fit
    if fit.atoms_seen.any():
        return fit
    if faint:
        raise CalibrationError(
            "light comes and goes at its sites, but is too dim to read. Expose it for longer."
        )
    return _without_atoms(still, teacher)


def follow_in_tile(scene: Scene, teacher: Teacher, pilot: Hypothesis, known: Array | None) -> Hypothesis:
    """Fit a further tile. `teacher` has the first tile's brightness, and `pilot` its shifts and levels."""
    guess = _guess(scene, teacher, pilot, pilot.hidden.shifts)
    if not pilot.atoms_seen.any():
        return _without_atoms(guess, teacher)
    steady = _mean_amplitudes(_guess(scene, teacher, pilot) if teacher.jumps else guess, teacher)
    fit = guess.labelled(teacher.brightness, _baseline(guess, teacher, steady))
    fit = fit if known is None else with_known_labels(fit, known)
    if fit.atoms_seen.sum() < fit_settings.ATOMS[0]:  # too few to have a light of their own
        return _with_own_pixels(fit)
    return _converge(fit, lambda: None, _updates(teacher))


def _updates(teacher: Teacher) -> tuple[Update, ...]:
    light = partial(update_brightness, pattern=teacher.brightness)
    labels = update_crowded_labels, update_labels
    return *labels, update_baseline, light, update_offsets, update_scatter, update_spread, update_occupation


def _converge(
    fit: Hypothesis, tick: Tick, updates: tuple[Update, ...], most: int = fit_settings.MOST_ROUNDS
) -> Hypothesis:
    """Run rounds and measure the read noise again, twice. The camera's gain is held at the teacher's."""
    for _ in range(2):
        fit = update_noise(settle(fit, tick, most // 2, updates), hold_slope=True)
    return fit


def _with_teachers_camera(scene: Scene, teacher: Teacher) -> Hypothesis:
    """A dummy hypothesis with the teacher's camera, which `Guess` takes in place of a pilot tile."""
    model = teacher.calibration
    fit = Guess(scene, teacher.psf.replace(variants=None, site_variant=None), teacher.sites[:1]).fit
    camera = fit.model.camera.replace(gain=model.camera.gain * model.camera.excess_noise / scene.sample.unit)
    spread = max(model.signal.spread, fit_settings.SPREADS[0])
    fit = fit.with_model(camera=camera, charge=model.charge, occupation=model.occupation)
    return fit.with_signal(spread=spread).but(priors=fit.priors.but(least_spread=spread))


def _guess(scene: Scene, teacher: Teacher, pilot: Hypothesis, shifts: Array | None = None) -> Guess:
    on_grid = teacher.calibration.cells is not None
    guess = Guess(scene, teacher.psf, teacher.sites, teacher.sites, shifts, on_grid, pilot)
    # The teacher's positions and PSF cost nothing here, so others have to overcome their full prior cost.
    count, variants = len(teacher.sites), 1 if teacher.psf.variants is None else len(teacher.psf.variants)
    paid = Gaussian(np.zeros((count, 2)), np.ones((count, 1)), np.zeros(count))
    priors = guess.fit.priors.but(positions=paid, psf_mixing=np.ones((variants, 1)))
    if shifts is not None and shifts.any():
        steps = np.zeros((len(shifts) - 1, 2)), np.ones((len(shifts) - 1, 1))
        priors = priors.with_part(
            "shifts", Gaussian(*steps, np.array(len(shifts) * fit_settings.UNFITTED_COST))
        )
    guess.fit = guess.fit.but(priors=priors)
    return guess


def _mean_amplitudes(still: Guess, teacher: Teacher) -> Array:
    """(n,) each site's mean light, in the teacher's atoms.

    The background is modelled as uniform light plus a multiple of the teacher's. Both are fitted only to the
    part of the image that the sites cannot explain, so that a site that is never empty keeps its light.
    """

    def beside_sites(image: Array) -> Array:
        rest = image - still.fit.matrix.render(still.least_squares(image[None].astype(np.float32))[0])
        return np.asarray((rest * np.sqrt(still.weights)).ravel())

    light, parts = still.mean - teacher.offset, np.array([np.ones(still.mean.shape), teacher.background])
    shares = np.linalg.lstsq(np.transpose([*map(beside_sites, parts)]), beside_sites(light), rcond=1e-3)[0]
    of_atoms = (light - np.tensordot(shares, parts, 1)).astype(np.float32)
    return np.asarray(still.least_squares(of_atoms[None])[0] / teacher.brightness)


def _baseline(guess: Guess, teacher: Teacher, steady: Array) -> Array:
    counts, shifts = steady.clip(0) * teacher.brightness, guess.fit.hidden.shifts
    if not shifts.any():
        return np.asarray(guess.mean - guess.fit.matrix.render(counts))
    return np.asarray(guess.mean - guess.fit.matrix.render(np.tile(counts, (len(shifts), 1)), shifts).mean(0))


def _is_an_array(still: Guess, teacher: Teacher, steady: Array) -> bool:
    """Whether the sites hold steady light, as in a sorted array with no holes."""
    dim, bright = np.quantile(steady, [1 - settings.BRIGHT_SITES, settings.BRIGHT_SITES])
    noise = np.sqrt(still.scene.noise[0] / np.square(still.fit.tables.central_stamp).sum())
    visible = bright * np.median(teacher.brightness) > settings.STEADY_ATOMS * noise
    return bool(visible and bright > -settings.ABOVE_SPECKLE * dim)


def _are_faintly_lit(still: Guess, teacher: Teacher, steady: Array) -> bool:
    """Whether all sites together show atoms that no single frame would. Such an image is no background.

    Stray light can give the sites a mean, and row noise a covariance, but only atoms give both.
    """
    if steady.mean() < settings.FAINTEST_ATOMS or len(steady) < 2:
        return False
    first, second = _by_halves(still, teacher, still.mean)
    return all(
        each.mean() > settings.SURELY_DIFFERENT * each.std(ddof=1) / np.sqrt(each.size)
        for each in (steady, first * second)
    )


def _light(guess: Guess, teacher: Teacher, baseline: Array) -> float:
    """An atom's light over the teacher's. Amplitudes x that are 0 or μ have E[x²] / E[x] = μ."""
    first, second = _by_halves(guess, teacher, baseline)
    mean = (first + second).mean(0) / 2
    weights = mean.clip(0)  # sites that never light up would only add noise
    return max(float(weights @ (first * second).mean(0) / (weights @ mean + 1e-30)), settings.LEAST_LIGHT)


def _by_halves(guess: Guess, teacher: Teacher, baseline: Array) -> list[Array]:
    """(frames, n) amplitudes in the teacher's atoms, from a chessboard's white pixels and from its black.

    They share the atoms and not the noise, so their product gives E[x²] however dim the atoms are.
    """
    light, white = guess.scene.images - baseline.astype(np.float32), np.indices(baseline.shape).sum(0) % 2
    halves = (light * (2 * half).astype(np.float32) for half in (white, 1 - white))
    return [guess.least_squares(half) / teacher.brightness for half in halves]


def _with_likeliest_light(fit: Hypothesis, tick: Tick, updates: tuple[Update, ...]) -> Hypothesis:
    """Try a higher and a lower brightness. Many dim crowded atoms look like fewer bright ones.

    The updates take only small steps, and cannot get from one of these solutions to the other.
    """
    for factor in fit_settings.BRIGHTNESS_LEAP, 1 / fit_settings.BRIGHTNESS_LEAP:
        before = fit
        for _ in range(fit_settings.TRIAL_ROUNDS):
            unlabelled = fit.hidden.but(atoms=0 * fit.hidden.atoms, amplitudes=fit.hidden.amplitudes / factor)
            rival = fit.with_brightness(factor * fit.brightness).but(hidden=unlabelled)
            rival = settle(rival, tick, fit_settings.TRIAL_ROUNDS, updates)
            if log_posterior(rival) < log_posterior(fit) + fit_settings.SETTLED * fit.atoms_seen.sum():
                break
            fit = rival
        if fit is not before:
            break
    return fit


def _with_own_optics(fit: Hypothesis, tick: Tick, updates: tuple[Update, ...]) -> Hypothesis:
    """Give the image its own positions and PSF, if the frames show them, as at another wavelength."""
    moved = update_positions(fit)
    if np.sqrt(np.square(moved.sites - fit.sites).sum(1).mean()) > settings.OWN_PLACES * fit.hwhm:
        updates = (*updates, update_positions)
        fit = _converge(moved, tick, updates)
    if not fit.atoms_seen.any():
        return fit
    rival = update_psf(fit, resize=False)
    if log_posterior(rival) - log_posterior(fit) < settings.OWN_PSF * fit.atoms_seen.sum():
        return fit
    rival = _converge(rival, tick, (*updates, update_psf))
    return with_cut_psf(rival, tick) if rival.atoms_seen.any() else rival


def _without_atoms(guess: Guess, teacher: Teacher) -> Hypothesis:
    never = np.zeros((len(guess.scene.images), len(teacher.sites)), bool)
    return _with_own_pixels(with_known_labels(guess.labelled(teacher.brightness, guess.mean), never))


def _with_own_pixels(fit: Hypothesis) -> Hypothesis:
    for _ in range(_ROUNDS_WITHOUT_ATOMS):
        fit = update_noise(update_offsets(update_scatter(update_baseline(fit))), hold_slope=True)
    return fit
