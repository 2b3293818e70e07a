"""The frame's path, on one thread: decode, pick the calibration, detect, publish, and then keep books."""

import time
from time import monotonic, perf_counter
from typing import Any

import msgpack
import zmq

from mikado.contract.wire import VERSION, Frame, decode_frame, pack
from mikado.contract.wire.results import FAILED, HEARTBEAT, REFUSED, RESULT, SKIPPED, detection_fields
from mikado.errors import FrameError
from mikado_server.service.backlog import Backlog, Job
from mikado_server.service.config import UNNAMED_CAMERA
from mikado_server.service.inlet import Inlet
from mikado_server.service.memory import Seen
from mikado_server.service.numbering import FrameNumbers
from mikado_server.service.security import Socket
from mikado_server.service.shared import Shared
from mikado_server.service.systemd import notify

_POLLIN, _MORE = int(zmq.POLLIN), int(zmq.SNDMORE)
_TICK_MS = 100  # also the longest that Ctrl-C waits on Windows
_HEARTBEAT = 0.5  # seconds
_LONGEST_DRAIN = 0.05  # seconds: even in a flood, some frames are detected
_AT_ONCE = 2e-4  # seconds: a poll that returns sooner found its message waiting
_MAX_STREAMS = 64


class FrameLoop:
    """Every message that comes in gets exactly one result, in order."""

    def __init__(self, shared: Shared, results: Socket) -> None:
        self.stopping = False
        self._shared, self._results, config = shared, results, shared.config
        self._ordered = config.policy == "ordered"
        self._backlog = Backlog(config.queue_mb * 2**20, newest=not self._ordered)
        self._budget_ms, self._counts_images = config.budget_ms, config.images_per_shot is not None
        self._numbers: dict[tuple[str, str], FrameNumbers] = {}
        self._pack = msgpack.Packer().pack
        self._next_tick = self._next_heartbeat = 0.0
        self._watched: list[tuple[Socket, int]] = []

    def run(self) -> None:
        """Serve until `stopping` is set."""
        backlog, inlets = self._backlog, self._shared.inlets
        while not self.stopping:
            start = monotonic()
            if start >= self._next_tick:
                self._tick(start)
            ready = zmq.zmq_poll(self._watched, 0 if backlog.jobs else _TICK_MS)
            now = monotonic()
            just_came = not backlog.jobs and _AT_ONCE < now - start < 1.5e-3 * _TICK_MS
            for inlet in inlets:
                if just_came:
                    inlet.emptied = now
                self._drain(inlet, now, only_one=just_came and self._ordered)
            while backlog.jobs and not self._answer(*backlog.pop()):
                pass
            if ready and ready[-1][0] is self._results:
                self._greet()
        while backlog.jobs:
            self._answer(backlog.pop()[0], "the service was stopping.")

    def _drain(self, inlet: Inlet, now: float, only_one: bool) -> None:
        backlog, arrived = self._backlog, inlet.emptied
        while (parts := inlet.receive()) is not None:
            self._admit(inlet, decode_frame(parts), arrived, sum(map(len, parts)))
            while backlog.overfull:
                self._answer(*backlog.pop())
            if only_one or monotonic() - now > _LONGEST_DRAIN:
                break

    def _admit(self, inlet: Inlet, frame: Frame, arrived: float, size: int) -> None:
        shared, camera = self._shared, inlet.name
        shared.tally.counts["received"] += 1
        if (given := frame.camera or frame.tag) and (
            given in shared.setup.cameras or (frame.camera and camera == UNNAMED_CAMERA)
        ):
            camera = given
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
        if frame.tag is not None:
            fields["tag"] = frame.tag
        if frame.sent is not None and inlet.local:  # the camera's clock is ours
            arrived = monotonic() - max(0.0, time.time() - frame.sent)
        numbers = self._numbers.get((inlet.name, camera))
        if numbers is None:
            if len(self._numbers) >= _MAX_STREAMS:
                del self._numbers[next(iter(self._numbers))]
            numbers = self._numbers[inlet.name, camera] = FrameNumbers()
        numbers.note(frame, fields)
        if self._counts_images and frame.image is None:
            now = monotonic()
            if frame.pixels is None and frame.frame is None:
                shared.counter(camera).doubt(now)
            else:
                shared.counter(camera).label(frame, fields, now, inlet.listened(now))
        self._backlog.add(Job(frame, fields, arrived, size))

    def _answer(self, job: Job, skip: str | None) -> bool:
        """Publish a job's result. False if that took no detection."""
        fields, frame = job.fields, job.frame
        if frame.pixels is None:
            fields["status"], fields["reason"] = REFUSED, frame.reason
        elif skip:
            fields["status"], fields["reason"] = SKIPPED, skip
        else:
            self._detect(frame, fields)
        shared, now = self._shared, monotonic()
        fields["sequence"] = sequence = shared.history.last + 1
        fields["time"] = time.time()
        fields["total_ms"] = total = 1e3 * (now - job.arrived)
        fields["late"] = total > self._budget_ms
        packed = self._pack(fields)
        # Before it is sent: whoever has seen a result must find it counted, and fetchable.
        kept = shared.history.add(packed, now)
        self._results.send(RESULT, _MORE)
        self._results.send(packed)

        shared.tally.count(fields, now)
        if frame.pixels is not None:
            size = job.size + len(packed)
            shared.recent.add(Seen(sequence, fields["camera"], fields["image"], frame, kept, size))
        if shared.recorder:
            shared.recorder.add(packed, frame.pixels)
        return "detect_ms" in fields

    def _detect(self, frame: Frame, fields: dict[str, Any]) -> None:
        assert frame.pixels is not None
        setup, label_flags = self._shared.setup, fields["flags"]
        try:
            entry = setup.route(fields["camera"], fields["image"])
            fields["calibration"], fields["calibration_name"] = entry.identity, entry.name
            entry.check(frame)
            start = perf_counter()
            detection = setup.detectors[entry.name].detect(frame.pixels)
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

    def _greet(self) -> None:
        """Give new subscribers a heartbeat at once, which tells them where they start."""
        wanted = False
        while self._results.poll(0):
            change = self._results.recv()
            wanted |= change[:1] == b"\x01" and HEARTBEAT.startswith(change[1:])
        if wanted:
            self._beat()

    def _beat(self) -> list[str]:
        status = self._shared.status()
        self._results.send_multipart([HEARTBEAT, pack(status)])
        return list(status["alarms"])

    def _tick(self, now: float) -> None:
        shared = self._shared
        self._next_tick = now + 1e-3 * _TICK_MS
        for inlet in shared.inlets:
            if reason := inlet.tend(now):
                self._admit(inlet, Frame(reason=reason), now, 0)
            if inlet.problem:
                shared.faults.report("link", f"no link to {inlet.endpoint}: {inlet.problem}")
        self._watched = [(socket, _POLLIN) for socket in (*(i.socket for i in shared.inlets), self._results)]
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
