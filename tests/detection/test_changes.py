"""The apparatus changes under a running detector."""

import numpy as np
import pytest

from detection_scenes import as_fitted, lattice, shots, tweezers
from mikado import Detector, Simulator

# Both arrays lie in the middle of a square frame, so that a flip puts sites on sites.
EVEN = tweezers(spacing=7, margin=13, shape=[76, 76])
CMOS = as_fitted(EVEN)
EMCCD = as_fitted(
    lattice(10, 6, 1.3, 30, margin=13, shape=[81, 81], gain=40, read_noise=0.25, excess_noise=2), limit=1.6
)
LATTICE = as_fitted(lattice(20, 3.0))


def dimmed(calibration, level):
    signal = calibration.signal
    return calibration.replace(
        signal=signal.replace(
            brightness=level * signal.brightness, site_brightness=level * calibration.site_brightness
        )
    )


def settled(calibration):
    detector = Detector(calibration)
    for frame in shots(calibration, 10, seed=99):
        assert not detector.detect(frame.pixels).flags
    return detector


def run(detector, frames, alter=np.asarray):
    return [detector.detect(alter(frame.pixels)) for frame in frames]


def assert_right(results, frames):
    assert not any("poor_fit" in result.flags for result in results)
    assert np.mean([r.occupied != f.occupied for r, f in zip(results, frames, strict=True)]) < 0.01


def assert_recovers(detector, within=5):
    frames = shots(detector.calibration, within + 10, seed=7)
    results = run(detector, frames)[within:]
    assert_right(results, frames[within:])
    assert not any(result.flags for result in results)


@pytest.mark.parametrize(
    ("calibration", "level"), [(CMOS, 0.25), (EMCCD, 0.25), (EMCCD, 0.45), (LATTICE, 0.25), (LATTICE, 0.45)]
)
def test_dim_atoms_are_flagged_until_they_are_bright_again(calibration, level):
    detector = settled(calibration)
    results = run(detector, shots(dimmed(calibration, level), 20))
    assert all("poor_fit" in result.flags for result in results)
    if calibration is not LATTICE:
        assert "brightness_changed" in results[-1].flags
        assert results[-1].changes["brightness"] == pytest.approx(level, abs=0.07)
    assert_recovers(detector, within=10)


def test_dim_atoms_are_flagged_without_tracking_too():
    detector = Detector(EVEN)
    assert "brightness_changed" in detector.detect(shots(dimmed(EVEN, 0.3), 1)[0].pixels).flags
    assert not detector.detect(shots(EVEN, 1)[0].pixels).flags


def test_a_little_false_light_at_an_empty_site_is_no_dim_atom():
    calibration = as_fitted(tweezers(side=2, brightness=400), limit=1.5)
    simulator, detector = Simulator(dimmed(calibration, 0.09)), Detector(calibration)
    assert not any(detector.detect(simulator.frame([1, 0, 0, 0]).pixels).flags for _ in range(100))


def test_a_single_dim_atom_is_flagged_from_the_evidence_of_many_frames():
    calibration = as_fitted(tweezers(side=1), limit=1.5)
    results = run(settled(calibration), shots(dimmed(calibration, 0.3), 40))
    assert not results[0].flags and all("brightness_changed" in result.flags for result in results[20:])


@pytest.mark.parametrize("calibration", [CMOS, EMCCD])
def test_a_step_in_brightness_is_followed_within_a_few_frames(calibration):
    results = run(settled(calibration), shots(dimmed(calibration, 0.75), 6))
    assert not any(result.flags for result in results)
    assert results[-1].changes["brightness"] == pytest.approx(0.75, abs=0.05)


@pytest.mark.parametrize("calibration", [CMOS, EMCCD, LATTICE])
@pytest.mark.parametrize("electrons", [-4, 1.5])
def test_a_step_in_offset_is_followed_at_once_and_back(calibration, electrons):
    detector, frames, counts = (
        settled(calibration),
        shots(calibration, 25),
        electrons * calibration.camera.gain,
    )
    results = run(detector, frames, lambda pixels: pixels + counts)
    assert_right(results, frames)
    assert results[-1].changes["offset"] == pytest.approx(counts, rel=0.15)
    assert_recovers(detector, within=0)


