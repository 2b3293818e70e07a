"""A recording as CSV or HDF5, streamed. A result that is not ok never reads as "no atoms" in either."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from mikado.calibration import Calibration
from mikado.contract.wire import Result
from mikado.contract.wire.parameters import Value
from mikado.contract.wire.results import Quantity
from mikado.errors import MikadoError
from mikado.hdf5_writing import new_hdf5
from mikado.recording.holograms import calibrations_in
from mikado.recording.reader import RecordedResult, Recording
from mikado.recording.site_labels import layout_arrays, site_titles
from mikado.spreadsheet import as_text

DROPPED = "dropped_results"

_MARK = "mikado_export"
_TEXT = object
# Columns of every result, of the ok ones, and of the others, with their types in HDF5.
_ALWAYS = {
    "id": "i8", "time": "f8", "run": _TEXT, "sequence": "i8", "camera": _TEXT, "frame": "i8", "shot": _TEXT,
    "image": "i8", "status": _TEXT, "calibration": _TEXT, "flags": _TEXT, "late": "?", "lost": "i8",
    "bad_shot": _TEXT, "total_ms": "f8",
}  # fmt: skip
_OK = {"method": _TEXT, "atoms": "i8", "threshold": "f8", "misfit": "f8", "detect_ms": "f8"}
_NOT_OK = {"reason": _TEXT}
_NAMES = {"image_name": _TEXT}  # only where some image has one
_PARAMETER = "parameter:"
_ARRAYS = "occupied", "brightness", "probability", "shift"
_MAX_PARAMETERS = 1000
_BUFFER_BYTES = 16 * 2**20


def _version(*, parameters: bool, occupation: bool, names: bool, column_of_drops: bool = False) -> int:
    """The lowest that holds what the export has, for the programs that read only that."""
    return 3 if occupation or names or column_of_drops else 2 if parameters else 1


def _rows(results: Iterable[RecordedResult]) -> Iterator[tuple[dict[str, Any], Result]]:
    for row, when, header in results:
        result = Result(header)
        ours = {"id": row, "time": header.get("time", when), "flags": " ".join(result.flags)}
        yield header | ours | {"late": result.late, "lost": result.lost}, result


def _parameter_types(recording: Recording) -> dict[str, Any]:
    """The type of each parameter's column: text if any of its values is, and else numbers."""
    types: dict[str, Any] = {}
    for parameters in recording.parameters():
        for name, value in parameters.items():
            types[name] = _TEXT if isinstance(value, str) else types.get(name, "f8")
        if len(types) > _MAX_PARAMETERS:
            raise MikadoError(
                f"{recording.path} has over {_MAX_PARAMETERS:,} names of parameters, too many for a table. "
                "Read it with mikado.recording.Recording."
            )
    return types


def _parameter_cell(value: Value | None, dtype: Any) -> str:
    if value is None:
        return "" if dtype is _TEXT else "nan"
    return repr(value) if isinstance(value, float) else _cell(value)


def write_csv(recording: Recording, results: Iterable[RecordedResult], path: Path, quantity: Quantity) -> int:
    """One row per result, and one column per site of the largest calibration. Returns the rows' count.

    The columns bear the sites' names if all the calibrations agree on them.
    """
    namings = {calibration.names for calibration in calibrations_in(recording)}
    width = max(map(len, namings), default=0)
    sites = site_titles(quantity, range(width), namings.pop() if len(namings) == 1 else None)
    names = _NAMES if recording.has_image_names() else {}
    labels = [*_ALWAYS, *names, "reason", "method", "detect_ms", _MARK]
    if dropped := recording.dropped()[0]:
        labels.append(DROPPED)
    numbers = ["atoms", "threshold", "misfit", "shift_row", "shift_column"]
    numbers += sites
    count, parameters = 0, _parameter_types(recording)
    version = _version(
        parameters=bool(parameters),
        occupation=quantity == "occupation",
        names=bool(names) or sites != site_titles(quantity, range(width), None),
        column_of_drops=bool(dropped),
    )
    # The byte-order mark makes Excel read UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(labels + [_PARAMETER + name for name in parameters] + numbers)
        for fields, result in _rows(results):
            fields |= {"time": datetime.fromtimestamp(fields["time"], UTC), _MARK: version, DROPPED: dropped}
            cells = _numbers(result, quantity) if result.ok else []
            # A spreadsheet would count an empty cell as 0.
            cells += ["nan"] * (len(numbers) - len(cells))
            given = result.parameters
            values = [_parameter_cell(given.get(name), dtype) for name, dtype in parameters.items()]
            writer.writerow([_cell(fields.get(key)) for key in labels] + values + cells)
            count += 1
    return count


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, float):
        return f"{value:.6g}"
    return as_text(int(value) if isinstance(value, bool) else value)


