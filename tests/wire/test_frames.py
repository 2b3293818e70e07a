import json
import pickle

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from mikado import FrameError
from mikado.contract.wire import decode_frame, encode_frame
from wire_strategies import maps

PIXELS = np.arange(6, dtype="<u2").reshape(2, 3)
HEADER = {"v": 1, "dtype": "<u2", "shape": [2, 3], "frame": 4, "shot": "s", "image": 1}


def native(data=None, **changes):
    return [b"frame", msgpack.packb(HEADER | changes), PIXELS.tobytes() if data is None else data]


@given(
    hnp.arrays(
        hnp.integer_dtypes() | hnp.unsigned_integer_dtypes() | hnp.floating_dtypes(),
        hnp.array_shapes(min_dims=2, max_dims=2),
    ),
    st.sampled_from([np.asarray, np.transpose, np.flipud, np.asfortranarray, lambda a: a[:, ::2]]),
    st.integers(-(2**63), 2**63 - 1) | st.text(max_size=256),
)
def test_any_real_array_in_any_memory_order_comes_back(array, view, shot):
    frame = decode_frame(encode_frame(view(array), frame=3, shot=shot))
    np.testing.assert_array_equal(frame.pixels, view(array), strict=True)
    assert (frame.frame, frame.shot, frame.image, frame.reason) == (3, shot, None, None)


def test_numpy_labels_become_plain_ones():
    labels = {"frame": np.uint64(1), "shot": np.str_("é"), "image": np.int8(2), "binning": np.array([2, 2])}
    frame = decode_frame(encode_frame(PIXELS, **labels))
    assert (frame.frame, frame.shot, frame.image, frame.binning) == (1, "é", 2, (2, 2))
    assert decode_frame(encode_frame(PIXELS, region=(np.int32(1), np.int32(2)))).region == (1, 2)


def test_doubles_from_matlab_count_as_whole_numbers():
    frame = decode_frame(native(v=1.0, shape=[2.0, 3.0], frame=4.0, shot=7.0, dtype="uint16", unknown=[1]))
    assert (frame.pixels.shape, frame.frame, frame.shot, type(frame.shot)) == ((2, 3), 4, 7, int)


@pytest.mark.parametrize("pixels", [PIXELS[None], PIXELS[..., None]])
def test_an_extra_axis_of_length_one_is_dropped(pixels):
    np.testing.assert_array_equal(decode_frame(encode_frame(pixels)).pixels, PIXELS)


@pytest.mark.parametrize(
    "pixels, labels",
    [
        (np.zeros((4, 4, 3)), {}),
        (np.zeros((0, 4)), {}),
        (np.zeros((2, 2), complex), {}),
        (None, {}),
        (PIXELS, {"shot": 1.5}),
        (PIXELS, {"shot": True}),
        (PIXELS, {"shot": "x" * 257}),
        (PIXELS, {"shot": "\udc80"}),
        (PIXELS, {"image": -1}),
        (PIXELS, {"binning": [1, [2]]}),
    ],
)
def test_what_cannot_be_sent_fails_in_the_driver(pixels, labels):
    with pytest.raises(FrameError):
        encode_frame(pixels, **labels)


@pytest.mark.parametrize(
    "parts, word",
    [
        (native(dtype="O"), "dtype"),
        (native(dtype="<c8"), "dtype"),
        (native(shape=[2**40, 2**40]), "length"),
        (native(shape=[-2, -3]), "shape"),
        (native(data=b"short"), "length"),
        (native(v=2), "version"),
        (native(image="first one"), "image"),
        (native()[:2], "2 part"),
    ],
)
def test_a_bad_frame_keeps_its_labels_and_says_why(parts, word):
    frame = decode_frame(parts)
    assert frame.pixels is None and word in frame.reason
    assert (frame.frame, frame.shot) == (4, "s")


def test_a_header_over_the_limit_is_not_parsed():
    assert "limit" in decode_frame(native(note="x" * 70_000)).reason


@pytest.mark.parametrize("protocol", range(2, 6))
@pytest.mark.parametrize("topic", [[], [b"camera"], [b"frame"]])
def test_pickles_are_refused_unopened(protocol, topic, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "opened").touch, ()

    assert "pickle" in decode_frame([*topic, pickle.dumps(Trap(), protocol)]).reason
    assert not (tmp_path / "opened").exists()


def test_foreign_labels_count_only_where_they_make_sense():
    header = json.dumps({"dtype": "uint16", "shape": [2, 3], "frame": "dark", "shot": 5, "camera": "x"})
    frame = decode_frame([b"frame", header.encode(), PIXELS.tobytes()])
    assert (frame.reason, frame.frame, frame.shot, frame.camera) == (None, None, 5, None)


@given(
    st.lists(st.binary() | st.just(b"frame") | st.just(b"{"), max_size=4)
    | maps([*HEADER, "sent", "binning", "camera", "first"]).map(lambda changes: native(**changes))
)
def test_no_message_makes_the_decoder_raise(parts):
    frame = decode_frame(parts)
    assert (frame.pixels is None) == (frame.reason is not None)
    assert msgpack.packb([frame.frame, frame.shot, frame.image, frame.camera, frame.reason, frame.tag])
