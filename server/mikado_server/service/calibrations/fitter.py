"""Chooses among the recent frames, and has a candidate fitted to them."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from mikado import Calibration, Layout, MikadoError
from mikado.contract.wire.layouts import layout_fields
from mikado_server.service.calibrations.builder import Builder
from mikado_server.service.calibrations.candidates import Candidate, sendable, write
from mikado_server.service.calibrations.hologram_frames import of_present_hologram
from mikado_server.service.calibrations.material import material
from mikado_server.service.calibrations.saved_changes import state_file
from mikado_server.service.calibrations.setup import DEFAULT, RouteKey, Setup
from mikado_server.service.control import requests
from mikado_server.service.frames.recent import Seen
from mikado_server.service.shared import Shared

log = logging.getLogger(__name__)


class Superseded(Exception):
    """An automatic fit gave way to the user."""


class _Choice(NamedTuple):
    route: RouteKey  # that the calibration would take over
    frames: list[Seen]  # from the oldest on
    images: list[int | None] | None  # each frame's, for a fit of the whole shot
    names: tuple[str, ...]
    remarks: tuple[str, ...]


class Fitter:
    """For the change thread and the learner's. One fit runs at a time."""

    def __init__(self, shared: Shared, builder: Builder) -> None:
        self._shared, self._builder, self._lock = shared, builder, threading.Lock()

    def fit(
        self,
        request: requests.Learn,
        layout: Layout | None = None,
        example: Seen | None = None,
        wanted: Callable[[], bool] = lambda: True,
    ) -> Candidate:
        """Fit frames taken like `example`, by default the newest. Raises `Superseded` once not `wanted`."""
        shared = self._shared
        with self._lock:
            switches = shared.setup.switches
            route, frames, images, names, remarks = self._choose(request, example)

            def progress(stage: str, share: float) -> None:
                if not wanted():
                    raise Superseded
                shared.fitting = {"frames": len(frames), "stage": stage, "share": share}

            count = f"{len(frames):,} frame{'s' * (len(frames) != 1)}"
            job = request.model_dump(include={"lattice", "spacing", "roi", "gain", "orientation"}) | {
                "layout": layout and layout_fields(layout),
                "binning": frames[0].frame.binning,
                "region": frames[0].frame.region,
                "images": images,
                "names": names,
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
                calibration,
                data,
                report,
                reply["summary"],
                len(frames),
                route,
                remarks,
                report_file,
                switches,
            )
            shared.candidates.append(candidate)
            return candidate

    def _choose(self, request: requests.Learn, example: Seen | None) -> _Choice:
        shared, setup = self._shared, self._shared.setup
        shared.check_camera(request.camera)
        recent = shared.recent.newest_first()
        cameras = sorted({*(seen.camera for seen in recent)})
        if request.camera is None and len(cameras) > 1:
            raise MikadoError(f"frames come from {cameras[:20]}. Say which with --camera.")
        camera = request.camera or next(iter(cameras), "")
        if request.names and request.image is not None:
            raise MikadoError("--names belongs to a fit of the whole shot. Leave out --image.")
        image = setup.image_number(camera, request.image)
        of_camera = [seen for seen in recent if seen.camera == camera]
        images = {seen.image or 0 for seen in of_camera}
        one_of_several = len(cameras) > 1 or len(shared.config.frames) > 1
        route, about_route = _route(setup, camera, image, images, one_of_several)
        after = replace(setup, routes=setup.routes | {route: ""})
        own = [
            seen
            for seen in of_camera
            if image in (None, seen.image or 0) and after.route_key(camera, seen.image) == route
        ]
        in_use, about_hologram = setup.route_key(camera, image), list[str]()
        if in_use:
            own, about_hologram = of_present_hologram(setup, setup.routes[in_use], own)
        if not own:
            which = "" if image is None else f" of image {request.image}"
            which += " of the present hologram" * bool(about_hologram)
            raise MikadoError(
                f"there is no recent frame{which} to fit. Start the camera, take about 100 shots of random "
                "loadings, and try again. `mikado doctor` says why none arrive."
            )
        alike, about_setting = self._of_one_setting(own, request.frames, example)
        frames, labels, about_labels = material(shared.recent, alike, request.frames, bool(request.names))
        if not frames:
            raise MikadoError("--names needs frames that say which image they are. Send `image` with each.")
        remarks = (*about_route, *about_hologram, *about_setting, *about_labels)
        if image is not None or labels is None:
            return _Choice(route, frames, None, (), remarks)
        # A shot's last images may have a calibration of their own, and so be absent from the fit.
        count = 1 + max(seen.image or 0 for seen in shared.recent.surely_labelled(of_camera))
        names = request.names or setup.image_names(camera)
        if not request.names and len(names) not in (0, count):
            remarks += (f"The shots have {count} image(s), so the names {','.join(names)} were not kept.",)
            names = ()
        return _Choice(route, frames, labels, names, remarks)

    def _of_one_setting(
        self, own: list[Seen], wanted: int | None, example: Seen | None
    ) -> tuple[list[Seen], list[str]]:
        """The whole frames that were taken like `example`, by default the newest, and remarks."""
        shared = self._shared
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
        if len(alike) < (wanted or len(own)):
            if others := len(own) - len(alike):
                remarks.append(f"{others:,} frame(s) of another shape, binning or region were left out.")
            if shared.recent.full:
                held = len(shared.recent)
                remarks.append(f"Only {held:,} frames fit in memory: raise recent_mb to use more.")
        return alike, remarks


def _route(
    setup: Setup, camera: str, image: int | None, images: set[int], one_of_several_cameras: bool
) -> tuple[RouteKey, list[str]]:
    """The route that a fit of that image, or of all, would take over, and what the user should know of it.

    `images` are those that the camera has sent. One image's fit never displaces the others' calibration.
    """
    in_use = setup.route_key(camera, image)
    whose, which = in_use or DEFAULT
    whose = camera if one_of_several_cameras else whose
    others_known = in_use is not None and len(setup.entries[setup.routes[in_use]].calibration.images) > 1
    if image is None or (images <= {image} and not others_known):
        return (whose, which), []
    cure = "For one calibration of the whole shot, learn without --image."
    if in_use is None:
        return (whose, None), [f"The fit of image {image} will serve all the images. {cure}"]
    return (whose, image), [f"The fit will serve image {image} alone, with site numbers of its own. {cure}"]
