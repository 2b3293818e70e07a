"""One calibration from shots of several images, on frames made without the package's code."""

from dataclasses import replace

import numpy as np
import pytest

from lab_frames import Lab, grid
from mikado import Calibration, CalibrationError, Detector, FrameError, calibrate
from mikado.fitting import sample
from mikado.fitting.pipeline import fit
from mikado.fitting.report import write_report
from mikado.fitting.shot.comparison import differs

TRAPS = 110 * np.exp(np.random.default_rng(0).normal(0, 0.15, 36))
TARGET = np.isin(np.arange(36), np.arange(36).reshape(6, 6)[1:5, 1:5])
LOAD = Lab(
    grid(6, 6, 7, 1), 1.2, brightness=TRAPS, electron_multiplying=True, gain=40, read_noise=0.15, margin=9.3
)
SORTED = replace(LOAD, filling=0.97 * TARGET)
STATE = replace(LOAD, brightness=TRAPS / 7, background=0.05, filling=0.5 * TARGET)
EMPTY = replace(LOAD, filling=0.0)
NAMES = "load", "sorted", "state", "empty"


def take(labs, count, seed=0):
    """(shots, images, rows, columns) frames, and (shots, images, sites) labels."""
    frames, labels = zip(*(lab.shots(count, seed + image) for image, lab in enumerate(labs)), strict=True)
    return np.stack(frames, 1), np.stack(labels, 1)


def wrong(calibration, image, lab, count=60):
    """The share of wrong sites in new frames of one image, none of which may be flagged as a poor fit."""
    frames, filled = lab.shots(count, seed=99)
    detector = Detector(calibration)
    found = [detector.detect(frame, image) for frame in frames]
    assert np.mean([bool({"poor_fit", "drift_limit"} & set(each.flags)) for each in found]) < 0.04
    return np.mean([each.occupied for each in found] != filled)


@pytest.fixture(scope="module")
def qubits():
    return take([LOAD, SORTED, STATE, EMPTY], 80)


@pytest.fixture(scope="module")
def fitted(qubits):
    shares = []
    fitted = fit(qubits[0], names=NAMES, progress=lambda _, share: shares.append(share))
    assert shares == sorted(shares) and shares[-1] == 1
    return fitted


def test_the_fit_finds_which_images_are_alike_and_which_is_a_background(fitted):
    calibration = Calibration.from_bytes(fitted.calibration.to_bytes())
    assert (calibration.image_kinds, calibration.image_names) == ((0, 0, 1, 2), NAMES)
    assert calibration.fit.doubts == ()
    assert calibration.sites == pytest.approx(LOAD.sites, abs=0.15)
    assert [calibration.for_image(name).is_background for name in NAMES] == [False, False, False, True]
    assert [calibration.for_image(name).fixed_prior for name in NAMES] == [False, False, True, True]
    assert wrong(calibration, "load", LOAD) < 0.002
    assert wrong(calibration, "empty", EMPTY) == 0
    frames, filled = LOAD.shots(1)  # atoms that turn up there after all are seen
    assert Detector(calibration).detect(frames[0], "empty").occupied[filled[0]].mean() > 0.8
    with pytest.raises(FrameError, match="no image label"):
        Detector(calibration).detect(np.zeros(LOAD.shape))


def test_the_long_images_teach_the_short_one_also_at_sites_that_it_never_lit(fitted):
    state = fitted.calibration.for_image("state")
    assert state.psf == fitted.calibration.psf and state.camera.gain == pytest.approx(
        fitted.calibration.camera.gain
    )
    assert np.abs(np.log(state.site_brightness / STATE.brightness)).max() < 0.15
    assert state.signal.background == pytest.approx(STATE.background, abs=0.02)
    errors = wrong(fitted.calibration, "state", replace(STATE, filling=0.5), 200)
    assert errors < 0.025 and state.fit.error_rate == pytest.approx(errors, rel=0.5)


def test_the_short_images_error_rates_do_not_follow_its_population(fitted):
    at_none, at_all = (wrong(fitted.calibration, "state", replace(STATE, filling=p), 400) for p in (0.0, 1.0))
    frames, filled = replace(STATE, filling=0.5).shots(800, seed=5)
    detector = Detector(fitted.calibration)
    occupied = np.array([detector.detect(frame, "state").occupied for frame in frames])
    assert at_none == pytest.approx(occupied[~filled].mean(), abs=0.004)
    assert at_all == pytest.approx(1 - occupied[filled].mean(), abs=0.004)


