"""What the lab's layout says of each site, as coordinates of the data set."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mikado.arrays import Array
from mikado.calibration.layout import Layout
from mikado.contract.sites import SiteFinder

# The prefixes keep these apart from the shots' parameters, which may well be called x or zone.
SITE_NAME, X, Y, UNIT, ZONE = "site_name", "site_x", "site_y", "site_unit", "site_zone"
FURTHER = "layout_"  # goes before the title of any other column


def layout_coordinates(names: Sequence[str] | None, layout: Layout | None) -> dict[str, Any]:
    """A CSV file alone gives `names`, and no layout."""
    coordinates: dict[str, Any] = {} if names is None else {SITE_NAME: ("site", np.array(names, object))}
    if layout is None:
        return coordinates
    for name, axis, values in zip((X, Y), "xy", layout.points.T, strict=True):
        about = {"long_name": axis} | ({"units": layout.unit} if layout.unit else {})
        coordinates[name] = "site", values, about
    if layout.unit:
        coordinates[UNIT] = "site", np.array([layout.unit] * len(layout.points), object)
    for title, texts in layout.columns.items():
        name = ZONE if title.casefold() == "zone" else FURTHER + "_".join(re.findall(r"\w+", title))
        while name in coordinates:
            name += "_"
        coordinates[name] = "site", np.array(texts, object), {"long_name": title}
    return coordinates


def label_names(data: xr.Dataset) -> list[str]:
    """Those of the data set's coordinates that come from a layout."""
    along_sites = [str(name) for name, values in data.coords.items() if values.dims == ("site",)]
    further = [name for name in along_sites if name.startswith(FURTHER)]
    return [name for name in (SITE_NAME, X, Y, UNIT, ZONE) if name in along_sites] + further


def left_to_files(report: xr.Dataset) -> list[str]:
    """The coordinates that would only make its table too wide to print. The names tell the sites."""
    names = [str(name) for name in report.coords if name not in report.dims]
    return [name for name in names if name in (X, Y, UNIT) or name.startswith(FURTHER)]


def site_texts(data: xr.Dataset, name: str) -> list[str] | None:
    """Each site's name or zone, if they have any."""
    return data[name].values.tolist() if name in label_names(data) else None


def site_finder(data: xr.Dataset) -> SiteFinder:
    return SiteFinder(
        site_texts(data, SITE_NAME), site_texts(data, ZONE), numbers=data["site"].values.tolist()
    )


def called(data: xr.Dataset) -> Array:
    """What the user calls each site: its name, or else its number."""
    numbers = data["site"].values.tolist()
    names = site_texts(data, SITE_NAME) or [""] * len(numbers)
    return np.array([name or str(number) for name, number in zip(names, numbers, strict=True)], object)


def points(data: xr.Dataset) -> Array | None:
    """(n, 2) x and y of the sites or groups. Those of several cameras make no common map."""
    if X not in data.coords or "site_source" in data.coords:
        return None
    return np.column_stack([data[X], data[Y]])
