"""The thread that analyses the logged shots while the Scan or the Fidelity view is in sight."""

import time
from contextlib import suppress

from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado_client.monitor.data.shot_log import Entry
from mikado_client.monitor.data.snapshot import Analysis, Panel
from mikado_client.monitor.workers.analyst import PERIOD, Analyst
from mikado_client.monitor.workers.link import Arrays, Worker

_SHORTEST_REST = 0.3  # seconds
_REST = 4  # times as long as an analysis took, so that a long scan leaves the computer free


class Scanner(Worker):
    def __init__(self, arrays: Arrays, analyst: Analyst) -> None:
        super().__init__()
        self.analysis: Analysis | None = None
        self._arrays, self._analyst, self._log = arrays, analyst, analyst.log
        self._asked: tuple[object, ...] = ()
        self._starts: dict[str, int] = {}  # by camera, the number of the latest scan's first entry
        self._version, self._due = -1, 0.0

    def step(self) -> None:
        self._stopping.wait(PERIOD)
        choice, figures, log = self.choice, self._analyst.snapshot.figures, self._analyst.log
        if log is not self._log:
            self._log, self._starts, self.analysis = log, {}, None
        if choice.panel not in (Panel.SCAN, Panel.FIDELITY) or figures is None:
            return
        camera = figures.source.camera
        asked = choice.panel, choice.scan, choice.repeats, choice.sites, camera, figures.array, log
        news = log.version != self._version and not choice.paused and time.monotonic() > self._due
        if asked == self._asked and not news:
            return
        # Only now, since xarray takes a second to load.
        from mikado_client.monitor.data import analyses

        began, self._version = time.thread_time(), log.version
        whole = choice.panel is Panel.FIDELITY or choice.scan.pooled
        since = 0 if whole else self._starts.get(camera, 0)
        entries = log.entries(camera, since)
        try:
            data = analyses.data_set(entries, self._calibrations(entries), figures.array.calibration)
            if not whole:
                data = analyses.latest_scan(data)
                since = self._starts[camera] = int(data[analyses.FIRST_ENTRY][0])
            analyse = analyses.scan_view if choice.panel is Panel.SCAN else analyses.fidelity_view
            self.analysis = analyse(data, choice, since <= log.overflowed)
        except MikadoError as error:
            self.analysis = Analysis(choice.panel, notes=(analyses.for_the_window(str(error)),))
        rest = _REST * (time.thread_time() - began)
        # The first analysis also loads lmfit, which says nothing of the next.
        self._due = time.monotonic() + max(_SHORTEST_REST, rest if asked == self._asked else 0)
        self._asked = asked

    def close(self) -> None:
        """It has no socket."""

    def _calibrations(self, entries: list[Entry]) -> dict[str, Calibration]:
        """Those that the service still has. The results of any other are left out, and counted."""
        found = {}
        for identity in {entry["calibration"] for entry in entries if entry["sites"]}:
            with suppress(MikadoError):
                if array := self._arrays.get(identity):
                    found[identity] = array.calibration
        return found
