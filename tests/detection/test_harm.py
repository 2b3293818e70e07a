"""Flags follow the harm that a change does, and `changes` names its cause."""

import numpy as np
import pytest
from scipy import ndimage, special

from detection_scenes import as_fitted, fitted, lattice, tweezers
from mikado import Detector
from mikado.contract.result import describe_changes

BRIGHT = as_fitted(tweezers(spacing=7, hwhm=1.3, brightness=150, margin=13), limit=1.15)
DIM = as_fitted(tweezers(side=10, spacing=7, hwhm=1.3, brightness=55, margin=13), limit=1.15)
LATTICE = as_fitted(lattice(16, 2.9, brightness=250, degrees=12, margin=13), limit=1.15)


class Lab:
    """Draws Gaussian spots by itself, so that they can differ from the calibration in any way."""

    def __init__(self, calibration, **options):
        self.calibration, self.rng = calibration, np.random.default_rng(0)
        self.detector = Detector(calibration, **options)
        self.places = calibration.sites - calibration.sites.mean(0)
        self.rightwards = (self.places[:, 1] - self.places[:, 1].min()) / np.ptp(self.places[:, 1])

    def frame(self, filled, light=1.0, width=1.0, degrees=0.0, size=1.0, move=(0, 0), stray=0.0):
        calibration, rng, camera = self.calibration, self.rng, self.calibration.camera
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        sites = calibration.sites - self.places + size * self.places @ [[cos, -sin], [sin, cos]] + move
        scale = width * calibration.psf.hwhm / np.sqrt(np.log(2))
        rows, columns = (
            np.diff(special.erf((np.arange(length + 1) - 0.5 - sites[:, axis, None]) / scale)) / 2
            for axis, length in enumerate(camera.shape)
        )
        atoms = filled * light * calibration.site_brightness * rng.normal(1, 0.08, len(sites))
        photons = rng.poisson((rows.T * atoms) @ columns + calibration.signal.background + stray)
        return camera.offset + camera.gain * (photons + rng.normal(0, camera.read_noise, camera.shape))

    def run(self, changes, filling=0.6):
        """A frame for each change. Returns the results, their flags, and their shares of wrong sites."""
        results, wrong = [], []
        for change in changes:
            filled = self.rng.random(len(self.places)) < filling
            results.append(self.detector.detect(self.frame(filled, **change)))
            wrong.append(np.mean(results[-1].occupied != filled))
        return results, np.array(["poor_fit" in result.flags for result in results]), np.array(wrong)


def ramp(change, frames=200, stay=50):
    return [change(progress) for progress in np.r_[np.linspace(0, 1, frames), np.ones(stay)]]


@pytest.mark.parametrize("calibration", [DIM, LATTICE], ids=["tweezers", "lattice"])
@pytest.mark.parametrize(
    ("quantity", "last", "flag"),
    [("width", 2.0, "focus_changed"), ("degrees", 4.0, "rotated"), ("size", 1.07, "magnification_changed")],
)
def test_a_slow_change_is_flagged_once_it_does_harm_and_until_it_is_undone(calibration, quantity, last, flag):
    lab, first = Lab(calibration), float(quantity != "degrees")
    results, flagged, wrong = lab.run(ramp(lambda s: {quantity: first + s * (last - first)}, 300, 20))
    lately = ndimage.uniform_filter1d(wrong, 21)
    assert lately[-1] > 0.05
    assert flagged[lately > 0.035].all()
    assert flagged[lately < 0.002].sum() <= 2
    assert flag in results[np.argmax(lately > 0.035) + 15].flags
    results, flagged, _ = lab.run([{}] * 60)
    assert not flagged[30:].any() and results[-1].error_rate < 0.003


@pytest.mark.parametrize(
    ("change", "name", "amount", "within"),
    [
        ({"width": 1.3}, "focus", 1.3, 0.1),
        ({"degrees": 1.5}, "rotation", 1.5, 0.3),
        ({"size": 1.03}, "magnification", 1.03, 0.006),
        ({"stray": 1.0}, "stray_light", 1.0, 0.15),
        ({"light": 0.5}, "brightness", 0.5, 0.05),
    ],
)
def test_a_sudden_change_that_does_no_harm_is_soon_trusted_and_listed(change, name, amount, within):
    results, flagged, wrong = Lab(BRIGHT).run([{}] * 10 + [change] * 120)
    assert not flagged[45:].any() and wrong[45:].mean() < 0.001
    assert results[-1].changes[name] == pytest.approx(amount, abs=within)


def test_stray_light_is_followed_with_its_noise_and_told_from_an_offset():
    lab = Lab(BRIGHT)
    results, flagged, _ = lab.run([{"stray": 2.0}] * 30)
    assert not flagged.any() and results[-1].misfit < 1.1
    lab.detector.reset()
    for _ in range(30):
        result = lab.detector.detect(lab.frame(lab.rng.random(64) < 0.6) + 4)
    assert result.changes == {"offset": pytest.approx(4, abs=0.3)}


