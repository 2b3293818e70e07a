"""No frame is dropped, made up or put out of order without a word, and no table passes for one."""

import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mikado import FrameError, read_frames
from mikado.contract.wire.packing import pack
from mikado.files.names import counting_up, natural_order
from mikado.files.remarks import forget_remarks
from mikado.recording import Recorder, is_recording

RNG = np.random.default_rng(0)
STACK = RNG.integers(400, 900, (6, 9, 14)).astype(np.uint16)
LABELS = RNG.integers(0, 2, (6, 20)).astype(np.uint8)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forget_remarks()


def reads_as(frames, paths, **options):
    return np.array_equal(list(read_frames(paths, **options)), frames)


@given(st.sets(st.floats(1.7e9, 1.7e9 + 3) | st.floats(-3, 3).map(lambda x: round(x, 6) + 0.0), max_size=9))
def test_names_with_decimals_come_in_the_order_of_their_values(values):
    names = [f"run2/img_{value}.npy" for value in sorted(values | {0.05})]
    assert natural_order(names) == counting_up(sorted(names)) == names


@pytest.mark.parametrize(
    "numbers",
    [
        ["0.1", "0.15", "0.2", "1", "1.5", "10"],
        ["0,25", "0,5", "0,75"],
        ["0p25", "0p5", "1p0"],
        [str(k / 100) for k in range(10, 100)],
        [f"{shot}.{image}" for shot in (1, 2, 10) for image in range(12)],
        ["1.8", "1.9", "1.10"],
        ["2026.3.9", "2026.3.10", "2026.10.1"],
        ["3-9", "3-10", "4-1"],
    ],
)
def test_decimals_are_told_from_pairs_of_counters(numbers, caplog):
    names = [f"a_{number}.tif" for number in numbers]
    assert natural_order(names) == counting_up(sorted(names)) == names and not caplog.text


def test_an_order_that_could_be_either_is_said(caplog):
    assert natural_order(["a1.10", "a1.2"]) == ["a1.2", "a1.10"] and "1.10" in caplog.text


def test_brackets_in_a_folders_name_are_no_pattern(tmp_path):
    for folder, frames in ("run[1]", STACK[:3]), ("run1", STACK[3:]):
        (tmp_path / folder).mkdir()
        for k, frame in enumerate(frames):
            np.save(f"{folder}/{k}.npy", frame)
    for path in "run[1]", "run[1]/*.npy", "run[1]/**/*.npy", "run[1]*/*.npy", f"{tmp_path}/run[1]/[0-2].npy":
        assert reads_as(STACK[:3], path), path
    assert reads_as(STACK[3:], "run[0-9]/*.npy")


BYSTANDERS = {
    "empty.txt": "",
    "notes.txt": "Settings\nbinning 1 1\nexposure: 20 ms\nROI 100 80 256 256\n",
    "log.csv": "shot,detuning,power\n0,1.5,2\n1,,3\n2,2.5,4\n3,3.5,4\n",
    "a-table.csv": "shot,detuning,power,time\n" + "".join(f"{k},1.5,2,{k * k}\n" for k in range(6)),
    "labels.csv": "".join(",".join(map(str, row)) + "\n" for row in LABELS),
}


@pytest.mark.parametrize("name", BYSTANDERS)
@pytest.mark.parametrize("save, suffix", [(np.save, "npy"), (np.savetxt, "txt")])
def test_text_beside_the_frames_is_passed_over_with_a_word(tmp_path, caplog, name, save, suffix):
    for k, frame in enumerate(STACK):
        save(f"shot{k}.{suffix}", frame)
    (tmp_path / name).write_text(BYSTANDERS[name])
    assert reads_as(STACK, ".") and name in caplog.text
    assert reads_as(STACK[:1], ".", limit=1)


@pytest.mark.parametrize("text", ["", "camera timed out\n", "1 2 3\n4 5 6\n7 8 9\n"])
def test_a_file_that_is_numbered_like_the_frames_is_never_passed_over(tmp_path, text):
    for k, frame in enumerate(STACK):
        np.savetxt(f"shot{k}.txt", frame)
    (tmp_path / "shot2.txt").write_text(text)
    with pytest.raises(FrameError, match=r"shot2\.txt"):
        list(read_frames("."))


def test_nor_is_a_colour_picture_among_grey_ones():
    Image.fromarray(STACK[0]).save("1.png")
    Image.new("RGB", (14, 9), "red").save("2.png")
    with pytest.raises(FrameError, match="colour"):
        read_frames(".")


@pytest.mark.parametrize("name", [lambda k: f"{k}.npy", lambda k: f"s{k // 2}_{k % 2}.npy"])
def test_two_missing_files_cannot_swap_the_images_between_them(tmp_path, caplog, name):
    for k in 0, 1, 2, 5, 6, 7, 8, 9:
        np.save(name(k), STACK[0])
    with pytest.raises(FrameError, match=f"{name(2)} and .*{name(5)} would be images of one shot"):
        read_frames(".", images_per_shot=2)
    assert len(read_frames(tmp_path.iterdir(), images_per_shot=2)) == 8 and "missing" in caplog.text
    (tmp_path / name(2)).unlink(), (tmp_path / name(5)).unlink()
    assert len(read_frames(".", images_per_shot=2)) == 6


