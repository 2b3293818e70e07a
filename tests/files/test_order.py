"""Which frame is which image: a file's own order is used, and a guess names the flag that changes it.

Every pixel of image i in shot s has the value 100 + 10 s + i.
"""

import json
import os
import struct
from itertools import pairwise
from pathlib import Path
from uuid import UUID

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from mikado import FrameError, read_frames
from mikado.files.discovery.counters import in_stated_order
from mikado.files.discovery.shots import arrange
from mikado.files.discovery.survey import survey
from mikado.files.remarks import forget_remarks
from mikado.files.stack import Choice, Source

ROWS, COLUMNS = 5, 6


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forget_remarks()


def experiment(shots=3, images=2):
    """(shots, images, rows, columns)"""
    shot, image = np.indices((shots, images))
    return ((100 + 10 * shot + image)[..., None, None] + np.zeros((ROWS, COLUMNS))).astype("u2")


def in_a_row(shots=3, images=2):
    return experiment(shots, images).reshape(-1, ROWS, COLUMNS)


def found(paths=".", **options):
    return [(int(f.pixels[0, 0]), f.shot, f.image) for f in read_frames(paths, **options).labelled()]


def truth(shots=3, images=2):
    return [(100 + 10 * shot + image, shot, image) for shot, image in np.ndindex(shots, images)]


def save_each(pattern, shots=3, images=(0, 1), first_shot=0):
    for shot, frames in enumerate(experiment(shots, len(images)), first_shot):
        for image, frame in zip(images, frames, strict=True):
            path = Path(pattern.format(shot=shot, image=image))
            path.parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, frame)


def save_labscript(exposures, with_times=True):
    """Three shots. `exposures` are each one's frame types, in the order of exposure."""
    columns = [("t", float), ("name", h5py.string_dtype()), ("frametype", h5py.string_dtype())]
    rows = [(0.5 * image, "atoms", kind) for image, kind in enumerate(exposures)]
    for shot, frames in enumerate(experiment(3, len(exposures))):
        with h5py.File(f"hold_{shot}.h5", "w") as file:
            file.create_group("globals")
            if with_times:  # the table is in the order of the script, not of time
                file["devices/andor/EXPOSURES"] = np.array(rows[::-1], columns)
            for kind in set(exposures):
                file[f"images/side/atoms/{kind}"] = frames[np.equal(exposures, kind)].squeeze()
            file["images/side"].attrs["camera"] = "andor"


@pytest.mark.parametrize("exposures", [["before", "after"], ["probe", "check", "probe"]])
def test_labscripts_images_go_by_their_times(exposures, caplog):
    save_labscript(exposures)
    assert found(key="images/side/*") == truth(3, len(exposures))
    assert (
        found(key="images/side/*", images_per_shot=len(exposures), image=1)
        == truth(3, len(exposures))[1 :: len(exposures)]
    )
    assert not caplog.text


def test_labscripts_images_without_times_are_a_guess_that_a_list_of_keys_settles(caplog):
    save_labscript(["before", "after"], with_times=False)
    assert found(key="before,after") == truth() and not caplog.text
    assert found(key="images/side/*") != truth()
    assert "is a guess" in caplog.text and "--key" in caplog.text


@pytest.mark.parametrize("options", [{}, {"images_per_shot": 2}])
@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("a.ome.tif", "CTYX"),
        ("a.ome.tif", "TCYX"),
        ("a.ome.tif", "ZTYX"),
        ("a.tif", "CTYX"),
        ("ij.tif", "TCYX"),
    ],
)
def test_the_axes_of_a_tiff_file_are_followed(name, axes, options, caplog):
    stored = experiment() if axes[0] == "T" else experiment().swapaxes(0, 1)
    tifffile.imwrite(name, stored, photometric="minisblack", imagej=name == "ij.tif", metadata={"axes": axes})
    assert found(**options) == truth()
    assert found(image=1, limit=4, **options) == truth(2)[1::2]
    assert not caplog.text


