"""The recent results, kept small, for the views that analyse whole shots."""

import threading
from collections import deque
from typing import Any

import numpy as np

from mikado.contract.wire import DOUBTFUL_LABELS, Result
from mikado_client import Notice

MAX_RESULTS, MAX_READINGS = 50_000, 100_000_000
OPEN_END = 2**62  # past every entry's number
_PARAMETER_READINGS = 100  # that take as much room as a parameter
_KEPT = (
    *("run", "sequence", "camera", "shot", "image", "image_name", "status", "calibration", "flags"),
    *("lost", "restarted", "bad_shot", "shift", "parameters"),
)

Entry = dict[str, Any]  # those fields, its `number` here, `time`, its count of `sites` and their `bits`


class ShotLog:
    """One thread adds to it, and another reads."""

    def __init__(self) -> None:
        self.version = 0
        """Counts the changes."""
        self.overflowed = -1
        """The number of the last entry that had to make room."""
        self._entries: deque[Entry] = deque()
        self._readings = 0
        self._unbroken: set[str] = set()  # the cameras heard since results were last missed
        self._lock = threading.Lock()

    def add(self, item: Result | Notice) -> None:
        with self._lock:
            if isinstance(item, Result):
                self._append(item)
            elif item.kind == "missed":
                self._unbroken.clear()
            elif item.sequences:
                self._amend(item)
            self.version += 1

    def entries(self, camera: str, numbers: range = range(OPEN_END)) -> list[Entry]:
        with self._lock:
            entries = list(self._entries)
        return [entry for entry in entries if entry["camera"] == camera and entry["number"] in numbers]

    def _append(self, result: Result) -> None:
        entry = {key: value for key in _KEPT if (value := result.fields.get(key)) is not None}
        entry |= {"number": self.version, "time": result.time, "camera": result.camera, "sites": 0}
        if result.ok:
            entry |= {"sites": len(result.occupied), "bits": np.packbits(result.occupied).tobytes()}
        if result.camera not in self._unbroken:  # images on either side of a gap are not one shot
            entry["restarted"] = True
            self._unbroken.add(result.camera)
        self._entries.append(entry)
        self._readings += _size(entry)
        while len(self._entries) > MAX_RESULTS or self._readings > MAX_READINGS:
            oldest = self._entries.popleft()
            self._readings, self.overflowed = self._readings - _size(oldest), oldest["number"]

    def _amend(self, notice: Notice) -> None:
        for entry in reversed(self._entries):
            if entry["run"] != notice.run or entry["sequence"] < notice.sequences[0]:
                break
            if entry["camera"] == notice.camera and entry["sequence"] in notice.sequences:
                self._readings -= _size(entry)
                if notice.parameters is None:
                    entry["flags"] = [*entry.get("flags", ()), DOUBTFUL_LABELS]
                else:
                    entry["parameters"] = entry.get("parameters", {}) | notice.parameters
                self._readings += _size(entry)


def _size(entry: Entry) -> int:
    return int(entry["sites"]) + _PARAMETER_READINGS * len(entry.get("parameters", ()))
