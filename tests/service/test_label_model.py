"""Generated histories of a lab, in which no counted label may be both trusted and wrong."""

from hypothesis import given, settings
from hypothesis import strategies as st

from label_lab import PIXELS, Bench, trusted
from mikado.contract.wire import Frame

PAUSE, TOP = 1.0, 2**16 - 1
VISIBLE = ["drop", "spoil", "camera", "link", "service", "reset", "junk"]


class Lab(Bench):
    """Each frame's result has its `truth`: the sequencer's shot and image, or None for a stray."""

    def __init__(self, images, pause, lowest, stated, to_wrap):
        super().__init__(images, pause)
        self.lowest, self.stated = lowest, stated  # with no lowest number, frames have none
        self.number, self.first, self.publisher = TOP - to_wrap, None, 0
        self.down = {"camera": 0, "link": 0, "service": 0}  # for how many more triggers
        self.fate, self.seen_any = None, False

    def fault(self, kind, triggers):
        if kind in ("drop", "spoil"):
            self.fate = kind
        elif kind == "junk":
            self.receive(Frame(), truth=None)
        elif kind == "reset":
            self.number = self.lowest or 0
        else:
            self.down[kind] = triggers + 1
            self.mend()

    def mend(self):
        for part, triggers in self.down.items():
            self.down[part] = max(0, triggers - 1)
            if triggers == 1:
                self.now += 0.001
                self.linked = self.now
                if part == "camera":
                    self.number, self.first, self.publisher = self.lowest or 0, None, self.publisher + 1
                if part == "service":
                    self.seen_any, self.fate = False, None
                    self.restart()

    def trigger(self, truth):
        self.wait(0.05)
        if not self.down["camera"]:
            self.first = self.number if self.first is None else self.first
            frame = Frame(None if self.fate == "spoil" else PIXELS)
            if self.lowest is not None:
                frame.frame, frame.first, frame.publisher = self.number, self.first, str(self.publisher)
                frame.sent, frame.counter = self.now + 0.001, (self.lowest, TOP) if self.stated else None
            self.number = self.number + 1 if self.number < TOP else self.lowest or 0
            if self.fate != "drop" and not any(self.down.values()):
                self.seen_any = True
                self.receive(frame, truth=truth)
        self.fate = None
        self.mend()

    def leaves_a_trace(self, kind, image, resynced):
        """Whether anything that reaches the service tells of this fault. docs/service.md lists the others."""
        if not self.seen_any or self.down["service"]:  # there is no earlier frame to compare with
            return kind in ("junk", "spoil")
        if kind == "service":  # a camera that starts with the service is taken to start between shots
            return not self.down["camera"] and self.first is not None and self.number != self.first
        if kind == "drop":
            return self.lowest is not None
        if kind == "reset":  # the number must fall, and after a resync that passes for arming the camera
            sound = not self.fate and not any(self.down.values())
            return sound and self.number > 50 and not (resynced and image)
        return True

    def asked(self, truth):
        """Check what `wait_for` would hand out now."""
        result = self.inbox.take(*truth, None)
        assert result is None or not trusted(result.fields) or result.fields["truth"] == truth


def assert_named_rightly(results):
    for fields in results:
        assert not trusted(fields) or (fields["shot"], fields["image"]) == fields["truth"], results


def labs(images=(1, 2, 3), pauses=(0, PAUSE)):
    counters = st.sampled_from([None, 0, 1, 0, 1]), st.booleans(), st.integers(0, 20)
    return st.builds(Lab, st.sampled_from(images), st.sampled_from(pauses), *counters)


# A fault is its kind, the image before which it strikes, and for how many triggers it lasts.
faults = st.lists(st.tuples(st.sampled_from(VISIBLE), st.integers(0, 3), st.integers(0, 4)), max_size=3)


@settings(max_examples=1000)
@given(labs(), st.lists(st.tuples(st.booleans(), faults), min_size=3, max_size=12))
def test_a_result_is_flagged_or_right_when_it_is_published(lab, shots):
    """Drops, wraps, restarts of the camera, its counter, the link and the service, and resyncs."""
    lab.wait(2 * PAUSE)
    for shot, (resync, mishaps) in enumerate([(True, []), *shots]):
        if resync and not lab.down["service"]:
            lab.resync(shot)
        for image in range(lab.images + 1):
            for kind, _, triggers in (each for each in mishaps if each[1] == image):
                if lab.leaves_a_trace(kind, image, resync):
                    lab.fault(kind, triggers)
            if image < lab.images:
                lab.trigger((shot, image))
        for image in range(lab.images):
            lab.asked((shot, image))
        lab.wait(2 * PAUSE)
    assert_named_rightly(lab.published)


