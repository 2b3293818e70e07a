"""Chooses among the recent frames, and has a candidate fitted to them."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mikado import Calibration, MikadoError
from mikado_server.service.calibrations.builder import Builder
from mikado_server.service.calibrations.candidates import Candidate, sendable, write
from mikado_server.service.calibrations.saved_changes import state_file
from mikado_server.service.calibrations.setup import DEFAULT, RouteKey
from mikado_server.service.control import requests
from mikado_server.service.frames.recent import Seen
from mikado_server.service.shared import Shared

log = logging.getLogger(__name__)


class Superseded(Exception):
    """An automatic fit gave way to the user."""


class Fitter:
    """For the change thread and the learner's. One fit runs at a time."""

    def __init__(self, shared: Shared, builder: Builder) -> None:
        self._shared, self._builder, self._lock = shared, builder, threading.Lock()

    def fit(
        self, request: requests.Learn, example: Seen | None = None, wanted: Callable[[], bool] = lambda: True
    ) -> Candidate:
        """Fit frames taken like `example`, by default the newest. Raises `Superseded` once not `wanted`."""
        shared = self._shared
        with self._lock:
            route, frames, remarks = self._choose(request, example)

            def progress(stage: str, share: float) -> None:
                if not wanted():
                    raise Superseded
                shared.fitting = {"frames": len(frames), "stage": stage, "share": share}

            count = f"{len(frames):,} frame{'s' * (len(frames) != 1)}"
            job = request.model_dump(include={"lattice", "spacing", "roi", "gain"}) | {
                "binning": frames[0].frame.binning,
                "region": frames[0].frame.region,
                "method": shared.setup.method,
                "options": shared.setup.options,
                "title": f"{count} of {frames[0].camera}",
            }
            log.info("fitting a calibration to %s of %r.", count, frames[0].camera)
            for remark in remarks:
                log.warning("%s", remark)
            try:
                progress("Starting", 0.0)
                reply = self._builder.run("learn", job, [seen.frame for seen in frames], progress)
            except MikadoError as error:
                raise MikadoError(" ".join([f"the fit to {count} failed: {error}", *remarks])) from None
            finally:
                shared.fitting = None
            data, report, report_file = reply["calibration"], reply["report"], None
            with suppress(MikadoError):  # clients can still ask for it
                path = state_file(shared.config)
                report_file = sendable(write(path.with_name(f"{path.stem}-last-fit.png"), report))
            calibration = Calibration.from_bytes(data)
            candidate = Candidate(
                calibration, data, report, reply["summary"], len(frames), route, remarks, report_file
            )
            shared.candidates.append(candidate)
            return candidate

    def _choose(
        self, request: requests.Learn, example: Seen | None
    ) -> tuple[RouteKey, list[Seen], tuple[str, ...]]:
        """The route that the calibration would take over, its frames from the oldest on, and remarks."""
        shared, setup = self._shared, self._shared.setup
        shared.check_camera(request.camera)
        recent = shared.recent.newest_first()
        cameras = sorted({*(seen.camera for seen in recent)})
        if request.camera is None and len(cameras) > 1:
            raise MikadoError(f"frames come from {cameras[:20]}. Say which with --camera.")
        camera = request.camera or next(iter(cameras), "")
        route = setup.route_key(camera, request.image) or DEFAULT
        if len(cameras) > 1 or len(shared.config.frames) > 1:
            route = camera, route[1]
        after = replace(setup, routes=setup.routes | {route: ""})
        own = [
            seen
            for seen in recent
            if seen.camera == camera
            and request.image in (None, seen.image or 0)
            and after.route_key(camera, seen.image) == route
        ]
        if not own:
            which = "" if request.image is None else f" of image {request.image}"
            raise MikadoError(
                f"there is no recent frame{which} to fit. Start the camera, take about 100 shots of random "
                "loadings, and try again. `mikado doctor` says why none arrive."
            )
        if own[0].frame.crop:
            asked = shared.cropping.ask_for_whole_frames(shared.history.last)
            raise MikadoError(
                f"a new fit needs the whole view. {asked}: take about 100 shots, and try again."
            )
        own = [seen for seen in own if not seen.frame.crop]
        setting = (example or own[0]).setting
        alike = [seen for seen in own if seen.setting == setting]
        if not alike:
            raise MikadoError("the frames to fit are no longer held. Raise recent_mb.")
        remarks = []
        if len(alike) < (request.frames or len(own)):
            if others := len(own) - len(alike):
                remarks.append(f"{others:,} frame(s) of another shape, binning or region were left out.")
            if shared.recent.full:
                remarks.append(f"Only {len(recent):,} frames fit in memory: raise recent_mb to use more.")
        return route, alike[: request.frames][::-1], tuple(remarks)
