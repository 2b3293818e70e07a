"""Results in CSV, as `mikado detect` and `mikado export` write them. The sites' places are not in it."""

import csv
import json
import re
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.data.sources.arrays import NEWEST
from mikado.analysis.data.sources.results import Occupancies, Readings, Results, check_version, not_results
from mikado.errors import MikadoError
from mikado.model.occupation import MAX_OCCUPATION
from mikado.recording.export import DROPPED
from mikado.recording.site_labels import read_site_list, site_list_path
from mikado.spreadsheet import from_text

_PARAMETER = "parameter:"
# What the columns of the sites tell. `occupied` alone does not say how many atoms a site held.
_HELD = {"occupied": ("occupied",), "occupation": ("occupied", "occupation")}
_FIRST_SITE = re.compile(rf"({'|'.join(_HELD)})(_0$|:)")  # by its number, or by its name
_TEXTS = "status", "flags", "calibration", "camera", "run", "file", "image_name"
_NUMBERS = "threshold", "misfit", "shift_row", "shift_column"
_WHOLE = re.compile(r"-?\d+|'-?[1-9]\d{15,18}")  # long numbers are written as text


def read(path: Path) -> Results:
    with path.open("rb") as raw:
        encoding = json.detect_encoding(raw.read(4))  # we write Unicode, and too much to decode at once
    with path.open(newline="", encoding=encoding, errors="replace") as file:
        lines = csv.reader(file)
        header = next(lines, [])
        mark = next((name for name in NEWEST if name in header), None)
        if mark is None:
            raise not_results(path, "holds no results, or was saved again by a spreadsheet")
        first = next((place for place, title in enumerate(header) if _FIRST_SITE.match(title)), None)
        if first is None:
            raise MikadoError(f"{path} holds no occupancies. Write it without --values, or as .h5.")
        quantity = next(name for name in _HELD if header[first].startswith(name))
        most = 1 if quantity == "occupied" else MAX_OCCUPATION
        columns: dict[str, list[Any]] = defaultdict(list)
        tables: dict[str, Occupancies] = {}
        shared: dict[str, str] = {}
        for cells in filter(any, lines):
            if len(cells) != len(header):
                raise ValueError(f"line {lines.line_num} has {len(cells)} cells, not {len(header)}")
            for name, cell in zip(header[:first], cells, strict=False):
                if name in _NUMBERS:
                    columns[name].append(float(cell))
                else:
                    columns[name].append(shared.setdefault(cell, cell))
            place = -1
            if columns["status"][-1] == "ok":
                # A smaller calibration's row ends in nan.
                digits = np.frombuffer("".join(cells[first:]).replace("nan", "").encode(), np.uint8) - 48
                filled = np.count_nonzero(digits)
                if not len(digits) or digits.max() > most or filled != int(columns["atoms"][-1]):
                    raise ValueError(f"the occupancies on line {lines.line_num} do not add up to its atoms")
                table = tables.setdefault(columns["calibration"][-1], Occupancies(len(digits)))
                place = table.add(digits.tobytes())
            columns["place"].append(place)
    for version in set(columns[mark]):
        check_version(path, int(version), NEWEST[mark])
    results = _results(path, columns, tables, _HELD[quantity])
    names = tuple(title.partition(":")[2] for title in header[first:]) if ":" in header[first] else None
    _label_sites(path, results.readings, names)
    return results


def _label_sites(path: Path, readings: dict[str, Readings], names: tuple[str, ...] | None) -> None:
    """Give them the names in the columns' titles, and their places if a list lies beside the file."""
    listed = read_site_list(path)
    for identity, each in readings.items():
        if identity not in listed:
            each.names = names
            continue
        positions, layout = listed[identity]
        if len(positions) != each.sites or names not in (None, layout.names):
            raise MikadoError(f"{site_list_path(path)} lists other sites than {path} holds. Remove the list.")
        readings[identity] = each.placed(positions, layout)


def _results(
    path: Path, columns: dict[str, list[Any]], tables: dict[str, Occupancies], quantities: tuple[str, ...]
) -> Results:
    if not tables:
        raise not_results(path)
    typed: dict[str, Any] = {name: columns[name] for name in (*_NUMBERS, "place") if name in columns}
    typed |= {name: pd.Categorical([*map(from_text, columns[name])]) for name in _TEXTS if name in columns}
    labels = [
        int(from_text(cell)) if _WHOLE.fullmatch(cell) else from_text(cell) or None
        for cell in columns["shot"]
    ]
    typed |= {"shot": pd.Series(labels, dtype=object), "image": [int(k or -1) for k in columns["image"]]}
    if "time" in columns:
        typed["published"] = [datetime.fromisoformat(cell).timestamp() for cell in columns["time"]]
        typed["lost"] = [int(cell) for cell in columns["lost"]]
        typed["bad_shot"] = [bool(cell) for cell in columns["bad_shot"]]
    rows = pd.DataFrame(typed)
    parameters = {
        name.removeprefix(_PARAMETER): [*map(_parameter, cells)]
        for name, cells in columns.items()
        if name.startswith(_PARAMETER)
    }

    def images_marked(column: str) -> tuple[int, ...]:
        marks = zip(typed["image"], columns.get(column, ()), strict=False)
        return tuple({image for image, mark in marks if mark == "1"})

    backgrounds, fixed_priors = images_marked("background"), images_marked("fixed_prior")
    readings = {
        from_text(identity): Readings(
            table.sites, table.read, quantities, backgrounds=backgrounds, fixed_priors=fixed_priors
        )
        for identity, table in tables.items()
    }
    whole = rows["status"] == "unreadable"
    skipped = tuple(rows["file"][whole]) if whole.any() and set(columns["frame"]) - {"", "0"} else ()
    dropped = int(columns[DROPPED][0]) if DROPPED in columns else 0
    folder = from_text(columns["folder"][0]) if "folder" in columns else ""
    return Results(
        rows[~whole].copy(), readings, pd.DataFrame(parameters), int(whole.sum()), skipped, dropped, folder
    )


def _parameter(cell: str) -> float | str | None:
    try:
        return float(cell)
    except ValueError:
        return from_text(cell) or None
