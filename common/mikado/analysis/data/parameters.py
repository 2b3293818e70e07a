"""Gives each shot its parameters, and refuses wherever one could land on the wrong shot."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mikado.analysis.data import labscript
from mikado.analysis.data.parameter_table import base_name, read_parameter_table
from mikado.analysis.data.shots import Shots
from mikado.analysis.data.sources.results import Results
from mikado.analysis.settings import Settings
from mikado.arrays import Array
from mikado.errors import MikadoError

Parameters = str | os.PathLike[str] | Mapping[str, ArrayLike]  # a table, a folder, or values by name


def shot_parameters(
    results: Results, shots: Shots, files: "pd.Series[Any]", given: Parameters | None, path: Path
) -> tuple[dict[str, Array], list[str]]:
    """Each parameter by shot, as floats with NaN or as objects with None for absent, and warnings.

    `files` holds the name of each shot's first file.
    """
    found, warnings = _sent(results, shots)
    source = "`parameters`" if isinstance(given, Mapping) else given
    if isinstance(given, Mapping):
        table, places = _from_columns(given, len(shots.labels)), np.arange(len(shots.labels))
    elif given is None or Path(given).is_dir():
        folder = None if given is None else Path(given)
        table = labscript.read_globals(list(files.unique()), folder, path, results.folder)
        places = table.index.get_indexer(pd.Index(files, object)) if len(table) else np.zeros(0, int)
    else:
        table = read_parameter_table(Path(given))
        rows = len(table)
        if "shot" in table and shots.labels.dtype.kind == "i" != table["shot"].dtype.kind:
            table = _numbered(table, Path(given))
        places = _places(table, results, shots, found, files, Path(given))
        table = table.drop(columns=["shot" if "shot" in table else "file"])
        if unused := rows - len(np.unique(places[places >= 0])):
            warnings.append(f"{unused:,} rows of {given} match no shot.")
    if absent := np.count_nonzero(places < 0):
        warnings.append(f"{absent:,} shots get no parameters from {given or 'labscript'}.")
    for name in table:
        values = _typed(table[name].reset_index(drop=True).reindex(places))
        sent = found.setdefault(str(name), values)
        if (shot := first_disagreement(sent, values)) is not None:
            raise MikadoError(
                f"shot {shots.labels[shot]} was sent with {name} = {sent[shot]}, but {source} has "
                f"{values[shot]}. Check that it is this run's table, or rename that column."
            )
        found[str(name)] = merged_values(sent, values)
    return found, warnings


def first_disagreement(values: Array, others: Array) -> int | None:
    """The first shot in which both have a parameter, at different settings."""
    ours, theirs = _setting_places(np.concatenate([values, others])).reshape(2, -1)
    differ = np.flatnonzero((ours >= 0) & (theirs >= 0) & (ours != theirs))
    return int(differ[0]) if len(differ) else None


def merged_values(values: Array, others: Array) -> Array:
    return _typed(pd.Series(np.where(pd.isna(values), others, values)))


def _from_columns(columns: Mapping[str, ArrayLike], shots: int) -> pd.DataFrame:
    table = {}
    for name, values in columns.items():
        column = np.asarray(values)
        if column.shape != (shots,):
            raise MikadoError(
                f"the parameter {name} has the shape {column.shape}. "
                f"Give one value for each of the {shots:,} shots."
            )
        table[str(name)] = column.astype(object) if column.dtype.kind == "U" else column
    return pd.DataFrame(table, range(shots))


def _typed(values: "pd.Series[Any]") -> Array:
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("floating", "integer", "mixed-integer-float", "boolean", "empty"):
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    return np.asarray(values.to_numpy(object, na_value=None))


def _setting_places(values: Array) -> Array:
    """A number for each value that those of the same setting share, and -1 where it is absent."""
    return Settings(values).places if values.dtype.kind == "f" else np.asarray(pd.factorize(values)[0])


def _sent(results: Results, shots: Shots) -> tuple[dict[str, Array], list[str]]:
    """Those that travelled with the results. A value that a shot's images disagree on is dropped."""
    found, warnings = {}, []
    for name in results.parameters:
        column = results.parameters[name].reindex(results.rows.index)
        codes, values = pd.factorize(column)
        codes = codes.astype(np.int32)
        if not len(values):
            continue
        chosen = np.full(len(shots.labels), -1, np.int32)
        np.maximum.at(chosen, shots.of_row, codes)
        setting = np.append(_setting_places(_typed(pd.Series(values))), -1).astype(np.int32)
        torn = np.unique(shots.of_row[(codes >= 0) & (setting[codes] != setting[chosen][shots.of_row])])
        chosen[torn] = -1
        found[str(name)] = _typed(pd.Series(values).reindex(chosen))
        if len(torn):
            warnings.append(f"the images of {len(torn):,} shots disagree on {name}, so those have none.")
    return found, warnings


