"""What is active: calibrations, the routes to them and the method. Immutable, so a swap is one assignment."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import msgpack

from mikado import Calibration, Detector, FrameError, Layout, MikadoError
from mikado.contract.images import Image, image_number
from mikado.contract.wire import Frame
from mikado.contract.wire.crops import Box
from mikado.contract.wire.layouts import layout_fields
from mikado.contract.wire.results import grid_fields
from mikado.model.window import room_to_move
from mikado_server.service.config import Config, Route

RouteKey = tuple[str | None, int | None]  # camera and image; None stands for any
DEFAULT: RouteKey = (None, None)

MAX_LAYOUTS = 16  # that a calibration's cache holds
_MAX_CACHE_BYTES = 64 * 2**20  # of their files, which are all written again at each change

_CURE = "Run `mikado calibrations learn` or press Calibrate in the monitor, or load one."
_NO_LABEL = (
    "the frame has no image label, but {}. Send `image`, or have the service count with --images-per-shot."
)
# With no calibration yet, this one checks the method's options and loads the compiled kernels.
_STAND_IN = {
    "camera": {"shape": [32, 32], "offset": 0, "gain": 1, "read_noise": 1},
    "lattice": {"origin": [8, 8], "vectors": [[8, 0], [0, 8]], "shape": [3, 3]},
    "psf": {"kind": "gaussian", "hwhm": 1},
    "signal": {"brightness": 300},
}


def layout_identity(layout: Layout) -> str:
    """A hash of the traps, in their order, with all that is said of them. Files and arrays give the same."""
    return hashlib.sha256(msgpack.packb(layout_fields(layout))).hexdigest()[:16]


class Entry:
    """A calibration under its name."""

    def __init__(
        self,
        name: str,
        calibration: Calibration,
        data: bytes | None = None,
        file: str | None = None,
        predicted_from: str | None = None,
    ) -> None:
        self.name, self.calibration, self.identity = name, calibration, calibration.identity
        self.data = data or calibration.to_bytes()
        self.file = file  # where the service saved one that it learnt
        self.layout = layout_identity(calibration.layout) if calibration.layout else None
        self.predicted_from = predicted_from
        """Of a new hologram's calibration that has seen no frames: the identity of the fit behind it."""
        self.shape = calibration.camera.shape
        self.image_names, self.images_differ = calibration.image_names, calibration.images_differ
        self.result_fields = grid_fields(calibration.cells, calibration.lattice_shape)
        if self.layout:
            self.result_fields["layout"] = self.layout
        self._binning, self._region = calibration.camera.binning, calibration.camera.region

    @cached_property
    def refit_box(self) -> Box:
        return Box.of(room_to_move(self.calibration), self.shape)

    def check(self, frame: Frame) -> None:
        """Refuse a frame of another part of the sensor, or one that may be any of several images."""
        if frame.image_assumed and self.images_differ:
            raise FrameError(
                f"the frame's file does not say which image it is, but those of calibration {self.name!r} "
                "differ. Give the sender --images-per-shot, or a watched folder --names with {image}."
            )
        if frame.binning and self._binning and frame.binning != self._binning:
            what, found, wanted = "binning", frame.binning, self._binning
        elif frame.shape != self.shape:
            what, found, wanted = "shape", frame.shape, self.shape
        elif frame.region and self._region and frame.region != self._region:
            what, found, wanted = "region", frame.region, self._region
        else:
            return
        cure = "Send it as [rows, columns]" if found[::-1] == wanted else "Set the camera as it was"
        raise FrameError(
            f"the frame's {what} is {list(found)}, but calibration {self.name!r} is for {list(wanted)}. "
            f"{cure}, or load a calibration made for these frames."
        )


class LayoutCache(NamedTuple):
    """The layouts that one calibration has had since it was loaded or learnt."""

    basis: Entry
    """The last that was fitted to frames. New layouts take its map, its PSF and its light."""
    entries: tuple[Entry, ...]
    """One for each layout, in the order of their last use."""

    @classmethod
    def starting_with(cls, entry: Entry) -> "LayoutCache":
        return cls(entry, (entry,))

    def find(self, layout: str) -> Entry | None:
        """Its refitted calibration, or its prediction unless a later fit allows a better one."""
        still_good = None, self.basis.identity
        return next((e for e in self.entries if e.layout == layout and e.predicted_from in still_good), None)

    def using(self, entry: Entry) -> "LayoutCache":
        """With `entry` as the one in use. Those that were used longest ago make room."""
        kept = [*(each for each in self.entries if each.layout != entry.layout), entry][-MAX_LAYOUTS:]
        while len(kept) > 2 and sum(len(each.data) for each in kept) > _MAX_CACHE_BYTES:
            del kept[0]
        return self._replace(entries=tuple(kept))

    def refitted(self, entry: Entry) -> "LayoutCache":
        return self.using(entry)._replace(basis=entry)


class LayoutSwitch(NamedTuple):
    """When a calibration took its present layout."""

    number: int  # `Setup.switches` from then on
    left: Entry  # what read its frames before