def test_the_report_has_a_histogram_for_each_image(fitted, tmp_path):
    write_report(fitted, tmp_path / "report.svg", "shot")
    drawn = (tmp_path / "report.svg").read_text("utf-8")
    assert all(f"Image {image} ({name})" in drawn for image, name in enumerate(NAMES))


def test_frames_of_one_image_refit_that_image_and_keep_the_others(fitted):
    old, dimmer = fitted.calibration, replace(STATE, brightness=TRAPS / 5)
    new = calibrate(dimmer.shots(60, seed=7)[0], images=[2] * 60, like=old)
    assert (new.image_kinds, new.image_names) == (old.image_kinds, NAMES)
    assert np.array_equal(new.sites, old.sites) and new.for_image(3) == old.for_image(3)
    assert new.for_image(2).signal.brightness / old.for_image(2).signal.brightness == pytest.approx(
        1.4, rel=0.06
    )


def test_a_long_images_calibration_teaches_dim_frames_given_with_like(fitted, qubits):
    dim = calibrate(qubits[0][:, 2], like=fitted.calibration.for_image(0))
    assert not dim.images and wrong(dim, None, replace(STATE, filling=0.5)) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_background_with_no_light_at_all_keeps_the_cameras_noise(seed):
    lit = Lab(grid(4, 4, 7), 1.2, background=0.0)
    empty = calibrate(take([lit, replace(lit, filling=0.0)], 30, 10 * seed)[0]).for_image(1)
    variance = empty.camera.gain**2 * (empty.camera.read_noise**2 + empty.signal.background)
    assert empty.is_background and variance == pytest.approx((lit.gain * lit.read_noise) ** 2, rel=0.1)


def test_images_that_are_alike_give_the_calibration_of_unlabelled_frames():
    frames = take([LOAD, replace(LOAD, filling=0.3)], 30)[0]
    pooled = calibrate(frames.reshape(-1, *LOAD.shape))
    assert calibrate(frames).identity == pooled.identity and pooled.fit.doubts == ()


@pytest.mark.parametrize(
    ("other", "doubted"),
    [
        (replace(LOAD, brightness=TRAPS / 2), True),
        (replace(LOAD, brightness=TRAPS / 7), True),
        (EMPTY, False),
    ],
    ids=["half the light", "under the threshold", "really empty"],
)
def test_exposures_that_are_pooled_without_labels_are_doubted(other, doubted):
    pooled = calibrate(take([LOAD, LOAD, other, LOAD], 25)[0].reshape(-1, *LOAD.shape))
    assert ("mixed_images" in pooled.fit.warnings) == doubted
    assert not doubted or "--images-per-shot 4" in pooled.fit.doubts[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"images": [0, 1]}, "one for each of the 4 frames"),
        ({"images": [0, 1, -1, 0]}, "labelled as image -1"),
        ({"images": [0, 1, 2, 0], "names": "a,b"}, "a shot has 3 images"),
        ({"names": "a,b"}, "--images-per-shot 2"),
    ],
)
def test_labels_and_names_that_do_not_suit_the_frames_are_refused(arguments, message):
    with pytest.raises(CalibrationError, match=message):
        calibrate(np.zeros((4, 20, 20)), **arguments)


SECOND = np.indices((6, 6)).sum(0).ravel() % 2 == 1
RUBIDIUM = Lab(grid(6, 6, 3.6, 2), 1.1, brightness=110, filling=0.5 * ~SECOND)
CAESIUM = replace(RUBIDIUM, hwhm=1.6, brightness=220, background=0.6, filling=0.5 * SECOND)


