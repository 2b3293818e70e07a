"""Pictures of a camera in fast kinetics, cut into their images."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_scene import header
from mikado import FrameError, read_frames
from mikado.contract.fast_kinetics import Strips
from mikado.recording import Recorder


def pictures(count, strips=3):
    """Strip k of picture p is filled with 10 p + k + 2."""
    values = 10 * np.arange(count)[:, None] + np.arange(strips) + 2
    return np.repeat(values, 4, axis=1)[:, :, None] * np.ones(5, int)


def labels(path, **options):
    frames = list(read_frames(path, **options).labelled())
    assert all(frame.pixels.shape == (4, 5) and np.ptp(frame.pixels) == 0 for frame in frames)
    return [(frame.pixels[0, 0] - 2, frame.shot, frame.image) for frame in frames]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@given(
    st.integers(1, 5), st.integers(1, 4), st.integers(0, 3), st.sampled_from(["down", "up", "right", "left"])
)
def test_the_images_come_back_as_they_were_exposed(count, size, spare, direction):
    axis = int(direction in ("right", "left"))
    images = np.arange(count * size * 3).reshape(count, *((3, size) if axis else (size, 3)))
    parts = [*images, np.zeros((3, spare) if axis else (spare, 3))]
    picture = np.concatenate(parts[:: -1 if direction in ("up", "left") else 1], axis)
    strips = Strips.parse(f"{count}{f'x{size}' * bool(spare)}:{direction}")
    assert np.array_equal([strips.cut(picture, image) for image in range(count)], images)


@pytest.mark.parametrize("layout", ["one stack", "two stacks", "a file for each"])
def test_each_picture_is_a_shot_unless_several_make_one(layout, tmp_path):
    stack = pictures(4)
    parts = {"one stack": [stack], "two stacks": np.split(stack, 2), "a file for each": stack}[layout]
    for number, part in enumerate(parts):
        np.save(f"run{number}.npy", part)
    every = [(10 * p + k, p, k) for p in range(4) for k in range(3)]
    assert labels(tmp_path, fast_kinetics=3) == labels(tmp_path, fast_kinetics=3, images_per_shot=3) == every
    assert labels(tmp_path, fast_kinetics=3, image=1) == every[1::3]
    assert labels(tmp_path, fast_kinetics=3, limit=3) == every[:9]
    assert labels(tmp_path, fast_kinetics="3:up", image=0) == [(10 * p + 2, p, 0) for p in range(4)]
    assert labels(tmp_path, fast_kinetics=3, images_per_shot=6, image=4) == [(11, 0, 4), (31, 1, 4)]
    assert read_frames(tmp_path, fast_kinetics=3)[7][0, 0] == 23


def test_a_recordings_pictures_keep_their_shots():
    with Recorder("run.sqlite", frame_bytes=2**20) as recorder:
        for place, picture in enumerate(pictures(2)):
            recorder.add(header(place + 1, shot="a", image=place), picture)
    assert labels("run.sqlite", fast_kinetics=3) == [(10 * (k // 3) + k % 3, "a", k) for k in range(6)]
    assert labels("run.sqlite", fast_kinetics=3, image=5) == [(12, "a", 5)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fast_kinetics": 5}, "run.npy has pictures of 12 rows, which are not 5 equal images.*5x2"),
        ({"fast_kinetics": "3x5"}, "cannot hold 3 images of 5"),
        ({"fast_kinetics": "3:sideways"}, "Give the number of images"),
        ({"fast_kinetics": 0}, "Give the number of images"),
        ({"fast_kinetics": 3, "images_per_shot": 2}, "a multiple of 3"),
        ({"fast_kinetics": 3, "image": 3}, "no image 3"),
        ({"fast_kinetics": 3, "image": "state"}, "no image is called 'state'"),
    ],
)
def test_a_cut_that_does_not_fit_is_refused(options, words):
    np.save("run.npy", pictures(2))
    with pytest.raises(FrameError, match=words):
        read_frames("run.npy", **options)
