"""Results of any kind as one labelled data set."""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.data.holograms import chosen_sites
from mikado.analysis.data.images import BACKGROUND, FIXED_PRIOR, NAME, image_coordinates
from mikado.analysis.data.labels import layout_coordinates
from mikado.analysis.data.lazy import Atoms, SiteValues
from mikado.analysis.data.parameters import Parameters, shot_parameters
from mikado.analysis.data.shots import OK, STATUSES, Shots, group_shots, statuses
from mikado.analysis.data.sources.results import QUANTITIES, Readings, Results
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado.model.numbering import grid_cells

RENAMED = "parameter_"  # goes before a parameter's name where the data set uses that itself
_OWN_NAMES = {
    *("shot", "image", "site", "axis", "row", "column", "i", "j", "file", "published", *QUANTITIES),
    *("atoms", "status", "flags", "calibration", "shift", "threshold", "misfit", "site_source"),
    *(NAME, BACKGROUND, FIXED_PRIOR),
}


def labelled(
    results: Results,
    path: Path,
    parameters: Parameters | None,
    camera: str | None,
    calibration: Calibration | str | os.PathLike[str] | None,
    accept: Collection[str] = (),
) -> xr.Dataset:
    """The data set of results that came from `path`. The rest is as for `open_results`."""
    results = of_camera(results, camera, path)
    rows, shots = results.rows, group_shots(results.rows)
    tables, sites, about_sites = chosen_sites(results, calibration, path)
    status = statuses(rows, shots, tables.keys(), [accept] if isinstance(accept, str) else accept)
    trusted = status == STATUSES.index(OK)

    along_sites = _site_coordinates(sites)
    by_shot, names, warnings = _by_shot(results, shots, parameters, path, {*_OWN_NAMES, *along_sites})

    def by_image(name: str, absent: Any = np.nan, dtype: Any = np.float32) -> Array:
        column = rows[name]
        if dtype is object:  # through codes, so that each text is held once
            codes, texts = pd.factorize(column)
            codes = np.append(codes.astype(np.int32), np.int32(-1))
            return np.asarray(np.array([*texts, absent], object)[codes[shots.rows]])
        return np.asarray(np.append(column.to_numpy(dtype), dtype(absent))[shots.rows])

    identities = rows["calibration"].astype("category").cat
    numbers = pd.Index(list(tables)).get_indexer(identities.categories).astype(np.int32)[identities.codes]
    where = list(tables.values()), np.where(trusted, numbers[shots.rows], -1), by_image("place", -1, np.int32)
    images = "shot", "image"
    shift = np.stack([by_image("shift_row"), by_image("shift_column")], -1)
    variables = {
        **{name: SiteValues(name, *where).variable() for name in sites.quantities},
        "atoms": Atoms(*where).variable(),
        "status": xr.Variable(images, np.array(STATUSES, object)[status], fastpath=True),
        **{n: xr.Variable(images, by_image(n, "", object), fastpath=True) for n in ("flags", "calibration")},
        **{name: (images, by_image(name)) for name in ("threshold", "misfit")},
        "shift": ((*images, "axis"), shift),
    }
    along_images, about_names = _image_coordinates(
        rows, shots, [sites, *(each for each, _ in tables.values())]
    )
    warnings += about_names + about_sites
    coordinates: dict[str, Any] = {
        "shot": pd.Index(shots.labels, shots.labels.dtype),
        **along_images,
        "axis": ["row", "column"],
        **along_sites,
        **{name: xr.Variable("shot", values, fastpath=True) for name, values in by_shot.items()},
    }
    counts = [int(np.count_nonzero(status == place)) for place in range(len(STATUSES))]
    if results.unplaced:
        warnings.append(f"{results.unplaced:,} frames or files failed, and have no result.")
    if results.dropped:
        warnings.append(
            f"{results.dropped:,} results were not recorded, as the disk was full or too slow. "
            "Their shots are missing."
        )
    attributes: dict[str, Any] = {"source": str(path), "parameters": names, "warnings": warnings}
    attributes |= {f"images_{name}": count for name, count in zip(STATUSES, counts, strict=True)}
    return xr.Dataset(variables, coordinates, attributes)