@pytest.mark.parametrize("axes", ["CTYX", "TCYX"])
@pytest.mark.parametrize(("shots", "images"), [(1, 2), (6, 1)])
def test_a_named_axis_may_have_the_length_one(axes, shots, images):
    stored = np.moveaxis(experiment(shots, images), 0, axes.index("T"))
    tifffile.imwrite("a.tif", stored, photometric="minisblack", metadata={"axes": axes})
    assert found() == truth(shots, images)


def test_the_channels_of_a_single_time_are_a_guess_that_a_flag_settles(caplog):
    tifffile.imwrite("a.ome.tif", experiment(1), metadata={"axes": "TCYX"})
    assert found(images_per_shot=2) == truth(1) and not caplog.text
    assert found()[1][1:] == (1, 0) and "give --images-per-shot 2" in caplog.text


def test_shots_are_counted_on_through_several_tiff_files():
    for name, part in ("a.ome.tif", experiment(5)[:2]), ("b.ome.tif", experiment(5)[2:]):
        tifffile.imwrite(name, part.swapaxes(0, 1), photometric="minisblack", metadata={"axes": "CTYX"})
    assert found() == truth(5)


def save_series(name, stacks):
    with tifffile.TiffWriter(name) as tiff:
        for stack in stacks:
            tiff.write(stack, photometric="minisblack", metadata={"axes": "TYX"} if "ome" in name else {})


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
@pytest.mark.parametrize("shots", [2, 5])
def test_a_series_for_each_image_is_a_guess_that_a_list_of_keys_settles(name, shots, caplog):
    save_series(name, experiment(shots).swapaxes(0, 1)[::-1])
    assert found(key="series1,series0") == found(key="series1,series0", images_per_shot=2) == truth(shots)
    assert not caplog.text
    found(images_per_shot=2)
    assert "is a guess" in caplog.text and "--key series0,series1" in caplog.text


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
@pytest.mark.parametrize("runs", [[4, 4], [4, 2, 6], [4] * 10])
def test_series_that_take_turns_over_several_runs_are_a_guess_that_keys_settle(name, runs, caplog):
    shots = np.split(experiment(sum(runs)), np.cumsum(runs)[:-1])
    save_series(name, [stack for run in shots for stack in run.swapaxes(0, 1)[::-1]])
    assert found(key="series1,series0") == truth(sum(runs)) and not caplog.text
    found(images_per_shot=2)
    assert "is a guess" in caplog.text and "--key series0,series1." in caplog.text


@pytest.mark.parametrize("stacks", [experiment(), experiment(4), in_a_row(), in_a_row(1), [in_a_row()]])
def test_series_that_are_shots_or_frames_need_no_remark(stacks, caplog):
    save_series("a.tif", stacks)
    frames = found(images_per_shot=2)
    assert frames == truth(len(frames) // 2) and not caplog.text


def test_a_thumbnail_is_no_series(caplog):
    save_series("a.tif", [in_a_row()])
    tifffile.imwrite("a.tif", in_a_row()[0, :3, :3], append=True, subfiletype=1)
    assert found(images_per_shot=2) == truth() and not caplog.text


@pytest.mark.parametrize(
    ("key", "why"),
    [("series1", "each of them once"), ("series0,series1,series2", "once"), ("series0,series1", "unequal")],
)
def test_series_that_do_not_pair_up_are_refused(key, why):
    save_series("a.tif", [experiment()[:, 0], experiment()[1:, 1]])
    with pytest.raises(FrameError, match=why):
        found(key=key)


def test_an_ome_data_set_with_a_file_for_each_channel_is_one():
    names, ids = ["z.ome.tif", "a.ome.tif"], [UUID(int=k).urn for k in (1, 2)]
    planes = "".join(
        f'<TiffData FirstC="{image}" FirstT="0" IFD="0" PlaneCount="3">'
        f'<UUID FileName="{names[image]}">{ids[image]}</UUID></TiffData>'
        for image in range(2)
    )
    for image in range(2):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{ids[image]}"><Image>'
            f'<Pixels DimensionOrder="XYTZC" SizeC="2" SizeT="3" SizeZ="1">{planes}</Pixels></Image></OME>'
        )
        pixels = experiment()[:, image]
        tifffile.imwrite(names[image], pixels, photometric="minisblack", description=xml, metadata=None)
    assert found() == truth()
    assert found(limit=2) == truth(1)


