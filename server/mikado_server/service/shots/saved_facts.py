"""What cameras and the sequencer have told the service, kept on disk so that a restart still knows it."""

import json
import logging
from pathlib import Path

from mikado.atomic import replacing
from mikado.contract.wire import Frame
from mikado.errors import FrameError, MikadoError
from mikado_server.service.calibrations.setup import Entry

VERSION = 1
_MAX_ITEMS = 256
_ALL_CAMERAS = ""

log = logging.getLogger(__name__)


class SavedFacts:
    """The frame loop reads and learns. The control thread saves, so that no frame waits for the disk."""

    def __init__(self, path: Path | None = None, fresh: bool = False) -> None:
        self._path, self._unsaved = path, False
        # By calibration's identity, camera, and "binning" or "region".
        self._geometry: dict[tuple[str, str, str], tuple[int, ...]] = {}
        self._numbered: dict[str, bool] = {}  # by camera
        if path and path.exists():
            if fresh:
                self._unsaved = True
            else:
                self._read(path)

    def check(self, entry: Entry, camera: str, frame: Frame) -> None:
        """Refuse a frame whose binning or region is not that of the calibration's earlier frames."""
        for what, stated in ("binning", frame.binning), ("region", frame.region):
            before = stated and self._geometry.get((entry.identity, camera, what))
            if stated and before and stated != before:
                raise FrameError(
                    f"the frame's {what} is {list(stated)}, but was {list(before)} in the frames that "
                    f"calibration {entry.name!r} has served. Set the camera as it was, or load a calibration "
                    "made for these frames: if this one is, load it again with --force."
                )

    def learn(self, entry: Entry, camera: str, frame: Frame) -> None:
        """From a frame that the calibration fits."""
        for what, stated in ("binning", frame.binning), ("region", frame.region):
            if stated and (entry.identity, camera, what) not in self._geometry:
                self._keep((entry.identity, camera, what), stated)

    def _keep(self, key: tuple[str, str, str], stated: tuple[int, ...]) -> None:
        if len(self._geometry) >= _MAX_ITEMS:
            self._geometry.pop(next(iter(self._geometry.copy())), None)
        self._geometry[key], self._unsaved = stated, True

    def forget(self, entry: Entry) -> None:
        for key in self._geometry.copy():
            if key[0] == entry.identity:
                self._geometry.pop(key, None)
                self._unsaved = True

    def hand_on(self, old: Entry, new: Entry) -> None:
        """A refit, or a new layout, is for the same part of the sensor as its original."""
        for (identity, camera, what), stated in self._geometry.copy().items():
            if identity == old.identity:
                self._keep((new.identity, camera, what), stated)

    def is_numbered(self, camera: str) -> bool:
        """Whether the last resync of a camera gave a number to count on from."""
        numbered = self._numbered
        return numbered.get(camera, numbered.get(_ALL_CAMERAS, False))

    def set_numbered(self, camera: str | None, numbered: bool) -> None:
        after = {_ALL_CAMERAS: numbered} if camera is None else self._numbered | {camera: numbered}
        if after != self._numbered:
            self._numbered, self._unsaved = after, True

    def save(self) -> None:
        """Write what has changed, if anything has."""
        if not (self._path and self._unsaved):
            return
        self._unsaved = False
        geometry = [[*key, stated] for key, stated in self._geometry.copy().items()]
        content = {"version": VERSION, "geometry": geometry, "numbered": self._numbered}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self._path) as scratch:
                scratch.write_text(json.dumps(content), "utf-8")
        except (OSError, MikadoError) as error:
            log.warning("a restart would forget the cameras' regions and resyncs. Give --state: %s", error)

    def _read(self, path: Path) -> None:
        cure = "Start with --fresh to drop what it holds."
        try:
            content = json.loads(path.read_bytes())
            if content["version"] != VERSION:
                raise MikadoError(f"{path} was saved by a newer release. Upgrade mikado-atoms. {cure}")
            self._geometry = {(i, camera, what): tuple(v) for i, camera, what, v in content["geometry"]}
            self._numbered = dict(content["numbered"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise MikadoError(f"cannot read {path} ({error!s:.80}). {cure}") from None
