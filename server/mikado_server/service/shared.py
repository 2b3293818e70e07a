"""What the service's threads share, and the status that describes it."""

import secrets
import threading
import time
from collections import deque
from importlib.metadata import version
from typing import Any

from mikado.contract.wire import Frame
from mikado.errors import MikadoError
from mikado.recording import Recorder
from mikado_server.service.calibrations.candidates import Candidate, sendable
from mikado_server.service.calibrations.setup import DEFAULT, Entry, Setup
from mikado_server.service.config import Config
from mikado_server.service.frames.cropping import Cropping
from mikado_server.service.frames.inlet import Inlet
from mikado_server.service.frames.recent import History, RecentFrames
from mikado_server.service.shots.saved_facts import SavedFacts
from mikado_server.service.status.logs import FaultLog
from mikado_server.service.status.tally import Tally

_RETIRED = 8  # replaced calibrations that can still be described and fetched
_CANDIDATES = 4  # so that a newer fit does not take away the one whose report someone is reading
_NOTE_BYTES = 16 * 2**20


class Shared:
    """Each attribute has one writer and is replaced whole, so that the frame's path takes no lock."""

    def __init__(
        self,
        config: Config,
        setup: Setup,
        faults: FaultLog,
        recorder: Recorder | None = None,
        facts: SavedFacts | None = None,
    ) -> None:
        self.config, self.setup, self.faults, self.recorder = config, setup, faults, recorder
        self.facts = facts or SavedFacts()
        self.run = secrets.token_hex(6)
        self.tally = Tally(faults)
        self.history = History(config.history_mb * 2**20)
        self.notes = History(_NOTE_BYTES)
        self.recent = RecentFrames(config.recent_mb * 2**20)
        self.publishing = threading.Lock()
        """Held from a result's send until it is counted and its frame is kept."""
        self.inlets: list[Inlet] = []
        self.cropping = Cropping(always_whole=bool(config.record_frames_mb))
        self.retired: deque[Entry] = deque(maxlen=_RETIRED)
        self.candidates: deque[Candidate] = deque(maxlen=_CANDIDATES)
        self.learning: dict[str, Any] | None = None  # while frames lack a calibration
        self.fitting: dict[str, Any] | None = None  # while a candidate is being fitted
        self.changing: str | None = None
        self.changed_live = False
        self.state_alarm: str | None = None
        self.last_heartbeat = 0.0  # seconds since 1970
        self._started, self._version = time.perf_counter(), version("mikado-atoms")
        self.activate(setup)

    def activate(self, setup: Setup) -> None:
        """The next frame gets this setup. If it has another layout, the next shot does."""
        if self.recorder:
            for name in setup.detectors:
                self.recorder.add_calibration(setup.entries[name].identity, setup.entries[name].data)
        still_held = setup.held
        self.retired.extend(entry for entry in reversed(self.setup.held) if entry not in still_held)
        self.setup = setup
        self.tally.forget_fits()

    def check(self, entry: Entry, camera: str, frame: Frame) -> None:
        """Refuse a frame of another part of the sensor than the calibration is for."""
        entry.check(frame)
        if frame.binning or frame.region:
            self.facts.check(entry, camera, frame)

    def check_camera(self, camera: str | None) -> None:
        """Refuse a misspelt name, which would otherwise change nothing and seem to work."""
        known = {
            *self.config.frames,
            *self.setup.cameras,
            *(seen.camera for seen in self.recent.newest_first()),
        }
        if camera is not None and camera not in known:
            raise MikadoError(f"no camera is called {camera!r}. Choose among {sorted(known)[:20]}.")

    def candidate(self, identity: str | None) -> Candidate:
        """The one whose identity starts so, or else the newest."""
        for candidate in reversed(self.candidates.copy()):
            if candidate.calibration.identity.startswith(identity or ""):
                return candidate
        which = f"no recent fit is called {identity!r}" if identity else "nothing was fitted since the start"
        raise MikadoError(f"{which}. Run `mikado calibrations learn`.")

    @property
    def alarms(self) -> dict[str, str | None]:
        return {"recording": self.recorder.alarm if self.recorder else None, "state": self.state_alarm}

    def status(self) -> dict[str, Any]:
        now, config, sequence, setup = time.perf_counter(), self.config, self.history.last, self.setup
        return {
            "run": self.run,
            "sequence": sequence,
            "notes": self.notes.last,
            "time": time.time(),
            "uptime": now - self._started,
            "version": self._version,
            "control": config.control,
            "results": config.results,
            "budget_ms": config.budget_ms,
            "policy": config.policy,
            "low_latency": config.low_latency,
            "queued": max(0, self.tally.counts["received"] - sequence),
            "cameras": [
                {"name": i.name, "endpoint": i.endpoint, "connected": i.connected, "problem": i.problem}
                for i in self.inlets
            ],
            "alarms": [alarm for alarm in self.alarms.values() if alarm],
            "recording": config.record and sendable(config.record),
            "learning": None if DEFAULT in setup.routes else self.learning,
            "fitting": self.fitting,
            "candidate": next((each.calibration.identity for each in reversed(self.candidates.copy())), None),
            "changing": self.changing,
            "changed_live": self.changed_live,
            "image_names": {
                camera: names
                for camera in (*config.frames, *setup.cameras)
                if (names := setup.image_names(camera))
            },
            **setup.summary(),
            **self.tally.summary(now),
        }
