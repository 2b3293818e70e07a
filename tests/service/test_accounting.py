"""The service's bookkeeping, with no sockets."""

import logging
import time

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from label_lab import Bench, trusted
from mikado import MikadoError
from mikado.contract.wire import Frame, pack
from mikado_server.service.calibrations.setup import Entry, Setup
from mikado_server.service.config import load_config
from mikado_server.service.control import requests
from mikado_server.service.control.questions import answer
from mikado_server.service.frames.backlog import Backlog, Job
from mikado_server.service.frames.recent import History
from mikado_server.service.shared import Shared
from mikado_server.service.shots.frame_numbers import FrameNumbers, Step
from mikado_server.service.status.logs import FaultLog
from patterns import CALIBRATION, picture
from wire_strategies import maps


def noted(*frames):
    numbers, found = FrameNumbers(), [{} for _ in frames]
    for frame, fields in zip(frames, found, strict=True):
        numbers.note(frame, fields)
    return found


def test_gaps_are_lost_frames_and_a_step_back_is_a_restart():
    assert noted(*(Frame(frame=n) for n in (7, 8, 11, 0))) == [{}, {}, {"lost": 2}, {"restarted": True}]


def test_a_new_publisher_is_a_restart_even_if_its_numbers_run_on():
    frames = Frame(frame=2, publisher="a"), Frame(frame=3, publisher="b", first=0)
    assert noted(*frames)[1] == {"restarted": True, "lost": 3}


@pytest.mark.parametrize(
    "numbers, counter, step, fields",
    [
        ((65535, 0), None, Step(), {"wrapped": True}),
        ((2**32 - 1, 0), None, Step(), {"wrapped": True}),
        ((65535, 1), None, Step(exact=False), {"wrapped": True}),
        ((65535, 1), (1, 65535), Step(), {"wrapped": True}),
        ((999, 0), (0, 999), Step(), {"wrapped": True}),
        ((0, 65535, 1), None, Step(1, False), {"wrapped": True, "lost": 1}),
        ((65533, 2), None, Step(3, False), {"wrapped": True, "lost": 3}),
        ((60000, 1), None, Step(0, False, True), {"restarted": True}),
    ],
)
def test_a_wrap_is_no_restart_and_is_exact_only_if_the_counter_is_known(numbers, counter, step, fields):
    seen, found = FrameNumbers(), {}
    for number in numbers[:-1]:
        seen.note(Frame(frame=number), {})
    assert (seen.note(Frame(frame=numbers[-1], counter=counter), found), found) == (step, fields)


def count(script, images=2, pause=1.0, numbers=True):
    """Labels for: f a frame, x a lost one, e one of an estimated number, ? garbage, a space a pause,
    | a broken link, R a resync to shot 50. A label ends in ? if flagged, and in ! if withdrawn later.
    """
    bench, number = Bench(images, pause), 0
    for event in script:
        bench.wait(5 if event == " " else 0.01)
        if event == "R":
            bench.resync(50)
        elif event == "?":
            bench.receive(Frame())
        elif event == "|":
            bench.linked = bench.now
        elif event in "fe":
            bench.send(frame=number if numbers else None, estimated=event == "e")
        number += event in "fex"
    return " ".join(
        f"{'[bad {bad_shot}]' if 'bad_shot' in out else ''}{{shot}}.{{image}}".format(**out)
        + ("?" if out["flags"] else "!" if later["flags"] else "")
        for out, later in zip(bench.published, bench.amended, strict=True)
        if out["shot"] is not None
    )


@pytest.mark.parametrize(
    "script, labels",
    [
        ("ff ff", "0.0 0.1 1.0 1.1"),
        ("f ff", "0.0! [bad 0]1.0 1.1"),
        ("ff f ", "0.0 0.1 1.0!"),
        ("fff ff", "0.0! 0.1! 0.2? [bad 0]1.0 1.1"),
        ("f Rff", "0.0! [bad 0]50.0 50.1"),
        ("fRf", "0.0! [bad 0]50.0?"),  # it may be the late second image of shot 0
        ("ff xf ff", "0.0 0.1 1.0? [bad 1]2.0 2.1"),
        ("fx ff ff", "0.0! [bad 0]1.0? 1.1? 2.0 2.1"),
        ("ff xx ff ff", "0.0 0.1 2.0? 2.1? 3.0 3.1"),
        ("f?f f|f", "0.0 0.1 1.0 1.1"),  # the numbers show that no frame is missing
        ("fe ff", "0.0 0.1? 1.0 1.1"),
        ("xf ff", "0.0? [bad 0]1.0 1.1"),
        # A stray trigger takes a number, so numbers that the sequencer gave are doubtful until it says again.
        ("Rff f ff Rff", "50.0 50.1 51.0! [bad 51]52.0? 52.1? 50.0 50.1"),
    ],
)
def test_a_slip_in_the_count_is_flagged_and_does_not_last(script, labels):
    assert count(script) == labels


