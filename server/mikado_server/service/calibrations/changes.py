"""Live changes. Each is built aside, tried on the recent frames, saved, and swapped in between two frames.

One that brings another layout waits for the next shot.
"""

import logging
import re
import threading
from dataclasses import replace

import numpy as np

from mikado import Calibration, Detector, FrameError, MikadoError
from mikado.contract.images import image_name
from mikado.contract.result import POOR_FIT
from mikado.detection.detector import boxes_read
from mikado_server.service.calibrations.builder import Builder
from mikado_server.service.calibrations.candidates import Candidate, sendable
from mikado_server.service.calibrations.hologram_frames import of_present_hologram, read_with_layout
from mikado_server.service.calibrations.layouts import received_layout, with_layout
from mikado_server.service.calibrations.material import material
from mikado_server.service.calibrations.saved_changes import SavedChanges, state_file
from mikado_server.service.calibrations.setup import DEFAULT, Entry, LayoutSwitch, RouteKey, Setup
from mikado_server.service.config import MAX_CALIBRATIONS, MAX_ROUTES, NAME_PATTERN
from mikado_server.service.control import requests
from mikado_server.service.control.orders import Orders
from mikado_server.service.frames.recent import Seen
from mikado_server.service.shared import Shared

_TRIAL_FRAMES = 5

log = logging.getLogger(__name__)


