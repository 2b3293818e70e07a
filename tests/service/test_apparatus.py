"""A change in the apparatus, as a consumer and `mikado doctor` learn of it."""

import re

import numpy as np
import pytest

from detection_scenes import shots, tweezers
from mikado_client import Control, ResultError
from processes import PATIENCE, Service, mikado

FIT = {"frames": 200, "drift": 0.02, "filling": np.full(64, 0.6), "misfit_limit": 1.25, "error_rate": 0}
CALIBRATION = tweezers().replace(fit=FIT)


def test_results_and_the_doctor_name_the_change_and_its_amount(tmp_path):
    CALIBRATION.save(tmp_path / "cal.npz")
    with Service(tmp_path / "cal.npz") as service:
        strict, results = service.subscriber(), service.subscriber(accept=["poor_fit"])
        camera = service.publisher()

        def send(frames, label):
            for number, frame in enumerate(frames):
                camera.send(frame, f"{label} {number}")
                last = results.receive(PATIENCE)
            return last, mikado("doctor", "--control", service.control, "--seconds", "0")

        last, doctor = send([frame.pixels for frame in shots(tweezers(brightness=60), 20)], "dim")
        assert {"poor_fit", "brightness_changed"} <= set(last.flags)
        assert last.changes["brightness"] == pytest.approx(0.3, abs=0.03)
        assert doctor.returncode == 1 and re.search(r"atoms are 0\.(29|30|31) times as bright", doctor.stdout)
        with pytest.raises(ResultError, match=r"atoms are 0\.\d+ times as bright"):
            strict.wait_for("dim 19")

        frames = [frame.pixels + 6 for frame in shots(CALIBRATION, 60)]
        last, doctor = send([*frames, frames[-1]], "offset")
        assert last.changes == {"offset": pytest.approx(6, abs=0.3)}
        assert doctor.returncode == 0 and re.search(
            r"offset has moved by \+(5\.[7-9]|6\.[0-3]) counts", doctor.stdout
        )
        assert "1 results had the pixels of the frame before" in doctor.stdout
        assert strict.wait_for("offset 60").flags == ("repeated_frame",)


def test_the_error_rate_reaches_the_result_the_status_and_the_doctor(tmp_path):
    CALIBRATION.save(tmp_path / "cal.npz")
    faded = np.where(CALIBRATION.sites[:, 1] > 60, 70.0, 200.0)
    uneven = tweezers().replace(signal={"brightness": 200, "site_brightness": faded})
    with Service(tmp_path / "cal.npz") as service, Control(service.control) as control:
        results, camera = service.subscriber(accept=["poor_fit"]), service.publisher()
        for number, frame in enumerate(shots(uneven, 25)):
            camera.send(frame.pixels, number)
            last = results.receive(PATIENCE)
        doctor = mikado("doctor", "--control", service.control, "--seconds", "0")
        (rate,) = control.status()["error_rates"].values()
    assert "poor_fit" in last.flags and 0.005 < rate < 0.1 and 0.005 < last.error_rate < 0.1
    assert doctor.returncode == 1 and re.search(r"of the sites at the \w* ?right are misread", doctor.stdout)
