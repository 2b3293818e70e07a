"""Results may be of several calibrations. Only those of the same traps go into one data set."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mikado.analysis.data import geometry
from mikado.analysis.data.shots import OK
from mikado.analysis.data.sources.results import Readings, Results
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import MikadoError

_ROUNDING = 1e-4  # of the traps' spacing: a layout that was saved again with fewer digits is the same
_MOST_LISTED = 12


class ChosenSites(NamedTuple):
    tables: dict[str, tuple[Readings, Array]]
    """The calibrations that share the chosen sites, each with its own numbers for them."""
    sites: Readings
    warnings: list[str]


def chosen_sites(
    results: Results, choice: Calibration | str | os.PathLike[str] | None, path: Path
) -> ChosenSites:
    """`choice` is a calibration, its file or its identity. It is needed where the traps have changed."""
    counts = results.rows["calibration"][results.rows["status"] == OK].value_counts()
    used = {identity: each for identity, each in results.readings.items() if counts.get(identity, 0)}
    if not used:
        raise MikadoError(f"none of the frames in {path} has a result. See `mikado doctor` for the cause.")
    chosen, sites = _choose(used, choice)
    tables = {}
    for identity, each in used.items():
        if identity == chosen:
            tables[identity] = each, np.arange(each.sites)
        elif (order := same_traps(sites, each)) is not None:
            tables[identity] = each, order
    if not tables:
        listing = _listing(results, used)
        raise MikadoError(f"{path} was not made with the sites of that calibration, but with {listing}.")
    if choice is None and len(tables) < len(used):
        raise MikadoError(
            f"{path} holds calibrations whose sites are not known to be the same: {_listing(results, used)}. "
            "Pick one with --calibration. Its refits are then taken too."
        )
    return ChosenSites(tables, sites, _about_further_columns(chosen, sites, tables))


def _choose(
    used: dict[str, Readings], choice: Calibration | str | os.PathLike[str] | None
) -> tuple[str, Readings]:
    if choice is None:
        # Where the same sites were given a layout later on, its names serve for all the shots.
        choice = next((identity for identity, each in used.items() if each.names), next(iter(used)))
    if isinstance(choice, str) and choice in used:
        return choice, used[choice]
    given = choice if isinstance(choice, Calibration) else Calibration.load(choice)
    own = used.get(given.identity)
    if own and own.sites != len(given.sites):
        raise MikadoError(
            f"that calibration has {len(given.sites):,} sites, but the results {own.sites:,}. Give theirs."
        )
    return given.identity, (own or next(iter(used.values()))).made_with(given)


def same_traps(ours: Readings, theirs: Readings) -> Array | None:
    """For each of our sites its number among theirs, or None unless they are the same traps.

    Two holograms may put their traps on nearly the same pixels. Their layouts tell them apart.
    """
    order = geometry.matching(ours.positions, theirs.positions)
    if order is None or ours.layout is None or theirs.layout is None:
        return order
    one, other = ours.layout, theirs.layout
    same_names = list(one.names) == [other.names[site] for site in order]
    moved = np.abs(one.points - other.points[order]).max() > _ROUNDING * geometry.spacing(one.points)
    return order if same_names and not moved else None


def _about_further_columns(
    chosen: str, sites: Readings, tables: dict[str, tuple[Readings, Array]]
) -> list[str]:
    """The same traps may have been put into other zones, or given other weights."""
    changed = {
        title
        for each, order in tables.values()
        if sites.layout and each.layout
        for title, texts in sites.layout.columns.items()
        if title in each.layout.columns and list(texts) != [each.layout.columns[title][k] for k in order]
    }
    warning = (
        f"the layout's {', '.join(sorted(changed)):.200} changed between the shots, but not its traps. All "
        f"the shots are taken, with the values of calibration {chosen}."
    )
    return [warning] * bool(changed)


def _listing(results: Results, used: dict[str, Readings]) -> str:
    """One calibration for each set of traps, with what the user can know it by."""
    holograms: dict[str, list[str]] = {}
    for identity, each in used.items():
        same = (first for first in holograms if same_traps(used[first], each) is not None)
        holograms.setdefault(next(same, identity), []).append(identity)
    entries = []
    for first, identities in list(holograms.items())[:_MOST_LISTED]:
        shots = results.rows["shot"][
            results.rows["calibration"].isin(identities) & (results.rows["status"] == OK)
        ]
        names = used[first].names
        called = f" from {names[0]} to {names[-1]}" if names else ""
        since = "" if shots.iloc[0] is None else f" from shot {shots.iloc[0]!s:.40} on"
        entries.append(f"{first} ({used[first].sites:,} sites{called}, {len(shots):,} images{since})")
    more = len(holograms) - _MOST_LISTED
    return ", ".join(entries) + (f", and {more:,} more that `mikado export` lists" if more > 0 else "")
