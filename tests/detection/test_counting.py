"""Traps that hold several atoms."""

import numpy as np
import pytest

from detection_scenes import fitted, listed, shots, tweezers
from mikado import Detector

CHANCES = [0.6, 0.3, 0.1]


def several(brightness=100, **changes):
    calibration = tweezers(**{"hwhm": 1.2, "read_noise": 0.35} | changes)
    signal = {"brightness": brightness, "spread": 0.04, "background": 0.05}
    return calibration.replace(signal=signal, occupation={"chances": CHANCES})


def miscounted(results, frames):
    return np.mean([each.occupation != frame.occupation for each, frame in zip(results, frames, strict=True)])


@pytest.mark.parametrize("spacing", [8.3, 4.0])
@pytest.mark.parametrize("method", ["mikado", "refined", "binning"])
def test_atoms_are_counted(spacing, method):
    calibration = several(spacing=spacing)
    detector, frames = Detector(calibration, method), shots(calibration, 60)
    results = [detector.detect(frame.pixels) for frame in frames]
    # Shot noise and the spread put the border between two atoms and three 2.7 deviations from either.
    assert miscounted(results, frames) < 0.004
    for each in results:
        assert each.occupation.dtype == np.uint8 and np.array_equal(each.occupied, each.occupation > 0)
        assert not each.flags


def test_counting_beats_rounding_the_brightness():
    calibration = several(50)
    detector, frames = Detector(calibration), shots(calibration, 200)
    results = [detector.detect(frame.pixels) for frame in frames]
    rounded = np.rint([each.brightness / 50 for each in results]).clip(0, 3)
    assert miscounted(results, frames) < 0.8 * np.mean(rounded != [frame.occupation for frame in frames])


@pytest.mark.parametrize("level", [0.85, 1.0, 1.2])
def test_tracking_follows_the_light_of_one_atom(level):
    calibration = fitted(several(), 100)
    assert 0.2 < calibration.decision.threshold < 0.5 and calibration.fit.error_rate < 3e-4
    detector, frames = Detector(calibration), shots(several(100 * level), 150, seed=1)
    results = [detector.detect(frame.pixels) for frame in frames][100:]
    assert results[-1].threshold == pytest.approx(100 * level * calibration.decision.threshold, rel=0.02)
    assert miscounted(results, frames[100:]) < 0.005 and not any(each.flags for each in results)


@pytest.mark.parametrize("level", [0.33, 0.5, 2.0])
def test_light_that_would_pass_for_another_number_of_atoms_is_flagged(level):
    detector = Detector(fitted(several(), 100))
    results = [detector.detect(frame.pixels) for frame in shots(several(100 * level), 40, seed=1)]
    assert all("poor_fit" in each.flags for each in results[10:])


def test_flicker_is_told_from_the_number_of_atoms():
    calibration = several()
    calibration = calibration.replace(signal=calibration.signal.replace(flicker=0.08))
    detector, frames = Detector(calibration, track=True), shots(calibration, 100)
    assert miscounted([detector.detect(frame.pixels) for frame in frames], frames) < 0.005


def test_crowded_sites_are_not_counted():
    calibration = listed(several(), np.array([[20, 20], [20, 22], [40, 40]]))
    detector, frames = Detector(calibration), shots(calibration, 40, filling=1)
    most = np.max([detector.detect(frame.pixels).occupation for frame in frames], 0)
    assert most.tolist() == [1, 1, 3]


def test_with_one_atom_a_site_occupation_is_occupied():
    result = Detector(tweezers()).detect(shots(tweezers(), 1)[0].pixels)
    assert result.occupation.dtype == np.uint8 and np.array_equal(result.occupation, result.occupied)