def save_micro_manager(name, places):
    """A stack of the frames at these (time, channel), with the header and index that Micro-Manager writes."""
    summary = json.dumps({"MicroManagerVersion": "2.0", "Frames": 3, "Channels": 2}).encode().ljust(80)
    metadata = json.dumps({"Camera": "demo"}).encode().ljust(24)
    index_at = 40 + len(summary)
    first_page, page_bytes = (
        index_at + 8 + 20 * len(places),
        2 + 8 * 12 + 4 + 2 * ROWS * COLUMNS + len(metadata),
    )
    data = struct.pack(
        "<2sHI8I", b"II", 42, first_page, 54773648, index_at, 0, 0, 0, 0, 2355492, len(summary)
    )
    data += summary + struct.pack("<2I", 3453623, len(places))
    for page, (time, channel) in enumerate(places):
        data += struct.pack("<5I", channel, 0, time, 0, first_page + page * page_bytes)
    for page, place in enumerate(places, 1):
        pixels, pixels_at = experiment()[place].tobytes(), len(data) + 2 + 8 * 12 + 4
        numbers = {256: COLUMNS, 257: ROWS, 258: 16, 262: 1, 273: pixels_at, 278: ROWS, 279: len(pixels)}
        data += struct.pack("<H", 8) + b"".join(
            struct.pack("<HHII", tag, 4, 1, n) for tag, n in numbers.items()
        )
        data += struct.pack("<HHII", 51123, 2, len(metadata), pixels_at + len(pixels))
        data += struct.pack("<I", first_page + page * page_bytes if page < len(places) else 0)
        data += pixels + metadata
    Path(name).write_bytes(data)


def test_micro_managers_index_orders_a_stack_that_is_split_in_mid_shot():
    save_micro_manager("run_MMStack.ome.tif", [(0, 1), (0, 0), (1, 0)])
    save_micro_manager("run_MMStack_1.ome.tif", [(1, 1), (2, 0), (2, 1)])
    assert found() == found(images_per_shot=2) == truth()


@pytest.mark.parametrize(
    "pattern",
    [
        "img_channel{image:03}_position000_time{shot:09}_z000.tif",
        "run_C{image}_T{shot}.tif",
        "image{image}/shot{shot}.tif",
        "shot{shot}_img{image}.tif",
    ],
)
def test_counters_in_names_are_followed(pattern, caplog):
    save_each(pattern, 12, first_shot=1)
    shell_glob = sorted(map(str, Path().rglob("*.tif")))
    assert found() == found(shell_glob, images_per_shot=2) == truth(12)
    assert found(limit=4) == truth(2)
    assert not caplog.text


@given(st.permutations([f"ch{image}_t{shot}.tif" for shot, image in np.ndindex(11, 3)]))
def test_counted_names_have_one_order_however_they_are_given(names):
    assert in_stated_order(names) == [f"ch{image}_t{shot}.tif" for shot, image in np.ndindex(11, 3)]


def test_a_long_series_in_one_folder_is_not_one_shot():
    save_each("shot1/img{shot}.tif", 20, images=[0])
    assert found() == truth(20, 1)


