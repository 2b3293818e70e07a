"""The flags that say which frame is which image, through `mikado detect` and its workers."""

import numpy as np
import pytest
import tifffile

from mikado.files.remarks import forget_remarks


@pytest.fixture
def frames(scene):
    """Four shots of two images, in the order of taking."""
    forget_remarks()
    return scene.frames[:8].astype("u2")


@pytest.fixture
def detect(run, scene):
    return lambda *arguments: run("detect", *arguments, "-c", scene.path, "-o", "out.npz")


def assert_in_order(ended, scene):
    assert ended.status == 0, ended.err
    with np.load("out.npz") as found:
        assert list(zip(found["shot"], found["image"], strict=True)) == list(np.ndindex(4, 2))
        np.testing.assert_array_equal(found["occupied"], scene.occupied[:8])


def test_channels_stored_outermost_need_no_flag(detect, frames, scene):
    channels = np.array([frames[0::2], frames[1::2]])
    tifffile.imwrite("run.ome.tif", channels, photometric="minisblack", metadata={"axes": "CTYX"})
    assert_in_order(detect("run.ome.tif"), scene)


def test_a_file_for_each_image(detect, frames, scene):
    np.save("before.npy", frames[0::2])
    np.save("after.npy", frames[1::2])
    assert_in_order(detect("*.npy", "--image-names", "before,after"), scene)


def test_an_array_for_each_image(detect, frames, scene):
    np.savez("run.npz", before=frames[0::2], after=frames[1::2])
    assert_in_order(detect("run.npz", "--key", "before,after"), scene)


def test_a_stack_that_is_split_in_mid_shot(detect, frames, scene):
    np.save("a.npy", frames[:5])
    np.save("b.npy", frames[5:])
    assert_in_order(detect("*.npy", "--images-per-shot", 2, "--split-stack"), scene)


def test_a_series_in_text_that_does_not_fit_the_calibration_names_the_flag(detect, frames, scene):
    np.savetxt("run.txt", np.vstack(frames), "%d")
    refused = detect("run.txt")
    assert refused.status and "--frame-height 30" in refused.err
    assert_in_order(detect("run.txt", "--images-per-shot", 2, "--frame-height", 30), scene)
