import numpy as np
import pytest

from detection_scenes import lattice, listed, shots, tweezers
from mikado import Detector, Simulator


def uneven_tweezers(**changes):
    calibration = tweezers(**changes)
    return listed(calibration, calibration.sites + np.random.default_rng(0).normal(0, 0.3, (64, 2)))


@pytest.mark.parametrize("method", ["mikado", "refined"])
@pytest.mark.parametrize(
    "calibration", [lattice(30, 3.0, degrees=20), lattice(30, 3.2, between=60), tweezers()]
)
def test_a_jumping_phase_is_found_in_each_frame(calibration, method):
    detector, simulator = Detector(calibration, method, track=True), Simulator(calibration)
    for shift in np.random.default_rng(0).uniform(-0.85, 0.85, (8, 2)):
        frame = simulator.frame(shift=shift)
        result = detector.detect(frame.pixels)
        assert result.shift == pytest.approx(shift, abs=0.08)
        assert (result.occupied != frame.occupied).sum() <= 2 and not result.flags


@pytest.mark.parametrize("hwhm", [0.7, 1.5])
def test_slow_drift_is_followed_more_closely_than_one_frame_allows(hwhm):
    calibration = uneven_tweezers(brightness=30, hwhm=hwhm)
    detector, simulator = Detector(calibration, track=True), Simulator(calibration)
    path = np.linspace((0.3, -0.3), (1.1, -0.9), 150)
    found = [detector.detect(simulator.frame(shift=shift).pixels).shift for shift in path]
    assert np.sqrt(np.mean((found - path)[10:] ** 2)) < 0.05


def test_a_sudden_step_of_the_tweezers_is_followed_at_once():
    calibration = uneven_tweezers()
    detector, simulator = Detector(calibration, track=True), Simulator(calibration)
    for _ in range(10):
        detector.detect(simulator.frame().pixels)
    frame = simulator.frame(shift=(1.2, -0.8))
    result = detector.detect(frame.pixels)
    assert result.shift == pytest.approx(frame.shift, abs=0.08)
    assert (result.occupied == frame.occupied).all()


@pytest.mark.parametrize("calibration", [lattice(30, 3.0), uneven_tweezers()])
@pytest.mark.parametrize("atoms", [0, 2])
def test_a_nearly_empty_frame_keeps_the_last_shift_until_a_reset(calibration, atoms):
    detector, simulator = Detector(calibration, track=True), Simulator(calibration)
    last = detector.detect(simulator.frame(shift=(0.6, -0.4)).pixels).shift
    sparse = simulator.frame(np.arange(len(calibration.sites)) < atoms, shift=(0.6, -0.4))
    result = detector.detect(sparse.pixels)
    assert (result.shift == last).all() and (result.occupied == sparse.occupied).all()
    detector.reset()
    assert not detector.detect(sparse.pixels).shift.any()


def test_a_shift_near_half_a_spacing_is_flagged():
    calibration = lattice(30, 3.0)
    detector, simulator = Detector(calibration, track=True), Simulator(calibration)
    for shift in (1.4, 0.2), (0.1, -1.52):
        frame = simulator.frame(shift=shift)
        result = detector.detect(frame.pixels)
        assert result.flags == ("ambiguous_shift",)
        assert result.shift == pytest.approx(shift, abs=0.08)


def changed(calibration, brightness=1.0, offset=0.0):
    return calibration.replace(
        signal=calibration.signal.replace(brightness=brightness * calibration.signal.brightness),
        camera=calibration.camera.replace(offset=calibration.camera.offset + offset),
    )


@pytest.mark.parametrize("calibration", [lattice(20, 3.0), uneven_tweezers()])
def test_brightness_and_offset_are_followed(calibration):
    detector = Detector(calibration, track=True)
    start = detector.detect(shots(calibration, 1)[0].pixels).threshold
    for seed, progress in enumerate(np.linspace(0, 2, 120).clip(0, 1)):
        frame = shots(changed(calibration, 1 - 0.2 * progress, 3 * progress), 1, seed)[0]
        result = detector.detect(frame.pixels)
    assert result.threshold == pytest.approx(0.8 * start, rel=0.03)
    assert result.misfit < 1.15 and not result.flags
    assert (result.occupied == frame.occupied).all()


