"""The thread that analyses the logged shots while the Scan or the Fidelity view is in sight."""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from mikado.analysis.scans.curves import CURVES
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado_client.monitor.data.shot_log import OPEN_END, Entry
from mikado_client.monitor.data.snapshot import ALL_SCANS, Analysis, Choice, Figures, Panel
from mikado_client.monitor.workers.analyst import PERIOD, Analyst
from mikado_client.monitor.workers.link import Arrays, Worker
from mikado_client.statistics.sorting import Target

if TYPE_CHECKING:
    import xarray as xr

    from mikado_client.monitor.data.analyses import LoggedScan

_SHORTEST_REST = 0.3  # seconds
_REST = 4  # times as long as an analysis took, so that a long scan leaves the computer free
_NOTICEABLE_DELAY = 2.0  # seconds
_LISTED_SCANS = 30


class Scanner(Worker):
    """`analyses` is imported only when it is needed, since xarray takes a second to load."""

    def __init__(self, arrays: Arrays, analyst: Analyst) -> None:
        super().__init__()
        self.analysis: Analysis | None = None
        self._arrays, self._analyst, self._log = arrays, analyst, analyst.log
        self._asked: tuple[object, ...] = ()
        self._scans: dict[str, list[LoggedScan]] = {}  # by camera, oldest first
        self._version, self._due, self._rest = -1, 0.0, 0.0
        self._comparison_due = 0.0  # of all the curves, which takes far longer than fitting one
        self._behind_since: float | None = None

    @property
    def is_behind(self) -> bool:
        """Whether a newer analysis has been due for long enough to say so."""
        since = self._behind_since
        return since is not None and time.monotonic() - since > _NOTICEABLE_DELAY

    def step(self) -> None:
        self._stopping.wait(PERIOD)
        choice, snapshot, log = self.choice, self._analyst.snapshot, self._analyst.log
        if log is not self._log:
            self._log, self._scans, self.analysis = log, {}, None
        figures, target = snapshot.figures, snapshot.target.target if snapshot.target else None
        if choice.panel not in (Panel.SCAN, Panel.FIDELITY) or figures is None:
            self._behind_since = None
            return
        choice = choice.for_array(figures.array)
        asked = choice.question, figures.source.camera, figures.array.whole.identity, target, log
        news = log.version != self._version and not choice.paused
        self._behind_since = (self._behind_since or time.monotonic()) if news else None
        again, now = asked == self._asked, time.monotonic()
        compare = not again or now > self._comparison_due
        unfinished = self.analysis and self.analysis.provisional and compare and not choice.paused
        if again and not ((news or unfinished) and now > self._due):
            return
        began, self._version, self._behind_since = time.thread_time(), log.version, self._behind_since or now
        curves = CURVES if compare or self.analysis is None else self.analysis.suggested
        self.analysis = self._analyse(choice, figures, target, curves)
        # The first analysis also loads lmfit, which says nothing of the next.
        rest = _REST * (time.thread_time() - began) if again else 0.0
        if compare:
            self._comparison_due = time.monotonic() + max(_SHORTEST_REST, self._rest) + rest
        else:
            self._rest = rest
        self._due = time.monotonic() + max(_SHORTEST_REST, self._rest)
        self._asked, self._behind_since = asked, None

    def _analyse(
        self, choice: Choice, figures: Figures, target: Target | None, curves: Collection[str]
    ) -> Analysis:
        from mikado_client.monitor.data import analyses

        try:
            if choice.panel is Panel.SCAN:
                analysis = self._scan(choice, figures, target, curves)
            else:
                cut_short = self._log.overflowed >= 0
                analysis = analyses.fidelity_view(self._data(figures), choice, cut_short, figures.array.whole)
        except MikadoError as error:
            analysis = Analysis(choice.panel, notes=(analyses.for_the_window(str(error)),))
        scans = {scan.entries.start: scan.title for scan in self._scans.get(figures.source.camera, ())}
        return replace(analysis, scans=scans, question=choice.question)

    def _scan(
        self, choice: Choice, figures: Figures, target: Target | None, curves: Collection[str]
    ) -> Analysis:
        from mikado_client.monitor.data import analyses

        # Only the latest scan can have grown, or have been followed by others.
        known = self._scans.get(figures.source.camera, [])
        read = known[-1].entries if known else range(OPEN_END)
        data = self._data(figures, read)
        found = analyses.scans_in(data)
        if known and found:  # it keeps its title and its start, even if the log has forgotten that
            found[0] = known[-1]._replace(entries=range(read.start, found[0].entries.stop))
        scans = [*known[:-1], *found]
        scans = [scan for scan in scans[-_LISTED_SCANS:] if scan.entries.stop - 1 > self._log.overflowed]
        self._scans[figures.source.camera] = scans
        if choice.scan.scan == ALL_SCANS or not scans:
            entries = range(OPEN_END)
        elif choice.scan.scan is None:
            entries = scans[-1].entries
        elif chosen := [scan for scan in scans if choice.scan.scan in scan.entries]:
            entries = chosen[0].entries
        else:
            raise MikadoError("that scan is no longer held. Choose another.")
        data = analyses.shots_of(data, entries) if entries.start in read else self._data(figures, entries)
        return analyses.scan_view(data, choice, entries.start <= self._log.overflowed, target, curves)

    def _data(self, figures: Figures, numbers: range = range(OPEN_END)) -> "xr.Dataset":
        from mikado_client.monitor.data import analyses

        entries = self._log.entries(figures.source.camera, numbers)
        return analyses.data_set(entries, self._calibrations(entries), figures.array.whole)

    def close(self) -> None:
        """It has no socket."""

    def _calibrations(self, entries: list[Entry]) -> dict[str, Calibration]:
        """Those that the service still has. The results of any other are left out, and counted."""
        found = {}
        for identity in {entry["calibration"] for entry in entries if entry["sites"]}:
            with suppress(MikadoError):
                if calibration := self._arrays.calibration(identity):
                    found[identity] = calibration
        return found