@pytest.mark.parametrize("given", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_species_has_its_own_sites_and_psf(given):
    frames, labels = take([RUBIDIUM, CAESIUM], 70)
    calibration = calibrate(frames, **{"sites": RUBIDIUM.sites + 0.3, "labels": labels} if given else {})
    assert calibration.sites == pytest.approx(RUBIDIUM.sites, abs=0.2) and calibration.fit.doubts == ()
    for image, lab in enumerate([RUBIDIUM, CAESIUM]):
        kind = calibration.for_image(image)
        assert sorted(kind.shown_sites) == np.flatnonzero(lab.filling).tolist()
        assert kind.psf.hwhm == pytest.approx(lab.hwhm, rel=0.1)
        assert wrong(calibration, image, lab) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("light", [150, 60])
def test_after_transport_each_image_reads_both_zones(light):
    moved = np.arange(24) >= 16
    store = Lab(np.r_[grid(4, 4, 7), grid(2, 4, 7) + np.array([70, 3])], 1.2, filling=0.5 * ~moved)
    zone = replace(store, brightness=light, filling=0.5 * moved)
    calibration = calibrate(take([store, zone], 80)[0])
    assert calibration.sites == pytest.approx(store.sites, abs=0.2)
    assert calibration.images_differ == (light != store.brightness)
    for image, lab in enumerate([store, zone]):
        assert wrong(calibration, image, replace(lab, filling=0.5)) < 0.005


@pytest.mark.slow
def test_one_site_that_only_a_dimmer_image_shows_joins_the_list():
    spare = np.arange(36) == 14
    first = replace(LOAD, filling=0.5 * ~spare)
    second = replace(LOAD, brightness=TRAPS / 2, filling=np.where(spare, 0.15, 0.5))
    calibration = calibrate(take([first, second], 80)[0])
    assert calibration.sites == pytest.approx(LOAD.sites, abs=0.3)
    assert wrong(calibration, 0, LOAD) < 0.002 and wrong(calibration, 1, second) < 0.005


@pytest.mark.slow
def test_a_dim_image_may_come_first_and_another_be_always_full_with_few_shots_and_dark_frames():
    full = replace(LOAD, brightness=TRAPS / 2, filling=1.0 * TARGET)
    dark = replace(EMPTY, background=0.02).shots(30, seed=9)[0]
    calibration = calibrate(take([STATE, LOAD, full], 25)[0], dark=dark)
    assert calibration.image_kinds == (1, 0, 2) and calibration.fit.doubts == ()
    assert wrong(calibration, 0, STATE) < 0.03
    assert wrong(calibration, 2, replace(full, filling=0.8)) < 0.005


@pytest.mark.slow
def test_an_image_that_cannot_be_read_is_doubted_and_its_frames_refused():
    hopeless = replace(LOAD, brightness=5.0)
    calibration = calibrate(take([LOAD, hopeless], 100)[0])
    assert calibration.image_kinds == (0, None) and "image_not_fitted" in calibration.fit.warnings
    with pytest.raises(FrameError, match="no image 1"):
        Detector(calibration).detect(np.zeros(LOAD.shape), 1)


@pytest.mark.slow
def test_a_crowded_lattice_with_a_jumping_phase_teaches_its_dim_image():
    bright = Lab(grid(14, 14, 3, degrees=8), hwhm=1.8, brightness=500, jitter=0.3)
    dim = replace(bright, brightness=170, background=0.1, filling=0.3)
    calibration = calibrate(take([bright, dim], 40)[0])
    assert calibration.image_kinds == (0, 1) and calibration.fit.doubts == ()
    assert calibration.for_image(1).signal.brightness / calibration.signal.brightness == pytest.approx(
        0.34, rel=0.05
    )
    assert all(wrong(calibration, 1, replace(dim, filling=p), 30) < 0.01 for p in (0.2, 0.8))


@pytest.mark.slow
def test_a_crowded_lattice_is_alike_at_any_filling():
    half = Lab(grid(12, 12, 2.8, degrees=12), hwhm=1.9, psf="airy", brightness=300)
    assert not calibrate(take([half, replace(half, filling=0.04)], 30)[0]).images_differ


@pytest.mark.slow
def test_a_large_field_is_taught_tile_by_tile(monkeypatch):
    monkeypatch.setattr(sample, "MAX_SAMPLE_PIXELS", 50 * 70**2)
    traps = np.random.default_rng(1).normal(140, 15, 100)
    bright = Lab(grid(10, 10, 9, degrees=1), brightness=traps)
    dim = replace(bright, brightness=traps / 3, background=0.1, filling=0.5 * (np.arange(100) < 50))
    calibration = calibrate(take([bright, dim, replace(bright, filling=0.0)], 50)[0])
    assert calibration.image_kinds == (0, 1, 2) and calibration.for_image(2).is_background
    assert calibration.for_image(1).fit.frames == 50
    assert np.abs(np.log(calibration.for_image(1).site_brightness / dim.brightness)).max() < 0.15
    assert wrong(calibration, 1, replace(dim, filling=0.5), 30) < 0.03


@pytest.mark.parametrize("few", [1, 3, 5])
def test_a_few_widely_scattered_values_do_not_differ_by_chance(few):
    rng = np.random.default_rng(few)
    pairs = [(rng.normal(0, 0.3, few), rng.normal(0, 0.3, 25)) for _ in range(300)]
    assert sum(differs(short, long, 0.2) for short, long in pairs) <= 1
    assert np.mean([differs(short + 2.5, long, 0.2) for short, long in pairs]) > 0.95
