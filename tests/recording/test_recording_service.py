"""The recording as a real service writes it."""

import csv
import sqlite3
import sys
import time
from contextlib import closing

import numpy as np
import psutil
import pytest

from lab_scene import shots, small_array
from mikado import Calibration
from mikado.analysis import bit_strings, open_results, scan
from mikado.recording import Recording
from processes import Service, mikado, until

FRAMES, TRUTH = shots(60)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.sqlite"


@pytest.fixture
def service(tmp_path, path):
    small_array().save(tmp_path / "cal.npz")
    with Service(tmp_path / "cal.npz", "--record", path, "--record-frames", 1) as service:
        yield service


def shoot(camera, answers, shot):
    camera.send(FRAMES[shot % 60], shot, 0)
    result = answers.wait_for(shot, timeout=60)
    assert (result.occupied == TRUTH[shot % 60]).all()
    return result


def recorded(path):
    with Recording(path) as recording:
        return [result.header for result in recording.results()]


def test_what_was_published_is_recorded_and_exported_while_the_service_runs(service, path, tmp_path):
    camera, answers = service.publisher(), service.subscriber()
    published = [shoot(camera, answers, shot).fields for shot in range(5)]
    other = small_array(3, 5, saturation=60_000)
    service.controller().load(other, force=True)
    camera.send(FRAMES[5], "=A1", 0), camera.send(FRAMES[6, :10], "007", 0)
    until(lambda: len(recorded(path)) == 7)
    assert recorded(path)[:5] == published
    with Recording(path) as recording:
        assert (
            Calibration.from_bytes(recording.calibration(recording.result(6).header["calibration"])) == other
        )
    assert mikado("export", path, "-o", tmp_path / "out.csv").returncode == 0
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [[int(row[f"occupied_{k}"]) for k in range(20)] for row in rows[:5]] == TRUTH[:5].tolist()
    assert [(row["shot"], row["status"]) for row in rows[5:]] == [("'=A1", "ok"), ("'007", "refused")]
    camera.send(FRAMES[7], 7, 0)
    until(lambda: service.controller().status()["sequence"] == 8)
    assert service.stop() == 0
    assert len(recorded(path)) == 8


def test_after_kill_9_the_file_opens_lacks_at_most_a_second_and_goes_on(service, path):
    camera, answers = service.publisher(), service.subscriber()
    times, end = [], time.time() + 2.5
    while time.time() < end:
        times.append(shoot(camera, answers, len(times)).time)
    killed = time.time()
    service.kill()
    kept = [header["shot"] for header in recorded(path)]
    assert kept == list(range(len(kept)))
    assert len(kept) >= sum(when < killed - 1 for when in times) > 0
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    with Recording(path) as recording:
        rows = recording.frame_ids()
        assert 0 < len(rows) <= 2**20 // FRAMES[0].nbytes
        assert all((recording.frame(row) == FRAMES[(row - 1) % 60]).all() for row in rows)
    service.start()
    camera.wait_for_service(60)
    shoot(camera, service.subscriber(), 10**6)
    until(lambda: [header["shot"] for header in recorded(path)] == [*kept, 10**6])


@pytest.mark.skipif(sys.platform != "linux", reason="the disk is filled by limiting another process's files")
def test_a_full_disk_raises_the_alarm_while_detection_goes_on_and_no_result_is_lost(service, path):
    camera, answers, control = service.publisher(), service.subscriber(), service.controller()
    process, unlimited = psutil.Process(service.process.pid), psutil.RLIM_INFINITY
    process.rlimit(psutil.RLIMIT_FSIZE, (30_000, unlimited))
    for shot in range(30):
        shoot(camera, answers, shot)
    (alarm,) = until(lambda: control.status()["alarms"])
    assert "disk" in alarm and str(path) in alarm
    until(lambda: alarm in service.log)
    for shot in range(30, 60):
        shoot(camera, answers, shot)
    assert len(recorded(path)) < 30
    process.rlimit(psutil.RLIMIT_FSIZE, (unlimited, unlimited))
    until(lambda: not control.status()["alarms"])
    until(lambda: [header["shot"] for header in recorded(path)] == list(range(60)))
    with Recording(path) as recording:
        assert recording.dropped()[0] == 0 < recording.dropped()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="the disk is filled by limiting another process's files")
def test_results_lost_to_a_full_disk_fail_the_stop_and_are_named_by_every_analysis(service, path, tmp_path):
    camera, answers = service.publisher(), service.subscriber()
    for shot in range(10):
        shoot(camera, answers, shot)
    until(lambda: len(recorded(path)) == 10)
    psutil.Process(service.process.pid).rlimit(psutil.RLIMIT_FSIZE, (30_000, psutil.RLIM_INFINITY))
    for shot in range(10, 17):
        shoot(camera, answers, shot)
    assert service.stop() == 1
    assert "7 results are missing" in service.log
    exports = tmp_path / "out.csv", tmp_path / "out.h5"
    for export in exports:
        assert "lacks 7 results" in mikado("export", path, "-o", export).stderr
    for data in map(open_results, [path, *exports]):
        for report in scan(data), bit_strings(data, [0, 1]):
            assert "7 results were not recorded" in report.warnings[0]


def test_a_live_recording_can_be_replayed_and_calibrated_from(service, path, tmp_path):
    camera, answers = service.publisher(), service.subscriber()
    for shot in range(60):
        shoot(camera, answers, shot)
    until(lambda: len(recorded(path)) == 60)
    time.sleep(0.5)  # frames are written just after their results
    done = mikado("calibrate", path, "-o", tmp_path / "fitted.npz")
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(Calibration.load(tmp_path / "fitted.npz").sites, small_array().sites, atol=0.3)
    camera.close()
    done = mikado("replay", path, "--frames", service.frames, "--results", service.results)
    assert done.returncode == 0, done.stderr
    until(lambda: len(recorded(path)) == 120)
    answers = [(header["shot"], header["occupied"]) for header in recorded(path)]
    assert answers[60:] == answers[:60]
