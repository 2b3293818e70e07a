import weakref

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mikado_server.service.frames.recent import Shelf

SHAPES = st.tuples(st.integers(1, 700), st.integers(1, 700))


@settings(max_examples=20)
@given(st.lists(st.tuples(SHAPES, st.sampled_from(["u1", ">u2", "<f4", "<f8"])), max_size=30))
def test_what_is_shelved_reads_the_same_whatever_comes_later(kinds):
    rng, shelf = np.random.default_rng(0), Shelf()
    arrays = [rng.integers(256, size=shape, dtype="u1").astype(dtype) for shape, dtype in kinds]
    for array, kept in zip(arrays, [shelf.keep(array) for array in arrays], strict=True):
        assert kept.dtype == array.dtype and kept.flags.aligned and kept.flags.c_contiguous
        assert np.array_equal(kept, array)


def test_a_block_goes_with_the_last_frame_in_it():
    shelf, frame = Shelf(), np.ones((512, 512), "u2")
    block = weakref.ref(shelf.keep(frame).base)
    assert block() is not None
    for _ in range(20):
        shelf.keep(frame)
    assert block() is None
