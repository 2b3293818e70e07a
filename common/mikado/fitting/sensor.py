"""Chooses the camera's gain and excess noise, from what the frames show and what the user has given."""

import numpy as np

from mikado.calibration import Calibration
from mikado.fitting import settings
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.residual import Residual
from mikado.fitting.updates.camera import Readings, Sensor
from mikado.fitting.updates.noise import photon_transfer, smooth_baseline


def choose_sensor(
    fit: Hypothesis, gain: float | None, like: Calibration | None, findings: Findings
) -> Sensor:
    """In the sample's counts. `gain` is the user's, in the camera's counts."""
    residual, unit, slope = Residual(fit), fit.data.sample.unit, fit.slope
    error = photon_transfer(residual).slope_error
    if slope < settings.SEEN_SLOPE * error:
        floor = float(np.median(fit.read_variance))
        if gain or like:
            told = gain or (like.camera.gain if like else 1.0)
            return Sensor(told / unit, like.camera.excess_noise if like else 1.0, 0.0, floor)
        findings.notes.append(
            "Read noise hides the shot noise, so the photoelectrons are rough. Give --gain."
        )
        peak = float(fit.typical * fit.tables.central_stamp.max())
        guess = float(np.clip(max(slope, error), peak / settings.MOST_PHOTOELECTRONS, peak))
        return Sensor(guess, 1.0, 0.0, floor)

    readings = Readings(residual)
    # The dark frames' mean has been subtracted, so all that is left of the baseline is light.
    even_light = float(np.median(smooth_baseline(fit) - fit.background)) if fit.data.dark else None
    if gain is not None:
        if not settings.GAIN_MISMATCH[0] < slope * unit / gain < settings.GAIN_MISMATCH[1]:
            text = (
                f"The variance gives gain x excess noise = {slope * unit:.3g} counts, which does not suit "
                f"--gain {gain:g}. Give it in counts per photoelectron, EM gain included."
            )
            findings.doubts.append(("gain_mismatch", text))
        return readings.likeliest_sensor(max(slope * unit / gain, 1.0), gain / unit, even_light)

    sensor = readings.likeliest_sensor(like.camera.excess_noise if like else None, None, even_light)
    basis = "as the pixels' histogram shows" if sensor.excess > 1 and not like else "where an EMCCD has 2"
    findings.notes.append(
        f"The variance gives only gain x excess noise = {slope * unit:.3g} counts. The excess noise was "
        f"taken as {sensor.excess:.3g}, {basis}: give --gain for exact photoelectrons."
    )
    # Keep the older gain if it has hardly changed, so that brightnesses stay comparable across refits.
    if like and abs(np.log(sensor.gain * unit / like.camera.gain)) < settings.SAME_GAIN:
        return readings.likeliest_sensor(sensor.excess, like.camera.gain / unit, even_light)
    return sensor
