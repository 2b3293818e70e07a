import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado import MikadoError
from mikado.contract.wire import Result
from mikado_client.inbox import MAX_BYTES, Inbox


def filled(*labels, inbox=None, **fields):
    """Each result's `sequence` is its place in `labels`."""
    inbox = inbox or Inbox()
    for sequence, (shot, image) in enumerate(labels):
        inbox.add(Result({"status": "ok", "sequence": sequence, "shot": shot, "image": image, **fields}), 0)
    return inbox


def test_the_newest_shot_of_a_label_hides_all_images_of_the_older():
    inbox = filled((7, 0), (7, 1), (7, 0))
    assert inbox.take(7, 1, None) is None
    assert inbox.take(7, 0, None).sequence == 2
    assert inbox.take(7, 0, None) is None


def test_a_new_shot_that_lost_its_first_image_does_not_borrow_the_old_one():
    assert filled((7, 0), (8, 0), (7, 1)).take(7, 0, None) is None


def test_taking_a_shot_gives_up_earlier_ones_unless_labels_are_unique():
    for unique in False, True:
        inbox = filled((1, 0), (2, 0), (2, 1), inbox=Inbox(unique))
        assert inbox.take(2, 1, None) and inbox.take(2, 0, None)
        assert bool(inbox.take(1, 0, None)) == unique
        assert unique or "unique_labels" in inbox.last_trouble


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 2), st.integers(0, 1))))
def test_what_is_taken_is_the_last_of_its_label_and_is_taken_once(steps):
    inbox, last = Inbox(), {}
    for sequence, (arrives, shot, image) in enumerate(steps):
        if arrives:
            inbox.add(Result({"status": "ok", "sequence": sequence, "shot": shot, "image": image}), 0)
            last[shot, image] = sequence
        elif result := inbox.take(shot, image, None):
            assert result.sequence == last.pop((shot, image))


def test_a_shot_found_short_afterwards_becomes_doubtful():
    inbox = filled((2, 0), inbox=filled((1, 0)), bad_shot=1)
    assert inbox.take(1, 0, None).flags == ("doubtful_labels",)
    assert inbox.take(2, 0, None).flags == ()


def test_two_cameras_must_be_told_apart():
    inbox = filled((1, 0), inbox=filled((1, 0), camera="top"), camera="side")
    with pytest.raises(MikadoError, match="camera="):
        inbox.take(1, 0, None)
    assert inbox.take(1, 0, "top").camera == "top"


def test_frames_that_no_run_of_the_service_saw_are_lost():
    inbox = filled((2, 0), inbox=filled((1, 0), publisher="p", frame=3), publisher="p", frame=6)
    assert list(iter(inbox.take_next, None))[1].frames == range(4, 6)


def test_unread_results_are_bounded_and_their_loss_is_reported():
    inbox = Inbox()
    for sequence in range(10):
        inbox.add(Result({"status": "ok", "sequence": sequence}), MAX_BYTES // 4)
    notice, *kept = iter(inbox.take_next, None)
    assert (notice.kind, notice.count, [result.sequence for result in kept]) == ("missed", 7, [7, 8, 9])