class Changes:
    """A change that raises has left everything as it was."""

    def __init__(self, shared: Shared, state: SavedChanges, builder: Builder, orders: Orders) -> None:
        self._shared, self._state, self._builder, self._orders = shared, state, builder, orders
        self.lock = threading.RLock()
        """Whoever holds it knows that the setup stays as it is."""

    def apply(self, request: requests.Change, data: bytes | None = None) -> None:
        with self.lock:
            self._apply(request, data)

    def _apply(self, request: requests.Change, data: bytes | None) -> None:
        before = self._shared.setup
        match request:
            case requests.Load():
                after = self._load(before, request, data)
            case requests.Switch():
                if not request.force:
                    self._shared.check_camera(request.camera)
                image = before.image_number(request.camera, request.image)
                routes = before.routes | {(request.camera, image): before.named(request.name).name}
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
            case requests.SetLayout():
                # In this process: a child's imports alone would take longer than all the work.
                after = with_layout(before, request, received_layout(data or b"", request.file))
            case requests.Activate():
                candidate = self._shared.candidate(request.identity)
                after = _with_candidate(before, candidate, request.force)
            case requests.SetMethod():
                after = replace(before, method=request.method, options=request.options.options)
                self._builder.build([e.data for e in before.entries.values()], after.method, after.options)
        after = _without_stale_layouts(after).with_detectors(before)
        # A new hologram's layout is not meant to fit the recent frames.
        is_untried = request.force or isinstance(request, requests.SetLayout)
        if not is_untried:
            self._try_out(before, after)
        after = _with_switch_noted(before, after, is_untried)
        shared = self._shared
        cropped = any(inlet.cropped_camera is not None for inlet in shared.inlets)
        with shared.cropping.making_room(
            after, cropped, lambda: shared.tally.counts["received"], lambda: shared.history.last
        ):
            if after.switches != before.switches:
                self._orders.submit(requests.Drain())  # frames that have come by now keep the earlier layout
            shared.state_alarm = None
            if isinstance(request, requests.Activate):
                self._save_candidate(candidate, after.entries[after.routes[candidate.route]])
            self._save(after)
            shared.changed_live = True
            self._remember(request, before, after)
            shared.activate(after)
        log.info("after %s: %s", request.request, in_words(after))

    def _remember(self, request: requests.Change, before: Setup, after: Setup) -> None:
        if isinstance(request, requests.Refit):
            self._shared.facts.hand_on(before.named(request.name), after.named(request.name))
        elif isinstance(request, requests.SetLayout):
            for name, entry in after.entries.items():
                self._shared.facts.hand_on(before.entries[name], entry)
        elif isinstance(request, requests.Load) and request.force:
            self._shared.facts.forget(after.named(request.name or before.routes.get(DEFAULT)))

    def _load(self, before: Setup, request: requests.Load, data: bytes | None) -> Setup:
        if not data:
            raise MikadoError(
                "load needs the calibration's content as a second part. The service opens no path."
            )
        name = request.name or before.routes.get(DEFAULT) or _unused_name(before, None)
        _check_room(before, name)
        (data,) = self._builder.build([data], before.method, before.options)
        entries = before.entries | {name: Entry(name, Calibration.from_bytes(data), data)}
        use = request.use or request.name is None
        return replace(before, entries=entries, routes=before.routes | ({DEFAULT: name} if use else {}))

    def _refit(self, before: Setup, request: requests.Refit) -> Setup:
        old = before.named(request.name)
        suitable = [seen for seen in self._frames_of(before, old) if self._suits(old, seen)]
        suitable, about_hologram = of_present_hologram(before, old.name, suitable)
        chosen, images, remarks = material(self._shared.recent, suitable, request.frames, old.images_differ)
        remarks = (*about_hologram, *remarks)
        frames = [seen.frame for seen in chosen]
        for remark in remarks:
            log.warning("%s", remark)
        if not frames:
            cure = " ".join([*remarks, "Take some shots, then refit."])
            raise MikadoError(f"no recent frame suits calibration {old.name!r}. {cure}")
        (data,) = self._builder.build([old.data], before.method, before.options, frames, images)
        new = Calibration.from_bytes(data)
        if len(new.sites) != len(old.calibration.sites):
            raise MikadoError("the refit changed the number of sites. Run `mikado calibrate`, and load that.")
        if new.fit and new.fit.doubts and not request.force:
            raise MikadoError(
                f"the refit to {len(frames)} frames is doubtful: {' '.join(new.fit.doubts)} "
                "Take more shots, or force it."
            )
        entry, layouts = Entry(old.name, new, data), dict(before.layouts)
        if old.name in layouts:
            layouts[old.name] = layouts[old.name].refitted(entry)
        return replace(before, entries=before.entries | {old.name: entry}, layouts=layouts)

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
            # Where the images differ, the others must not outvote one that fails.
            by_image: dict[int | None, list[Seen]] = {}
            frames = self._frames_of(after, entry, but=before)
            frames = [seen for seen in frames if _is_since_switch(before, seen)]
            for seen in self._shared.recent.surely_labelled(frames) if entry.images_differ else frames:
                by_image.setdefault(seen.image if entry.images_differ else None, []).append(seen)
            if not by_image:
                continue
            detector = after.new_detector(name)
            for image, own in by_image.items():
                trial = own[:_TRIAL_FRAMES][::-1]
                faults = [fault for seen in trial if (fault := self._fault(entry, detector, seen))]
                if 2 * len(faults) > len(trial):
                    which = "" if image is None else f" of image {image}"
                    raise MikadoError(
                        f"the new calibration fails on {len(faults)} of the last {len(trial)} frames{which}: "
                        f"{faults[-1]} Nothing has changed. If the frames are about to change, use --force."
                    )

    def _fault(self, entry: Entry, detector: Detector, seen: Seen) -> str | None:
        """Why the calibration does not serve that frame."""
        try:
            self._shared.check(entry, seen.camera, seen.frame)
            if seen.frame.crop and not seen.frame.crop.covers(boxes_read(detector)):
                asked = self._shared.cropping.ask_for_whole_frames(self._shared.history.last)
                return f"it needs another part of them. {asked}: take five shots first."
            detection = detector.detect(seen.frame.whole(), seen.image)
        except FrameError as error:
            return f"{str(error).split('. ')[0].rstrip('.')}."
        if POOR_FIT in detection.flags:
            return f"it explains them poorly (reduced chi-square {detection.misfit:.3g})."
        return None

    def _suits(self, entry: Entry, seen: Seen) -> bool:
        pixels, crop = seen.frame.pixels, seen.frame.crop
        assert pixels is not None
        if crop and not crop.covers([entry.refit_box]):
            return False
        try:
            self._shared.check(entry, seen.camera, seen.frame)
        except FrameError:
            return False
        return pixels.dtype.kind != "f" or bool(np.isfinite(pixels).all())

    def _save_candidate(self, candidate: Candidate, entry: Entry) -> None:
        try:
            entry.file = sendable(candidate.save(state_file(self._shared.config).parent / "calibrations"))
        except MikadoError as error:
            self._shared.state_alarm = f"the calibration has no file. Run `mikado calibrations save`: {error}"
        else:
            log.info("saved calibration %s as %s, with its report beside it.", entry.identity, entry.file)
        for warning in candidate.warnings:
            log.warning("calibration %s is used although it is doubtful: %s", entry.identity, warning)

    def _save(self, setup: Setup) -> None:
        try:
            self._state.save(setup)
        except MikadoError as error:
            self._shared.state_alarm = f"a restart would undo the last change: {error}"