def test_drift_past_the_bounds_is_flagged():
    calibration = uneven_tweezers()
    detector = Detector(calibration, track=True)
    results = [detector.detect(frame.pixels) for frame in shots(changed(calibration, 0.6), 80)]
    assert "drift_limit" in results[-1].flags


def test_tracking_follows_the_calibration_unless_given():
    typed = uneven_tweezers()
    fit = {"frames": 100, "drift": 0.02, "filling": np.full(64, 0.6), "misfit_limit": 5, "error_rate": 0}
    frame = Simulator(typed).frame(shift=(0.5, 0.5)).pixels
    assert not Detector(typed).detect(frame).shift.any()
    assert Detector(typed.replace(fit=fit)).detect(frame).shift == pytest.approx((0.5, 0.5), abs=0.1)
    assert not Detector(typed.replace(fit=fit), track=False).detect(frame).shift.any()


@pytest.mark.parametrize("brightness", [0.8, 1.25])
def test_a_wrong_brightness_among_crowded_sites_is_flagged_or_with_tracking_put_right(brightness):
    calibration = lattice(40)
    frame = shots(changed(calibration, brightness), 1)[0]
    assert "poor_fit" in Detector(calibration).detect(frame.pixels).flags
    result = Detector(calibration, track=True).detect(frame.pixels)
    assert not result.flags and np.mean(result.occupied != frame.occupied) < 0.005


def cloud_on_a_jumping_lattice(centre_scatter):
    """A calibration whose shifts reached 1 px, and a function that fills a disc moved by so many pixels."""
    typed = lattice(24, 2.7, degrees=30)

    def disc(moved=(0, 0)):
        return np.hypot(*(typed.sites - typed.sites.mean(0) - moved).T) < 18

    fit = {"frames": 40, "drift": 0.6, "filling": 0.9 * disc(), "misfit_limit": 1.3, "error_rate": 0}
    return typed.replace(fit=fit | {"shift_range": (1, 1), "centre_scatter": centre_scatter}), disc


@pytest.mark.parametrize("shift", [(1.05, 1.0), (-1.0, 1.1), (-1.1, -0.9)])
def test_a_steady_cloud_tells_the_cell_where_the_shortest_shift_does_not(shift):
    calibration, disc = cloud_on_a_jumping_lattice(0.35)
    frame = Simulator(calibration).frame(disc() & (np.random.default_rng(0).random(576) < 0.9), shift)
    result = Detector(calibration).detect(frame.pixels)
    assert result.shift == pytest.approx(shift, abs=0.25)
    assert (result.occupied != frame.occupied).sum() <= 2 and not result.flags


@pytest.mark.parametrize(("centre_scatter", "moved"), [(3.0, (0, 0)), (0.35, (-5, 6))])
def test_a_cloud_that_wanders_or_has_been_moved_leaves_the_cell_ambiguous(centre_scatter, moved):
    calibration, disc = cloud_on_a_jumping_lattice(centre_scatter)
    filled = disc(moved) & (np.random.default_rng(0).random(576) < 0.9)
    frame = Simulator(calibration).frame(filled, (1.05, 1.0))
    assert Detector(calibration).detect(frame.pixels).flags == ("ambiguous_shift",)


def test_the_odds_of_an_unusual_filling_do_not_pass_for_light():
    calibration, thresholds = lattice(20, 3.0, brightness=90), []
    for filling in 0.1, 0.9:
        detector = Detector(calibration, track=True)
        followed = [
            detector.detect(shot.pixels).threshold for shot in shots(calibration, 150, filling=filling)
        ]
        thresholds.append(np.mean(followed[75:]))
    assert thresholds[0] == pytest.approx(thresholds[1], rel=0.015)
