"""The globals in labscript's shot files, as parameters."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.data.parameter_table import base_name
from mikado.errors import MikadoError
from mikado.files.remarks import remark_once

_SUFFIXES = ".h5", ".hdf5"


def read_globals(names: list[str], folder: Path | None, results: Path) -> pd.DataFrame:
    """A row for each of the files that results came from and that has globals, by its name.

    They are looked for in `folder`, or else under their own names.
    """
    names = [name for name in names if name.lower().endswith(_SUFFIXES)]
    candidates: dict[str, list[Path]] = {}
    if folder is None:
        candidates = {name: _under_own_name(name, results) for name in names}
    else:
        for path in folder.rglob("*"):
            candidates.setdefault(path.name, []).append(path)
    rows = {}
    for name in names:
        found = {
            path.resolve()
            for path in candidates.get(base_name(name) if folder else name, ())
            if path.is_file()
        }
        if len(found) > 1 and folder:
            found = {path for path in found if path.parent.name == Path(name).parent.name} or found
        if len(found) > 1:
            raise MikadoError(
                f"{name} could be {min(found)} or {max(found)}. Give its folder as --parameters."
            )
        if found and (values := _globals(found.pop())) is not None:
            rows[name] = values
    if folder and not rows:
        raise MikadoError(
            f"{folder} holds none of labscript's shot files that these results came from. "
            "Name their folder, or a table."
        )
    if names and not any(path.is_file() for paths in candidates.values() for path in paths):
        remark_once(
            f"{names[0]} is not found. If it is a shot file of labscript, "
            "give its folder as --parameters to have its globals."
        )
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), object))


def _under_own_name(name: str, results: Path) -> list[Path]:
    """A name starts from where `mikado detect` ran: likely here or at the results, and else above them."""
    name = name.replace("\\", "/")  # it may have run on Windows
    nearby = [results.parent / name, Path(name)]
    if any(path.is_file() for path in nearby):
        return nearby
    return [folder / name for folder in results.resolve().parent.parents]


def _globals(path: Path) -> dict[str, Any] | None:
    """The numbers and texts among them. `scan` names runmanager's sequence."""
    import h5py  # only now: lyse refuses to load after it

    try:
        with h5py.File(path, "r") as file:
            if "globals" not in file:
                return None
            stored = {"scan": file.attrs.get("sequence_id"), **file["globals"].attrs}
    except OSError as cause:
        raise MikadoError(f"cannot read the globals of {path}: {cause}. Close or mend that file.") from cause
    values: dict[str, Any] = {}
    for name, value in stored.items():
        if isinstance(value, str | bytes):
            values[name] = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        elif isinstance(value, int | float | np.integer | np.floating | np.bool_):
            values[name] = float(value)
    return values