@pytest.mark.parametrize(
    "script, labels",
    [
        (" f?f ff", "0.0 0.1? 1.0 1.1"),
        (" ff ?f ff", "0.0 0.1 1.0? [bad 1]2.0 2.1"),
        (" ff |ff ff", "0.0 0.1 1.0? 1.1? 2.0 2.1"),
        (" ff| ff", "0.0 0.1 1.0 1.1"),
        (" Rff| ff Rff", "50.0 50.1 51.0? 51.1? 50.0 50.1"),
    ],
)
def test_with_no_numbers_garbage_and_a_broken_link_may_hide_a_frame(script, labels):
    assert count(script, numbers=False) == labels


def test_with_no_pause_the_count_runs_on_over_lost_frames():
    assert count("fffxxxxff", pause=0) == "0.0 0.1 1.0 3.1 4.0"
    assert count("ff xf", images=1, pause=None) == "0.0 1.0 3.0"


def test_a_frame_that_was_sent_before_a_resync_does_not_take_its_label():
    bench = Bench(1, None)
    bench.wait(1)
    bench.resync(7)
    early, right = bench.send(frame=0, sent=0.5), bench.send(frame=1, sent=1.5)
    assert not trusted(early) and trusted(right) and right["shot"] == 7


@given(st.lists(st.integers(1, 5), min_size=1))
def test_after_a_pause_images_count_from_zero_whatever_came_before(lengths):
    labels = count(" ".join("f" * n for n in [*lengths, 3]), images=3).split("]")[-1].split()
    assert labels[-3:] == [f"{len(lengths)}.{image}" for image in range(3)]


def test_frames_with_a_shot_but_no_image_are_counted_within_it():
    bench = Bench(2, 0)
    found = [bench.send(shot=shot) for shot in "abbb"]
    assert [(f["image"], f.get("bad_shot"), trusted(f)) for f in found] == [
        (0, None, True), (0, "a", True), (1, None, True), (2, None, False)
    ]  # fmt: skip
    assert not any(map(trusted, bench.amended))


def test_a_labelled_shot_that_was_joined_halfway_is_doubtful():
    assert not trusted(Bench(2, 0).send(shot="a", frame=41, first=0))


def served(labels, limit=1e9, newest=True):
    backlog = Backlog(limit, newest)
    for camera, shot, image in labels:
        backlog.add(Job(Frame(picture(0)), {"camera": camera, "shot": shot, "image": image}, 0, 10**6))
    return [not backlog.pop()[1] for _ in labels]


def test_newest_keeps_the_whole_last_shot_of_each_camera():
    labels = [("a", 1, 0), ("b", 1, 0), ("a", 1, 1), ("a", 2, 0), ("a", 2, 1)]
    assert served(labels) == [False, True, False, True, True]
    assert served([("a", None, None)] * 3) == served([("a", 1, 0)] * 3) == [False, False, True]


def test_ordered_skips_only_the_oldest_frames_that_do_not_fit():
    assert served([("a", n, 0) for n in range(4)], 2.5e6, newest=False) == [False, False, True, True]


def test_history_is_bounded_and_says_where_it_starts():
    history = History(13_000)
    for number in range(1, 101):
        history.add(bytes([number]) * 800, time.perf_counter() - (1000 if number <= 95 else 0))
    first, batch = history.after(3)
    assert (first, [result[0] for result in batch]) == (91, list(range(91, 101)))
    assert (history.older_than(500), history.after(100)) == (95, (101, []))


def test_a_repeating_fault_is_logged_once_and_then_counted(caplog):
    faults = FaultLog()
    with caplog.at_level(logging.WARNING):
        for number in range(1000):
            faults.report("same", "again")
            faults.report("varied", f"fault {number}")
        faults.summarize(time.perf_counter() + 61)
    assert len(caplog.messages) == 6 and "999 more" in caplog.text and "997 more" in caplog.text


SHARED = Shared(
    load_config(None, {"calibrations": {"a": "unread"}, "images_per_shot": 1}),
    Setup({"a": Entry("a", CALIBRATION)}, {(None, None): "a"}, "mikado", {}),
    FaultLog(),
)


@pytest.mark.parametrize("name", requests.KINDS)
@given(data=st.data())
def test_any_request_is_answered_or_refused_in_one_line(name, data):
    fields = data.draw(maps(["v", "request", *requests.KINDS[name].model_fields]))
    try:
        request = requests.parse(pack({"request": name} | fields))
        reply = answer(SHARED, request)[0] if isinstance(request, requests.Question) else request.model_dump()
    except MikadoError as error:
        assert 0 < len(str(error)) <= 1500 and "\n" not in str(error)
    else:
        assert msgpack.unpackb(pack(reply)).keys() == {"v", *reply}