def _image_coordinates(
    rows: pd.DataFrame, shots: Shots, readings: list[Readings]
) -> tuple[dict[str, Any], list[str]]:
    """Results that carry their images' names go before the names that a calibration has."""
    carried, image = rows["image_name"].astype("category").cat, rows["image"].to_numpy()
    codes = carried.codes.to_numpy()
    names = [
        (number, name)
        for code, name in enumerate(carried.categories)
        if name
        for number in pd.unique(image[codes == code]).tolist()
    ]
    names = names or [pair for each in readings for pair in enumerate(each.image_names)]
    backgrounds = {image for each in readings for image in each.backgrounds}
    fixed_priors = {image for each in readings for image in each.fixed_priors}
    return image_coordinates(shots.images, names, backgrounds, fixed_priors)


def _by_shot(
    results: Results, shots: Shots, parameters: Parameters | None, path: Path, taken: Collection[str]
) -> tuple[dict[str, Array], list[str], list[str]]:
    """The coordinates along the shots, the names of the parameters among them, and warnings."""
    first = results.rows[["file", "published"]].iloc[np.flatnonzero(np.diff(shots.of_row, prepend=-1))]
    found, warnings = shot_parameters(results, shots, first["file"], parameters, path)
    found = {RENAMED + name if name in taken else name: values for name, values in found.items()}
    by_shot = {"scan": _scans(shots.scans, found), **found}
    if first["published"].notna().any():
        by_shot["published"] = (first["published"].to_numpy() * 1e6).astype("M8[us]")
    if (first["file"] != "").any():
        by_shot["file"] = np.asarray(first["file"], object)
    return by_shot, list(found), warnings


def _scans(by_label: Array, parameters: dict[str, Array]) -> Array:
    """A scan also starts with a shot that shares no parameter's name with the last one that had any."""
    if len(parameters) < 2:
        return by_label
    present = np.array([~pd.isna(values) for values in parameters.values()])
    having, starts = np.flatnonzero(present.any(0)), np.diff(by_label, prepend=0) > 0
    starts[having[1:]] |= ~(present[:, having[1:]] & present[:, having[:-1]]).any(0)
    return np.cumsum(starts, dtype=np.int32)


def of_camera(results: Results, camera: str | None, path: Path) -> Results:
    rows = results.rows
    cameras = sorted(rows["camera"].unique())
    if camera is None:
        # A refusal may be too garbled to name its camera rightly.
        working = sorted(rows["camera"][rows["status"] == OK].unique())
        if len(working) > 1:
            raise MikadoError(
                f"{path} holds the cameras {', '.join(working[:20])}. Pick one or more with --camera."
            )
        camera = (working or cameras)[0]
    if camera not in cameras:
        raise MikadoError(
            f"{path} holds no camera {camera!r}. Name one of {', '.join(cameras[:20])}."
            if any(cameras)
            else f"{path} does not name its camera. Leave out --camera."
        )
    ours = rows["camera"] == camera
    # An illegible message belongs to no shot, and must not cut one in two.
    illegible = rows["shot"].isna() & rows["shot"].notna().any()
    illegible |= (
        (rows["image"] < 0) & rows["image_name"].notna() & (rows["image_name"] != "")
    )  # a misspelt one
    illegible &= ours & (rows["status"] != OK)
    if illegible.any() or not ours.all():
        return replace(
            results, rows=rows[ours & ~illegible], unplaced=results.unplaced + int(illegible.sum())
        )
    return results


def _site_coordinates(sites: Readings) -> dict[str, Any]:
    coordinates: dict[str, Any] = {"site": np.arange(sites.sites)}
    if sites.positions is not None:
        coordinates |= {"row": ("site", sites.positions[:, 0]), "column": ("site", sites.positions[:, 1])}
        cells = grid_cells(sites.positions) if sites.cells is None else sites.cells
        if cells is not None:
            coordinates |= {"i": ("site", cells[:, 0]), "j": ("site", cells[:, 1])}
    return coordinates | layout_coordinates(sites.names, sites.layout)
