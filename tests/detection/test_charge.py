"""A camera whose charge spreads, and pixels that no site looks at."""

import numpy as np
import pytest

from detection_scenes import error_rate, fitted, lattice, shots, tweezers
from mikado import Detector, FrameError

CHARGES = [{"trail": 0.25}, {"trail": -0.2, "blur": 0.08}]


@pytest.mark.parametrize("charge", CHARGES)
@pytest.mark.parametrize("plain", [tweezers(), lattice()])
def test_the_charge_is_put_back(plain, charge):
    calibration = plain.replace(charge=charge)
    detector, frames = Detector(calibration, track=True), shots(calibration, 20)
    results = [detector.detect(np.rint(frame.pixels).astype(np.uint16)) for frame in frames]
    assert np.mean([each.misfit for each in results]) == pytest.approx(1, abs=0.06)
    assert np.abs(np.mean([each.shift for each in results], 0)).max() < 0.02
    assert not any(each.flags for each in results)
    assert error_rate(detector, frames) < 0.003


def test_a_trail_costs_an_emccd_little_once_it_is_known():
    plain = tweezers(hwhm=1.2, gain=40, read_noise=0.15, excess_noise=2)
    plain = plain.replace(signal={"brightness": 18, "background": 0.05})
    trailing = plain.replace(charge={"trail": 0.15})
    rates = [error_rate(Detector(fitted(each, 200)), shots(each, 400, seed=1)) for each in (plain, trailing)]
    assert rates[0] > 0.002 and rates[1] < 1.3 * rates[0]


def test_saturation_is_judged_by_the_cameras_own_readings():
    calibration = tweezers().replace(charge={"trail": 0.3})
    frame = shots(calibration, 1)[0].pixels
    for saturation, flags in (frame.max() + 1, ()), (frame.max(), ("saturated",)):
        limited = calibration.replace(camera=calibration.camera.replace(saturation=float(saturation)))
        assert Detector(limited).detect(frame).flags == flags


@pytest.mark.parametrize("charge", [None, {"trail": 0.2}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_pixels_that_are_looked_at_have_to_be_numbers(dtype, charge):
    pixels = {"origin": (2, 0), "shape": (78, 83), "masked": [[11, 11]]}
    calibration = tweezers().replace(pixels=pixels, charge=charge)
    detector, frame = Detector(calibration), shots(calibration, 1)[0].pixels.astype(dtype)
    expected = detector.detect(frame)
    frame[0], frame[11, 11] = np.nan, np.inf
    result = detector.detect(frame)
    assert result.brightness == pytest.approx(expected.brightness, abs=1e-3)
    assert "poor_fit" not in result.flags
    frame[10, 10] = np.nan
    with pytest.raises(FrameError, match="NaN"):
        detector.detect(frame)
