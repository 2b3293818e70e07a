import io
import os
import shutil
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from lab_scene import shots
from mikado import MikadoError
from mikado_client.integrations import watch_folder
from mikado_client.integrations.folder.ledger import ledger_path
from mikado_client.integrations.folder.names import Names
from processes import until

FRAMES, _ = shots(8)


class Wire:
    """Stands where the publisher does. test_camera_command.py sends to the real service."""

    def __init__(self):
        self.connected, self.sent, self.numbers = True, [], []

    def send(self, pixels, shot, image, *, frame):
        which = [k for k, known in enumerate(FRAMES) if np.array_equal(known, pixels)]
        self.sent.append((shot, image, which[0] if which else "a wrong frame"))
        self.numbers.append(frame)

    def after(self, count):
        until(lambda: len(self.sent) >= count)
        return self.sent


@contextmanager
def watching(folder, *names, wire=None, **options):
    wire, stop = wire or Wire(), threading.Event()
    options = {"settle": 0.02, "patience": 60, "stop": stop} | options
    thread = threading.Thread(target=watch_folder, args=(folder, wire, *names), kwargs=options)
    thread.start()
    try:
        yield wire
    finally:
        stop.set()
        thread.join()


def saved(suffix, pixels):
    file = io.BytesIO()
    {".npy": np.save, ".tif": tifffile.imwrite, ".csv": lambda f, p: np.savetxt(f, p, "%d", ",")}[suffix](
        file, pixels
    )
    return file.getvalue()


def put(path, pixels):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(saved(path.suffix, pixels))


