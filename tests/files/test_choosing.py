"""Which files, in which order, and which frames of them."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mikado import FrameError, read_frames
from mikado.contract.wire.packing import pack
from mikado.files.names import counting_up
from mikado.recording import Recorder
from processes import until


def flat(*values):
    """A stack of frames, each filled with one value."""
    return np.array(values, np.uint16)[:, None, None] * np.ones((4, 5), np.uint16)


def values(*paths, **options):
    return [frame[0, 0] for frame in read_frames(paths, **options)]


def labels(*paths, **options):
    return [(f.pixels[0, 0], f.shot, f.image) for f in read_frames(paths, **options).labelled()]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_folders_globs_and_expanded_globs_all_put_2_before_10(tmp_path):
    for day, shot in (2, 1), (2, 2), (2, 10), (10, 1):
        (tmp_path / f"day{day}").mkdir(exist_ok=True)
        np.save(f"day{day}/shot{shot}.npy", flat(100 * day + shot)[0])
    expanded = sorted(map(str, tmp_path.glob("*/*")))
    for paths in (
        ["."],
        ["day*"],
        ["*/shot*.npy"],
        ["**/*.npy"],
        expanded,
        ["day2", "day2/shot2.npy", "day10"],
    ):
        assert values(*paths) == [201, 202, 210, 1001]


def test_names_that_differ_in_words_keep_the_order_given():
    np.save("monday.npy", flat(1))
    np.save("friday [b].npy", flat(5))
    assert values("monday.npy", "friday [b].npy") == [1, 5]


@given(st.sets(st.tuples(st.integers(0, 200), st.integers(0, 200))))
def test_whatever_a_shell_sorted_as_text_comes_out_by_number(pairs):
    names = [f"run{run}_{shot}.tif" for run, shot in sorted(pairs)]
    assert counting_up(sorted(names)) == names


def test_what_is_no_frame_is_passed_over_in_a_folder_but_refused_by_name(tmp_path):
    np.save("shot.npy", flat(7))
    np.savez("cal.npz", mikado_calibration=np.zeros(3, np.uint8), psf=flat(1)[0])
    Image.new("RGB", (5, 4), "red").save("report.png")
    (tmp_path / "notes.txt").write_text("Realigned the tweezers at 3 pm.\n")
    for name in "._shot.npy", "Thumbs.db", "log.pdf":
        (tmp_path / name).write_bytes(b"other things")
    assert values(".") == [7]
    for name, cause in [
        ("cal.npz", "is a calibration"),
        ("notes.txt", "no table of numbers"),
        ("log.pdf", "no known format"),
        ("missing.npy", "does not exist"),
        ("*.tif", "no file matches"),
    ]:
        with pytest.raises(FrameError, match=cause):
            values(name)


def test_several_stacks_are_listed_with_the_flag_that_picks_one():
    np.savez("a.npz", frames=flat(1, 2), dark=flat(3), mean=flat(4)[0], sites=np.ones((9, 2)))
    listed = r"dark \(1 x 4 x 5\), frames \(2 x 4 x 5\), mean \(4 x 5\)\."
    with pytest.raises(FrameError, match=f"{listed} Pick one with --key"):
        values("a.npz")
    with pytest.raises(FrameError, match=f"'drak'.*{listed}"):
        values("a.npz", key="drak")
    assert values("a.npz", key="dark") == [3]


def test_a_table_with_a_row_per_frame_is_no_rival_even_if_shaped_like_one():
    np.savez("a.npz", frames=flat(1, 2, 3, 4), brightness=np.ones((4, 5)))
    assert values("a.npz") == [1, 2, 3, 4]


def test_the_images_of_a_labscript_shot_are_never_taken_for_a_stack():
    with h5py.File("shot.h5", "w") as file:
        file.create_group("globals")
        file["images/top/fluorescence/image1"], file["images/top/fluorescence/image2"] = flat(1, 2)
    with pytest.raises(FrameError, match=r"fluorescence/image1 .*fluorescence/image2 .*--key"):
        values("shot.h5")
    assert values("shot.h5", key="image2") == values("shot.h5", key="/images/top/fluorescence/image2") == [2]
    assert values("shot.h5", key="*/image?") == [1, 2]


def test_two_cameras_are_never_joined():
    with h5py.File("a.h5", "w") as file:
        file["camera1/image"], file["camera2/image"] = flat(1, 2)
    with pytest.raises(FrameError, match="several"):
        values("a.h5")


def test_one_image_of_each_shot_is_taken_from_interleaved_stacks():
    np.save("run1.npy", flat(0, 1, 2, 3, 4, 5))
    np.save("run2.npy", flat(6, 7, 8))
    assert labels(".", images_per_shot=3, image=1) == [(1, 0, 1), (4, 1, 1), (7, 2, 1)]
    with pytest.raises(FrameError, match="Give --images-per-shot"):
        values(".", image=1)
    with pytest.raises(FrameError, match="count from 0"):
        values(".", image=3, images_per_shot=3)


def test_a_shot_may_span_files_of_one_frame_each():
    for k, frame in enumerate(flat(*range(12))):
        np.save(f"{k}.npy", frame)
    assert values(".", images_per_shot=4, image=3) == [3, 7, 11]
    with pytest.raises(FrameError, match=r"not whole shots.*--limit 10"):
        values(".", images_per_shot=5, image=3)
    assert values(".", images_per_shot=5, image=3, limit=10) == [3, 8]


def test_a_run_that_ends_in_mid_shot_cannot_swap_the_images_of_the_next():
    np.save("run1.npy", flat(0, 1, 0))
    np.save("run2.npy", flat(0, 1, 0))
    with pytest.raises(FrameError, match=r"run1\.npy holds 3 frames"):
        values(".", images_per_shot=2, image=1)


def test_four_axes_are_shots_and_images():
    np.save("a.npy", flat(*range(6)).reshape(3, 2, 4, 5))
    assert labels("a.npy", image=1) == [(1, 0, 1), (3, 1, 1), (5, 2, 1)]
    with pytest.raises(FrameError, match="shots of 2 images, not 3"):
        values("a.npy", images_per_shot=3)


def test_frames_of_another_shape_are_refused_by_name():
    np.save("1.npy", flat(1))
    np.save("2.npy", np.ones((6, 6)))
    with pytest.raises(FrameError, match=r"2\.npy has shape \(6, 6\)"):
        values(".")


def test_any_slice_equals_that_of_a_list():
    for k, stack in enumerate([flat(0, 1, 2), flat(3), flat(4, 5, 6, 7, 8)]):
        np.save(f"{k}.npy", stack)
    frames = read_frames(".")

    @given(st.slices(9).filter(lambda which: (which.step or 1) > 0))
    def check(which):
        assert [frame[0, 0] for frame in frames[which]] == list(range(9))[which]

    check()


def record(recorder, value, shot, image, camera="andor"):
    header = {"v": 1, "status": "ok", "calibration": "c", "camera": camera, "shot": shot, "image": image}
    recorder.add(pack(header), flat(value)[0])


def test_a_recording_gives_its_own_labels_and_cameras():
    with Recorder("day.sqlite", frame_bytes=2**20) as recorder:
        for value, (shot, image) in enumerate([("a", 0), ("a", 1), ("b", 1), (7, 0)]):
            record(recorder, value, shot, image)
        record(recorder, 9, "a", 0, camera="orca")
    with pytest.raises(FrameError, match=r"andor \(4 frames\), orca \(1 frames\).*--key"):
        values("day.sqlite")
    assert labels("day.sqlite", key="andor") == [(0, "a", 0), (1, "a", 1), (2, "b", 1), (3, 7, 0)]
    assert labels("day.sqlite", key="andor", image=1) == [(1, "a", 1), (2, "b", 1)]


def test_a_recording_without_frames_names_the_flag_that_keeps_them():
    with Recorder("day.sqlite") as recorder:
        record(recorder, 1, 0, 0)
    with pytest.raises(FrameError, match="--record-frames"):
        values("day.sqlite")


def test_every_pass_over_a_live_recording_sees_the_same_frames():
    with Recorder("day.sqlite", frame_bytes=5 * flat(0).nbytes) as recorder:
        for value in range(5):
            record(recorder, value, value, 0)
        until(lambda: recorder.status().frames == 5)
        frames = read_frames("day.sqlite")
        for value in range(5, 20):
            record(recorder, value, value, 0)
    assert 0 not in values("day.sqlite")
    assert [frame[0, 0] for frame in frames] == [0, 1, 2, 3, 4]
