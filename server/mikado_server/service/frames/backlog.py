"""Frames that wait for the detector, and which of them are skipped under overload. No I/O."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from mikado.contract.wire import Frame
from mikado_server.service.calibrations.setup import Setup

# A waiting frame also holds Python objects, and a small one holds libzmq's whole receive buffer.
_OVERHEAD = 10_000


@dataclass(slots=True)
class Job:
    frame: Frame
    fields: dict[str, Any]  # of its result, so far
    arrived: float  # by `perf_counter`
    size: int  # bytes
    turn: int = 0  # counts its camera's shots
    setup: Setup | None = None  # in force when its shot began


class Backlog:
    """Jobs leave in the order that they came, skipped or not."""

    def __init__(self, limit: float, newest: bool) -> None:
        self.jobs: deque[Job] = deque()
        self._limit, self._newest, self._bytes = limit, newest, 0
        self._latest: dict[str, Job] = {}  # by camera, while it waits

    @property
    def overfull(self) -> bool:
        return self._bytes > self._limit and len(self.jobs) > 1

    def add(self, job: Job) -> None:
        self.jobs.append(job)
        self._bytes += job.size + _OVERHEAD
        if self._newest and job.frame.pixels is not None:
            fields = job.fields
            if before := self._latest.get(fields["camera"]):
                same_shot = (
                    fields["shot"] is not None
                    and fields["shot"] == before.fields["shot"]
                    and (fields["image"] or 0) > (before.fields["image"] or 0)
                )
                job.turn = before.turn + (not same_shot)
            self._latest[fields["camera"]] = job

    def pop(self) -> tuple[Job, str | None]:
        """The oldest job, and the reason to skip it if there is one."""
        overfull, job = self.overfull, self.jobs.popleft()
        self._bytes -= job.size + _OVERHEAD
        latest = self._latest.get(job.fields["camera"])
        if latest is job:
            del self._latest[job.fields["camera"]]
        if latest and latest.turn > job.turn:
            return (
                job,
                "a newer shot was waiting, and the policy is newest. Slow the camera to have them all.",
            )
        if overfull:
            return job, "the queue was full. Slow the camera, choose a faster method, or raise queue_mb."
        return job, None
