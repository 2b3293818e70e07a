"""The file of results, put together from the finished blocks. docs/reference.md gives its layout.

A frame that failed has no row among the arrays, since no value of a boolean could say so. In CSV, its
numbers are nan.
"""

import csv
import json
import os
from collections import Counter
from collections.abc import Iterator, Sized
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.calibration import Calibration
from mikado.contract.images import image_name
from mikado.contract.wire.results import Quantity
from mikado.files.stack import Contents
from mikado.recording.export import DROPPED
from mikado.recording.site_labels import layout_arrays, site_titles, write_site_list
from mikado.spreadsheet import as_text
from mikado_server.archive.blocks import Job
from mikado_server.archive.columns import HDF5, Column, write_columns
from mikado_server.archive.finished import FinishedBlocks
from mikado_server.archive.tasks import ANSWERS, LABELS, Rows, printable

VERSION = 2  # adds occupation, dropped_results, folder, routes, the images' names and roles, the layout
SUFFIXES = ".npz", ".csv", *HDF5

_MARK = "mikado_detections"
_REASONS_KEPT = 20


@dataclass
class Tally:
    """What the blocks hold in all."""

    detected: int = 0
    failed: int = 0
    atoms: int = 0
    flags: Counter[str] = field(default_factory=Counter)
    reasons: list[str] = field(default_factory=list)  # of the first frames that failed
    widths: Counter[str] = field(default_factory=Counter)  # the most characters in each column of text
    shots_are_numbers: bool = True
    from_hdf5: bool = False  # whether a file may be labscript's, in which an analysis looks for the globals

    def add(self, rows: Rows) -> None:
        self.detected += len(rows["flags"])
        self.failed += len(rows["reason"])
        self.atoms += int(rows["occupied"].sum())
        self.flags.update(" ".join(rows["flags"]).split())
        self.reasons += rows["reason"][: _REASONS_KEPT - len(self.reasons)].tolist()
        self.widths |= Counter({name: a.itemsize // 4 for name, a in rows.items() if a.dtype.kind == "U"})
        self.shots_are_numbers &= bool(rows["shot_is_number"][rows["ok"]].all())
        self.from_hdf5 |= any(name.lower().endswith(HDF5) for name in set(rows["file"].tolist()))


class Output:
    """The blocks in order, the files that could not be read, and how many frames their recordings lack."""

    def __init__(
        self,
        job: Job,
        calibration: Calibration,
        store: FinishedBlocks,
        keys: list[str],
        unreadable: list[Contents],
        dropped: int,
    ) -> None:
        self._job, self._sites, self._store, self._keys = job, calibration.sites, store, keys
        self._calibration, self._names = calibration, job.image_names
        own_images = {
            image: calibration.kinds_of_image[kind]
            for image, kind in enumerate(calibration.image_kinds)
            if kind is not None and image not in job.identities
        }
        self._backgrounds = [image for image, own in own_images.items() if own.is_background]
        self._fixed_priors = [image for image, own in own_images.items() if own.fixed_prior]
        self._dropped = dropped
        self._folder = printable(os.getcwd())  # where the files' names start from
        self._unreadable = [
            (printable(file.source.name), printable(file.problem or "")) for file in unreadable
        ]
        self.tally = Tally()
        for rows in store.read(keys, "file", "shot", "shot_is_number", "ok", "reason", "flags", "occupied"):
            self.tally.add(rows)

    def write(self, path: Path, quantity: Quantity) -> None:
        with replacing(path) as scratch:
            if path.suffix.lower() == ".csv":
                # The byte-order mark makes Excel read UTF-8.
                with scratch.open("w", newline="", encoding="utf-8-sig") as file:
                    csv.writer(file).writerows(self._lines(quantity))
                write_site_list(path, [self._calibration])
            else:
                write_columns(scratch, self._about() | self._detected() | self._failed())

    def _about(self) -> dict[str, Column]:
        job = self._job
        values = {_MARK: VERSION, "release": job.release, "calibration": job.identity, "method": job.method}
        values |= {"options": json.dumps(job.options, sort_keys=True), DROPPED: self._dropped}
        values["folder"] = self._folder
        if routes := {image: identity for image, identity in job.identities.items() if image is not None}:
            values["routes"] = json.dumps(routes, sort_keys=True)
        lists: dict[str, Sized] = {
            "sites": self._sites,
            "image_names": self._names,
            "background_images": self._backgrounds,
            "fixed_prior_images": self._fixed_priors,
        }
        about = values | {name: listed for name, listed in lists.items() if len(listed)}
        about |= layout_arrays(self._calibration.layout)
        return {name: Column.of(np.array(value)) for name, value in about.items()}

    def _detected(self) -> dict[str, Column]:
        sites = (len(self._sites),)
        layout = {
            "file": ((), self._text("file")),
            "frame": ((), "<i8"),
            "shot": ((), "<i8" if self.tally.shots_are_numbers else self._text("shot")),
            "image": ((), "<i8"),
            "occupied": (sites, "?"),
            "occupation": (sites, "u1"),
            "brightness": (sites, "<f4"),
            "probability": (sites, "<f4"),
            "shift": ((2,), "<f8"),
            "threshold": ((), "<f8"),
            "misfit": ((), "<f8"),
            "flags": ((), self._text("flags")),
        }
        return {
            name: Column((self.tally.detected, *row), np.dtype(dtype), self._pieces(name, ok=True))
            for name, (row, dtype) in layout.items()
        }

    def _failed(self) -> dict[str, Column]:
        names, reasons = np.array(self._unreadable, str).reshape(-1, 2).T

        def column(name: str, last: Array) -> Column:
            dtype = np.promote_types(self._text(name), last.dtype) if last.dtype.kind == "U" else last.dtype
            pieces = chain(self._pieces(name, ok=False) if self.tally.failed else [], [last])
            return Column((self.tally.failed + len(last),), dtype, pieces)

        return {
            "failed_file": column("file", names),
            "failed_frame": column("frame", np.full(len(names), -1, "<i8")),
            "failed_reason": column("reason", reasons),
        }

    def _text(self, name: str) -> str:
        return f"<U{max(1, self.tally.widths[name])}"

    def _pieces(self, name: str, ok: bool) -> Iterator[Array]:
        for rows in self._store.read(self._keys, name, *["ok"] * (name in LABELS)):
            yield rows[name][rows["ok"] == ok] if name in LABELS else rows[name]

    def _lines(self, quantity: Quantity) -> Iterator[list[object]]:
        numbers = ["atoms", "misfit", "shift_row", "shift_column"]
        numbers += site_titles(quantity, range(len(self._sites)), self._calibration.names)
        # A file that an earlier release would read rightly keeps to the earlier version.
        of_shots = self._names or self._backgrounds or len(self._job.identities) > 1
        is_newer = self._dropped or quantity == "occupation" or of_shots or self._calibration.layout
        version = VERSION if is_newer else 1
        of_the_run = {"calibration": as_text(self._job.identity), "method": self._job.method, _MARK: version}
        if self._dropped:
            of_the_run[DROPPED] = self._dropped
        if self.tally.from_hdf5:
            of_the_run["folder"] = as_text(self._folder)

        @cache
        def about(image: int | None) -> dict[str, object]:
            """The cells that all rows of one image share."""
            cells = dict(of_the_run)
            if len(self._job.identities) > 1:
                cells["routed_to"] = as_text(self._job.identities.get(image, self._job.identity))
            if self._names:
                cells["image_name"] = image_name(image, self._names) or ""
            if self._backgrounds:
                cells["background"] = int(image in self._backgrounds)
            if self._fixed_priors:
                cells["fixed_prior"] = int(image in self._fixed_priors)
            return cells

        yield [*LABELS, "status", "reason", "flags", *about(None), *numbers]
        missing = ["nan"] * len(numbers)
        for rows in self._store.read(self._keys, *LABELS, *ANSWERS, "shot_is_number", "ok", "reason"):
            reasons, answers = iter(rows["reason"].tolist()), iter(range(len(rows["flags"])))
            labels = (rows[name].tolist() for name in (*LABELS, "shot_is_number", "ok"))
            for name, frame, shot, image, is_number, ok in zip(*labels, strict=True):
                start = [
                    as_text(name),
                    frame,
                    as_text(int(shot) if is_number else shot),
                    image if image >= 0 else "",
                ]
                shared = about(image if image >= 0 else None).values()
                if ok:
                    row = next(answers)
                    yield [*start, "ok", "", rows["flags"][row], *shared, *_numbers(rows, row, quantity)]
                else:
                    yield [*start, "failed", as_text(next(reasons)), "", *shared, *missing]
        for name, reason in self._unreadable:
            yield [
                as_text(name),
                "",
                "",
                "",
                "unreadable",
                as_text(reason),
                "",
                *about(None).values(),
                *missing,
            ]


def _numbers(rows: Rows, row: int, quantity: Quantity) -> list[object]:
    values, atoms = rows[quantity][row], np.count_nonzero(rows["occupied"][row])
    cells = (
        [f"{each:.6g}" for each in values.tolist()]
        if values.dtype.kind == "f"
        else values.astype(int).tolist()
    )
    return [atoms, *(f"{value:.6g}" for value in (rows["misfit"][row], *rows["shift"][row])), *cells]
