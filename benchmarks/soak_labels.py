"""The soak test's second half: a camera with no labels and a 16-bit counter, whose shots the service counts.

A sequencer runs scans whose labels repeat, and attaches each shot's true number as a parameter. What it is
handed, and what the recording ends up with, are checked against the picture that each result shows.
"""

import collections
import contextlib
import itertools
import time

import numpy as np
import soak_parties  # noqa: F401  (puts tests/ on the path)

from mikado.contract.wire import DOUBTFUL_LABELS, Result
from mikado.recording import Recording
from mikado_client import FramePublisher, ResultError
from patterns import pattern, picture, write_calibrations
from processes import PATIENCE, Service, free_endpoint, until
from proxy import Proxy

IMAGES, SCAN, TOP = 2, 20, 2**16 - 1  # images of a shot, shots of a scan, the counter's highest number
CALM = 6  # shots between two faults
BETWEEN_SHOTS = "stray", "stray_pair", "wrap", "stated_wrap"
IN_A_SHOT = "drop", "reset_counter", "restart_camera", "cut_link"
# Nothing tells of these until the shot has ended, so a sequencer may have taken a result by then.
HIDDEN = "stray_in_shot", "missed_trigger"


class Camera:
    """Each picture is new, and `truth` has its shot's number and its image, or None for a stray."""

    def __init__(self, stack):
        self.endpoint, self.truth, self._publisher = free_endpoint(), {}, None
        stack.callback(lambda: self._publisher.close())
        self.restart(1000, wait=False)

    def restart(self, number, counter=None, wait=True):
        if self._publisher:
            self._publisher.close()
        self._publisher, self.number = FramePublisher(self.endpoint, counter=counter), number
        if wait:
            self.connect()

    def connect(self):
        self._publisher.wait_for_service(PATIENCE)

    def trigger(self, truth, dropped=False):
        index = len(self.truth)
        self.truth[pattern(index).tobytes()] = truth
        if not dropped:
            self._publisher.send(picture(index), frame=self.number)
        self.number = self.number % TOP + 1


class Sequencer:
    def __init__(self, folder, stack, pause, rng, fast):
        self.camera, self.pause, self.rng = Camera(stack), pause, rng
        self.link, self.recording = (
            stack.enter_context(Proxy(self.camera.endpoint)),
            folder / f"{pause}.sqlite",
        )
        flags = "--images-per-shot", IMAGES, "--shot-pause", pause, "--record", self.recording
        flags += ("--low-latency",) * fast
        self.service = Service(write_calibrations(folder)[0], *flags, frames=self.link.endpoint)
        stack.enter_context(self.service)
        self.control, self.results = self.service.controller(), self.service.subscriber(low_latency=fast)
        self.camera.connect()
        self.counts, self._shots = collections.Counter(), itertools.count()

    def shoot(self, fault=None, resync=True):
        number = next(self._shots)
        label, place = number % SCAN, self.rng.randrange(IMAGES)
        self._before(fault)
        if resync or not label or fault:
            self.control.resync(label)
        self.control.announce(label, {"number": number}, anew=True)
        for image in range(IMAGES):
            here = fault if image == place else None
            self._during(here)
            if here != "missed_trigger":
                self.camera.trigger((number, image), dropped=here == "drop")
        for image in range(IMAGES):
            self._take(number, image, fault)
        time.sleep(1.5 * self.pause)
        if fault == "cut_link":
            self.link.heal()
            until(lambda: self.control.status()["cameras"][0]["connected"])
            self.camera.connect()

    def _before(self, fault):
        if fault in ("wrap", "stated_wrap"):
            self._settle()
            self.camera.restart(TOP - self.rng.randrange(2, 8), (1, TOP) if fault == "stated_wrap" else None)
        elif fault in ("stray", "stray_pair"):
            for _ in range(1 + (fault == "stray_pair")):
                self.camera.trigger(None)
            time.sleep(0.05 + 1.5 * self.pause)
        elif fault == "kill_service":
            self._settle()
            self.service.kill()
            self.service.start()
            self.camera.connect()

    def _during(self, fault):
        if fault == "stray_in_shot":
            self.camera.trigger(None)
        elif fault == "reset_counter":
            self.camera.number = 1
        elif fault == "restart_camera":
            self.camera.restart(1)
        elif fault == "cut_link":
            self.link.cut()

    def _settle(self):
        """Until the recording has every result."""
        last = self.control.status()

        def recorded():
            with Recording(self.recording) as recording:
                header = recording.result(len(recording)).header if len(recording) else {}
            return (header.get("run"), header.get("sequence")) == (last["run"], last["sequence"])

        until(recorded)

    def _take(self, number, image, fault):
        try:
            result = self.results.wait_for(number % SCAN, image, timeout=0.3 if fault else 5)
        except ResultError:
            self.counts["raised"] += 1
            return
        if self._truth(result) == (number, image) and self._is_right(result):
            self.counts["handed_out"] += 1
        else:
            self.counts["taken_before_withdrawn" if fault in HIDDEN else "misnamed"] += 1

    def _truth(self, result):
        return self.camera.truth[np.asarray(result.occupied).tobytes()]

    def _is_right(self, result):
        truth = self._truth(result)
        named = truth is not None and (truth[0] % SCAN, truth[1]) == (result.shot, result.image)
        return named and result.parameters in ({}, {"number": truth[0]})

    def audit(self):
        self.control.resync()
        self.service.stop()
        with Recording(self.recording) as recording:
            for result in (Result(row.header) for row in recording.results()):
                if DOUBTFUL_LABELS in result.flags:
                    self.counts["recorded_doubtful"] += 1
                elif result.ok:
                    self.counts["recorded_trusted"] += 1
                    self.counts["with_parameters"] += bool(result.parameters)
                    self.counts["misnamed"] += not self._is_right(result)
        self.counts["triggers"] = len(self.camera.truth)


def soak_labels(folder, rounds, rng, fast=False):
    """Each fault `rounds` times where a pause ends a shot, and as often where only the count does."""
    counts = collections.Counter(misnamed=0, taken_before_withdrawn=0)
    faults = [*BETWEEN_SHOTS, *IN_A_SHOT, *HIDDEN]
    for pause in 0.05, 0:
        with contextlib.ExitStack() as stack:
            sequencer = Sequencer(folder, stack, pause, rng, fast)
            plan = [fault for _ in range(rounds) for fault in rng.sample(faults, len(faults))]
            if pause:
                plan.insert(len(plan) // 2, "kill_service")
            for fault in None, *plan:
                sequencer.shoot(fault)
                for calm in range(CALM):
                    # With no pause, only a resync ends the shot that a hidden fault has shifted.
                    sequencer.shoot(resync=calm < 1 or rng.random() < 0.5)
            sequencer.audit()
            counts.update(sequencer.counts + collections.Counter(faults=len(plan)))
    return dict(counts)
