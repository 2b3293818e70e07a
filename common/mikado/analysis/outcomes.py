"""A table with a row for each shot: its parameters, and its outcome at each site."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.counting.selection import Selection, Sites, check_data_set, site_coordinates, site_places
from mikado.analysis.data.attributes import listed
from mikado.analysis.data.images import Image, image_number
from mikado.analysis.data.labels import SITE_NAME, site_texts
from mikado.analysis.events.event import Event, Statement, condition_of, worded
from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.checking import checked
from mikado.errors import MikadoError
from mikado.hdf5_writing import new_hdf5
from mikado.recording.site_labels import site_titles
from mikado.spreadsheet import as_text

MARK, VERSION = "mikado_outcomes", 1
# Only a qubit's two states are not negative.
CODES = {"0": 0, "1": 1, "lost": -1, "not loaded": -2, "unknown": -3}

_HDF5 = ".h5", ".hdf5"
_LOWEST_CODE = min(CODES.values())
_WORDS = np.array(sorted(CODES, key=CODES.__getitem__), object)


@checked(KINDS)
def save_outcomes(
    data: xr.Dataset,
    path: str | os.PathLike[str],
    state: Image | Statement,
    *,
    loaded: Image | Statement | None = None,
    survived: Image | Statement | None = None,
    sites: Sites | None = None,
) -> tuple[dict[str, int], list[str]]:
    """Write each shot's parameters and its outcome at each site, as CSV or HDF5 by the name's suffix.

    Each of the three conditions is an image in which the site is filled, or an expression as in `scan`.
    Where one of their images was left out, the outcome is "unknown".

    Args:
        state: where this holds the outcome is 1, and otherwise 0.
        loaded: where this fails the outcome is "not loaded".
        survived: where this fails at a loaded site the outcome is "lost".

    Returns:
        How often each outcome occurs, and the warnings.
    """
    write = _write_hdf5 if checked_suffix(path) in _HDF5 else _write_csv
    check_data_set(data)
    outcomes = _Outcomes(
        data, site_places(data, sites), {"state": state, "loaded": loaded, "survived": survived}
    )
    with replacing(path) as scratch:
        write(scratch, data, outcomes)
    return outcomes.counts, outcomes.warnings()


def checked_suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", *_HDF5):
        raise MikadoError(f"cannot write the outcomes to {path}. Give a name that ends in .csv or .h5.")
    return suffix


class _Outcomes:
    def __init__(self, data: xr.Dataset, places: Array, given: dict[str, Image | Statement | None]) -> None:
        statements = {name: _as_statement(data, each) for name, each in given.items() if each is not None}
        self.places, self.wording = places, worded(**statements)
        self.counts = dict.fromkeys(CODES, 0)
        groups = places[:, None]
        self._events = {
            name: Event(groups, condition_of(data, each, groups, f"--{name}"))
            for name, each in statements.items()
        }
        images = {image for event in self._events.values() for image in event.images(data)}
        self._selection = Selection(data, sorted(images))

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Some shots, and their codes (shots, sites)."""
        for block in self._selection.blocks():
            counted = {name: event.count(block) for name, event in self._events.items()}
            codes = counted["state"][0].astype(np.int8)
            for name, otherwise in ("survived", "lost"), ("loaded", "not loaded"):
                if name in counted:
                    codes[~counted[name][0]] = CODES[otherwise]
            for _, seen in counted.values():
                codes[~seen] = CODES["unknown"]
            for word, code in CODES.items():
                self.counts[word] += int(np.count_nonzero(codes == code))
            yield block.shots, codes

    def warnings(self) -> list[str]:
        own = [warning for event in self._events.values() for warning in event.warnings(self._selection)]
        return [*dict.fromkeys(own), *self._selection.warnings()]


def _as_statement(data: xr.Dataset, given: Image | Statement) -> Statement:
    is_number = isinstance(given, int | np.integer) or (isinstance(given, str) and given.strip().isdecimal())
    return f"image{image_number(data, given)}" if is_number else given  # type: ignore[arg-type,return-value]


def _parameters(data: xr.Dataset) -> dict[str, Array]:
    names = dict.fromkeys(["scan", *listed(data, "parameters")])
    return {name: data[name].to_numpy() for name in names if name in data.coords}


def _write_csv(path: Path, data: xr.Dataset, outcomes: _Outcomes) -> None:
    parameters = _parameters(data)
    columns = [data["shot"].to_numpy(), *parameters.values()]
    sites = site_titles("site", data["site"].values[outcomes.places], _distinct_names(data, outcomes.places))
    # The byte-order mark makes Excel read UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(["shot", *(f"parameter:{name}" for name in parameters), *sites, MARK])
        for shots, codes in outcomes.blocks():
            labels = zip(*(map(_cell, column[shots].tolist()) for column in columns), strict=True)
            words = _WORDS[codes - _LOWEST_CODE].tolist()
            writer.writerows([*label, *row, VERSION] for label, row in zip(labels, words, strict=True))


def _distinct_names(data: xr.Dataset, places: Array) -> list[str] | None:
    """None where the sites of joined cameras lack names, or share them."""
    if (names := site_texts(data, SITE_NAME)) is None:
        return None
    chosen = [names[place] for place in places]
    return chosen if all(chosen) and len(set(chosen)) == len(chosen) else None


def _cell(value: float | int | str | None) -> str | float:
    if isinstance(value, float):
        return "" if np.isnan(value) else value
    return as_text(value)


def _write_hdf5(path: Path, data: xr.Dataset, outcomes: _Outcomes) -> None:
    import h5py  # only now: lyse refuses to load after it

    def stored(values: Array) -> Array:
        if values.dtype.kind not in "OU":
            return values
        # HDF5's strings end at a NUL.
        texts = ["" if pd.isna(value) else str(value).replace("\0", "␀") for value in values.tolist()]
        return np.array(texts, h5py.string_dtype())

    with new_hdf5(path) as (file, check):
        file.attrs.update({MARK: VERSION, **outcomes.wording})
        file["shot"] = stored(data["shot"].to_numpy())
        for name, (_, values) in site_coordinates(data, outcomes.places).items():
            file[name] = stored(values)
        for name, values in _parameters(data).items():
            file[f"parameters/{_dataset_name(name)}"] = stored(values)
        table = file.create_dataset("outcome", (data.sizes["shot"], len(outcomes.places)), np.int8)
        table.attrs.update(CODES)
        for shots, codes in outcomes.blocks():
            table[shots] = codes
            check()


def _dataset_name(name: str) -> str:
    """A slash would start a group, and a lone full stop names one. They are written as in a URL."""
    return (
        "%2E" if name == "." else "".join(quote(sign, safe="") if sign in "%/\0" else sign for sign in name)
    )
