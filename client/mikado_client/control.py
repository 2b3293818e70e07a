"""Requests to a running service."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Dict, NamedTuple

import numpy as np
import zmq

from mikado.arrays import Array
from mikado.contract.images import Image, checked_names, number_or_name
from mikado.contract.wire import CONTROL_ENDPOINT, Label, Result, pack, unpack
from mikado.contract.wire.endpoints import full_endpoint
from mikado.contract.wire.frames import read_pixels
from mikado.contract.wire.keys import Folder
from mikado.contract.wire.layouts import layout_fields, read_layout_fields
from mikado.contract.wire.parameters import as_parameters
from mikado.errors import CalibrationError, MikadoError
from mikado.limits import MAX_CALIBRATION_BYTES, MAX_LAYOUT_BYTES
from mikado_client.arguments import check_seconds
from mikado_client.errors import RequestRefused, ServiceUnavailable
from mikado_client.sockets import Closing, Deadline, Socket, connect, open_socket

if TYPE_CHECKING:
    from typing import TypeAlias

    from numpy.typing import ArrayLike

    from mikado import Calibration, Layout

    AnyLayout: TypeAlias = "str | os.PathLike[str] | Layout | Mapping[str, Any] | ArrayLike"

Status = Dict[str, Any]

_CHANGE_TIMEOUT = 900.0  # seconds; the service gives up on a change before this


class Preview(NamedTuple):
    """A raw frame with its result."""

    result: Result
    pixels: Array

    def __repr__(self) -> str:
        return f"<Preview of {self.result.name}: {' x '.join(map(str, self.pixels.shape))} pixels>"


class Candidate(NamedTuple):
    """A calibration that the service has fitted to its recent frames. `Control.activate` puts it to use."""

    identity: str
    frames: int
    summary: dict[str, str]
    warnings: list[str]
    """Reasons not to trust it. With any, it is doubtful."""
    notes: list[str]
    report_file: str | None
    """Where the service keeps the report until its next fit, on its own computer."""
    report: bytes
    """A PNG image."""
    data: bytes
    """The content of its .npz file."""

    def __repr__(self) -> str:
        quality = f"doubtful, with {len(self.warnings)} warning(s)" if self.warnings else "sound"
        return f"<Candidate {self.identity}, fitted to {self.frames:,} frames: {quality}>"

    def _repr_png_(self) -> bytes:
        """A notebook shows the report."""
        return self.report


class Control(Closing):
    """Asks and changes the service. Calls block, and belong to one thread.

    Changes return the new status once they are in force. One that does not fit the recent frames is
    refused, unless forced.
    """

    def __init__(
        self, endpoint: str = CONTROL_ENDPOINT, *, timeout: float = 5.0, keys: Folder | None = None
    ) -> None:
        check_seconds("timeout", timeout)
        self.endpoint, self._timeout, self._keys = full_endpoint(endpoint), timeout, keys
        self._socket = self._open()

    def __repr__(self) -> str:
        return f"<Control of {self.endpoint}{': closed' if self._socket.closed else ''}>"

    def status(self) -> Status:
        """Counters, calibrations, cameras and alarms, as listed in docs/protocol.md."""
        return self._ask("status")[0]

    def describe(self, calibration: str | None = None) -> dict[str, Any]:
        """The sites, the shapes and the images of a calibration, given by name or identity.

        `names` has one for each site. `layout` is None, or has the lab's own `points`, `names`, `unit` and
        `columns`, and the `identity` that results give as their `layout`.
        """
        fields = self._ask("describe", calibration=calibration)[0]
        for key, dtype in ("sites", "<f8"), ("cells", "<i4"), ("strays", "<f8"):
            if fields.get(key) is not None:
                fields[key] = np.frombuffer(fields[key], dtype).reshape(-1, 2).copy()
        if fields.get("layout"):
            fields["layout"].update(read_layout_fields(fields["layout"]))
        return fields

    def fetch(self, calibration: str | None = None) -> bytes:
        """The content of a calibration's .npz file, for `Calibration.from_bytes`."""
        return bytes(self._ask("fetch", calibration=calibration)[1][0])

    def preview(
        self,
        *,
        after: int | None = None,
        sequence: int | None = None,
        camera: str | None = None,
        image: Image | None = None,
    ) -> Preview | None:
        """The newest recent frame that matches, and whose result's sequence number is above `after`."""
        fields, parts = self._ask("preview", after=after, sequence=sequence, camera=camera, image=image)
        return Preview(Result.from_bytes(parts[0]), read_pixels(fields, parts[1])) if parts else None

    def load(
        self,
        calibration: bytes | str | os.PathLike[str] | Calibration,
        name: str | None = None,
        *,
        use: bool = False,
        force: bool = False,
    ) -> Status:
        """Send a calibration. It replaces `name`, or the default one. A new name stands by, unless `use`."""
        if isinstance(calibration, (str, os.PathLike)):
            calibration = _read_calibration(calibration)
        if not (isinstance(calibration, bytes) or hasattr(calibration, "sites")):
            raise MikadoError(f"calibration = {calibration!r:.40}. Give its file's path, or a Calibration.")
        data = calibration if isinstance(calibration, bytes) else calibration.to_bytes()
        return self._change("load", data, name=name, use=use, force=force)

    def switch(
        self, name: str, *, camera: str | None = None, image: Image | None = None, force: bool = False
    ) -> Status:
        """Make a loaded calibration the default, or the one for a camera or an image of the shot."""
        return self._change("switch", name=name, camera=camera, image=image, force=force)

    def remove(self, name: str) -> Status:
        """Unload a calibration that is not in use."""
        return self._change("remove", name=name)

    def refit(self, name: str | None = None, *, frames: int | None = None, force: bool = False) -> Status:
        """Fit a calibration again to its recent frames, or the last `frames`. Sites keep their numbers."""
        return self._change("refit", name=name, frames=frames, force=force)

    def set_layout(
        self,
        layout: AnyLayout,
        name: str | None = None,
        *,
        orientation: str | None = None,
        anew: bool = False,
        force: bool = False,
    ) -> Status:
        """Read a new hologram's traps, from the next shot on. It takes no frames: `refit` refines it later.

        Args:
            layout: the path of a table with the columns name, x and y; a `Layout`; (n, 2) x and y; or a
                dictionary of such `points`, and any of `names`, `unit` and `columns`.
            name: the calibration that takes it. By default all that are in use.
            orientation: where x and y point in the picture, such as "right,up". Only a calibration's first
                layout can need it, which has to be that of the hologram that it was fitted to.
            anew: for a layout that was used before, drop its cached calibration and start from the last fit.
            force: even if the calibration is doubtful, as when traps lie far beyond those that were fitted.
        """
        data, file = _layout_to_send(layout)
        options = {"name": name, "orientation": orientation, "anew": anew, "force": force}
        return self._change("layout", data, file=file, **options)

    def learn(
        self,
        *,
        frames: int | None = None,
        camera: str | None = None,
        image: Image | None = None,
        lattice: bool | None = None,
        spacing: float | None = None,
        roi: tuple[slice, slice] | None = None,
        gain: float | None = None,
        names: str | Sequence[str] | None = None,
        layout: AnyLayout | None = None,
        orientation: str | None = None,
    ) -> Candidate:
        """Find the sites in the recent frames, or the last `frames`, and fit them. Nothing changes yet.

        The fit is of the whole shot, or of one `image`. `names` are those of a shot's images, by default the
        ones in force. `lattice`, `spacing`, `roi`, `gain` and `orientation` are those of `mikado.calibrate`,
        and `layout` is as for `set_layout`.
        """
        data, file = (b"", None) if layout is None else _layout_to_send(layout)
        which = {"frames": frames, "camera": camera, "image": image, "names": checked_names(names) or None}
        hints = {"lattice": lattice, "spacing": spacing, "roi": _edges(roi), "gain": gain}
        about_layout = {"file": file, "orientation": orientation}
        run = self.status()["run"]
        fields, parts = self._ask("learn", data, run_to_watch=run, **which, **hints, **about_layout)
        # An earlier release ignores the layout, and numbers the sites in its own way.
        if layout is not None and not fields.get("layout"):
            raise RequestRefused("the service's release knows no layouts. Upgrade mikado-atoms there.")
        return _candidate(fields, parts)

    def candidate(self, identity: str | None = None) -> Candidate:
        """One of the last few that `learn`, or `mikado serve --learn`, fitted. By default the newest."""
        return _candidate(*self._ask("report", identity=identity))

    def activate(self, candidate: Candidate | str, *, force: bool = False) -> Status:
        """Use and save a candidate, given as it is or by its identity. A doubtful one needs `force`."""
        if not isinstance(candidate, (Candidate, str)):
            raise MikadoError(
                f"candidate = {candidate!r:.40}. Give what `learn` has returned, or its identity."
            )
        identity = candidate if isinstance(candidate, str) else candidate.identity
        return self._change("activate", identity=identity, force=force)

    def set_method(self, method: str, **options: Any) -> Status:
        """Detect with another method. The options are `Detector`'s, and replace those in force."""
        return self._change("method", method=method, options=options)

    def resync(self, shot: Label | None = None, *, camera: str | None = None) -> Status:
        """Where the service counts images: the next frame starts a shot, with this label if given."""
        return self._ask("resync", shot=shot, camera=camera)[0]

    def announce(
        self, shot: Label, parameters: Mapping[str, Any], *, camera: str | None = None, anew: bool = False
    ) -> None:
        """Attach named numbers and texts to a shot that is still to come. Announce shots in their order.

        `anew` first drops the announcements that still wait, as after an aborted scan.
        """
        self._ask("announce", shot=shot, parameters=as_parameters(parameters), camera=camera, anew=anew)

    def annotate(
        self, shot: Result | Label, parameters: Mapping[str, Any], *, camera: str | None = None
    ) -> None:
        """Attach named numbers and texts to the shot of a result, or to the latest shot, by its label."""
        which: dict[str, Any] = {"shot": shot, "camera": camera}
        if isinstance(shot, Result):
            which = {"run": shot.run, "sequence": shot.sequence}
        self._ask("annotate", parameters=as_parameters(parameters), **which)

    def close(self) -> None:
        self._socket.close()

    def _open(self) -> Socket:
        socket = open_socket(zmq.REQ, self._keys)
        connect(socket, self.endpoint)
        return socket

    def _change(self, request: str, *data: bytes, **fields: Any) -> Status:
        run = self.status()["run"]  # an absent service fails here, within the short timeout
        return self._ask(request, *data, run_to_watch=run, **fields)[0]

    def _ask(
        self, request: str, *data: bytes, run_to_watch: str | None = None, **fields: Any
    ) -> tuple[dict[str, Any], list[memoryview]]:
        if fields.get("image") is not None:  # a service of an earlier release takes no "2"
            fields["image"] = number_or_name(fields["image"])
        if self._socket.closed:
            raise MikadoError("this Control is closed. Make a new one.")
        message = [_packed(request, fields), *data]
        try:
            self._socket.send_multipart(message)
            self._await_reply(run_to_watch)
            # Copying a large frame would hold the GIL, and with it the monitor's window.
            packed, *parts = (part.buffer for part in self._socket.recv_multipart(copy=False))
        except BaseException:
            # A new socket, so that neither the request nor its reply turns up later.
            if not self._socket.closed:
                self._socket.close()
                self._socket = self._open()
            raise
        reply = unpack(packed, "the reply")
        if not reply.pop("ok", False):
            raise RequestRefused(str(reply.get("error")))
        return reply, parts

    def _await_reply(self, run_to_watch: str | None) -> None:
        deadline, check = Deadline(_CHANGE_TIMEOUT if run_to_watch else self._timeout), Deadline(2.0)
        while not self._socket.poll(deadline.next_wait_ms):
            if deadline.passed:
                raise ServiceUnavailable(
                    f"no service answered at {self.endpoint} within {deadline.timeout:g} s. "
                    "Start `mikado serve`, or run `mikado doctor` to check the address and the keys."
                )
            if run_to_watch and check.passed:
                with Control(self.endpoint, timeout=self._timeout, keys=self._keys) as other:
                    if other.status()["run"] != run_to_watch:
                        raise ServiceUnavailable("the service restarted meanwhile. See `mikado status`.")
                check = Deadline(2.0)