def test_labels_are_no_frames_but_counted_photons_are():
    np.save("frames.npy", STACK)
    np.save("truth.npy", np.where(RNG.random(LABELS.shape) < 0.1, np.nan, LABELS))
    np.savez("more.npz", LABELS)
    np.savez("named.npz", site_counts=STACK[0])
    assert reads_as(STACK, ".")
    for name in "truth.npy", "more.npz", "named.npz":
        with pytest.raises(FrameError, match="table"):
            read_frames(name)
    assert reads_as([LABELS], "more.npz", frame_axis="first")
    np.save("photons.npy", photons := (STACK < 430).astype(np.uint8))
    assert reads_as(photons, "photons.npy")


def test_a_table_does_not_stand_in_for_frames_of_a_kind_that_is_not_read():
    cells = np.empty(6, object)
    cells[:] = list(STACK)
    scipy.io.savemat("a.mat", {"images": cells, "signal": STACK[0].T})
    np.savez("b.npz", images=STACK.reshape(1, 3, 2, 9, 14), signal=STACK[0].T)
    for name in "a.mat", "b.npz":
        with pytest.raises(FrameError, match="images, which is not a stack"):
            read_frames(name)


@pytest.mark.parametrize("chunks", [None, (1, 9, 14), (4, 9, 14), (1, 4, 4)])
@pytest.mark.parametrize("fill", [0, 65535])
def test_frames_that_an_aborted_scan_never_wrote_are_refused(chunks, fill):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("frames", STACK.shape, "u2", chunks=chunks, fillvalue=fill)[:3] = STACK[:3]
    for index in 3, 5:
        with pytest.raises(FrameError, match=f"frame {index} of a.h5 was never written.*--limit"):
            read_frames("a.h5")[index]
    assert reads_as(STACK[:3], "a.h5", limit=3)


def test_half_a_frame_is_refused_and_a_dark_one_that_was_written_is_not():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("half", (1, 9, 14), "u2", chunks=(1, 4, 14))[0, :4] = 500
        file.create_dataset("dark", data=(dark := [STACK[0], 0 * STACK[0]]), chunks=(1, 9, 14))
        file["photons"] = photons = np.array([STACK[0] < 430, 0 * STACK[0]], "u1")
    with pytest.raises(FrameError, match="only in part"):
        read_frames("a.h5", key="half")[0]
    assert reads_as(dark, "a.h5", key="dark") and reads_as(photons, "a.h5", key="photons")


def test_links_are_followed_and_a_broken_one_is_named(tmp_path):
    layout = h5py.VirtualLayout(STACK.shape, "u2")
    (tmp_path / "run").mkdir()
    with h5py.File("run/series.h5", "w") as series, h5py.File("run/virtual.h5", "w") as virtual:
        for k, frame in enumerate(STACK):
            with h5py.File(f"run/{k}.h5", "w") as file:
                file["data"] = frame
            series[f"frame{k}"] = h5py.ExternalLink(f"{k}.h5", "data")
            layout[k] = h5py.VirtualSource(f"{k}.h5", "data", frame.shape)
        virtual.create_virtual_dataset("frames", layout)
    with h5py.File("run/master.h5", "w") as file:
        file["camera"], file["signal"] = h5py.ExternalLink("virtual.h5", "/"), STACK[0].T
        file["alias"], file["loop"] = h5py.SoftLink("/camera/frames"), h5py.SoftLink("/")
    assert all(reads_as(STACK, f"run/{name}.h5") for name in ("series", "virtual", "master"))
    assert all(reads_as(STACK, "run/master.h5", key=key) for key in ("alias", "camera/frames"))
    (tmp_path / "run/5.h5").unlink()
    with pytest.raises(FrameError, match=r"links frame5 to 5\.h5"):
        read_frames("run/series.h5")
    with pytest.raises(FrameError, match=r"frame 5 .* none of the files"):
        list(read_frames("run/virtual.h5"))
    (tmp_path / "run/virtual.h5").unlink()
    with pytest.raises(FrameError, match=r"camera to virtual\.h5.* cannot be opened"):
        read_frames("run/master.h5")


@pytest.mark.parametrize("key", ["first", "second", "images/side/*"])
def test_the_camera_of_a_failed_labscript_shot_gives_no_frames_but_the_other_does(key):
    with h5py.File("shot.h5", "w") as file:
        file.create_group("globals")
        file["images/side/atoms/first"], file["images/side/atoms/second"] = STACK[0], np.zeros(0, "u2")
        file["images/top/atoms/only"] = STACK[1]
        file["images/side"].attrs["failed_shot"], file["images/top"].attrs["failed_shot"] = True, False
    with pytest.raises(FrameError, match="failed_shot"):
        read_frames("shot.h5", key=key)
    assert reads_as(STACK[1:2], "shot.h5", key="only")


