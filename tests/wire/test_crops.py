import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado.contract.wire import decode_frame
from mikado.contract.wire.crops import CROP, Box, Crop
from wire_strategies import maps

SHAPE = 20, 30
PIXELS = np.arange(5, 605, dtype=">u2").reshape(SHAPE)


def spans(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(sorted)


boxes = st.lists(
    st.builds(lambda rows, columns: Box(*rows, *columns), *map(spans, SHAPE)), min_size=1, max_size=8
)


def message(crop, data, shape=SHAPE):
    return [b"frame", msgpack.packb({"v": 1, "dtype": ">u2", "shape": shape, "crop": crop, "shot": 3}), data]


@given(boxes)
def test_the_wanted_pixels_come_back_at_their_own_coordinates(wanted):
    crop = Crop.from_request(Crop.holding(SHAPE, wanted).request)
    assert crop.covers(wanted)
    assert crop.size <= sum(box.size for box in wanted)
    frame = decode_frame(message(crop.boxes, crop.cut(np.asfortranarray(PIXELS))))
    assert frame.shape == frame.whole().shape == SHAPE
    for box in wanted:
        np.testing.assert_array_equal(frame.whole()[box.slices], PIXELS[box.slices], strict=True)


@given(boxes, boxes)
def test_a_crop_never_claims_a_pixel_that_it_lacks(own, wanted):
    crop = Crop(SHAPE, tuple(own))
    held = crop.paste(np.ones(crop.size, bool), np.zeros(SHAPE, bool))
    assert not crop.covers(wanted) or all(held[box.slices].all() for box in wanted)


@pytest.mark.parametrize(
    "crop, shape, words",
    [
        ([[0, 2, 0, 2]], SHAPE, "length is 4 bytes, but the crop"),
        ([[19, 21, 0, 1]], SHAPE, "within the shape"),
        ([[-1, 1, 0, 1]], SHAPE, "within the shape"),
        ([[2, 0, 1, 0]], SHAPE, "within the shape"),
        ([0, 2, 0, 1], SHAPE, "boxes"),
        ([], SHAPE, "boxes"),
        ([[0, 1, 0, 1]] * 65, SHAPE, "1 to 64"),
        ([[0, 2, 0, 1]], (10**6, 10**6), "over"),
    ],
)
def test_a_bad_crop_is_refused_with_its_labels(crop, shape, words):
    frame = decode_frame(message(crop, bytes(4), shape))
    assert (frame.pixels, frame.shot) == (None, 3)
    assert words in frame.reason


REQUEST = {"v": 1, "shape": SHAPE, "crop": [[0, 2, 0, 2]]}


@given(st.binary(max_size=40) | maps(REQUEST).map(lambda changes: msgpack.packb(REQUEST | changes)))
def test_any_request_means_whole_frames_or_boxes_within_its_shape(body):
    crop = Crop.from_request(CROP + body)
    assert crop is None or all(Box.of(box.slices, crop.shape) == box for box in crop.boxes)