def _with_candidate(before: Setup, candidate: Candidate, force: bool) -> Setup:
    """It takes over its route, and the name of a calibration that served no other."""
    if candidate.warnings and not force:
        report = f"Look at {candidate.report_file}" if candidate.report_file else "Look at its report"
        raise MikadoError(
            f"the fit to {candidate.frames:,} frames is doubtful: {' '.join(candidate.warnings)} {report}. "
            f"To use it anyway, run `mikado calibrations activate {candidate.calibration.identity} --force`."
        )
    name = before.routes.get(candidate.route)
    switch = before.last_switch.get(name or "")
    if switch and switch.number > candidate.switches and not force:
        raise MikadoError(
            "the layout has changed since that fit, so it may be of an earlier hologram. Fit again, or run "
            f"`mikado calibrations activate {candidate.calibration.identity} --force`."
        )
    if name is None or list(before.routes.values()).count(name) > 1:
        name = _unused_name(before, _stem(before, candidate.route))
    _check_room(before, name)
    entries = before.entries | {name: Entry(name, candidate.calibration, candidate.data)}
    return replace(before, entries=entries, routes=before.routes | {candidate.route: name})


def _without_stale_layouts(setup: Setup) -> Setup:
    """A calibration that is loaded or learnt may be of other optics, so its predecessor's layouts go."""
    kept = {name: cache for name, cache in setup.layouts.items() if setup.entries.get(name) in cache.entries}
    return replace(setup, layouts=kept)


def _with_switch_noted(before: Setup, after: Setup, is_untried: bool) -> Setup:
    """Count a change that gives some frames another layout.

    If it was not tried on the recent frames, those are taken for an earlier hologram's. A first layout only
    names the sites that they show.
    """
    number, switched = before.switches + 1, False
    last_switch = {name: switch for name, switch in before.last_switch.items() if name in after.entries}
    for (camera, image), name in after.routes.items():
        route = before.route_key(camera, image)
        left = before.entries[before.routes[route]] if route else None
        if left and left.layout != after.entries[name].layout:
            switched = True
            if is_untried and left.layout:
                last_switch[name] = LayoutSwitch(number, left)
    return replace(after, switches=number if switched else before.switches, last_switch=last_switch)


def _is_since_switch(setup: Setup, seen: Seen) -> bool:
    entry = _route(setup, seen.camera, seen.image)
    return entry is None or read_with_layout(setup, entry.name, seen)


def _stem(setup: Setup, route: RouteKey) -> str:
    """What a new calibration is called after: its camera, its image, or both."""
    camera, image = route
    own = None if image is None else image_name(image, setup.image_names(camera)) or f"image{image}"
    return "-".join(filter(None, [camera, own]))


def _unused_name(setup: Setup, wanted: str | None) -> str:
    stem = wanted[:60] if wanted and re.fullmatch(NAME_PATTERN, wanted) else "default"
    names = stem, *(f"{stem}{number}" for number in range(2, MAX_CALIBRATIONS + 2))
    return next(name for name in names if name not in setup.entries)


def _check_room(setup: Setup, name: str) -> None:
    if name not in setup.entries and len(setup.entries) >= MAX_CALIBRATIONS:
        raise MikadoError(f"{MAX_CALIBRATIONS} calibrations are loaded already. Remove one first.")


def _route(setup: Setup, camera: str, image: int | None) -> Entry | None:
    try:
        return setup.route(camera, image)
    except FrameError:
        return None


def in_words(setup: Setup) -> str:
    used = (setup.entries[name] for name in dict.fromkeys(setup.routes.values()))
    return f"method {setup.method}, calibration {', '.join(map(_entry_in_words, used)) or 'none yet'}"


def _entry_in_words(entry: Entry) -> str:
    layout = f" of layout {entry.layout}" if entry.layout else ""
    return f"{entry.name} ({entry.identity}, {len(entry.calibration.sites):,} sites{layout})"
