"""The names of a shot's images."""

import numpy as np
import pytest

from mikado import FrameError, MikadoError
from mikado.contract.images import checked_names, image_number
from mikado.contract.wire import decode_frame, encode_frame
from mikado.files.stack import Choice

NAMES = "load", "sorted", "state"


def test_a_name_serves_wherever_a_number_does():
    assert checked_names("load, sorted,state") == checked_names(list(NAMES)) == NAMES
    assert [image_number(image, NAMES) for image in (2, "2", "image2", "state")] == [2] * 4
    assert Choice(image="state").named(NAMES).image == Choice(image="2").image_number == 2
    assert Choice(image="post", image_names=("pre", "post")).named(NAMES).image == 1
    with pytest.raises(MikadoError, match="Choose among load, sorted, state"):
        image_number("final", NAMES)
    with pytest.raises(FrameError, match="Give 0 to 1"):
        Choice(image="state", images_per_shot=2).named(NAMES)


@pytest.mark.parametrize("names", ["a,a", "a,,b", "1st", "image1", "Image0", "not", "a-b", "a" * 33, [3]])
def test_a_name_that_an_event_could_not_hold_is_refused(names):
    with pytest.raises(MikadoError, match="called"):
        checked_names(names)


def test_a_frame_carries_its_images_name_in_place_of_the_number():
    frame = decode_frame(encode_frame(np.ones((2, 2)), image="state"))
    assert (frame.image, frame.image_name, frame.reason) == (None, "state", None)
    with pytest.raises(FrameError, match="or an image's name"):
        encode_frame(np.ones((2, 2)), image="two words")
