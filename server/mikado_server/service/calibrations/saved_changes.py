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
from mikado_server.service.calibrations.setup import Entry, LayoutCache, Setup
from mikado_server.service.config import Config

VERSION = 2  # version 1 had no layouts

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


def _stored_cache(cache: LayoutCache, in_use: Entry) -> dict[str, Any]:
    """The basis is given by its place. So is the calibration in use, which is stored elsewhere."""
    entries = list(dict.fromkeys([*cache.entries, cache.basis]))
    return {
        "calibrations": [None if entry is in_use else entry.data for entry in entries],
        "predicted_from": [entry.predicted_from for entry in entries],
        "files": [entry.file for entry in entries],
        "cached": len(cache.entries),
        "basis": entries.index(cache.basis),
    }


def _restored_cache(stored: dict[str, Any], in_use: Entry) -> LayoutCache:
    entries = []
    for data, predicted_from, file in zip(
        stored["calibrations"], stored["predicted_from"], stored["files"], strict=True
    ):
        entry = in_use if data is None else Entry(in_use.name, Calibration.from_bytes(data), data, file)
        entry.predicted_from = predicted_from
        entries.append(entry)
    return LayoutCache(entries[stored["basis"]], tuple(entries[: stored["cached"]]))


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
            "layouts": {
                name: _stored_cache(cache, setup.entries[name]) for name, cache in setup.layouts.items()
            },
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
            if content["version"] not in (1, VERSION):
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
            caches = content.get("layouts", {})
            layouts = {name: _restored_cache(stored, entries[name]) for name, stored in caches.items()}
            method, options = active["method"], dict(active["options"])
            return Setup(entries, routes, method, options, self._names, layouts=layouts)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise MikadoError(f"cannot read {self._path} ({error!s:.80}). {cure}") from None