def test_an_offset_that_is_not_followed_is_named():
    result = Detector(CMOS, track=False).detect(shots(CMOS, 1)[0].pixels - 10)
    assert result.flags == ("poor_fit", "offset_changed")
    assert result.changes["offset"] == pytest.approx(-10, rel=0.3)


@pytest.mark.parametrize("calibration", [CMOS, EMCCD, LATTICE])
@pytest.mark.parametrize("gain", [1.35, 1.8])
def test_a_step_in_gain_is_followed_and_back(calibration, gain):
    detector, frames = settled(calibration), shots(calibration, 15)
    results = run(detector, frames, lambda pixels: 100 + gain * (pixels - 100))
    assert_right(results[2:], frames[2:])
    assert results[-1].changes["gain"] == pytest.approx(gain, rel=0.12)
    assert_recovers(detector)


def test_more_noise_alone_is_not_taken_for_gain():
    rng = np.random.default_rng(0)
    results = run(settled(CMOS), shots(CMOS, 10), lambda pixels: pixels + rng.normal(0, 3, pixels.shape))
    assert all(result.flags == ("poor_fit",) and list(result.changes) == ["misfit"] for result in results)


@pytest.mark.parametrize(("pixels", "axis"), [(6, 1), (-6, 0), (4, 1), (5, 0)])
def test_a_region_moved_by_about_a_spacing_flags_every_frame(pixels, axis):
    detector = settled(EMCCD)
    results = run(detector, shots(EMCCD, 30), lambda frame: np.roll(frame, pixels, axis))
    assert all("poor_fit" in result.flags for result in results)
    assert "region_moved" in results[-1].flags
    assert results[-1].changes[("move_rows", "move_columns")[axis]] == pytest.approx(pixels, abs=0.3)
    assert_recovers(detector)


def test_a_move_stays_flagged_through_frames_that_cannot_show_it():
    detector, simulator = settled(EMCCD), Simulator(EMCCD, 5)
    middle = (np.abs(EMCCD.sites - 40) < 12).all(1)
    frames = [simulator.frame(filled) for filled in (None, None, None, middle, False, middle, middle)]
    assert all("region_moved" in r.flags for r in run(detector, frames, lambda frame: np.roll(frame, 6, 1)))


@pytest.mark.parametrize("calibration", [as_fitted(EVEN, uneven=0.12), as_fitted(EVEN, pattern=1.0, limit=2)])
@pytest.mark.parametrize(
    ("flip", "name"), [(np.flipud, "flip_rows"), (np.fliplr, "flip_columns"), (np.transpose, "transpose")]
)
def test_a_flip_of_a_symmetric_array_shows_in_either_pattern(calibration, flip, name):
    detector = settled(calibration)
    results = run(detector, shots(calibration, 15), flip)
    assert all({"poor_fit", "flipped"} <= set(result.flags) for result in results[5:])
    assert name in results[-1].changes
    assert_recovers(detector)


def test_patterns_that_have_faded_are_no_flip():
    results = run(Detector(as_fitted(EVEN, uneven=0.12, pattern=1.0, limit=2)), shots(CMOS, 100))
    assert not any(result.flags for result in results)


@pytest.mark.parametrize(("calibration", "share"), [(CMOS, 0.15), (EMCCD, 0.5), (LATTICE, 0.2)])
def test_a_new_hot_pixel_is_left_out_until_it_cools(calibration, share):
    detector, simulator, rng = settled(calibration), Simulator(calibration), np.random.default_rng(0)
    count, site = len(calibration.sites), 33
    frames = [simulator.frame((rng.random(count) < 0.5) & (np.arange(count) != site)) for _ in range(30)]
    for frame in frames:
        frame.pixels[tuple(np.rint(calibration.sites[site]).astype(int))] += (
            share * calibration.signal.brightness * calibration.camera.gain
        )
    for result in run(detector, frames)[10:]:
        assert result.flags == ("hot_pixel",) and result.changes == {"hot_pixels": 1}
        assert not result.occupied[site]
    assert_recovers(detector, within=20)