def test_a_missing_image_never_moves_the_others(caplog):
    save_each("ch{image}_t{shot}.tif")
    os.remove("ch0_t1.tif")
    assert found() == [each for each in truth() if each[1:] != (1, 0)]
    assert "1 image(s) are missing" in caplog.text
    with pytest.raises(FrameError, match=r"shot of .*ch1_t1.*--limit 2"):
        found(images_per_shot=2)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("{shot}_{image}.tif", ["before", "after"]),
        ("{image}_{shot}.tif", ["load", "survive"]),
        ("{image}/{shot}.tif", ["pre", "post"]),
        ("run{shot}/{image}.tif", ["pre", "post"]),
        ("{image}_{shot}.tif", ["pic1", "pic2"]),
        ("run_{image}{shot}.tif", ["0_", "1_"]),
        ("img_{shot:09}_{image}_000.tif", ["Load", "Check"]),
    ],
)
@pytest.mark.parametrize("limit", [None, 2])
def test_words_in_names_are_a_guess_that_a_flag_settles(pattern, words, limit, caplog):
    save_each(pattern, 4, words)
    assert found(image_names=words) == found(image_names=",".join(words)) == truth(4)
    assert not caplog.text
    found(images_per_shot=2, limit=limit)
    assert "is a guess" in caplog.text and f"--image-names {','.join(sorted(words))}" in caplog.text


def test_dark_frames_beside_named_images_do_not_hide_the_guess(caplog):
    save_each("{shot}_{image}.tif", 6, ["pre", "post"])
    save_each("dark{shot}.tif", 2, [0])
    found(images_per_shot=2)
    assert "--image-names post,pre" in caplog.text
    assert found(image_names="pre,post") == truth(6) and "2 file(s) such as" in caplog.text


@pytest.mark.parametrize("words", [["pre", "post1", "post2"], ["pre", "post", "post2"]])
@pytest.mark.parametrize("shots", [2, 5])
def test_only_some_of_the_words_may_have_a_number(words, shots, caplog):
    save_each("{shot}_{image}.tif", shots, words)
    assert found(image_names=words) == truth(shots, 3) and not caplog.text
    found(images_per_shot=3)
    assert f"--image-names {','.join(sorted(words))}" in caplog.text


@pytest.mark.parametrize("shots", [2, 4])
def test_as_many_equal_stacks_as_images_are_a_guess_whatever_their_names(shots, caplog):
    for image in range(2):
        np.save(f"run_{image}", experiment(shots)[:, image])
    found(images_per_shot=2)
    assert "--image-names 0.,1." in caplog.text and found(image_names="0.,1.") == truth(shots)


@pytest.mark.parametrize("words", [["before", "after"], ["image1", "image2"]])
@pytest.mark.parametrize("runs", [[4], [2], [2, 2], [4, 2]])
def test_a_stack_for_each_image_is_a_guess_that_a_flag_settles(words, runs, caplog):
    names = []
    for run, shots in enumerate(np.split(experiment(sum(runs)), np.cumsum(runs)[:-1])):
        for image, word in enumerate(words):
            names.append(f"run{run}_{word}.npy")
            np.save(names[-1], shots[:, image])
    assert found(image_names=words) == truth(sum(runs)) and not caplog.text
    for paths, listing in (".", sorted(words)), (names, words):
        caplog.clear()
        forget_remarks()
        found(paths, images_per_shot=2)
        assert f"--image-names {','.join(listing)}" in caplog.text


@pytest.mark.parametrize("pattern", ["run_{2}", "shot{2}", "scan{0}_{1}"])
@pytest.mark.parametrize("shots", [4, 6])
def test_a_numbered_file_for_each_shot_needs_no_remark(pattern, shots, caplog):
    for shot, frames in enumerate(experiment(shots)):
        np.save(pattern.format(*divmod(shot, 3), shot), frames)
    assert found(images_per_shot=2) == truth(shots) and not caplog.text


@pytest.mark.parametrize("pattern", ["run_{shot}_{image}.tif", "run{shot}/{image}.tif"])
@pytest.mark.parametrize("shots", [1, 3, 4])
def test_names_that_plainly_count_up_need_no_remark(pattern, shots, caplog):
    save_each(pattern, shots)
    assert found(images_per_shot=2) == truth(shots) and not caplog.text


