"""The data set in a netCDF-4 file, and back.

xarray's own `to_netcdf` serves for most data sets. `save_results` also stores what netCDF has no place for:
a parameter that is text in some shots and a number in others, and a name with a slash or a space in it.
"""

import json
import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.data.attributes import listed
from mikado.analysis.data.lazy import Stored
from mikado.analysis.data.sources.arrays import guard
from mikado.analysis.data.sources.results import check_version, not_results
from mikado.atomic import replacing
from mikado.checking import checked
from mikado.errors import MikadoError
from mikado.hdf5_writing import forgiving_file

MARK, VERSION = "mikado_data_set", 1
SUFFIX = ".nc"
NO_TEXT = "␀"  # the fill value, for a text that a shot does not have

_TRUE_NAME, _AS_JSON = "mikado_name", "mikado_json"  # attributes of a variable
_DIMENSIONS = "shot", "image", "site"
_VALUES_AT_ONCE = 2**18  # also the size of a compressed chunk


@checked(KINDS)
def save_results(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a data set as netCDF, whole or not at all. `open_results` gives it back, and xarray reads it.

    The values at the sites are copied block by block, so the data set need not fit in memory.
    """
    import h5netcdf  # only now: lyse refuses to load after h5py

    if not is_netcdf(path):
        raise MikadoError(f"cannot save a data set as {path}. Give a path that ends in {SUFFIX}.")
    if not _holds_results(data):
        raise MikadoError("data is no data set over shot, image and site. Give one from `open_results`.")
    large = _site_values(data)
    with replacing(path) as scratch, forgiving_file(scratch) as raw, h5netcdf.File(raw, "w") as file:
        try:
            # Given an open file, `to_netcdf` of an older xarray would write netCDF-3 whatever the engine.
            _storable(data.drop_vars(large)).dump_to_store(xr.backends.H5NetCDFStore(file))
        except (TypeError, ValueError) as cause:
            raise MikadoError(f"netCDF cannot hold all of data: {cause!s:.200}. Remove that.") from cause
        for name in large:
            _copy(data.variables[name], name, file)
            raw.check()


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == SUFFIX


def _holds_results(data: xr.Dataset) -> bool:
    return "occupied" in data and data["occupied"].dims == _DIMENSIONS


def _site_values(data: xr.Dataset) -> list[str]:
    """The names of the large variables, which are read and written in parts."""
    return [
        str(name)
        for name, values in data.data_vars.items()
        if values.dims == _DIMENSIONS and values.dtype.kind == "f" and values.size and _is_plain(name)
    ]


def _is_plain(name: Hashable) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"\w[\w.+-]*", name))


def _storable(data: xr.Dataset) -> xr.Dataset:
    stored = data.drop_encoding().assign_attrs({MARK: VERSION})
    for name, variable in list(stored.variables.items()):
        if variable.dtype.kind == "O":
            text = _as_text(variable)
            stored = (
                stored.assign_coords({name: text}) if name in stored.coords else stored.assign({name: text})
            )
    for name in [name for name in stored.variables if not _is_plain(name)]:
        plain = re.sub(r"\W", "_", str(name))
        while plain in stored.variables or not plain:
            plain += "_"
        stored = stored.rename({name: plain})
        stored[plain].attrs[_TRUE_NAME] = str(name)
    return stored


def _as_text(variable: xr.Variable) -> xr.Variable:
    """Texts stay as they are. Values of mixed types are each written as JSON."""
    values = variable.values.ravel()
    absent = pd.isna(values)
    if all(isinstance(each, str) and each != NO_TEXT and "\0" not in each for each in values[~absent]):
        texts, marks = np.where(absent, NO_TEXT, values), {"_FillValue": NO_TEXT} if absent.any() else {}
    else:
        plain = (each.item() if isinstance(each, np.generic) else each for each in values)
        texts, marks = np.array([json.dumps(each) for each in plain], object), {_AS_JSON: "true"}
    return xr.Variable(variable.dims, texts.reshape(variable.shape), variable.attrs | marks, fastpath=True)


def _copy(values: xr.Variable, name: str, file: Any) -> None:
    shots, images, sites = values.shape
    for dimension, size in values.sizes.items():
        if dimension not in file.dimensions:
            file.dimensions[dimension] = size
    step = int(np.clip(_VALUES_AT_ONCE // (images * sites), 1, shots))
    chunk = step, images, sites
    stored = file.create_variable(
        name,
        _DIMENSIONS,
        values.dtype,
        fillvalue=np.nan,
        chunks=chunk,
        compression="gzip",
        compression_opts=1,
    )
    stored.attrs.update(values.attrs)
    for first in range(0, shots, step):
        stored[first : first + step] = values[first : first + step].values


def read_netcdf(path: Path) -> xr.Dataset:
    """A file from `save_results` or `to_netcdf`. The values at the sites stay on disk until they are indexed.

    The file is not held open, since Windows could then not replace it.
    """
    unchanged = guard(path)

    def read(name: str, key: tuple[Any, ...]) -> Any:
        unchanged()
        with xr.open_dataset(path, drop_variables=[each for each in names if each != name]) as file:
            return file.variables[name][key].values

    try:
        path.open("rb").close()
    except OSError as cause:
        raise MikadoError(f"cannot read {path}: {cause.strerror}. Check the file's name.") from cause
    try:
        with xr.open_dataset(path) as file:
            names = [str(name) for name in file.variables]
            check_version(path, file.attrs.get(MARK, VERSION), VERSION)
            if not _holds_results(file):
                raise not_results(path)
            large = {name: file.variables[name] for name in _site_values(file)}
            data = _restored(file.drop_vars(large).load())
    except (OSError, ValueError, KeyError) as cause:
        raise not_results(path, f"is damaged, or is not netCDF ({cause!s:.100})") from cause
    lazy = {name: Stored(name, each.shape, each.dtype, read).variable() for name, each in large.items()}
    for name, variable in lazy.items():
        variable.attrs = large[name].attrs
    return xr.Dataset(lazy | dict(data.data_vars.variables), data.coords, data.attrs)


def _restored(stored: xr.Dataset) -> xr.Dataset:
    variables: dict[bool, dict[Hashable, xr.Variable]] = {
        True: {},
        False: {},
    }  # by whether it is a coordinate
    parameters = listed(stored, "parameters")
    for name, variable in stored.variables.items():
        attributes, values = dict(variable.attrs), variable.values
        true_name = attributes.pop(_TRUE_NAME, name)
        if attributes.pop(_AS_JSON, None):
            values = np.array([json.loads(each) for each in values.ravel()], object).reshape(values.shape)
        elif values.dtype.kind in "OU":
            values = np.where(pd.isna(values), None, values.astype(object))  # type: ignore[call-overload]
        is_coordinate = name in stored.coords or true_name in parameters
        variables[is_coordinate][true_name] = xr.Variable(variable.dims, values, attributes, fastpath=True)
    attributes = {
        name: each.item() if isinstance(each, np.generic) else each for name, each in stored.attrs.items()
    }
    attributes |= {"parameters": parameters, "warnings": listed(stored, "warnings")}
    attributes.pop(MARK, None)
    return with_fill_values(xr.Dataset(variables[False], variables[True], attributes))


def with_fill_values(data: xr.Dataset) -> xr.Dataset:
    """So that `to_netcdf` keeps an absent text apart from an empty one, which would count as a setting."""
    for name in data.coords:
        variable = data.variables[name]
        if variable.dtype.kind == "O" and pd.isna(variable.values).any():
            variable.encoding["_FillValue"] = NO_TEXT
    return data