def test_a_blinking_pixel_away_from_the_sites_is_no_cosmic_ray():
    frame = shots(CMOS, 1)[0]
    frame.pixels[9, 9] += 80
    assert not Detector(CMOS).detect(frame.pixels).flags


def test_the_bright_core_of_a_dense_emccd_cloud_holds_no_cosmic_rays():
    calibration = lattice(20, 2.7, brightness=300, gain=40, read_noise=0.15, excess_noise=2)
    results = run(Detector(calibration, track=True), shots(calibration, 40, filling=0.95, jitter=0.4))
    assert not any("cosmic_ray" in result.flags for result in results)


@pytest.mark.parametrize("calibration", [CMOS, EMCCD, LATTICE])
@pytest.mark.parametrize("first_row", [0, 50])
def test_a_frame_that_is_blank_in_whole_or_part_is_flagged(calibration, first_row):
    detector, frame = settled(calibration), shots(calibration, 1)[0]
    frame.pixels[first_row:] = 100
    result = detector.detect(frame.pixels)
    assert {"poor_fit", "too_little_noise"} <= set(result.flags) and result.changes["noise"] == 0
    assert_recovers(detector, within=1)


def test_an_average_of_frames_has_too_little_noise():
    average = np.mean([frame.pixels for frame in shots(CMOS, 30, filling=1)], 0)
    assert "too_little_noise" in Detector(CMOS).detect(average).flags


@pytest.mark.parametrize("calibration", [CMOS, EVEN])
@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
def test_a_repeated_frame_has_its_own_flag_and_is_no_evidence(calibration, dtype):
    detector, pixels = Detector(calibration), shots(calibration, 1)[0].pixels.astype(dtype)
    assert [detector.detect(pixels.copy()).flags for _ in range(20)] == [()] + [("repeated_frame",)] * 19
    pixels[40, 40] += 1
    assert not detector.detect(pixels).flags
    detector.reset()
    assert not detector.detect(pixels).flags


@pytest.mark.parametrize("length", [1, 2, 3, 20])
def test_the_noise_of_a_looped_replay_does_not_add_up_to_a_change(length):
    results = run(Detector(EMCCD), shots(EMCCD, length) * (200 // length))
    assert {flag for result in results for flag in result.flags} <= {"repeated_frame"}


def test_a_repeated_good_frame_clears_an_alarm():
    detector = settled(EMCCD)
    assert "poor_fit" in run(detector, shots(EMCCD, 10), lambda frame: np.roll(frame, 6, 1))[-1].flags
    assert run(detector, shots(EMCCD, 1, seed=1) * 10)[-1].flags == ("repeated_frame",)


@pytest.mark.parametrize("calibration", [as_fitted(EVEN, uneven=0.12, pattern=1.0), EMCCD, LATTICE])
def test_no_filling_is_a_change(calibration):
    detector, simulator, rng = settled(calibration), Simulator(calibration, 1), np.random.default_rng(0)
    count = len(calibration.sites)
    corner = (calibration.sites > np.median(calibration.sites, 0)).all(1)
    loadings = [rng.random(count) < filling for filling in np.repeat([0, 0.03, 1, 0.3], 25)] + [corner] * 25
    assert not any(result.flags for result in run(detector, map(simulator.frame, loadings)))


def test_a_tracker_that_was_led_far_astray_comes_back():
    detector, simulator = settled(CMOS), Simulator(CMOS)
    for progress in np.linspace(0, 1, 60):
        detector.detect(simulator.frame(shift=(0, 3.4 * progress)).pixels + 15 * progress)
    assert_recovers(detector, within=1)