@dataclass(frozen=True)
class Setup:
    entries: dict[str, Entry]
    routes: dict[RouteKey, str]
    method: str
    options: dict[str, Any]
    names: tuple[str, ...] = ()
    """Of the images, where a camera's calibration has none."""
    detectors: dict[str, Detector] = field(default_factory=dict)
    """For the routed names. Once the setup is active, only the frame loop may call them."""
    layouts: dict[str, LayoutCache] = field(default_factory=dict)
    """For the names that have been given a layout while the service ran."""
    switches: int = 0
    """How often a layout in use has changed in this run. Within a shot, frames agree on it."""
    last_switch: dict[str, LayoutSwitch] = field(default_factory=dict)
    """For the names whose hologram has changed in this run."""

    @classmethod
    def from_config(cls, config: Config) -> "Setup":
        entries = {name: Entry(name, Calibration.load(path)) for name, path in config.calibrations.items()}
        for entry in entries.values():
            if config.names and entry.image_names not in ((), config.names):
                raise MikadoError(
                    f"calibration {entry.name!r} calls the images {','.join(entry.image_names)}. "
                    "Leave out --names."
                )
        default = {DEFAULT: next(iter(entries))} if entries else {}
        # A camera's images have the names of its own calibration, so those routes come first.
        of_cameras = {(each.camera, None): each.calibration for each in config.routes if each.image is None}
        setup = cls(entries, default | of_cameras, config.method, config.options, config.names)
        routes = {setup._key_of(route, config): route.calibration for route in config.routes}
        if len(routes) < len(config.routes):
            raise MikadoError("two routes are for the same camera and image. Remove one.")
        return replace(setup, routes=default | routes)

    def _key_of(self, route: Route, config: Config) -> RouteKey:
        """In `--route state=short`, the word may be a camera's name or an image's."""
        camera, image = route.camera, route.image
        if image is None and camera not in config.frames and camera in self.image_names(None):
            camera, image = None, camera
        return camera, self.image_number(camera, image)

    def new_detector(self, name: str) -> Detector:
        return Detector(self.entries[name].calibration, self.method, **self.options)

    def with_detectors(self, before: "Setup | None" = None) -> "Setup":
        """Ready for frames. A detector that `before` has for the same job is kept, with its tracking."""
        if not self.entries:
            Detector(Calibration.from_dict(_STAND_IN), self.method, **{"track": True} | self.options)
        kept = {}
        if before and (before.method, before.options) == (self.method, self.options):
            kept = {n: d for n, d in before.detectors.items() if before.entries[n] is self.entries.get(n)}
        routed = dict.fromkeys(self.routes.values())
        return replace(self, detectors={name: kept.get(name) or self.new_detector(name) for name in routed})

    @property
    def held(self) -> list[Entry]:
        """Every calibration that it keeps: the loaded ones, and then the cached ones."""
        cached = (entry for cache in self.layouts.values() for entry in (*cache.entries[::-1], cache.basis))
        return list(dict.fromkeys([*self.entries.values(), *cached]))

    @cached_property
    def cameras(self) -> frozenset[str]:
        """Those that a route names."""
        return frozenset(camera for camera, _ in self.routes if camera is not None)

    def image_names(self, camera: str | None) -> tuple[str, ...]:
        """Those of the camera's own calibration, or else of the default one, or else of --names."""
        name = self.routes.get((camera, None)) or self.routes.get(DEFAULT)
        return (self.entries[name].image_names if name else ()) or self.names

    def image_number(self, camera: str | None, image: Image | None) -> int | None:
        """Raises `MikadoError` for an unknown name."""
        return None if image is None else image_number(image, self.image_names(camera))

    def route(self, camera: str, image: int | None) -> Entry:
        """The calibration of the most specific route. Raises `FrameError`."""
        entry = self._routed(camera, image)
        if image is None and entry.images_differ:
            raise FrameError(_NO_LABEL.format(f"the images of calibration {entry.name!r} differ"))
        return entry

    def _routed(self, camera: str, image: int | None) -> Entry:
        routes = self.routes
        if len(routes) == 1 and DEFAULT in routes:
            return self.entries[routes[DEFAULT]]
        if image is None and any(i is not None and c in (None, camera) for c, i in routes):
            raise FrameError(_NO_LABEL.format("its calibration depends on it"))
        if key := self.route_key(camera, image):
            return self.entries[routes[key]]
        raise FrameError(f"the service has no calibration{' for this camera' if routes else ''} yet. {_CURE}")

    def route_key(self, camera: str | None, image: int | None) -> RouteKey | None:
        keys = (camera, image), (camera, None), (None, image), DEFAULT
        return next((key for key in keys if key in self.routes), None)

    def calibrations_for(self, camera: str) -> set[str]:
        """The calibrations that some image of that camera gets."""
        keys = {self.route_key(camera, image) for _, image in (DEFAULT, *self.routes)}
        return {self.routes[key] for key in keys if key}

    def named(self, name: str | None) -> Entry:
        """The calibration of that name, or the default one."""
        if not self.entries:
            raise MikadoError(f"the service has no calibration yet. {_CURE}")
        if name is None and DEFAULT not in self.routes:
            raise MikadoError(f"no calibration is the default. Name one of {list(self.entries)}.")
        if name is not None and name not in self.entries:
            raise MikadoError(f"no calibration is called {name!r}. Choose among {list(self.entries)}.")
        return self.entries[name or self.routes[DEFAULT]]

    def _cached_layouts(self, name: str) -> list[str | None]:
        """The earlier ones, from the latest back."""
        entries = self.layouts[name].entries if name in self.layouts else ()
        return [entry.layout for entry in entries[::-1] if entry is not self.entries[name]]

    def summary(self) -> dict[str, Any]:
        """Its part of the status."""
        return {
            "method": self.method,
            "options": self.options,
            "calibrations": [
                {
                    "name": name,
                    "identity": entry.identity,
                    "sites": len(entry.calibration.sites),
                    "frame_shape": entry.shape,
                    "active": name in self.routes.values(),
                    "file": entry.file,
                    "image_names": entry.image_names,
                    "images_differ": entry.images_differ,
                    "layout": entry.layout,
                    "predicted": entry.predicted_from is not None,
                    "cached_layouts": self._cached_layouts(name),
                }
                for name, entry in self.entries.items()
            ],
            "routes": [
                {"camera": c, "image": i, "calibration": name} for (c, i), name in self.routes.items()
            ],
        }