def test_each_sites_brightness_is_followed():
    lab = Lab(BRIGHT)
    fading = ramp(lambda s: {"light": 1 - 0.65 * s * lab.rightwards**2}, 300)
    results, flagged, wrong = lab.run(fading)
    assert not flagged.any() and wrong[-50:].mean() < 0.002
    assert results[-1].changes["uneven_light"] > 0.15
    assert Lab(BRIGHT, track=False).run(fading[-50:])[2].mean() > 0.01


def test_sites_that_are_as_calibrated_keep_their_brightness():
    lab = Lab(DIM)
    results, _, _ = lab.run([{}] * 300)
    assert not any(result.flags or result.changes for result in results)


@pytest.mark.parametrize("calibration", [BRIGHT, DIM, LATTICE], ids=["bright", "dim", "lattice"])
def test_the_part_of_the_array_that_has_faded_is_named(calibration):
    lab = Lab(calibration)
    results, flagged, _ = lab.run([{"light": np.where(lab.rightwards > 0.8, 0.22, 1)}] * 80)
    assert flagged[40:].all()
    parts = {name for name in results[-1].changes if name.startswith("errors_")}
    assert parts and parts <= {"errors_top_right", "errors_right", "errors_bottom_right"}
    assert "right are misread" in describe_changes(results[-1].changes)


@pytest.mark.parametrize("calibration", [DIM, LATTICE], ids=["tweezers", "lattice"])
def test_the_error_rate_is_near_the_true_one(calibration):
    lab = Lab(calibration)
    results, _, _ = lab.run([{}] * 60)
    assert results[-1].error_rate < 0.002
    results, _, wrong = lab.run([{"degrees": 3.0 if calibration is DIM else 2.2}] * 120)
    assert 0.005 < wrong[60:].mean() < 0.06
    assert 1 / 2.5 < results[-1].error_rate / wrong[60:].mean() < 2.5


@pytest.mark.parametrize("calibration", [BRIGHT, DIM, LATTICE], ids=["bright", "dim", "lattice"])
def test_a_scan_of_the_filling_from_none_to_all_raises_nothing(calibration):
    lab = Lab(calibration)
    for filling in 0, 0.02, 0.2, 0.8, 1, 0, 1, 0.5:
        assert not lab.run([{}] * 40, filling)[1].any()


def test_a_harmless_change_stays_trusted_through_a_scan_of_the_filling():
    lab = Lab(BRIGHT)
    lab.run(ramp(lambda s: {"width": 1 + 0.35 * s}))
    for filling in 0, 1, 0.1, 0.9:
        assert not lab.run([{"width": 1.35}] * 50, filling)[1].any()


def test_dim_frames_among_good_ones_are_flagged_alone():
    lab, flagged = Lab(BRIGHT), []
    for _ in range(60):
        flagged.append([*lab.run([{}] * 3)[1], *lab.run([{"light": 0.3}], filling=0.09)[1]])
    shares = np.mean(flagged[15:], 0)
    assert not shares[:3].any() and shares[3] > 0.9


@pytest.mark.parametrize("calibration", [BRIGHT, DIM, LATTICE], ids=["bright", "dim", "lattice"])
def test_a_move_by_three_pixels_is_called_a_move_for_as_long_as_it_lasts(calibration):
    results, flagged, _ = Lab(calibration).run([{}] * 10 + [{"move": (0, 3.3)}] * 100)
    assert flagged[10:].all()
    moves = [r.changes["move_columns"] for r in results if "region_moved" in r.flags]
    assert len(moves) > 70 and np.median(moves) == pytest.approx(3.3, abs=0.5)


def test_the_flip_of_a_slightly_tilted_grid_is_not_taken_for_a_harmless_turn():
    lab = Lab(as_fitted(tweezers(spacing=7, hwhm=1.3, brightness=150, margin=13, degrees=0.8), limit=1.15))
    tilt = np.degrees(np.arctan2(*lab.calibration.lattice.vectors[1]))
    assert lab.run([{"degrees": -2 * tilt}] * 80)[1].all()
    lab.detector.reset()
    assert not lab.run([{"degrees": 2 * tilt}] * 80)[1][50:].any()


def test_feedback_that_overshoots_in_evening_out_the_traps_is_no_move():
    lab = Lab(as_fitted(tweezers(spacing=7, margin=13, shape=[76, 76]), uneven=0.15))
    pattern = lab.calibration.site_brightness / lab.calibration.signal.brightness
    results, flagged, _ = lab.run([{"light": (1 - 0.4 * (pattern - 1)) / pattern}] * 150)
    assert not flagged.any() and results[-1].changes["uneven_light"] > 0.1


def test_a_fit_records_a_valley_that_is_notable():
    assert fitted(tweezers(brightness=200), 40).fit.valley_share is None
    assert 0.03 < fitted(tweezers(brightness=25), 40).fit.valley_share < 0.15
