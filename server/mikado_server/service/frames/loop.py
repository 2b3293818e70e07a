"""The frame's path, on one thread: decode, pick the calibration, detect, publish, and then keep books."""

import time
from collections import deque
from functools import partial
from time import perf_counter
from typing import Any

import msgpack
import zmq

from mikado.contract.images import image_name
from mikado.contract.result import POOR_FIT
from mikado.contract.wire import DOUBTFUL_LABELS, VERSION, Frame, decode_frame, pack
from mikado.contract.wire.notes import DOUBT, NOTE, SYNC, Note
from mikado.contract.wire.polling import spin
from mikado.contract.wire.results import FAILED, HEARTBEAT, REFUSED, RESULT, SKIPPED, detection_fields
from mikado.errors import FrameError, MikadoError
from mikado_server.service.calibrations.setup import Setup
from mikado_server.service.config import UNNAMED_CAMERA
from mikado_server.service.control.orders import Orders, carry_out
from mikado_server.service.frames.backlog import Backlog, Job
from mikado_server.service.frames.collecting import Collector
from mikado_server.service.frames.inlet import Inlet
from mikado_server.service.frames.recent import Seen
from mikado_server.service.security import Socket
from mikado_server.service.shared import Shared
from mikado_server.service.shots.labeller import Labeller
from mikado_server.service.shots.shot_setups import ShotSetups
from mikado_server.service.status.systemd import notify

_POLLIN, _MORE = int(zmq.POLLIN), int(zmq.SNDMORE)
_TICK_MS = 100  # also the longest that Ctrl-C waits on Windows
_HEARTBEAT = 0.5  # seconds
_LONGEST_DRAIN = 0.05  # seconds: even in a flood, some frames are detected
_AT_ONCE = 2e-4  # seconds: a poll that returns sooner found its message waiting
_MAX_SYNCS = 1000