def test_a_numbered_frame_that_is_empty_is_refused_and_one_that_is_absent_is_said(caplog):
    frames = {f"frame{k}": frame for k, frame in enumerate(STACK)}
    np.savez("empty.npz", **frames | {"frame2": []})
    with pytest.raises(FrameError, match="no frame in frame2"):
        read_frames("empty.npz")
    del frames["frame2"]
    np.savez("absent.npz", **frames)
    assert len(read_frames("absent.npz")) == 5 and "1 frame(s) are missing" in caplog.text


@pytest.mark.parametrize("kind", [None, fits.ImageHDU, fits.CompImageHDU])
def test_fits_may_lack_its_last_padding_but_not_a_pixel(tmp_path, kind):
    fits.HDUList([fits.PrimaryHDU(), *map(kind, STACK)] if kind else [fits.PrimaryHDU(STACK)]).writeto(
        "a.fits"
    )
    with fits.open("a.fits", disable_image_compression=True) as units:
        end = units[-1].fileinfo()["datLoc"] + units[-1].size
    whole = (tmp_path / "a.fits").read_bytes()
    (tmp_path / "a.fits").write_bytes(whole[:end])
    assert reads_as(STACK, "a.fits")
    (tmp_path / "a.fits").write_bytes(whole[: end - 1])
    with pytest.raises(FrameError, match="cut short"):
        read_frames("a.fits")


def test_what_else_a_matlab_struct_holds_is_no_obstacle(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def scalar(name):
        return element(5, struct.pack("<ii", 1, 1)) + element(1, name)

    others = {"sparse": scipy.sparse.eye(5).tocsc(), "cells": np.array(["a", 1], object), "none": {}}
    scipy.io.savemat("a.mat", {"images": STACK, "settings": others})
    # SciPy cannot write an object of MATLAB's, which is an array of class 17.
    handle = matrix(
        17,
        *(element(1, each) for each in (b"", b"MCOS", b"f")),
        matrix(13, scalar(b""), element(6, bytes(4))),
    )
    with open("a.mat", "ab") as file:
        file.write(matrix(2, scalar(b"scan"), element(5, struct.pack("<i", 2)), element(1, b"f\0"), handle))
    assert reads_as(STACK, "a.mat")
    with open("a.mat", "ab") as file:  # and the same as a variable of its own
        file.write(
            matrix(
                17,
                *(element(1, each) for each in (b"when", b"MCOS", b"datetime")),
                matrix(13, scalar(b""), element(6, bytes(4))),
            )
        )
    assert reads_as(STACK, "a.mat")


def test_a_labs_matlab_file_with_a_function_handle(real_data):
    path = real_data / "formats/function-handle.mat"
    assert reads_as(np.moveaxis(scipy.io.loadmat(path)["Images"], -1, 0), path)


def test_frames_that_the_service_doubted_have_no_shot_or_image(caplog):
    with Recorder("day.sqlite", frame_bytes=2**20) as recorder:
        for k, flags in enumerate([[], ["doubtful_labels"], []]):
            recorder.add(pack({"status": "ok", "shot": k, "image": 0, "flags": flags}), STACK[k])
    assert [frame.shot for frame in read_frames("day.sqlite").labelled()] == [0, None, 2]
    assert reads_as(STACK[[0, 2]], "day.sqlite", image=0) and "1 frame(s) were flagged" in caplog.text


WRITER = """
import sys, msgpack, numpy as np, pathlib
from mikado.recording.store import Store
store = Store(pathlib.Path("day.sqlite"))
for line in sys.stdin:
    for value in range(int(line), int(line) + 4):
        row = store.add_results([(0.0, msgpack.packb({"status": "ok"}))])
        store.add_frames([(row, np.full((1024, 1024), value, "u2"))], 4 * 2**21)
    print(flush=True)
store.close()
"""


def test_a_second_reader_of_a_live_recording_leaves_the_first_its_frames():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WRITER], **pipes) as writer:
        print(0, file=writer.stdin, flush=True)
        writer.stdout.readline()
        first = read_frames("day.sqlite")
        assert len(read_frames("day.sqlite")) == 4 and is_recording("day.sqlite")
        writer.communicate("4\n8\n")
    assert [frame[-1, -1] for frame in first] == [0, 1, 2, 3]


def test_a_recording_that_is_cut_short_is_not_passed_over(tmp_path):
    with Recorder("day.sqlite", frame_bytes=2**20) as recorder:
        recorder.add(pack({"status": "ok"}), STACK[0])
    (tmp_path / "day.sqlite").write_bytes((tmp_path / "day.sqlite").read_bytes()[:5000])
    np.save("a.npy", STACK)
    with pytest.raises(FrameError, match=r"day\.sqlite"):
        read_frames(".")
