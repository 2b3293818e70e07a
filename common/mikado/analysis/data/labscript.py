"""The globals in labscript's shot files, as parameters."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.data.parameter_table import base_name
from mikado.errors import MikadoError
from mikado.files.remarks import remark_once

_SUFFIXES = ".h5", ".hdf5"


def read_globals(names: list[str], folder: Path | None, results: Path, detected_in: str) -> pd.DataFrame:
    """A row for each of the files that results came from and that has globals, by its name.

    They are looked for in `folder`, or else under their own names, which started from `detected_in`.
    """
    names = [name for name in names if name.lower().endswith(_SUFFIXES)]
    candidates: dict[str, list[Path]] = {}
    if folder is None:
        candidates = {name: _under_own_name(name, results, detected_in) for name in names}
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
        if (values := _globals_of_copies(name, sorted(found))) is not None:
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


def _under_own_name(name: str, results: Path, detected_in: str) -> list[Path]:
    """Where the file was, and where it would be had it moved with the results.

    Both are needed: after such a move, a later run may have put a file of the same name in the old place.
    """
    name = name.replace("\\", "/")  # `mikado detect` may have run on Windows
    original = Path(detected_in, name)
    if not original.is_file():
        original = Path(name)
    beside_the_results = (folder / name for folder in results.resolve().parents)
    return [original, *islice(filter(Path.is_file, beside_the_results), 1)]


def _globals_of_copies(name: str, paths: list[Path]) -> dict[str, Any] | None:
    """Several files may go by one name, as long as they agree."""
    first, *others = [_globals(path) for path in paths] or [None]
    for path, values in zip(paths[1:], others, strict=True):
        if repr(values) != repr(first):  # as text, since NaN differs from itself
            raise MikadoError(f"{name} could be {paths[0]} or {path}. Give its folder as --parameters.")
    return first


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
