"""How files of results hold a layout: as arrays in .npz and HDF5, or in a list beside a CSV file."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.calibration import Calibration
from mikado.calibration.layout import Layout
from mikado.errors import MikadoError
from mikado.spreadsheet import as_text, from_text

_MARK, _VERSION = "mikado_site_list", 1
_TITLES = _MARK, "calibration", "site", "row", "column", "name", "x", "y", "unit"
_FURTHER = "layout:"  # goes before the title of one of the layout's own columns


def layout_arrays(layout: Layout | None) -> dict[str, Array]:
    """By their names in the file."""
    if layout is None:
        return {}
    arrays = {
        "site_names": np.array(layout.names),
        "layout_points": layout.points,
        "layout_unit": np.array(layout.unit),
    }
    if layout.columns:
        arrays["layout_titles"] = np.array(list(layout.columns))
        arrays["layout_columns"] = np.array(list(layout.columns.values())).T
    return arrays


def layout_of_arrays(arrays: Any, unit: str) -> Layout | None:
    """The inverse, from an open file."""
    if "site_names" not in arrays:
        return None

    def texts(values: Array) -> list[str]:
        return [text.decode() if isinstance(text, bytes) else text for text in values.tolist()]

    columns = {}
    if "layout_titles" in arrays:
        cells = map(texts, arrays["layout_columns"][:].T)
        columns = dict(zip(texts(arrays["layout_titles"][:]), cells, strict=True))
    return Layout(arrays["layout_points"][:], texts(arrays["site_names"][:]), unit, columns)


def site_titles(quantity: str, numbers: Iterable[int], names: Sequence[str] | None) -> list[str]:
    """The titles of a table's columns: `occupied:q7` for a site with a name, or else `occupied_7`.

    The two forms keep the name 7 apart from the number 7.
    """
    numbered = list(map(str, numbers))
    if names is None or list(names) == numbered:
        return [f"{quantity}_{number}" for number in numbered]
    return [f"{quantity}:{name}" for name in names]


def site_list_path(results: Path) -> Path:
    return results.with_name(f"{results.stem}.site-list.csv")


def write_site_list(results: Path, calibrations: Iterable[Calibration]) -> Path | None:
    """Say beside a CSV file of results where each site lies, if a calibration has a layout."""
    listed = [each for each in calibrations if each.layout]
    if not listed:
        return None
    path = site_list_path(results)
    if path.exists() and not _is_site_list(path):
        raise MikadoError(f"the list of the sites would replace {path}. Give the output another name.")
    further = list(dict.fromkeys(title for each in listed if each.layout for title in each.layout.columns))
    # The byte-order mark makes Excel read UTF-8.
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow([*_TITLES, *(_FURTHER + title for title in further)])
        for calibration in listed:
            layout, identity = calibration.layout, as_text(calibration.identity)
            assert layout
            for site, (pixel, point) in enumerate(zip(calibration.sites, layout.points, strict=True)):
                own = [as_text(layout.names[site]), *point.tolist(), as_text(layout.unit)]
                cells = [layout.columns[title][site] if title in layout.columns else "" for title in further]
                writer.writerow([_VERSION, identity, site, *pixel.tolist(), *own, *map(as_text, cells)])
    return path


def read_site_list(results: Path) -> dict[str, tuple[Array, Layout]]:
    """Each calibration's sites and layout, by its identity. It is empty if no list lies beside the file."""
    path = site_list_path(results)
    if not (path.is_file() and _is_site_list(path)):
        return {}
    by_calibration: dict[str, list[dict[str, str]]] = {}
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            for row in csv.DictReader(file, restval=""):
                by_calibration.setdefault(from_text(row["calibration"]), []).append(row)
        return {identity: _sites_of(rows) for identity, rows in by_calibration.items()}
    except (ValueError, KeyError, csv.Error) as cause:
        raise MikadoError(
            f"{path} has been changed, or is of a later release ({cause!s:.100}). Remove it, and give the "
            "calibration with -c."
        ) from cause


def _is_site_list(path: Path) -> bool:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(len(_MARK)) == _MARK


def _sites_of(rows: Sequence[Mapping[str, str]]) -> tuple[Array, Layout]:
    if [(int(row[_MARK]), int(row["site"])) for row in rows] != [(_VERSION, k) for k in range(len(rows))]:
        raise ValueError(f"its sites should count from 0, and its version be {_VERSION}")

    def texts(title: str) -> list[str]:
        return [from_text(row[title]) for row in rows]

    def pairs(first: str, second: str) -> Array:
        return np.array([(row[first], row[second]) for row in rows], float)

    further = [title for title in rows[0] if title and title.startswith(_FURTHER) and any(texts(title))]
    columns = {title.removeprefix(_FURTHER): texts(title) for title in further}
    return pairs("row", "column"), Layout(pairs("x", "y"), texts("name"), texts("unit")[0], columns)
