"""What a new user does first, through the installed `mikado` program. CI repeats it on each platform."""

import shutil
import subprocess
import sysconfig
from contextlib import chdir

import numpy as np
import pytest
import tifffile

from lab_scene import shots, small_array
from mikado import Calibration
from mikado_client import FramePublisher, ResultSubscriber
from processes import OWN_CONSOLE, PATIENCE, free_endpoint, kill, press_ctrl_c

pytestmark = pytest.mark.slow

PROGRAM = shutil.which("mikado", path=sysconfig.get_path("scripts"))
FRAMES, TRUTH = shots(60)
FOLDER = "原子 Δ"  # in no one code page
COLD_START = 3 * PATIENCE


def run(*arguments):
    done = subprocess.run([PROGRAM, *arguments], capture_output=True, timeout=COLD_START)
    assert (done.returncode, done.stderr.decode("latin-1")) == (0, "")
    return done.stdout.decode("latin-1")


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first-day") / FOLDER
    folder.mkdir()
    tifffile.imwrite(folder / "frames.tif", FRAMES)
    with chdir(folder.parent):
        assert "Wrote" in run("calibrate", f"{FOLDER}/*.tif", "-o", f"{FOLDER}/cal.npz")
    return folder


def test_the_demo_runs_to_its_end():
    said = run("demo", "--seconds", "3", "--no-monitor")
    assert "sites wrong" in said and "For your own frames" in said


def test_calibrate_finds_the_sites_and_draws_its_report(calibrated):
    assert Calibration.load(calibrated / "cal.npz").sites == pytest.approx(small_array().sites, abs=0.3)
    assert (calibrated / "cal-report.png").read_bytes().startswith(b"\x89PNG")


def test_detect_finds_the_atoms(calibrated):
    run("detect", calibrated / "frames.tif", "-c", calibrated / "cal.npz", "-o", calibrated / "out.npz")
    with np.load(calibrated / "out.npz") as found:
        assert np.array_equal(found["occupied"], TRUTH)


def test_the_service_answers_and_records_until_ctrl_c(calibrated):
    frames, results, recording = free_endpoint(), free_endpoint(), calibrated / "results.sqlite"
    command = [PROGRAM, "serve", "-c", calibrated / "cal.npz", "--record", recording]
    command += ["--frames", frames, "--results", results, "--control", free_endpoint()]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, **OWN_CONSOLE) as service,
        FramePublisher(frames) as camera,
        ResultSubscriber(results, silence=60) as answers,
    ):
        try:
            camera.wait_for_service(PATIENCE)
            answers.wait_for_service(PATIENCE)
            for shot in range(10):
                camera.send(FRAMES[shot], shot, 0)
                assert np.array_equal(answers.wait_for(shot, timeout=60).occupied, TRUTH[shot])
            press_ctrl_c(service)
            log = service.communicate(timeout=60)[1]
        finally:
            kill(service)
    assert service.returncode == 0 and b"Traceback" not in log, log
    assert "Wrote 10 results" in run("export", recording, "-o", calibrated / "results.h5")