hidden = st.tuples(st.sampled_from([None, None, "stray", "missed", "early", "late"]), st.integers(0, 3))


@settings(max_examples=600)
@given(labs((2, 3), [PAUSE]), st.lists(st.tuples(st.booleans(), hidden, faults), min_size=3, max_size=10))
def test_with_a_pause_what_a_stray_or_missed_trigger_shifts_is_withdrawn(lab, shots):
    lab.wait(2 * PAUSE)
    for shot, (resync, (slip, place), mishaps) in enumerate([(True, (None, 0), []), *shots]):
        for moment in "early", "resync", "late":
            if moment == slip:
                lab.trigger(None)
                lab.wait(2 * PAUSE)
            if moment == "resync" and resync and not lab.down["service"]:
                lab.resync(shot)
        # A stray in the place of an image that did not come looks just like that image.
        stray = slip == "stray" and not mishaps and not any(lab.down.values()) and not lab.fate
        excluded = ["reset", "service"] if slip else ["reset"]  # a service that is killed withdraws nothing
        for image in range(lab.images + 1):
            for kind, _, triggers in (each for each in mishaps if each[1] == image):
                if kind not in excluded and lab.leaves_a_trace(kind, image, resync):
                    lab.fault(kind, triggers)
            if stray and place == image:
                lab.trigger(None)
            if image < lab.images and (slip, place) != ("missed", image):
                lab.trigger((shot, image))
        lab.wait(2 * PAUSE)
        for image in range(lab.images):
            lab.asked((shot, image))
    assert_named_rightly(lab.amended)


@settings(max_examples=200)
@given(labs(pauses=[0]), st.lists(st.tuples(st.integers(1, 4), st.none() | st.integers(0, 12)), max_size=6))
def test_with_no_pause_the_next_resync_withdraws_what_a_stray_shifted(lab, runs):
    lab.number, shot = 1, 0
    for shots, stray in runs:
        lab.resync(shot)
        triggers = [(each, image) for each in range(shot, shot + shots) for image in range(lab.images)]
        if stray is not None:
            triggers.insert(stray, None)
        for truth in triggers:
            lab.trigger(truth)
        shot += shots
    lab.resync(shot)
    assert_named_rightly(lab.amended)


@given(labs(), st.lists(st.integers(0, 3), max_size=8))
def test_strays_before_a_resync_never_answer_for_its_shot(lab, strays):
    lab.number = 1
    lab.wait(2 * PAUSE)
    for shot, count in enumerate(strays):
        for _ in range(count):
            lab.trigger(None)
        lab.wait(2 * PAUSE)
        lab.resync(shot)
        for image in range(lab.images):
            assert lab.inbox.take(shot, image, None) is None
            lab.trigger((shot, image))
            result = lab.inbox.take(shot, image, None)
            assert trusted(result.fields) and result.fields["truth"] == (shot, image)
        lab.wait(2 * PAUSE)


@settings(max_examples=200)
@given(labs(), st.lists(st.sampled_from(VISIBLE), max_size=4))
def test_doubt_ends_by_the_second_resync_and_a_sound_lab_has_none(lab, kinds):
    lab.stated = True

    def shoot(shot):
        for image in range(lab.images):
            lab.trigger((shot, image))
        lab.wait(2 * PAUSE)

    lab.wait(2 * PAUSE)
    lab.resync(0)
    for shot in range(25):  # through the wrap
        shoot(shot)
    assert all(map(trusted, lab.amended))
    for kind in kinds:
        lab.fault(kind, 0)
    for shot in 25, 26:
        lab.resync(shot)
        shoot(shot)
    lab.resync(27)
    shoot(27), shoot(28)
    assert all(map(trusted, lab.amended[-2 * lab.images :]))


def test_a_resync_from_before_the_link_came_up_vouches_for_no_unnumbered_frame():
    lab = Lab(1, 0, None, False, 0)
    lab.fault("link", 1)
    lab.resync(4)
    lab.trigger((4, 0)), lab.trigger((5, 0))
    assert [(fields["truth"], trusted(fields)) for fields in lab.published] == [((5, 0), False)]
