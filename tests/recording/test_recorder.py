import shutil
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from lab_scene import header, small_array
from mikado import MikadoError
from mikado.recording import Recorder, Recording, is_recording
from processes import until

labels = st.one_of(st.none(), st.integers(-(2**63), 2**63 - 1), st.text(max_size=40))
dtypes = st.sampled_from(["u1", "<u2", ">u2", "<i4", "<f4", "<f8"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultats #1 100%.sqlite"


def sequences(path):
    with Recording(path) as recording:
        return [result.header["sequence"] for result in recording.results()]


@settings(max_examples=15)
@given(st.lists(st.tuples(labels, arrays.arrays(dtypes, arrays.array_shapes(min_dims=2, max_dims=2)))))
def test_labels_and_frames_come_back_unchanged(tmp_path_factory, items):
    path = tmp_path_factory.mktemp("recording") / "r.sqlite"
    with Recorder(path, frame_bytes=2**20) as recorder:
        for k, (shot, pixels) in enumerate(items, 1):
            recorder.add(header(k, shot=shot), pixels.T)
    with Recording(path) as recording:
        assert [result.header["shot"] for result in recording.results()] == [shot for shot, _ in items]
        for row, (_, pixels) in zip(recording.frame_ids(), items, strict=True):
            np.testing.assert_array_equal(recording.frame(row), pixels.T, strict=True)


def test_sql_keeps_numbers_and_text_apart(path):
    shots = [7, "7", "007", "1e3", "'); DROP TABLE results; --"]
    with Recorder(path) as recorder:
        for k, shot in enumerate(shots, 1):
            recorder.add(header(k, shot=shot))
    with closing(sqlite3.connect(path)) as database:
        assert [shot for (shot,) in database.execute("SELECT shot FROM results ORDER BY id")] == shots


def test_a_restart_appends_and_keeps_each_calibration_once(path):
    calibration = small_array()
    for start in 1, 5001:
        with Recorder(path) as recorder:
            recorder.add_calibration(calibration.identity, calibration.to_bytes())
            for k in range(start, start + 5000):
                recorder.add(header(k))
    assert sequences(path) == list(range(1, 10_001))
    with Recording(path) as recording:
        assert recording.calibration_ids() == [calibration.identity]
        assert type(calibration).from_bytes(recording.calibration(calibration.identity)) == calibration
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("side", [64, 1024])
def test_only_the_newest_frames_are_kept_and_the_file_stops_growing(path, side):
    size = 2 * side * side
    for start in 1, 11, 21:
        with Recorder(path, frame_bytes=5 * size + 100) as recorder:
            for k in range(start, start + 10):
                recorder.add(header(k), np.full((side, side), k, np.uint16))
    with Recording(path) as recording:
        assert len(recording) == 30
        assert recording.frame_ids() == [26, 27, 28, 29, 30]
        assert all((recording.frame(row) == row).all() for row in recording.frame_ids())
    assert path.stat().st_size < 6 * size + 100_000


def test_frames_are_left_out_unless_asked_for_and_earlier_ones_stay(path):
    for limit in 1000, 0:
        with Recorder(path, frame_bytes=limit) as recorder:
            recorder.add(header(1), np.ones((4, 4)))
    with Recording(path) as recording:
        assert (len(recording), recording.frame_ids(), recording.dropped()) == (2, [1], (0, 0))


def test_a_frame_over_the_limit_raises_the_alarm_and_its_result_is_kept(path):
    with Recorder(path, frame_bytes=100) as recorder:
        recorder.add(header(1), np.ones((40, 40)))
        assert "larger than the limit" in recorder.alarm
    with Recording(path) as recording:
        assert (len(recording), recording.frame_ids(), recording.dropped()) == (1, [], (0, 1))


def test_an_open_reader_keeps_its_frames_and_does_not_hold_up_the_writer(path):
    with Recorder(path, frame_bytes=32) as recorder:
        recorder.add(header(1), np.full((2, 2), 1.0))
        until(lambda: recorder.status().frames == 1)
        with Recording(path) as before:
            recorder.add(header(2), np.full((2, 2), 2.0))
            until(lambda: recorder.status().frames == 2)
            with Recording(path) as after:
                assert after.frame_ids() == [2]
            assert (len(before), before.frame(1).tolist()) == (1, [[1, 1], [1, 1]])


def test_a_blocked_file_bounds_the_queue_counts_the_drops_and_recovers(path, monkeypatch):
    monkeypatch.setattr("mikado.recording.writer._ALARM_HOLD", 0.0)
    with Recorder(path, frame_bytes=2**20, queue_bytes=20_000) as recorder:
        with closing(sqlite3.connect(path, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            for k in range(1, 1001):
                recorder.add(header(k), np.zeros((30, 30)))
            until(lambda: "locked" in (recorder.alarm or ""))
            assert recorder.status().queued_bytes <= 40_000
        until(lambda: recorder.alarm is None)
        recorder.add(header(1001))
    status = recorder.status()
    assert 0 < status.dropped_results == 1001 - status.results
    assert status.frames + status.dropped_frames == 1000
    assert status.queued_bytes == 0
    assert sequences(path) == [*range(1, status.results), 1001]
    with Recording(path) as recording:
        assert recording.dropped() == (status.dropped_results, status.dropped_frames)


def test_a_disk_that_is_full_at_the_start_is_an_alarm_and_no_error(path):
    resource = pytest.importorskip("resource", reason="the disk is filled by a limit that only Unix has")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        recorder = Recorder(path)
        recorder.add(header(1))
        alarm = recorder.alarm
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with recorder:
        until(lambda: recorder.alarm is None)
    assert "free space" in alarm
    assert sequences(path) == [1]


def test_what_the_disk_never_took_is_counted_on_closing(path):
    recorder = Recorder(path)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        recorder.add(header(1))
        recorder.close()
    assert (recorder.status().results, recorder.status().dropped_results) == (0, 1)
    for _ in range(3):  # the next run takes the count into the file, once
        with Recording(path) as recording:
            assert recording.dropped() == (1, 0)
        Recorder(path).close()
    assert [each.name for each in path.parent.iterdir()] == [path.name]


def test_a_count_of_losses_does_not_pass_to_a_new_recording_of_that_name(path):
    with Recorder(path) as recorder:
        recorder.add(header(1))
    recorder = Recorder(path)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        recorder.add(header(2))
        recorder.close()
    path.unlink()
    with Recorder(path) as recorder:
        recorder.add(header(1))
    with Recording(path) as recording:
        assert recording.dropped() == (0, 0)


@pytest.mark.skipif("sys.platform == 'win32'", reason="Windows does not let an open file move")
def test_a_file_moved_away_stays_whole_and_a_new_one_is_started(path):
    moved = path.with_name("moved.sqlite")
    with Recorder(path) as recorder:
        recorder.add_calibration("abc", b"calibration")
        recorder.add(header(1))
        until(lambda: recorder.status().results == 1)
        path.rename(moved)
        until(lambda: "moved or deleted" in (recorder.alarm or ""))
        recorder.add(header(2))
    assert (sequences(moved), sequences(path)) == ([1], [2])
    with Recording(path) as recording:
        assert recording.calibration("abc") == b"calibration"


def test_a_recording_is_recognised_from_the_moment_it_is_made(path, tmp_path):
    with Recorder(path):
        shutil.copy(path, tmp_path / "copy.bin")
    assert is_recording(tmp_path / "copy.bin")
    assert not is_recording(__file__)
    assert not is_recording(tmp_path / "absent")


def test_results_can_be_picked_by_time(path):
    with Recorder(path) as recorder:
        recorder.add(header(1))
        time.sleep(0.05)
        recorder.add(header(2))
    with Recording(path) as recording:
        second = recording.result(2).time
        assert [result.id for result in recording.results(since=second)] == [2]
        assert [result.id for result in recording.results(until=second)] == [1]


def other_database(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE logbook (entry)")


def newer_recording(path):
    Recorder(path).close()
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")


@pytest.mark.parametrize("opener", [Recorder, Recording])
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (other_database, "is not a recording"),
        (newer_recording, "version 2.*Upgrade"),
        (lambda path: path.write_text("shot,atoms\n" * 50), "not a database"),
    ],
)
def test_a_file_of_another_kind_is_refused_and_left_alone(path, opener, make, words):
    make(path)
    before = path.read_bytes()
    with pytest.raises(MikadoError, match=words):
        opener(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("opener", [Recorder, Recording])
def test_a_missing_folder_is_named(tmp_path, opener):
    with pytest.raises(MikadoError, match="absent"):
        opener(tmp_path / "absent" / "r.sqlite")