@pytest.mark.parametrize("pattern", ["run_{image}_{shot}.tif", "a{image}_{shot}.tif", "{image}/{shot}.tif"])
@pytest.mark.parametrize("count", [2, 3])
def test_as_many_shots_as_images_are_a_guess_that_the_named_flag_settles(pattern, count, caplog):
    save_each(pattern, count, range(count))
    found(images_per_shot=count)
    words = caplog.text.split("--image-names ")[1].split()[0].removesuffix(".")
    assert found(image_names=words) == truth(count, count)


@pytest.mark.parametrize("pattern", ["shot{shot}_{image}.tif", "run{shot}_pic{image}.tif"])
def test_a_word_says_which_of_two_equal_counts_is_that_of_the_shots(pattern, caplog):
    save_each(pattern, 2)
    assert found(images_per_shot=2) == truth(2) and not caplog.text


def test_named_images_are_not_paired_across_a_missing_file():
    save_each("{shot}_{image}.tif", images=["pre", "post"])
    os.remove("0_pre.tif")
    with pytest.raises(FrameError, match="2 files have pre in their names, and 3 have post"):
        found(image_names="pre,post")
    os.remove("2_post.tif")
    with pytest.raises(FrameError, match="a file seems to be missing"):
        found(image_names="pre,post")


@pytest.mark.parametrize(
    ("key", "keys"), [("*", "before,after"), ("*", "image1,image2"), ("*/*", "*/before,*/after")]
)
@pytest.mark.parametrize("shots", [2, 4])
def test_arrays_for_each_image_are_a_guess_that_a_list_of_keys_settles(key, keys, shots, caplog):
    with h5py.File("run.h5", "w") as file:
        for name, stack in zip(keys.split(","), experiment(shots).swapaxes(0, 1), strict=True):
            if "*" in name:
                file.update({name.replace("*", f"shot{shot}"): frame for shot, frame in enumerate(stack)})
            else:
                file[name] = stack
    assert found(key=keys) == truth(shots) and not caplog.text
    found(key=key, images_per_shot=2)
    assert "is a guess" in caplog.text and "--key" in caplog.text


@pytest.mark.parametrize("suffix", ["npy", "npz", "tif", "h5"])
def test_an_array_of_one_shot_keeps_its_images(suffix):
    for shot, frames in enumerate(experiment()):
        name = f"{shot}.{suffix}"
        if suffix == "h5":
            with h5py.File(name, "w") as file:
                file["frames"] = frames[None]
        else:
            {"npy": np.save, "npz": np.savez, "tif": tifffile.imwrite}[suffix](name, frames[None])
    assert found() == truth()


@pytest.mark.parametrize("shots", [3, 16, 20])
def test_an_array_with_the_images_outermost_is_a_guess_that_a_flag_settles(shots, caplog):
    np.save("run.npy", experiment(shots).swapaxes(0, 1))
    assert found()[-1][1:] == (1, shots - 1) and "give --images-per-shot 2" in caplog.text
    assert found(images_per_shot=2) == truth(shots)


def test_few_shots_of_many_images_that_a_key_lists_are_no_guess(caplog):
    np.savez("run.npz", **dict(zip("abc", experiment(2, 3).swapaxes(0, 1), strict=True)))
    assert found(key="a,b,c") == truth(2, 3) and not caplog.text


@pytest.mark.parametrize("stated_by", ["labels", "scales", "attribute"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 0, 1), (2, 3, 1, 0)])
def test_the_axes_of_an_hdf5_dataset_are_followed(order, stated_by):
    names = [("shot", "image", "y", "x")[axis] for axis in order]
    with h5py.File("run.h5", "w") as file:
        dataset = file.create_dataset("counts", data=experiment().transpose(order))
        for axis, name, length in zip(dataset.dims, names, dataset.shape, strict=True):
            if stated_by == "labels":
                axis.label = name
            elif stated_by == "scales":
                axis.attach_scale(file.create_dataset(name, data=np.arange(length)))
        if stated_by == "attribute":
            dataset.attrs["axes"] = ":".join(names)
    assert found() == found(images_per_shot=2) == truth()


