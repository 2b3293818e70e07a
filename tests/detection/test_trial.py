"""What the trial of a fitted model decides."""

import numpy as np
import pytest
from scipy import stats

from detection_scenes import Stack, error_rate, listed, shots, tried, tweezers
from mikado import Calibration, Detector
from mikado.fitting.scores.candidates import Candidate
from mikado.fitting.scores.choice import is_refuted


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


@pytest.mark.parametrize("filling", [0.15, 0.92])
def test_the_sum_is_not_taken_where_a_dim_arrays_histogram_has_one_peak(filling):
    truth = tweezers(hwhm=1.2, gain=40, read_noise=0.15, excess_noise=2)
    truth = truth.replace(signal={"brightness": 9, "background": 0.05})
    calibration = tried(truth, pixels(shots(truth, 200, filling=filling)), filling).calibration
    assert calibration.fit.score != "sum"
    assert error_rate(Detector(calibration), shots(truth, 100, seed=1, filling=filling)) < 0.06


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", [1000, 100_000])
def test_the_sum_refutes_only_a_score_whose_odds_are_wrong(count, seed):
    random = np.random.default_rng(seed)
    sharp = random.normal(random.random(count) < 0.5, 0.25)
    noisy = sharp + random.normal(0, 0.2, count)
    summed = Candidate("sum", noisy - 0.5, stats.norm.sf(0.5 / np.hypot(0.25, 0.2)))
    for middle, wrong in (0.5, False), (0.85, True):
        log_odds = (sharp - middle) / 0.25**2
        assert is_refuted(Candidate("linear", log_odds, 0.02, log_odds=log_odds), summed) == wrong


def test_dark_frames_give_an_ion_that_is_always_bright_its_empty_peak():
    truth = one_ion(1.2, 50)
    bright, dark = (pixels(shots(truth, 200, filling=filling)) for filling in (1, 0))
    trial = tried(truth, bright, filling=1, dark=Stack(dark))
    assert trial.valley > 10 and trial.calibration.fit.error_rate < 0.003
    assert error_rate(Detector(trial.calibration), shots(truth, 500, seed=1)) < 0.005