def _numbers(result: Result, quantity: Quantity) -> list[Any]:
    values = getattr(result, quantity)
    sites = map(_cell, values.tolist()) if values.dtype.kind == "f" else values.astype(int).tolist()
    return [result.atoms, *map(_cell, (result.threshold, result.misfit, *result.shift)), *sites]


def write_hdf5(recording: Recording, results: Iterable[RecordedResult], path: Path) -> int:
    """A table of ok results per calibration, since each has its own sites, and one of the others."""
    waiting: dict[str, list[dict[str, Any]]] = defaultdict(list)
    count = size = 0
    parameters = _parameter_types(recording)
    counts_atoms = any(calibration.occupation for calibration in calibrations_in(recording))
    arrays = (*_ARRAYS, "occupation") if counts_atoms else _ARRAYS
    names = _NAMES if recording.has_image_names() else {}
    any_names = bool(names) or any(calibration.layout for calibration in calibrations_in(recording))
    with new_hdf5(path) as (file, check):
        file.attrs[_MARK] = _version(parameters=bool(parameters), occupation=counts_atoms, names=any_names)
        file.attrs[DROPPED] = recording.dropped()[0]
        tables, others = file.create_group("ok", track_order=True), file.create_group("not_ok")
        _append(others, _ALWAYS | names | _NOT_OK, parameters, [])

        def flush() -> None:
            for identity, rows in waiting.items():
                if not identity:
                    _append(others, _ALWAYS | names | _NOT_OK, parameters, rows)
                    continue
                if identity not in tables:
                    _describe(tables.create_group(identity), recording.calibration(identity))
                _append(tables[identity], _ALWAYS | names | _OK, parameters, rows)
                for name in arrays:
                    _extend(tables[identity], name, np.array([getattr(row["result"], name) for row in rows]))
            waiting.clear()
            check()

        for fields, result in _rows(results):
            waiting[fields["calibration"] if result.ok else ""].append(fields | {"result": result})
            count += 1
            size += 4096 + 200 * len(parameters) + 10 * len(fields.get("occupied", b""))
            if size > _BUFFER_BYTES:
                flush()
                size = 0
        flush()
    return count


def _describe(table: Any, calibration_file: bytes) -> None:
    """Say which sites the table's results are of."""
    import h5py

    calibration = Calibration.from_bytes(calibration_file)
    table["sites"] = calibration.sites
    table["calibration_file"] = np.frombuffer(calibration_file, np.uint8)
    for name, values in layout_arrays(calibration.layout).items():
        if not values.ndim:
            table.attrs[name] = values.item()
        else:
            table[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values


def _append(
    group: Any, columns: dict[str, Any], parameters: dict[str, Any], rows: list[dict[str, Any]]
) -> None:
    _append_columns(group, columns, rows)
    _extend(group, "shot_is_number", np.array([type(row.get("shot")) is int for row in rows], bool))
    if parameters:
        given = [row.get("parameters", {}) for row in rows]
        _append_columns(group.require_group("parameters"), parameters, given)


def _append_columns(group: Any, columns: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    import h5py

    for name, dtype in columns.items():
        values = [row.get(name) for row in rows]
        if dtype is _TEXT:
            # HDF5's strings end at a NUL.
            texts = ["" if value is None else str(value).replace("\0", "␀") for value in values]
            _extend(group, name, np.array(texts, h5py.string_dtype()))
        else:
            absent = math.nan if dtype == "f8" else -1
            _extend(group, name, np.array([absent if value is None else value for value in values], dtype))


def _extend(group: Any, name: str, values: Any) -> None:
    if name not in group:
        row = values.shape[1:]
        # A chunk takes its whole size on disk, so a short table gets short ones.
        chunks = (max(1, min(max(len(values), 64), 8192 // math.prod(row))), *row)
        group.create_dataset(name, (0, *row), values.dtype, maxshape=(None, *row), chunks=chunks)
    dataset = group[name]
    start = len(dataset)
    dataset.resize(start + len(values), axis=0)
    dataset[start:] = values