@pytest.mark.parametrize("save", [np.save, lambda name, array: savemat(f"{name}.mat", {"frames": array})])
@pytest.mark.parametrize("shape", [(8, 8, 5), (8, 9, 2, 30)])
def test_a_stack_that_could_lie_either_way_names_the_flag(save, shape, caplog):
    save("run", np.full(shape, 100))
    found()
    assert "--frame-axis" in caplog.text


def save_parts(names, cuts=(0, 3, 6, 8)):
    for name, (start, end) in zip(names, pairwise(cuts), strict=True):
        tifffile.imwrite(name, in_a_row(4)[start:end], photometric="minisblack")


@pytest.mark.parametrize(
    "marks", [("", "_X2", "_X3"), ("", "@0001", "@0002"), ("_part1", "_part2", "_part3")]
)
def test_a_stack_that_is_split_in_mid_shot_is_read_whole(marks, caplog):
    names = [f"run{mark}.tif" for mark in marks]
    save_parts(names)
    assert found(images_per_shot=2) == found(names[::-1], images_per_shot=2) == truth(4)
    assert found(images_per_shot=2, image=1) == truth(4)[1::2]
    assert found(images_per_shot=2, limit=4) == truth(2)
    assert not caplog.text
    with pytest.raises(FrameError, match=r"a part of the stack .* is missing"):
        found(names[::2], images_per_shot=2)


def test_two_parts_that_hold_whole_shots_are_not_taken_for_two_images(caplog):
    save_parts(["run.tif", "run_X2.tif"], (0, 6, 8))
    assert found(images_per_shot=2) == truth(4) and not caplog.text


def test_the_suggested_names_work_where_one_image_has_no_word(caplog):
    np.save("run", experiment(4)[:, 0])
    np.save("run_after", experiment(4)[:, 1])
    found(images_per_shot=2)
    assert "--image-names .npy,_after.npy" in caplog.text
    assert found(image_names=".npy,_after.npy") == truth(4)


def test_parts_that_might_be_runs_are_a_guess_that_a_flag_settles(caplog):
    save_parts(["run.tif", "run_1.tif", "run_2.tif"])
    assert found(images_per_shot=2) == truth(4) and "--no-split-stack" in caplog.text
    with pytest.raises(FrameError, match="not whole shots"):
        found(images_per_shot=2, split_stack=False)


@pytest.mark.parametrize("names", [["a.tif", "b.tif", "c.tif"], ["at_x1.tif", "at_x2.tif", "at_x3.tif"]])
def test_other_files_are_joined_in_mid_shot_only_on_request(names):
    save_parts(names)
    with pytest.raises(FrameError, match="--split-stack"):
        found(images_per_shot=2)
    assert found(images_per_shot=2, split_stack=True) == truth(4)


def save_text_series(frames):
    """The rows' numbers run on through all the frames."""
    rows = np.random.default_rng(0).integers(100, 300, (frames * 7, 7))
    np.savetxt("series.txt", np.c_[1 : len(rows) + 1, rows], "%d", ",", ",\n")
    return rows.reshape(frames, 7, 7)


def test_a_text_series_whose_rows_run_on_is_cut_at_the_given_height(caplog):
    frames = save_text_series(4)
    np.testing.assert_array_equal(list(read_frames("series.txt", frame_height=7)), frames)
    assert not caplog.text
    assert len(read_frames("series.txt")) == 1 and "--frame-height" in caplog.text
    with pytest.raises(FrameError, match="28 rows, which are not whole frames of 5"):
        read_frames("series.txt", frame_height=5)


def test_text_that_is_too_tall_for_a_frame_names_the_flag():
    save_text_series(1200)
    with pytest.raises(FrameError, match="--frame-height"):
        read_frames("series.txt")


def test_a_guess_is_said_where_the_files_are_arranged_and_not_by_the_worker_that_opened_one(caplog):
    np.save("run.npy", np.full((8, 8, 5), 100))
    contents = survey(Source.at("run.npy", named=True), Choice())
    assert not caplog.text
    arrange([contents], Choice())
    assert caplog.text.count("--frame-axis") == 1
