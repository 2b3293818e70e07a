"""The two ways to a data set: from files, and from results in memory."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.data.dataset import labelled
from mikado.analysis.data.joining import Join, joined
from mikado.analysis.data.netcdf import is_netcdf, read_netcdf, with_fill_values
from mikado.analysis.data.parameters import Parameters
from mikado.analysis.data.sources import memory
from mikado.analysis.data.sources.reading import read_results
from mikado.analysis.data.sources.results import Results
from mikado.calibration import Calibration
from mikado.checking import Expected, checked, is_path, one_or_several
from mikado.contract.images import checked_names
from mikado.errors import MikadoError

File = str | os.PathLike[str]
CalibrationLike = Calibration | File

_IN_MEMORY = Path("this collection")  # what messages call it


@checked(KINDS, path=Expected("the name of a file, or a list of them", one_or_several(is_path)))
def open_results(
    path: File | Sequence[File],
    parameters: Parameters | None = None,
    *,
    camera: str | Sequence[str] | None = None,
    calibration: CalibrationLike | Sequence[CalibrationLike] | None = None,
    accept: Collection[str] = (),
    join: Join | None = None,
) -> xr.Dataset:
    """The output of `mikado detect`, an export or a recording, over shot, image and site.

    An image that failed, is missing or is distrusted reads as NaN, and `status` says which.
    The values at the sites stay on disk until they are indexed. See docs/analysis.md.

    Args:
        path: a file, or several of the same shots. A .nc file is a data set that was saved as netCDF.
        parameters: a table with a row for each shot, the folder of labscript's shot files, or each
            parameter's values by its name, in the order of the shots.
        camera: which one or ones, where a recording holds several.
        calibration: a calibration, its file or its identity, or one for each file or camera. It picks the
            sites where the results hold several sets, and gives their positions where the results have none.
        accept: flags that shall not mask an image.
        join: whether several files or cameras hold further "images" of the same sites, or further "sites".
            It is needed only if they share an image's number.
    """
    paths = [Path(each).absolute() for each in _listed(path)]
    if not paths:
        raise MikadoError("there is no file to open. Name at least one.")
    if saved := [each for each in paths if is_netcdf(each)]:
        if len(paths) > 1 or any([parameters, camera, calibration, accept, join]):
            raise MikadoError(
                f"{saved[0]} is a finished data set, which is opened as it was saved. Name no other file, "
                "and leave out parameters, camera, calibration, accept and join."
            )
        return read_netcdf(saved[0])
    sources = [(each, read_results(each)) for each in paths]
    return _data_set(sources, parameters, camera, calibration, accept, join)


@checked(KINDS)
def collect_results(
    results: memory.InMemory,
    parameters: Parameters | None = None,
    *,
    camera: str | Sequence[str] | None = None,
    calibration: CalibrationLike | Sequence[CalibrationLike] | None = None,
    accept: Collection[str] = (),
    join: Join | None = None,
    names: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """The same data set as `open_results` gives, from results in memory.

    Args:
        results: a subscriber's `Result`s in the order of their arrival, a list of `Detection`s for each
            shot, or an array of 0 and 1 over shot, image and site.
        calibration: gives the sites' positions, and the images' names.
        names: those of the images in their order, where neither the results nor a calibration has them.
            The other arguments are as for `open_results`.
    """
    calibrations = [
        Calibration.load(each) if isinstance(each, os.PathLike) or _is_file(each) else each
        for each in _listed(calibration)
    ]
    identity = calibrations[0].identity if calibrations and isinstance(calibrations[0], Calibration) else ""
    collected = memory.read(results, identity)
    for readings in collected.readings.values():
        readings.image_names = checked_names(names)
    return _data_set([(_IN_MEMORY, collected)], parameters, camera, calibrations, accept, join)


def _is_file(given: object) -> bool:
    return isinstance(given, str) and os.path.isfile(given)


def _data_set(
    sources: list[tuple[Path, Results]],
    parameters: Parameters | None,
    camera: str | Sequence[str] | None,
    calibration: CalibrationLike | Sequence[CalibrationLike] | None,
    accept: Collection[str],
    join: Join | None,
) -> xr.Dataset:
    cameras, calibrations = _listed(camera), _listed(calibration)
    count = max(len(sources), len(cameras))
    several_files = len(sources) > 1
    parts: dict[str, xr.Dataset] = {}
    for (path, results), own_camera, own_calibration in zip(
        _for_each(sources, count, "files"),
        _for_each(cameras, count, "cameras"),
        _for_each(calibrations, count, "calibrations"),
        strict=True,
    ):
        name = " ".join(
            filter(None, [_short(path) if several_files else "", own_camera and f"camera {own_camera}"])
        )
        if name in parts:
            raise MikadoError(f"{name} is named twice. Give each once.")
        # The shots are the same, so one part's parameters do for all.
        parts[name] = labelled(
            results, path, None if parts else parameters, own_camera, own_calibration, accept
        )
    if count > 1:
        return with_fill_values(joined(parts, join))
    if join is not None:
        raise MikadoError("there is nothing to join. Give several files or cameras, or leave out --join.")
    return with_fill_values(parts.popitem()[1])


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]


def _for_each(given: list[Any], count: int, what: str) -> list[Any]:
    """One serves all the parts."""
    if len(given) not in (0, 1, count):
        raise MikadoError(
            f"{len(given)} {what} do not fit {count} sets of results. Give one, or one for each."
        )
    return given if len(given) == count else (given or [None]) * count