def test_files_go_in_natural_order_under_their_names(tmp_path):
    for name, k in ("s10.npy", 1), ("s2.tif", 0), ("tuesday/s1.csv", 2), (".hidden.npy", 3):
        put(tmp_path / name, FRAMES[k])
    (tmp_path / "notes.txt").write_text("The laser was relocked at noon.\n")
    with watching(tmp_path) as wire:
        wire.after(3)
        put(tmp_path / "a.npy", FRAMES[4])
        assert wire.after(4) == [("s2", 0, 0), ("s10", 0, 1), ("tuesday/s1", 0, 2), ("a", 0, 4)]
    assert wire.numbers == [0, 1, 2, 3]


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".csv"])
def test_a_file_that_is_cut_short_is_waited_for_and_keeps_its_turn(tmp_path, suffix):
    data = saved(suffix, FRAMES[1])
    cut = data.index(b"\n", len(data) // 2) + 1 if suffix == ".csv" else len(data) // 2
    put(tmp_path / "0.npy", FRAMES[0])
    (tmp_path / f"1{suffix}").write_bytes(data[:cut])
    put(tmp_path / "2.npy", FRAMES[2])
    with watching(tmp_path) as wire:
        wire.after(1)
        time.sleep(0.3)
        with (tmp_path / f"1{suffix}").open("ab") as file:
            file.write(data[cut:])
        assert wire.after(3) == [("0", 0, 0), ("1", 0, 1), ("2", 0, 2)]


@pytest.mark.skipif("sys.platform not in ('linux', 'win32')", reason="only there can writers be seen")
def test_a_preallocated_file_is_waited_for_while_its_writer_pauses(tmp_path, caplog):
    data = saved(".npy", FRAMES[0])
    with (tmp_path / "a.npy").open("wb", buffering=0) as file:
        file.write(data[:1000])
        file.truncate(len(data))
        with watching(tmp_path, patience=0.1) as wire:
            until(lambda: "still open for writing" in caplog.text)
            file.write(data[1000:])
            file.close()
            assert wire.after(1) == [("a", 0, 0)]


def test_nothing_is_sent_twice_after_a_restart_a_touch_or_a_rename(tmp_path):
    for k in range(3):
        put(tmp_path / f"{k}.npy", FRAMES[k])
    with watching(tmp_path) as wire:
        wire.after(3)
    os.utime(tmp_path / "0.npy", (1e9, 1e9))
    (tmp_path / "1.npy").rename(tmp_path / "1-kept.npy")
    put(tmp_path / "3.npy", FRAMES[3])
    with watching(tmp_path) as wire:
        assert wire.after(1) == [("3", 0, 3)]
    with watching(tmp_path, again=True) as wire:
        assert [which for *_, which in wire.after(4)] == [0, 1, 2, 3]


def test_equal_frames_in_two_files_are_both_sent(tmp_path):
    for name in "ab":
        put(tmp_path / f"{name}.npy", FRAMES[0])
        os.utime(tmp_path / f"{name}.npy", (1e9, 1e9))
    with watching(tmp_path) as wire:
        assert wire.after(2) == [("a", 0, 0), ("b", 0, 0)]


def test_a_file_that_is_saved_over_is_a_new_shot(tmp_path):
    with watching(tmp_path) as wire:
        for k in range(3):
            put(tmp_path / "latest.tif", FRAMES[k])
            wire.after(k + 1)
    assert wire.sent == [("latest", 0, k) for k in range(3)]


def test_a_growing_stack_sends_only_its_new_whole_shots(tmp_path):
    with watching(tmp_path, images_per_shot=2) as wire:
        for k in range(4):
            tifffile.imwrite(tmp_path / "run.tif", FRAMES[k], append=True, metadata=None)
            wire.after(k + 1 if k % 2 else 0)
    assert wire.sent == [("run", 0, 0), ("run", 1, 1), ("run#1", 0, 2), ("run#1", 1, 3)]


def test_a_damaged_file_is_reported_once_leaves_a_gap_and_can_be_mended(tmp_path, caplog):
    put(tmp_path / "0.npy", FRAMES[0])
    (tmp_path / "1.npy").write_bytes(saved(".npy", FRAMES[1])[:500])
    with watching(tmp_path, patience=0.2) as wire:
        until(lambda: "not sent" in caplog.text)
        put(tmp_path / "2.npy", FRAMES[2])
        wire.after(2)
        put(tmp_path / "1.npy", FRAMES[1])
        assert wire.after(3) == [("0", 0, 0), ("2", 0, 2), ("1", 0, 1)]
    assert wire.numbers == [0, 2, 3]
    assert caplog.text.count("not sent") == 1


def test_an_empty_file_that_is_numbered_like_the_frames_leaves_a_gap(tmp_path):
    for k in 0, 2:
        (tmp_path / f"s{k}.txt").write_bytes(saved(".csv", FRAMES[k]))
    (tmp_path / "s1.txt").touch(), (tmp_path / "s1 notes.txt").touch()
    with watching(tmp_path, patience=0.1) as wire:
        assert wire.after(2) == [("s0", 0, 0), ("s2", 0, 2)] and wire.numbers == [0, 2]


def test_files_wait_for_the_service(tmp_path):
    put(tmp_path / "a.npy", FRAMES[0])
    wire = Wire()
    wire.connected = False
    with watching(tmp_path, wire=wire):
        time.sleep(0.3)
    assert wire.sent == []
    with watching(tmp_path) as wire:
        assert wire.after(1) == [("a", 0, 0)]


def test_a_folder_that_comes_back_is_not_sent_again(tmp_path, caplog):
    share = tmp_path / "share"
    put(share / "a.npy", FRAMES[0])
    with watching(share) as wire:
        wire.after(1)
        share.rename(tmp_path / "away")
        until(lambda: "gone" in caplog.text)
        put(tmp_path / "away" / "b.npy", FRAMES[1])
        (tmp_path / "away").rename(share)
        assert wire.after(2) == [("a", 0, 0), ("b", 0, 1)]


def test_new_only_skips_what_is_there_and_labels_can_be_left_to_the_service(tmp_path):
    put(tmp_path / "a.npy", FRAMES[0])
    with watching(tmp_path, new_only=True):
        pass
    put(tmp_path / "b.npy", FRAMES[1])
    with watching(tmp_path, labels=False) as wire:
        assert wire.after(1) == [(None, None, 1)]


def test_a_pattern_picks_the_files_and_reads_their_labels(tmp_path):
    for k, name in enumerate(["dark.npy", "run_007_0.npy", "RUN_007_1.npy", "run_scan_b_0.npy"]):
        put(tmp_path / name, FRAMES[k])
    with watching(tmp_path, "run_{shot}_{image}.npy") as wire:
        assert wire.after(3) == [(7, 0, 1), (7, 1, 2), ("scan_b", 0, 3)]


@given(
    st.text(st.characters(exclude_characters="/\\*?{}", codec="utf-8"), max_size=8),
    st.integers(0, 10**18 - 1),
    st.integers(0, 999),
)
def test_any_other_character_of_a_pattern_stands_for_itself(prefix, shot, image):
    names = Names(prefix + "{shot}_{image}.tif")
    assert names.labels(f"{prefix}{shot:04}_{image}.tif", 0, 0) == (shot, image)
    assert not names.match(f"{prefix}{shot}_{image}xtif")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"names": "{run}.tif"}, "not a pattern"),
        ({"names": "{image}.tif"}, "not a pattern"),
        ({"names": "*a*a*a*a*a"}, "not a pattern"),
        ({"rate": 0}, "rate"),
        ({"new_only": True, "again": True}, "one of them"),
    ],
)
def test_bad_options_are_explained(tmp_path, options, words):
    with pytest.raises(MikadoError, match=words):
        watch_folder(tmp_path, Wire(), **options)


def test_a_list_of_sent_files_from_a_newer_release_is_refused(tmp_path):
    with watching(tmp_path):
        pass
    with closing(sqlite3.connect(ledger_path(tmp_path))) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(MikadoError, match="newer release"):
        watch_folder(tmp_path, Wire())


def test_a_list_of_sent_files_of_version_1_is_still_honoured(tmp_path):
    ledger_path(tmp_path).parent.mkdir(exist_ok=True)
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "sent-files-v1.sqlite", ledger_path(tmp_path))
    put(tmp_path / "a.npy", np.arange(12, dtype="<u2").reshape(3, 4))
    put(tmp_path / "b.npy", FRAMES[0])
    with watching(tmp_path) as wire:
        assert wire.after(1) == [("b", 0, 0)]


def test_a_backlog_of_counted_names_goes_shot_by_shot(tmp_path):
    for k in range(4):
        put(tmp_path / f"img_channel{k % 2}_time{k // 2}.tif", FRAMES[k])
    with watching(tmp_path, "img_channel{image}_time{shot}.tif") as wire:
        assert wire.after(4) == [(0, 0, 0), (0, 1, 1), (1, 0, 2), (1, 1, 3)]


def test_a_series_in_text_is_cut_at_the_given_height(tmp_path):
    put(tmp_path / "a.csv", np.vstack(FRAMES[:2]))
    with watching(tmp_path, images_per_shot=2, frame_height=len(FRAMES[0])) as wire:
        assert wire.after(2) == [("a", 0, 0), ("a", 1, 1)]
