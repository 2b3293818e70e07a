"""Counts the frames that have no calibration and, with --learn, gets them one."""

import logging
import threading
from dataclasses import dataclass

from mikado import Layout, MikadoError
from mikado_server.service.calibrations.changes import Changes
from mikado_server.service.calibrations.fitter import Fitter, Superseded
from mikado_server.service.calibrations.setup import DEFAULT
from mikado_server.service.control import requests
from mikado_server.service.frames.recent import MAX_RECENT_FRAMES, Seen, Setting
from mikado_server.service.shared import Shared

_PERIOD = 0.1  # seconds
_MAX_SETTINGS = 64

log = logging.getLogger(__name__)


@dataclass
class _Attempt:
    """The next fit for one camera."""

    wanted: int | None  # frames; None without --learn
    problem: str | None = None  # with the fit before it


class Learner(threading.Thread):
    """Ends once there is a default calibration.

    After a fit that cannot be used, it waits for twice as many new frames. New ones, since the old may
    have held no atoms, and more, since they may have been too few.
    """

    def __init__(self, shared: Shared, fitter: Fitter, changes: Changes, layout: Layout | None) -> None:
        super().__init__(name="learner", daemon=True)
        self._shared, self._fitter, self._changes = shared, fitter, changes
        self._layout = layout
        self._counts: dict[tuple[str, Setting], int] = {}  # new frames, by camera and its setting
        self._attempts: dict[str, _Attempt] = {}
        self._newest: Seen | None = None
        self._sequence = 0  # of the last frame that was counted
        self._stopping = threading.Event()
        self._describe()

    def run(self) -> None:
        shared = self._shared
        while DEFAULT not in shared.setup.routes and not self._stopping.wait(_PERIOD):
            self._count()
            self._describe()
            if self._newest and self._is_due(self._newest) and not shared.changing:
                self._learn(self._newest, self._attempts[self._newest.camera])
        shared.learning = None

    def stop(self) -> None:
        """Without waiting: a fit that is under way ends when the builder is closed."""
        self._stopping.set()

    def _uncalibrated(self, seen: Seen) -> bool:
        return self._shared.setup.route_key(seen.camera, seen.image) is None

    def _count(self) -> None:
        for seen in self._shared.recent.since(self._sequence):
            self._sequence = seen.sequence
            if self._uncalibrated(seen):
                if len(self._counts) >= _MAX_SETTINGS or len(self._attempts) >= _MAX_SETTINGS:
                    self._counts.clear()
                    self._attempts.clear()
                key = seen.camera, seen.setting
                self._counts[key] = self._counts.get(key, 0) + 1
                self._attempts.setdefault(seen.camera, _Attempt(self._shared.config.learn))
                # Of two cameras that take turns, the later one must not hide that the other has enough.
                newest = self._newest
                if not (newest and newest.camera != seen.camera and self._is_due(newest)):
                    self._newest = seen
        if self._newest and not self._uncalibrated(self._newest):
            self._newest = None

    def _is_due(self, seen: Seen) -> bool:
        attempt = self._attempts.get(seen.camera)
        return bool(attempt and attempt.wanted and self._collected(seen) >= attempt.wanted)

    def _collected(self, seen: Seen) -> int:
        return self._counts.get((seen.camera, seen.setting), 0)

    def _learn(self, seen: Seen, attempt: _Attempt) -> None:
        assert attempt.wanted
        shared, frames = self._shared, self._collected(seen)
        request = requests.Learn(camera=seen.camera, frames=frames, orientation=shared.config.orientation)

        def wanted() -> bool:
            return self._uncalibrated(seen) and shared.changing != requests.Learn.request

        self._counts = {key: count for key, count in self._counts.items() if key[0] != seen.camera}
        try:
            candidate = self._fitter.fit(request, self._layout, seen, wanted)
            with self._changes.lock:
                if self._uncalibrated(seen):
                    self._changes.apply(requests.Activate(identity=candidate.calibration.identity))
            return
        except Superseded:
            return
        except MikadoError as error:
            attempt.problem = str(error)
        except Exception as error:
            attempt.problem = f"learning failed with {error!r:.200}. Please report this, with the log."
            shared.faults.report("bug", attempt.problem, trace=True)
        attempt.wanted = min(2 * attempt.wanted, MAX_RECENT_FRAMES)
        if not self._stopping.is_set():
            log.warning(
                "NOT CALIBRATED: %s The next fit takes %d new frames.", attempt.problem, attempt.wanted
            )

    def _describe(self) -> None:
        shared, seen = self._shared, self._newest
        if seen is None and shared.setup.routes:
            shared.learning = None
            return
        attempt = self._attempts[seen.camera] if seen else _Attempt(shared.config.learn)
        frames = self._collected(seen) if seen else 0
        shared.learning = {
            "camera": seen.camera if seen else None,
            "frames": frames if attempt.wanted else min(frames, len(shared.recent)),
            "wanted": attempt.wanted,
            "problem": attempt.problem,
        }
