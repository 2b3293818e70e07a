"""A real service that starts with no calibration, and learns one from its frames."""

import contextlib
import itertools
from pathlib import Path

import numpy as np
import psutil
import pytest

from lab_scene import shots, small_array
from mikado import Calibration
from mikado_client import RequestRefused, ResultError
from processes import PATIENCE, Service, mikado, until

SETTING = {"binning": (2, 2), "region": (64, 128)}
FRAMES, TRUTH = shots(120)
TOO_FEW = 3  # frames, of which the fit is doubtful


class Lab:
    def __init__(self, service):
        self.service, self.camera = service, service.publisher(**SETTING)
        self.results, self.control = service.subscriber(), service.controller()
        self._shots = itertools.count()

    def answer(self, frame):
        self.camera.send(frame, shot := next(self._shots))
        try:
            return self.results.wait_for(shot, timeout=PATIENCE)
        except ResultError as error:
            assert error.result, error
            return error.result

    def take(self, frames):
        return [self.answer(frame) for frame in frames]

    def run(self, *arguments):
        return mikado(*arguments, "--control", self.service.control)

    def status(self, key):
        return self.control.status()[key]

    def detects(self):
        return np.array_equal([result.occupied for result in self.take(FRAMES[:5])], TRUTH[:5])


@contextlib.contextmanager
def uncalibrated(*flags):
    with Service(None, *flags) as service:
        yield Lab(service)


def test_with_no_calibration_every_request_says_what_to_do():
    with uncalibrated() as lab:
        for request, words in (
            (lab.control.learn, "no recent frame"),
            (lab.control.candidate, "nothing was fitted"),
            (lab.control.describe, "no calibration yet"),
            (lab.control.refit, "no calibration yet"),
            (lambda: lab.control.activate("abc"), "no recent fit"),
            (lambda: lab.control.learn(camera="typo"), "no camera is called"),
            (lambda: lab.control.learn(frames=0), "frames"),
        ):
            with pytest.raises(RequestRefused, match=words):
                request()
        for result in lab.take(FRAMES[:3]):
            assert result.status == "refused" and "no calibration yet" in result.reason
        until(lambda: lab.status("learning")["frames"] == 3)
        assert np.array_equal(lab.control.preview().pixels, FRAMES[2])
        doctor = lab.run("doctor", "--seconds", 0.1)
        assert doctor.returncode == 1 and "mikado calibrations learn" in doctor.stdout
        lab.control.load(small_array())
        assert lab.detects() and lab.status("learning") is None


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--learn", 0], "learn"), (["--learn", 1001], "1000"), (["--learn", 9, "-c", "a"], "one")],
)
def test_a_wrong_count_of_frames_is_refused(flags, words):
    done = mikado("serve", "--check", *flags)
    assert done.returncode and words in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_one_command_calibrates_and_the_result_outlives_a_kill(tmp_path):
    with uncalibrated() as lab:
        lab.take([FRAMES[0, :30], *FRAMES])
        done = lab.run("calibrations", "learn", "-o", tmp_path / "cal.npz")
        assert done.returncode == 0 and "1 frame(s) of another shape" in done.stdout, done.stderr
        assert (tmp_path / "cal-report.png").read_bytes().startswith(b"\x89PNG")
        (entry,) = lab.status("calibrations")
        saved = Calibration.load(entry["file"])
        assert saved.identity == entry["identity"] == Calibration.load(tmp_path / "cal.npz").identity
        assert {"binning": saved.camera.binning, "region": saved.camera.region} == SETTING
        assert lab.detects()
        assert "--replace" in lab.run("calibrations", "learn").stderr

        lab.service.kill()
        lab.camera.close()
        lab.service.start()
        lab = Lab(lab.service)
        assert lab.detects() and lab.status("calibrations") == [entry]
        lab.camera.close()
        lab.camera = lab.service.publisher(**SETTING | {"region": (64, 130)})
        assert "region is [64, 130]" in lab.answer(FRAMES[0]).reason


@pytest.mark.slow
def test_a_doubtful_fit_is_shown_and_used_only_by_force():
    with uncalibrated() as lab:
        lab.take(FRAMES[:TOO_FEW])
        done = lab.run("calibrations", "learn")
        candidate = lab.control.candidate()
        assert done.returncode == 3 and candidate.warnings[0] in done.stdout, done.stderr
        assert Path(candidate.report_file).read_bytes() == candidate.report
        assert "not in use" in lab.run("calibrations", "report").stdout
        with pytest.raises(RequestRefused, match="doubtful"):
            lab.control.activate(candidate)
        assert not lab.answer(FRAMES[0]).ok
        assert lab.run("calibrations", "activate", candidate.identity[:6], "--force").returncode == 0
        assert lab.answer(FRAMES[0]).calibration == candidate.identity


@pytest.mark.slow
def test_it_learns_by_itself_but_never_from_a_doubtful_fit():
    with uncalibrated("--learn", TOO_FEW) as lab:
        lab.take(FRAMES[:TOO_FEW])
        until(lambda: lab.status("learning")["problem"], PATIENCE)
        assert lab.control.candidate().warnings and not lab.status("calibrations")
        assert lab.status("learning")["wanted"] == 2 * TOO_FEW and "NOT CALIBRATED" in lab.service.log
        frames = itertools.cycle(FRAMES)
        until(lambda: lab.answer(next(frames)).ok, PATIENCE)
        assert lab.detects() and not Calibration.from_bytes(lab.control.fetch()).fit.doubts


@pytest.mark.slow
def test_frames_with_no_atoms_teach_it_nothing():
    dark = np.random.default_rng(0).normal(100, 2, (40, *FRAMES.shape[1:])).astype(np.uint16)
    with uncalibrated("--learn", len(dark)) as lab:
        lab.take(dark)
        until(lambda: lab.status("learning")["problem"], PATIENCE)
        assert not lab.status("calibrations")


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_fit_that_hangs_holds_no_frame_up_and_ends_with_the_service(ending):
    with uncalibrated("--learn", len(FRAMES)) as lab:
        service = psutil.Process(lab.service.process.pid)
        before = set(service.children(recursive=True))
        lab.take(FRAMES)
        fitters = until(lambda: set(service.children(recursive=True)) - before)
        for fitter in fitters:
            fitter.suspend()
        assert [result.status for result in lab.take(FRAMES)] == ["refused"] * len(FRAMES)
        assert lab.status("fitting")["frames"] == len(FRAMES)
        for fitter in fitters:
            # Anew, since Wine changes a young process's start time, and psutil takes it for another.
            psutil.Process(fitter.pid).resume()
        getattr(lab.service, ending)()
        until(lambda: not any(map(is_alive, fitters)))


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