def _packed(request: str, fields: dict[str, Any]) -> bytes:
    """The service names any other mistake in the fields."""
    for key, value in fields.items():
        try:
            pack({key: value})
        except (TypeError, ValueError, OverflowError):
            raise MikadoError(f"{key} = {value!r:.60} cannot be sent. Give plain numbers or text.") from None
    return pack({"request": request, **fields})


def _edges(roi: tuple[slice, slice] | None) -> list[int | None] | None:
    if roi is None:
        return None
    if not (isinstance(roi, Sequence) and len(roi) == 2 and all(isinstance(part, slice) for part in roi)):
        raise MikadoError(f"roi = {roi!r:.60}. Give rows and columns, as in numpy.s_[0:118, 400:680].")
    return [edge for part in roi for edge in (part.start, part.stop)]


def _layout_to_send(layout: AnyLayout) -> tuple[bytes, str | None]:
    """A request's second part, and the name of the file if it is one's content. The service reads either."""
    if isinstance(layout, (str, os.PathLike)):
        name = Path(layout).name.encode(errors="replace").decode()
        return _read_file(layout, "layout", MAX_LAYOUT_BYTES), name
    return pack(layout_fields(layout)), None


def _candidate(fields: dict[str, Any], parts: list[memoryview]) -> Candidate:
    fields = {**fields, "report": bytes(parts[0]), "data": bytes(parts[1])}
    return Candidate(*(fields[name] for name in Candidate._fields))


def _read_calibration(path: str | os.PathLike[str]) -> Calibration | bytes:
    """The light client cannot check the file, and leaves that to the service."""
    if find_spec("mikado.calibration"):
        from mikado import Calibration

        return Calibration.load(path)
    return _read_file(path, "calibration", MAX_CALIBRATION_BYTES)


def _read_file(path: str | os.PathLike[str], what: str, most_bytes: int) -> bytes:
    try:
        if os.path.getsize(path) > most_bytes:
            raise CalibrationError(f"{path} is too large for a {what}. Is it the right file?")
        return Path(path).read_bytes()
    except OSError as cause:
        raise CalibrationError(f"cannot read {path}: {cause.strerror}. Check the file's name.") from cause