class FrameLoop:
    """Every message that comes in gets exactly one result, in order."""

    def __init__(self, shared: Shared, results: Socket, orders: Orders) -> None:
        self.stopping = False
        self._shared, self._results, config = shared, results, shared.config
        self._ordered = config.policy == "ordered"
        self._backlog = Backlog(config.queue_mb * 2**20, newest=not self._ordered)
        self._budget_ms, self._counts_images = config.budget_ms, config.images_per_shot is not None
        self._labeller = Labeller(config.images_per_shot, config.shot_pause, shared.facts.is_numbered)
        self._orders, self._shots = orders, ShotSetups()
        self._syncs: deque[bytes] = deque(maxlen=_MAX_SYNCS)  # topics that wait for the notes before them
        self._pack = msgpack.Packer().pack
        self._next_tick = self._next_heartbeat = self._last_answer = 0.0
        self._collector = Collector(perf_counter()) if config.low_latency else None
        self._watched: list[tuple[Socket, int]] = []

    def run(self) -> None:
        """Serve until `stopping` is set."""
        backlog, inlets = self._backlog, self._shared.inlets
        while not self.stopping:
            start = perf_counter()
            if start >= self._next_tick:
                self._tick(start)
            ready = zmq.zmq_poll(self._watched, 0) if backlog.jobs else self._wait(start)
            now = perf_counter()
            just_came = not backlog.jobs and _AT_ONCE < now - start < 1.5e-3 * _TICK_MS
            for inlet in inlets:
                if just_came:
                    inlet.emptied = now
                self._drain(inlet, now, only_one=just_came and self._ordered)
            if ready and ready[0][0] is self._orders.bell:
                self._obey()
            while backlog.jobs and not self._answer(*backlog.pop()):
                pass
            if ready and ready[-1][0] is self._results:
                self._greet()
        while backlog.jobs:
            self._answer(backlog.pop()[0], "the service was stopping.")

    def _wait(self, now: float) -> list[tuple[Any, int]]:
        """For a socket to be ready, or the next tick."""
        if self._collector is None:
            return zmq.zmq_poll(self._watched, _TICK_MS)
        self._collector.collect(now, self._last_answer)
        return spin(partial(zmq.zmq_poll, self._watched, 0), 1e-3 * _TICK_MS)

    def _obey(self) -> None:
        for order, outcome in self._orders.take():
            # The sequencer waits for the reply, so whatever has come by now is from before its request.
            for inlet in self._shared.inlets:
                self._drain(inlet, perf_counter(), only_one=False)
                inlet.linked(perf_counter())
            try:
                carry_out(order, self._labeller, perf_counter())
            except Exception as error:
                outcome.set_exception(error)
            else:
                self._publish_notes()
                outcome.set_result(None)

    def _drain(self, inlet: Inlet, now: float, only_one: bool) -> None:
        backlog, arrived = self._backlog, inlet.emptied
        while (parts := inlet.receive()) is not None:
            self._admit(inlet, decode_frame(parts), arrived, sum(map(len, parts)))
            while backlog.overfull:
                self._answer(*backlog.pop())
            if only_one or perf_counter() - now > _LONGEST_DRAIN:
                break

    def _admit(self, inlet: Inlet, frame: Frame, arrived: float, size: int) -> None:
        shared, camera = self._shared, inlet.name
        shared.tally.counts["received"] += 1
        if (given := frame.camera or frame.tag) and (
            given in shared.setup.cameras or (frame.camera and camera == UNNAMED_CAMERA)
        ):
            camera = given
        if frame.image_name is not None:
            self._number_the_image(frame, camera)
        fields: dict[str, Any] = {
            "v": VERSION,
            "run": shared.run,
            "camera": camera,
            "frame": frame.frame,
            "shot": frame.shot,
            "image": frame.image,
            "calibration": None,
            "flags": (),
        }
        if frame.publisher is not None:
            fields["publisher"] = frame.publisher
        if frame.crop:
            fields["cropped"] = True
        if frame.pixels is not None:
            inlet.cropped_camera = camera if frame.may_crop else None
        if frame.tag is not None:
            fields["tag"] = frame.tag
        if frame.sent is not None and inlet.local:  # the camera's clock is ours
            arrived = perf_counter() - max(0.0, time.time() - frame.sent)
        now = perf_counter()
        linked = inlet.linked(now) if self._counts_images else now
        self._labeller.label(frame, fields, inlet.name, now, linked, inlet.local)
        if name := frame.image_name or image_name(fields["image"], shared.setup.image_names(camera)):
            fields["image_name"] = name
        job = Job(frame, fields, arrived, size)
        if frame.pixels is not None:
            job.setup = self._shots.at_start_of_shot(camera, fields["shot"], fields["image"], shared.setup)
        self._backlog.add(job)

    def _number_the_image(self, frame: Frame, camera: str) -> None:
        """A frame with an unknown name is refused, and is kept for no fit."""
        try:
            frame.image = self._shared.setup.image_number(camera, frame.image_name)
        except MikadoError as error:
            frame.pixels, frame.reason = None, frame.reason or str(error)

    def _answer(self, job: Job, skip: str | None) -> bool:
        """Publish a job's result. False if that took no detection."""
        fields, frame, setup = job.fields, job.frame, self._shared.setup
        if job.setup and job.setup.switches != setup.switches:
            setup = job.setup  # a shot ends with the layout that it began with
        if self._labeller.notes:
            self._publish_notes()
        if frame.pixels is None:
            fields["status"], fields["reason"] = REFUSED, frame.reason
        elif skip:
            fields["status"], fields["reason"] = SKIPPED, skip
        else:
            self._detect(frame, fields, setup)
        shared, now = self._shared, perf_counter()
        fields["sequence"] = sequence = shared.history.last + 1
        if shared.notes.last:
            fields["notes"] = shared.notes.last
        fields["time"] = time.time()
        fields["total_ms"] = total = 1e3 * (now - job.arrived)
        fields["late"] = total > self._budget_ms
        packed = self._pack(fields)
        kept = shared.history.add(packed, now)  # before it is sent, so that it can be fetched
        with shared.publishing:
            self._results.send(RESULT, _MORE)
            self._results.send(packed)
            shared.tally.count(fields, now)
            if frame.pixels is not None:
                size = job.size + len(packed)
                labels, doubtful = (fields["camera"], fields["image"]), DOUBTFUL_LABELS in fields["flags"]
                shared.recent.add(Seen(sequence, *labels, frame, kept, size, doubtful, setup.switches))
        self._last_answer = now
        if shared.recorder:
            shared.recorder.add(packed, None if frame.crop else frame.pixels)
        if self._labeller.notes:
            self._publish_notes()
        return "detect_ms" in fields

    def _publish_notes(self) -> None:
        """Those whose results are out, and then the answers to whoever asked whether any is missing."""
        shared, notes = self._shared, self._labeller.notes
        while notes and notes[0]["sequence"] <= shared.history.last:
            place = {"run": shared.run, "sequence": shared.history.last, "notes": shared.notes.last}
            note: Note = notes.popleft() | place
            packed = pack(note)
            shared.notes.add(packed, perf_counter())
            self._results.send_multipart([NOTE, packed])
            if note["kind"] == DOUBT:
                shared.recent.withdraw_labels(note["camera"], note["first"], note["last"])
                shared.faults.report("withdrawn", f"withdrew labels of {note['camera']!r}: {note['reason']}.")
            if shared.recorder and "first" in note:
                shared.recorder.amend(note)
        while self._syncs and not notes:
            place = {"run": shared.run, "sequence": shared.history.last, "notes": shared.notes.last}
            self._results.send_multipart([self._syncs.popleft(), pack(place)])

    def _detect(self, frame: Frame, fields: dict[str, Any], setup: Setup) -> None:
        assert frame.pixels is not None
        label_flags = fields["flags"]
        try:
            entry = setup.route(fields["camera"], fields["image"])
            fields["calibration"], fields["calibration_name"] = entry.identity, entry.name
            self._shared.check(entry, fields["camera"], frame)
            detector = setup.detectors[entry.name]
            pixels = self._shared.cropping.pixels(entry, detector, frame) if frame.crop else frame.pixels
            start = perf_counter()
            detection = detector.detect(pixels, fields["image"])
            fields["detect_ms"] = 1e3 * (perf_counter() - start)
            fields |= detection_fields(detection)
        except FrameError as error:
            fields["status"], fields["reason"] = REFUSED, str(error)
        except Exception as error:
            reason = f"detection failed with {error!r:.200}. Please report this, with the service's log."
            fields["status"], fields["reason"] = FAILED, reason
            self._shared.faults.report("bug", reason, trace=True)
        else:
            fields |= entry.result_fields
            fields["method"] = setup.method
            fields["flags"] += label_flags
            if (frame.binning or frame.region) and POOR_FIT not in detection.flags:
                self._shared.facts.learn(entry, fields["camera"], frame)

    def _greet(self) -> None:
        """Give new subscribers a heartbeat at once, which tells them where they start. Answer syncs."""
        wanted = False
        while self._results.poll(0):
            change = self._results.recv()
            wanted |= change[:1] == b"\x01" and HEARTBEAT.startswith(change[1:])
            if change.startswith(b"\x01" + SYNC):
                self._syncs.append(change[1:])
        if wanted:
            self._beat()
        self._publish_notes()

    def _beat(self) -> list[str]:
        status = self._shared.status()
        self._results.send_multipart([HEARTBEAT, pack(status)])
        return list(status["alarms"])

    def _tick(self, now: float) -> None:
        shared = self._shared
        self._next_tick = now + 1e-3 * _TICK_MS
        if self._collector:  # under overload too, when the loop never waits
            self._collector.collect(now, self._last_answer)
        for inlet in shared.inlets:
            if reason := inlet.tend(now):
                self._admit(inlet, Frame(reason=reason), now, 0)
            if inlet.problem:
                shared.faults.report("link", f"no link to {inlet.endpoint}: {inlet.problem}")
            if (camera := inlet.cropped_camera) is None:
                inlet.request(frozenset())
            else:
                inlet.request(shared.cropping.requests(camera, shared.setup, shared.history.last))
        self._labeller.expire(min(inlet.emptied for inlet in shared.inlets))
        self._publish_notes()
        sockets = self._orders.bell, *(inlet.socket for inlet in shared.inlets), self._results
        self._watched = [(socket, _POLLIN) for socket in sockets]
        if now < self._next_heartbeat:
            return
        self._next_heartbeat = now + _HEARTBEAT - 0.5e-3 * _TICK_MS
        shared.tally.mark(now)
        shared.last_heartbeat = time.time()
        alarms = self._beat()
        for alarm in alarms:
            shared.faults.report("alarm", f"ALARM: {alarm}")
        shared.faults.summarize(now)
        notify("WATCHDOG=1")
