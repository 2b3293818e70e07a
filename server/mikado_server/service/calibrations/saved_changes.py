"""Live changes, kept on disk so that a restart comes back with them.

They belong to the calibrations, routes and method that the service was started with. Started with any
others, it uses those, and sets the saved changes aside. A service that is given no calibration keeps those
that it has learnt, whatever the method.
"""

import logging
import os
import re
from pathlib import Path
from typing import Any

import msgpack
import platformdirs

from mikado import Calibration, MikadoError
from mikado.atomic import replacing
from mikado_server.service.calibrations.setup import Entry, Setup
from mikado_server.service.config import Config

VERSION = 1

log = logging.getLogger(__name__)


def state_file(config: Config) -> Path:
    """One file for each control address, so that several services can share a folder."""
    folder = (
        config.state or os.environ.get("MIKADO_STATE") or platformdirs.user_state_dir("mikado-atoms", False)
    )
    return Path(folder, f"service-{re.sub(r'[^0-9A-Za-z]+', '-', config.control)[-100:]}.state")


def _outline(setup: Setup) -> dict[str, Any]:
    return {
        "identities": {name: entry.identity for name, entry in setup.entries.items()},
        "routes": [[camera, image, name] for (camera, image), name in setup.routes.items()],
        "method": setup.method,
        "options": setup.options,
    }


class SavedChanges:
    def __init__(self, path: Path, launched: Setup) -> None:
        self._path, self._launched, self._names = path, _outline(launched), launched.names

    def save(self, setup: Setup) -> None:
        content = {
            "version": VERSION,
            "launched": self._launched,
            "active": _outline(setup),
            "calibrations": {name: entry.data for name, entry in setup.entries.items()},
            "files": {name: entry.file for name, entry in setup.entries.items()},
        }
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MikadoError(f"cannot make {self._path.parent}: {error.strerror}. Give --state.") from None
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            file.write(msgpack.packb(content))
            file.flush()
            os.fsync(file.fileno())

    def restore(self, fresh: bool = False) -> Setup | None:
        """What was active, if it stems from the same start."""
        if not self._path.exists():
            return None
        setup = None if fresh else self._read()
        if setup is None:
            aside = self._path.with_suffix(".old")
            try:
                self._path.replace(aside)
            except OSError as error:
                raise MikadoError(f"cannot move {self._path}: {error.strerror}. Give --state.") from None
            log.warning("starting as told. The live changes of an earlier run are set aside in %s.", aside)
        return setup

    def _read(self) -> Setup | None:
        cure = "Start with --fresh to drop the live changes that it holds."
        try:
            content = msgpack.unpackb(self._path.read_bytes())
            if content["version"] != VERSION:
                raise MikadoError(f"{self._path} was saved by a newer release. Upgrade mikado-atoms. {cure}")
            active, files = content["active"], content.get("files", {})
            if content["launched"] != self._launched:
                if content["launched"]["identities"] or self._launched["identities"]:
                    return None
                active |= {key: self._launched[key] for key in ("method", "options")}
            entries = {
                name: Entry(name, Calibration.from_bytes(data), data, files.get(name))
                for name, data in content["calibrations"].items()
            }
            routes = {(camera, image): entries[name].name for camera, image, name in active["routes"]}
            return Setup(entries, routes, active["method"], dict(active["options"]), self._names)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise MikadoError(f"cannot read {self._path} ({error!s:.80}). {cure}") from None
