"""What the trial of a fitted model decides."""

import numpy as np
import pytest

from detection_scenes import Stack, error_rate, listed, shots, tried, tweezers
from mikado import Calibration, Detector


def one_ion(hwhm, brightness):
    calibration = listed(tweezers(hwhm=hwhm, gain=20, read_noise=0.6), np.array([[30.0, 30.0]]))
    return calibration.replace(signal={"brightness": brightness, "background": 0.1})


def pixels(frames):
    return [frame.pixels for frame in frames]


def test_a_plain_sum_stands_in_for_a_model_whose_psf_is_wrong():
    truth, model = one_ion(2.0, 50), one_ion(0.8, 14)
    calibration = Calibration.from_bytes(tried(model, pixels(shots(truth, 1000))).calibration.to_bytes())
    assert calibration.fit.score == "sum" and calibration.box_sum.reach >= 2
    frames = shots(truth, 1500, seed=1)
    linear = calibration.replace(fit=calibration.fit.replace(score="linear"))
    wrong = error_rate(Detector(calibration), frames)
    assert wrong < 0.4 * error_rate(Detector(linear), frames) and wrong < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_the_sum_is_not_taken_where_the_model_is_right(seed):
    truth = one_ion(1.2, 30)
    assert tried(truth, pixels(shots(truth, 500, seed))).calibration.fit.score != "sum"


def test_dark_frames_give_an_ion_that_is_always_bright_its_empty_peak():
    truth = one_ion(1.2, 50)
    bright, dark = (pixels(shots(truth, 200, filling=filling)) for filling in (1, 0))
    trial = tried(truth, bright, filling=1, dark=Stack(dark))
    assert trial.valley > 10 and trial.calibration.fit.error_rate < 0.003
    assert error_rate(Detector(trial.calibration), shots(truth, 500, seed=1)) < 0.005
