"""Repeated groups of sites, such as pairs: from lists, or from a file with a line for each group."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from mikado.analysis.data.labels import SITE_NAME, ZONE, site_finder, site_texts
from mikado.analysis.events.named_groups import NamedGroups, sites_on_line
from mikado.arrays import Array
from mikado.contract.sites import SiteFinder
from mikado.errors import FrameError, MikadoError
from mikado.files.blame import blaming
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import folded, is_number
from mikado.files.tables.sheet import filled_width, refusal
from mikado.files.tables.table import Table, read_table
from mikado.limits import MAX_SITES

Groups = Sequence[str | Sequence[int | str]] | Array | str | os.PathLike[str]

# Over a column that numbers the lines. pandas and R leave it blank.
_TITLE_OF_A_COUNT = re.compile(
    r"(pair|group|gate|dimer|plaquette|line|row)?[ _]*(#|n|no\.?|nr\.?|number|id|index)?"
)


def _columns_beside_a_count(titles: list[str]) -> list[int]:
    """In a header such as `pair,control,target`. Under any other, every column of numbers holds sites."""
    others = titles[1 : filled_width(titles)]
    if len(others) < 2 or not _TITLE_OF_A_COUNT.fullmatch(folded(titles[0])):
        return []
    # pandas writes `,0,1` over a table whose columns have no names.
    unnamed = not titles[0] and others == [str(place) for place in range(len(others))]
    return list(range(1, len(others) + 1)) if unnamed or not any(map(is_number, others)) else []


_GROUPS = Kind("groups", 16 * 2**20, MAX_SITES, headers=(_columns_beside_a_count,), largest=MAX_SITES)


def group_places(data: xr.Dataset, groups: Groups) -> Array:
    """(groups, size) where each group's sites are along the data set's dimension. Groups may overlap."""
    finder = site_finder(data)
    if isinstance(groups, str | os.PathLike):
        with blaming(os.fspath(groups), MikadoError):
            lines = _read(Path(groups), data, finder)
        names, sites = [f"line {place + 1} of {groups}" for place in lines], np.array(list(lines.values()))
    else:
        sites = _as_array(groups, finder)
        names = [f"group {number}" for number in range(len(sites))]
    places = data.get_index("site").get_indexer(sites.ravel()).reshape(sites.shape)
    if (places < 0).any():
        group, member = np.argwhere(places < 0)[0]
        numbers = data["site"].values
        raise MikadoError(
            f"{names[group]} has the site {sites[group, member]}, which the results lack. "
            f"Give numbers from {numbers.min()} to {numbers.max()}."
        )
    twice = (np.diff(np.sort(places, axis=1), axis=1) == 0).any(1)
    if twice.any():
        raise MikadoError(f"{names[twice.argmax()]} has one site twice. List only each group's own sites.")
    _, firsts = np.unique(places, axis=0, return_index=True)
    if len(firsts) < len(places):
        again = np.setdiff1d(np.arange(len(places)), firsts)[0]
        raise MikadoError(f"{names[again]} repeats an earlier group, which would count twice. Remove it.")
    return np.asarray(places)


def groups_within(groups: Array, sites: Array) -> Array:
    """The numbers of the groups that lie wholly among these sites."""
    within = np.flatnonzero(np.isin(groups, sites).all(1))
    if not len(within):
        raise MikadoError("no group lies wholly within the chosen sites. Choose all the sites of a group.")
    return within


def _read(path: Path, data: xr.Dataset, finder: SiteFinder) -> dict[int, list[int]]:
    """The sites' numbers on each line, by its place in the file."""
    names = site_texts(data, SITE_NAME)
    named = names and NamedGroups(path, _GROUPS, names, site_texts(data, ZONE) or [])
    if named and named.has_names:
        lines = named.read(finder)
    else:
        lines = _numbers_in(read_table(path, _GROUPS))
        if names:  # the lab may count its traps from 1
            lines = {
                place: [site for number in row for site in sites_on_line(finder, str(number), place)]
                for place, row in lines.items()
            }
    if not lines:
        raise FrameError("holds no groups. Give a line for each, with its sites' numbers, such as 3,4")
    size = len(next(iter(lines.values())))
    for place, sites in lines.items():
        if len(sites) != size:
            raise refusal(place, f"a group of {len(sites)} sites, where the first has {size},")
    return lines


def _numbers_in(table: Table) -> dict[int, list[int]]:
    if not table.rows:
        return {}
    rows = list(table.numbers(table.header.keys)) if table.header else table.ragged_numbers()
    for place, row in zip(table.rows, rows, strict=True):
        if not (np.abs(row) < MAX_SITES).all() or (row != np.rint(row)).any():
            raise refusal(place, "a value that is no site's number")
    return {place: row.astype(np.int64).tolist() for place, row in zip(table.rows, rows, strict=True)}


def _as_array(groups: Sequence[str | Sequence[int | str]] | Array, finder: SiteFinder) -> Array:
    mistake = MikadoError(
        "give the groups as equally long lists of sites' numbers or names, like [[0, 1], [2, 3]]."
    )
    try:
        sites = np.array([finder.find(group) if _has_words(group) else group for group in groups])
    except ValueError:
        raise mistake from None
    if sites.ndim != 2 or not sites.size or sites.dtype.kind not in "iu":
        raise mistake
    return sites


def _has_words(group: object) -> bool:
    return isinstance(group, Iterable) and any(isinstance(member, str) for member in group)
