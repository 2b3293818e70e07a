"""Live changes. Each is built aside, tried on the recent frames, saved, and swapped in between two frames."""

import logging
from dataclasses import replace

import numpy as np

from mikado import Calibration, FrameError, MikadoError
from mikado.contract.result import POOR_FIT
from mikado_server.service import requests
from mikado_server.service.builder import Builder
from mikado_server.service.config import MAX_CALIBRATIONS, MAX_ROUTES
from mikado_server.service.memory import Seen
from mikado_server.service.setup import DEFAULT, Entry, Setup
from mikado_server.service.shared import Shared
from mikado_server.service.state import SavedState

_TRIAL_FRAMES = 5

log = logging.getLogger(__name__)


class Changes:
    """For one thread. A change that raises has left everything as it was."""

    def __init__(self, shared: Shared, state: SavedState, builder: Builder) -> None:
        self._shared, self._state, self._builder = shared, state, builder

    def apply(self, request: requests.Change, data: bytes | None) -> None:
        before = self._shared.setup
        match request:
            case requests.Load():
                after = self._load(before, request, data)
            case requests.Switch():
                if not request.force:
                    self._shared.check_camera(request.camera)
                routes = before.routes | {(request.camera, request.image): before.named(request.name).name}
                if len(routes) > MAX_ROUTES + 1:
                    raise MikadoError(f"there are {MAX_ROUTES} routes already. Restart with --fresh.")
                after = replace(before, routes=routes)
            case requests.Remove():
                name = before.named(request.name).name
                if name in before.routes.values():
                    raise MikadoError(f"calibration {name!r} is in use. Switch to another first.")
                after = replace(before, entries={n: e for n, e in before.entries.items() if n != name})
            case requests.Refit():
                after = self._refit(before, request)
            case requests.SetMethod():
                after = replace(before, method=request.method, options=request.options.options)
                self._builder.build([e.data for e in before.entries.values()], after.method, after.options)
        after = after.with_detectors(before)
        if not request.force:
            self._try_out(before, after)
        self._save(after)
        self._shared.changed_live = True
        self._remember(request, before, after)
        self._shared.activate(after)
        log.info("after %s: %s", request.request, in_words(after))

    def _remember(self, request: requests.Change, before: Setup, after: Setup) -> None:
        if isinstance(request, requests.Refit):
            self._shared.remembered.hand_on(before.named(request.name), after.named(request.name))
        elif isinstance(request, requests.Load) and request.force:
            self._shared.remembered.forget(after.named(request.name or before.routes[DEFAULT]))

    def _load(self, before: Setup, request: requests.Load, data: bytes | None) -> Setup:
        if not data:
            raise MikadoError(
                "load needs the calibration's content as a second part. The service opens no path."
            )
        name = request.name or before.routes[DEFAULT]
        if name not in before.entries and len(before.entries) >= MAX_CALIBRATIONS:
            raise MikadoError(f"{MAX_CALIBRATIONS} calibrations are loaded already. Remove one first.")
        (data,) = self._builder.build([data], before.method, before.options)
        entries = before.entries | {name: Entry(name, Calibration.from_bytes(data), data)}
        return replace(
            before, entries=entries, routes=before.routes | ({DEFAULT: name} if request.use else {})
        )

    def _refit(self, before: Setup, request: requests.Refit) -> Setup:
        old = before.named(request.name)
        frames = [
            s.frame.pixels
            for s in self._frames_of(before, old)
            if self._suits(old, s) and s.frame.pixels is not None
        ]
        frames = frames[: request.frames][::-1]
        if not frames:
            raise MikadoError(f"no recent frame suits calibration {old.name!r}. Take some shots, then refit.")
        (data,) = self._builder.build([old.data], before.method, before.options, frames)
        new = Calibration.from_bytes(data)
        if len(new.sites) != len(old.calibration.sites):
            raise MikadoError("the refit changed the number of sites. Run `mikado calibrate`, and load that.")
        if new.fit and new.fit.doubts and not request.force:
            raise MikadoError(
                f"the refit to {len(frames)} frames is doubtful: {' '.join(new.fit.doubts)} "
                "Take more shots, or force it."
            )
        return replace(before, entries=before.entries | {old.name: Entry(old.name, new, data)})

    def _frames_of(self, setup: Setup, entry: Entry, but: Setup | None = None) -> list[Seen]:
        """The recent frames that `setup` sends to `entry`, and `but` does not, newest first."""
        return [
            seen
            for seen in self._shared.recent.newest_first()
            if _route(setup, seen.camera, seen.image) is entry
            and not (but and _route(but, seen.camera, seen.image) is entry)
        ]

    def _try_out(self, before: Setup, after: Setup) -> None:
        """Refuse a calibration that fails on most of the last frames that it would newly get."""
        for seen in self._shared.recent.newest_first()[:1]:
            if _route(before, seen.camera, seen.image):
                after.route(seen.camera, seen.image)  # raises if the frames lack a label that it needs
        for name in after.detectors:
            entry = after.entries[name]
            frames = self._frames_of(after, entry, but=before)[:_TRIAL_FRAMES]
            if not frames:
                continue
            detector, faults = after.new_detector(name), []
            for seen in reversed(frames):
                assert seen.frame.pixels is not None
                try:
                    self._shared.check(entry, seen.camera, seen.frame)
                    detection = detector.detect(seen.frame.pixels)
                    if POOR_FIT in detection.flags:
                        faults.append(f"it explains them poorly (misfit {detection.misfit:.3g}).")
                except FrameError as error:
                    faults.append(f"{str(error).split('. ')[0].rstrip('.')}.")
            if 2 * len(faults) > len(frames):
                raise MikadoError(
                    f"the new calibration fails on {len(faults)} of the last {len(frames)} frames: "
                    f"{faults[-1]} The old one stays. If the frames are about to change, use --force."
                )

    def _suits(self, entry: Entry, seen: Seen) -> bool:
        pixels = seen.frame.pixels
        assert pixels is not None
        try:
            self._shared.check(entry, seen.camera, seen.frame)
        except FrameError:
            return False
        return pixels.dtype.kind != "f" or bool(np.isfinite(pixels).all())

    def _save(self, setup: Setup) -> None:
        try:
            self._state.save(setup)
            self._shared.state_alarm = None
        except MikadoError as error:
            self._shared.state_alarm = f"a restart would undo the last change: {error}"


def _route(setup: Setup, camera: str, image: int | None) -> Entry | None:
    try:
        return setup.route(camera, image)
    except FrameError:
        return None


def in_words(setup: Setup) -> str:
    used = (setup.entries[name] for name in dict.fromkeys(setup.routes.values()))
    names = ", ".join(f"{e.name} ({e.identity}, {len(e.calibration.sites):,} sites)" for e in used)
    return f"method {setup.method}, calibration {names}"