def _places(
    table: pd.DataFrame, results: Results, shots: Shots, sent: dict[str, Array], files: Any, source: Path
) -> Array:
    """Each shot's row in the table, or -1."""
    if "shot" not in table:
        names = {name: base_name(name) for name in files.unique()}
        if len(set(names.values())) < len(names) or "" in names:
            raise MikadoError(
                f"the results' files have no names of their own. Give {source} a column `shot`."
            )
        ours, theirs = pd.Index(files.map(names), object), pd.Index(table["file"].map(base_name), object)
    elif results.unreadable:
        raise MikadoError(
            f"{results.unreadable[0]} could not be read, so the shots after it are misnumbered. Mend it and "
            f"detect again, or give {source} a column `file` instead of `shot`."
        )
    else:
        ours, theirs = _keys(shots.labels, table["shot"].to_numpy())
        told = "scan" in sent or shots.counting
        if told and "scan" in table and not (ours.is_unique and theirs.is_unique):
            scans = sent.get("scan", shots.scans.astype(float))
            ours = pd.MultiIndex.from_arrays([scans, ours])
            theirs = pd.MultiIndex.from_arrays([_typed(table["scan"]), theirs])
        if not ours.is_unique:
            ours, theirs = _by_occurrence(ours, theirs, source)
    if not theirs.is_unique:
        raise MikadoError(
            f"{source} has {theirs[theirs.duplicated()][0]} on several rows. Keep one row for each shot."
        )
    places = np.asarray(theirs.get_indexer(ours))
    if (places < 0).all():
        raise MikadoError(
            f"no row of {source} matches a shot: it starts with {theirs[0]}, and the results with {ours[0]}. "
            "Label its rows as the results are."
        )
    if (places < 0).any():
        _refuse_other_numbering(ours, theirs, places < 0, source)
    return places


def _refuse_other_numbering(ours: Any, theirs: Any, unmatched: Array, source: Path) -> None:
    """A table that counts from 1 matches nearly every shot, and gives each its neighbour's values."""
    if ours.nlevels == 1:
        if ours.dtype.kind == "i":
            _refuse_shift(ours, theirs, "shots", source)
        return
    our_scans, their_scans = ours.get_level_values(0), theirs.get_level_values(0)
    _refuse_shift(our_scans.dropna(), their_scans.dropna(), "scans", source)
    our_shots, their_shots = ours.get_level_values(1), theirs.get_level_values(1)
    for scan in our_scans[unmatched].unique():
        _refuse_shift(our_shots[our_scans == scan], their_shots[their_scans == scan], "shots", source)


def _refuse_shift(ours: Any, theirs: Any, what: str, source: Path) -> None:
    """Where the table lacks some of the results' numbers, and has others beyond them."""
    if any(each.dtype.kind not in "if" or each.empty for each in (ours, theirs)) or ours.isin(theirs).all():
        return
    if theirs.min() < ours.min() or theirs.max() > ours.max():
        counter = "scans count" if what == "scans" else "`mikado detect` counts"
        raise MikadoError(
            f"{source} has the {what} {_span(theirs)}, but the results {_span(ours)}. "
            f"Number its rows as the results are: {counter} from 0."
        )


def _span(numbers: Any) -> str:
    return " to ".join(str(end).removesuffix(".0") for end in (numbers.min(), numbers.max()))


def _numbered(table: pd.DataFrame, source: Path) -> pd.DataFrame:
    """The rows whose shot is a whole number. A footer's is not."""
    whole = table["shot"].str.fullmatch(r"-?[0-9]{1,18}|-?[1-8][0-9]{18}").to_numpy(bool)
    if not whole.any():
        raise MikadoError(
            f"{source} names its shots like {table['shot'].iloc[0]!r:.40}, but the results number theirs. "
            "Number its rows: `mikado detect` counts from 0."
        )
    return table[whole].astype({"shot": np.int64})


def _keys(labels: Array, cells: Array) -> tuple[Any, Any]:
    """Both as numbers, or both as text."""
    if labels.dtype.kind == "i":
        return pd.Index(labels), pd.Index(cells)
    texts = [f"\0{place}" if label is None else str(label) for place, label in enumerate(labels.tolist())]
    return pd.Index(texts, object), pd.Index([*map(str, cells.tolist())], object)


def _by_occurrence(ours: Any, theirs: Any, source: Path) -> tuple[Any, Any]:
    """Labels that come again can be matched only by a table that repeats them in the same order."""
    listed = ours.isin(theirs)
    repeated = ours[listed & ours.duplicated()]
    if len(repeated) and not ours[listed].equals(theirs):
        raise MikadoError(
            f"the results hold shot {repeated[0]} more than once, so it is unclear which of them {source} "
            "means. Give it a row for every shot in the order of taking, or, if the labels count up, a "
            "column `scan` that counts from 0."
        )
    if not len(repeated):
        return ours, theirs
    return pd.Index(np.where(listed, np.cumsum(listed) - 1, np.nan)), pd.Index(np.arange(len(theirs)) * 1.0)
