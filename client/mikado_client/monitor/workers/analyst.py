"""The thread that counts every result, and sums the counts up for the window."""

import copy
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mikado.contract.wire import Result
from mikado.contract.wire.endpoints import as_seen_from
from mikado.errors import MikadoError
from mikado_client import ResultSubscriber
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.diagnostics import Pulse, diagnose
from mikado_client.monitor.data.figures import Reader
from mikado_client.monitor.data.recent_shots import RecentShots, Shot
from mikado_client.monitor.data.refusals import Refusals
from mikado_client.monitor.data.shot_log import ShotLog
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Choice, Details, Diagnosis, Figures, Level, Snapshot
from mikado_client.monitor.workers.link import Arrays, Link, Worker
from mikado_client.statistics import ShotStatistics
from mikado_client.statistics.shots import Source
from mikado_client.statistics.sorting import Target, TargetFigures

PERIOD = 0.04  # seconds between snapshots: a little under the 20 Hz that the window promises
_DETAILS_PERIOD = 0.5
_SILENCE = 2.5  # five heartbeats
_SETUP = "run", "calibrations", "routes"  # of the status: what a complaint about a frame depends on
_MAX_WAITING = 5000  # results whose calibration is still on its way


class Analyst(Worker):
    def __init__(self, link: Link, arrays: Arrays) -> None:
        super().__init__()
        self.snapshot = Snapshot(Diagnosis(Level.IDLE, "Waiting for the service", _where(link)))
        self.counted = 0
        self.log = ShotLog()
        self._chosen: Source | None = None  # once it has been heard from
        self._link, self._arrays, self._control = link, arrays, link.control
        self._subscriber: ResultSubscriber | None = None
        self._live = ShotStatistics()
        self._frozen: tuple[ShotStatistics, dict[Source, SiteArray]] | None = None
        self._array_of: dict[Source, SiteArray] = {}
        self._pulses: dict[Source, Pulse] = {}
        self._results, self._refusals, self._shots = Pulse(), Refusals(), RecentShots()
        self._frozen_shots: tuple[Shot, ...] = ()
        self._targets: dict[str, tuple[Target, SiteArray]] = {}  # by camera, as last found
        self._waiting: deque[Result] = deque()
        self._uncounted = 0
        self._problem = ""
        self._due = self._details_due = 0.0
        self._summed_at = self._detailed_at = -1  # `counted` then
        self._whole: Figures | None = None  # of all sites and never paused, for the diagnosis

    def step(self) -> None:
        if self._subscriber is None:
            link = self._link
            self._subscriber = ResultSubscriber(link.results, self._control, silence=_SILENCE, keys=link.keys)
        subscriber = self._subscriber
        # Results wait in the socket meanwhile. Taking them in batches spares the window's thread.
        self._stopping.wait(max(0.0, self._due - time.monotonic()))
        self._due = max(self._due + PERIOD, time.monotonic())
        choice = self.choice
        self._obey(choice)
        for item in subscriber.poll():
            self.log.add(item)
            if isinstance(item, Result):
                self._results.add(item, time.monotonic())
                self._refusals.add(item, time.monotonic())
                self._shots.add(item)
                self._waiting.append(item)
            elif item.kind == "missed":
                self._uncounted += item.count
        if subscriber.heartbeat and self._control is None:
            self._link.control = as_seen_from(subscriber.heartbeat["control"], self._link.results)
        status, before = subscriber.heartbeat or {}, self.snapshot.status
        if before and any(status.get(key) != before.get(key) for key in _SETUP):
            self._refusals = Refusals()
            for pulse in self._results, *self._pulses.values():
                pulse.forgive()
        self._count()
        self._sum_up(choice, subscriber)

    def close(self) -> None:
        if self._subscriber:
            self._subscriber.close()

    def _obey(self, choice: Choice) -> None:
        if choice.resets != self.snapshot.choice.resets:
            self._live, self._frozen, self._uncounted = ShotStatistics(), None, 0
            self.log, self._refusals, self._targets = ShotLog(), Refusals(), {}
            self._results.forgive()
        self._live.window = choice.window
        if not choice.paused:
            self._frozen = None
        elif self._frozen is None:
            self._frozen = copy.deepcopy(self._live), dict(self._array_of)
            self._frozen_shots = self.snapshot.shots
        else:
            self._frozen[0].window = choice.window

    def _count(self) -> None:
        while self._waiting:
            result = self._waiting[0]
            try:
                array = self._arrays.of(result)
            except MikadoError as error:
                array, self._problem = None, str(error)
            else:
                if result.ok and array is None and len(self._waiting) < _MAX_WAITING:
                    return
            self._waiting.popleft()
            if array is None:
                self._uncounted += result.ok
                self._live.skip(result)
                continue
            self._live.add(result, array.site_brightness, array.most_atoms)
            source = Source(result.camera, result.image)
            self._array_of[source], self._problem = array, ""
            self._pulses.setdefault(source, Pulse()).add(result, time.monotonic())
            self.counted += 1
            for gone in self._pulses.keys() - self._live.streams.keys():
                del self._pulses[gone], self._array_of[gone]

    def _sum_up(self, choice: Choice, subscriber: ResultSubscriber) -> None:
        before, now = self.snapshot, time.monotonic()
        statistics, array_of = self._frozen or (self._live, self._array_of)
        sources = _in_order(statistics.streams)
        # After a reset, the chosen image is waited for: another one's figures would pass for its own.
        self._chosen = choice.source if choice.source in (*sources, self._chosen) else None
        source = self._chosen or self._default(sources, now)
        figures, details, target = before.figures, before.details, before.target
        if source is None or source not in sources:
            figures, details, target, self._whole = None, Details(), None, None
        else:
            picked = choice.for_array(array_of[source])
            reader = Reader(statistics, source, array_of[source], picked)
            other = (
                choice != before.choice
                or figures is None
                or (figures.source, figures.array) != (source, array_of[source])
            )
            if other or (self.counted != self._summed_at and not choice.paused):
                figures, self._summed_at = reader.figures(), self.counted
            if other or (self.counted != self._detailed_at and now > self._details_due):
                if other or not choice.paused:
                    target = self._target(statistics, array_of, source, picked)
                    details = reader.details(target.target if target else None)
                self._details_due, self._detailed_at = now + _DETAILS_PERIOD, self.counted
                self._whole = None
            if not choice.paused and not choice.sites:
                self._whole = figures
            elif self._whole is None and source in self._live.streams:
                everywhere = replace(choice, sites=())
                self._whole = Reader(self._live, source, self._array_of[source], everywhere).figures()
        names = _names(subscriber.heartbeat or {}, statistics)
        self.snapshot = Snapshot(
            diagnosis=self._diagnosis(subscriber, names, now),
            choice=choice,
            connected=subscriber.alive,
            status=subscriber.heartbeat or {},
            uncounted=self._uncounted,
            sources=tuple(_in_order({*sources, self._chosen} if self._chosen else sources)),
            figures=figures,
            details=details,
            names=names,
            shots=self._frozen_shots if self._frozen else self._shots.of(source.camera if source else None),
            target=target,
            refusal=self._refusals.newest,
        )

    def _target(
        self, statistics: ShotStatistics, array_of: dict[Source, SiteArray], shown: Source, choice: Choice
    ) -> TargetFigures | None:
        """A target that was found stays for as long as its calibration, so that a failing sorter shows."""
        target, camera = choice.target, shown.camera
        if target is None:
            if found := statistics.target(camera):
                self._targets[camera] = found, array_of[Source(camera, found.image)]
            target, array = self._targets.get(camera, (None, None))
            if target is None or array is not array_of.get(Source(camera, target.image)):
                return None
        source = Source(camera, target.image)
        stream = statistics.streams.get(source)
        if stream is None or max(target.sites) >= len(array_of[source]):
            return None
        return stream.occupancies.figures(target, None if choice.since_reset else choice.window)

    def _default(self, sources: list[Source], now: float) -> Source | None:
        """The first source, unless it has dried up while another flows."""
        if self._frozen and self.snapshot.figures and self.snapshot.figures.source in sources:
            return self.snapshot.figures.source
        pulses = self._pulses
        flowing = [
            each for each in sources if each in pulses and not pulses[each].has_dried_up(pulses.values(), now)
        ]
        return next(iter(flowing or sources), None)

    def _diagnosis(self, subscriber: ResultSubscriber, names: dict[Source, str], now: float) -> Diagnosis:
        if subscriber.heartbeat is None:
            return Diagnosis(Level.IDLE, "Waiting for the service", _where(self._link))
        if not subscriber.alive:
            return Diagnosis(Level.BAD, "Service lost", _where(self._link), True)
        if self._problem:
            return Diagnosis(Level.BAD, "No calibration", f"It could not be fetched: {self._problem}", True)
        if self._waiting and self._whole is None:
            return Diagnosis(
                Level.IDLE, wording.WORKING, "Results arrive. Their calibration is being fetched."
            )
        shown, others = None, {}
        if self._whole and (source := self._whole.source) in self._pulses:
            shown = self._whole, self._pulses[source]
            for other in _in_order(self._pulses):
                if other.camera == source.camera and other != source:
                    others[wording.image_name(other, names)] = self._pulses[other]
        return diagnose(subscriber.heartbeat, self._results, shown, others, self._refusals.newest, now)


def _names(status: dict[str, Any], statistics: ShotStatistics) -> dict[Source, str]:
    """The status also names the images that have yet to be detected."""
    listed = {
        Source(camera, image): name
        for camera, names in status.get("image_names", {}).items()
        for image, name in enumerate(names)
    }
    latest = {source: stream.latest for source, stream in statistics.streams.items()}
    return listed | {source: result.image_name for source, result in latest.items() if result.image_name}


def _in_order(sources: Iterable[Source]) -> list[Source]:
    return sorted(sources, key=lambda each: (each.camera, each.image is None, each.image))


def _where(link: Link) -> str:
    cure = "check its keys" if link.keys else "give its address with --results, and --keys if it has any"
    return f"Nothing is heard at {link.results}. Start mikado serve, or {cure}."
