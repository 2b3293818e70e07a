"""Which shot gets which parameters, with no sockets."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from label_lab import Bench, trusted
from mikado import MikadoError
from mikado.contract.wire import decode_frame, encode_frame, pack
from mikado.contract.wire.parameters import as_parameters
from mikado_server.service.shots import attaching

names = st.text(st.characters(categories=["L", "N", "S"]), min_size=1, max_size=64)
values = st.booleans() | st.integers(-(2**53), 2**53) | st.floats(-1e300, 1e300) | st.text(max_size=50)


@given(st.dictionaries(names, values, max_size=8))
def test_parameters_cross_the_wire_with_their_types(parameters):
    found = decode_frame(encode_frame([[0]], parameters=parameters)).parameters
    assert repr(found) == repr(parameters)


def test_numpys_scalars_become_plain():
    given = {
        np.str_("a"): np.float32(0.5),
        "b": np.int8(2),
        "c": np.True_,
        "d": np.array(1.0),
        "e": np.str_("x"),
    }
    assert repr(as_parameters(given)) == "{'a': 0.5, 'b': 2, 'c': True, 'd': 1.0, 'e': 'x'}"


@pytest.mark.parametrize(
    "parameters, words",
    [
        ([1], "should be a map"),
        ({"a/b": 1}, "cannot name"),
        ({"": 1}, "cannot name"),
        ({3: 1}, "cannot name"),
        ({"x": math.nan}, "'x' = nan"),
        ({"x": 2**53 + 1}, "within 2"),
        ({"x": [1, 2]}, "finite number"),
        ({"x": None}, "finite number"),
        ({str(k): 1 for k in range(129)}, "limit of 128"),
        ({str(k): "x" * 256 for k in range(100)}, "limit of 16,384"),
    ],
)
def test_bad_parameters_fail_in_the_sender_and_refuse_a_foreign_frame(parameters, words):
    with pytest.raises(MikadoError, match=words):
        encode_frame([[0]], parameters=parameters)
    header = pack({"dtype": "u1", "shape": [1, 1], "shot": 4, "parameters": parameters})
    frame = decode_frame([b"frame", header, b"\0"])
    assert frame.pixels is None and frame.shot == 4 and words in frame.reason


@pytest.fixture
def bench():
    return Bench(None, None)


def test_a_frames_parameters_hold_for_the_rest_of_its_shot_and_no_further(bench):
    frames = [(5, 0, {"a": 1}), (5, 1, {"b": 2}), (5, 2, None), (5, 0, None), (None, None, {"c": 3})]
    found = [bench.send(shot=s, image=i, parameters=p).get("parameters") for s, i, p in frames]
    assert found == [{"a": 1}, {"a": 1, "b": 2}, {"a": 1, "b": 2}, None, {"c": 3}]


def test_a_frame_that_contradicts_its_shot_is_doubtful(bench):
    bench.labeller.parameters.announce(1, {"a": 1}, None, False)
    assert trusted(bench.send(shot=1, image=0, parameters={"a": 1.0}))
    assert not trusted(bench.send(shot=1, image=1, parameters={"a": 2}))


def test_a_label_that_still_waits_cannot_be_announced_again_unless_anew(bench):
    book = bench.labeller.parameters
    book.announce(0, {"x": 1}, None, False)
    with pytest.raises(MikadoError, match="anew=True"):
        book.announce(0, {"x": 2}, None, False)
    book.announce(0, {"x": 3}, None, True)
    assert bench.send(shot=0)["parameters"] == {"x": 3}


def test_an_aborted_plan_does_not_reach_a_later_scan_that_announces_nothing(bench):
    for shot in range(5):
        bench.labeller.parameters.announce(shot, {"x": shot}, None, False)
    assert [bench.send(shot=shot)["parameters"] for shot in (0, 1)] == [{"x": 0}, {"x": 1}]
    assert not any("parameters" in bench.send(shot=shot) for shot in range(5))


def test_a_label_annotates_only_the_latest_shot_and_only_once(bench):
    book = bench.labeller.parameters
    bench.send(shot=0), bench.send(shot=1)
    with pytest.raises(MikadoError, match="the latest shot is 1, not 0"):
        book.annotate({"x": 0}, 0, None, None)
    assert book.annotate({"x": 1}, 1, None, None)["sequences"] == [2]
    with pytest.raises(MikadoError, match="has 'x' already"):
        book.annotate({"x": 1}, 1, None, None)
    assert book.annotate({"x": 0}, None, None, 1)["shot"] == 0
    with pytest.raises(MikadoError, match="none of the last"):
        book.annotate({"x": 0}, None, None, 3)


def test_two_cameras_are_told_apart(bench):
    book = bench.labeller.parameters
    bench.send(shot=0, camera="top"), bench.send(shot=0, camera="side")
    with pytest.raises(MikadoError, match="camera="):
        book.announce(1, {"x": 1}, None, False)
    book.announce(1, {"x": 1}, "top", False)
    assert ["parameters" in bench.send(shot=1, camera=name) for name in ("side", "top")] == [False, True]


def test_announcements_are_bounded(bench, monkeypatch):
    monkeypatch.setattr(attaching, "MAX_ANNOUNCED", 3)
    with pytest.raises(MikadoError, match="3 announced shots wait"):
        for shot in range(4):
            bench.labeller.parameters.announce(shot, {}, None, False)


lost_images = st.lists(st.sets(st.integers(0, 1)), min_size=1, max_size=4)
ways = st.sampled_from(["frame", "ahead", "before", "result"])


@settings(max_examples=300)
@given(st.lists(st.tuples(ways, lost_images, st.integers(0, 2)), max_size=6))
def test_no_parameter_lands_on_another_shot_when_scans_repeat_labels_lose_frames_and_abort(scans):
    bench, number = Bench(None, None), 0
    book = bench.labeller.parameters
    for scan, (way, shots, aborted) in enumerate(scans):
        if way == "ahead":
            for shot in range(len(shots) + aborted):
                book.announce(shot, {"is": f"{scan}.{shot}"}, None, anew=shot == 0)
        for shot, lost in enumerate(shots):
            parameters, results = {"is": f"{scan}.{shot}"}, []
            if way == "before":
                book.announce(shot, parameters, None, anew=shot == 0)
            elif way != "ahead" and shot == 0:
                book.announce("none", {}, None, anew=True)
            for image in range(2):
                own = parameters if way == "frame" and image == 0 else None
                frame = decode_frame(
                    encode_frame([[0]], frame=number, shot=shot, image=image, parameters=own)
                )
                results += [] if image in lost else [bench.receive(frame, truth=parameters, whole=not lost)]
                number += 1
            if way == "result" and results:
                bench.labeller.note(book.annotate(parameters, None, None, results[0]["sequence"]))
                bench.publish_notes()
    for fields in bench.amended:
        assert fields.get("parameters", None if fields["whole"] else fields["truth"]) == fields["truth"]
