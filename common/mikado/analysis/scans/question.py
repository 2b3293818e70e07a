"""What a scan counts, from its arguments: the events, and which sites or groups each curve pools."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse

from mikado.analysis.counting.counter import curve_matrix
from mikado.analysis.counting.selection import Sites, site_coordinates, site_places
from mikado.analysis.data import labels
from mikado.analysis.data.geometry import positions
from mikado.analysis.data.images import Image, image_numbers, images_of_atoms
from mikado.analysis.events.event import Event, Statement, all_filled, condition_of, loading, survival, worded
from mikado.analysis.events.groups import Groups, group_places, groups_within
from mikado.arrays import Array
from mikado.errors import MikadoError

Curves = Mapping[str, Sites] | Literal["site"]


@dataclass
class Question:
    events: dict[str, Event]
    """By the name of their figure. The first is the one that is fitted."""
    members: dict[str, Any]
    """Each event's `curve_matrix`."""
    images: list[int]
    coordinates: dict[str, Any] = field(default_factory=dict)
    """Of the curves, with their dimension first. Empty for a single curve."""
    wording: dict[str, Any] = field(default_factory=dict)
    """What the report says of an event that the user has given."""

    @property
    def curves(self) -> int:
        return int(next(iter(self.members.values())).shape[1])


def ask(
    data: xr.Dataset,
    event: Statement | None,
    given: Statement | None,
    groups: Groups | Curves | None,
    images: Image | Sequence[Image] | None,
    target: Sites | None,
    sites: Sites | None,
    curves: Curves | None,
) -> Question:
    """The arguments are those of `scan`."""
    repeated: Groups | None = None
    if isinstance(groups, Mapping) or (isinstance(groups, str) and groups == "site"):
        if curves is not None:
            raise MikadoError("both `groups` and `curves` name curves. Give `groups` only lists of sites.")
        curves = groups if isinstance(groups, Mapping) else "site"
    else:
        repeated = groups
    if event is not None:
        if images is not None or target is not None:
            raise MikadoError("an event names its own images. Leave out --images and --target.")
        return _of_event(data, event, given, repeated, sites, curves)
    if given is not None or repeated is not None:
        raise MikadoError(
            "--given and --groups belong to an event. Name one, such as --event image1. "
            "For a curve of some sites, give --group NAME=SITES."
        )
    if target is None:
        return _of_images(data, images, sites, curves)
    if sites is not None or curves is not None:
        raise MikadoError("a target names its own sites. Leave out the other sites and groups.")
    return _of_target(data, images, target)


def _of_event(
    data: xr.Dataset,
    event: Statement,
    given: Statement | None,
    groups: Groups | None,
    sites: Sites | None,
    curves: Curves | None,
) -> Question:
    places = site_places(data, sites)[:, None] if groups is None else group_places(data, groups)
    happens = condition_of(data, event, places, "the event")
    condition = (
        None if given is None else condition_of(data, given, places, "the condition", at_every_site=True)
    )
    asked = Event(places, happens, condition)
    _refuse_numbered_lines(data, asked)
    members, coordinates = _curves(data, places, sites, curves)
    wording = worded(event=event, given=given)
    if groups is not None:
        wording["groups"] = int(np.count_nonzero(members.sum(1)))
    return Question(
        {"probability": asked}, {"probability": members}, asked.images(data), coordinates, wording
    )


def _refuse_numbered_lines(data: xr.Dataset, event: Event) -> None:
    """A column that numbers the lines passes for each group's first site, and pushes the last one out."""
    count, size = event.groups.shape
    if event.has_array or count < 2 or size < 3 or any(term.member == size - 1 for term in event.terms):
        return
    firsts = data["site"].values[event.groups[:, 0]]
    if firsts[0] in (0, 1) and (np.diff(firsts) == 1).all():
        raise MikadoError(
            f"the groups have {size} columns, of which the first counts up and the last is not used. "
            "Remove the first if it only numbers the lines, or else the last."
        )


def _of_images(
    data: xr.Dataset, images: Image | Sequence[Image] | None, sites: Sites | None, curves: Curves | None
) -> Question:
    numbers = image_numbers(data, images_of_atoms(data)[:2] if images is None else images)
    if len(numbers) not in (1, 2) or (len(numbers) == 2 and numbers[0] >= numbers[1]):
        raise MikadoError(
            f"the images {numbers} give no share. Give one for loading, or two in order for survival. "
            "For anything else, give --event."
        )
    places = site_places(data, sites)
    if len(numbers) == 1:
        name, event = "loading", loading(places, *numbers)
    else:
        name, event = "survival", survival(places, *numbers)
    members, coordinates = _curves(data, event.groups, sites, curves)
    return Question({name: event}, {name: members}, numbers, coordinates)


def _of_target(data: xr.Dataset, images: Image | Sequence[Image] | None, target: Sites) -> Question:
    numbers = image_numbers(data, images_of_atoms(data)[-1:] if images is None else images)
    if len(numbers) != 1:
        raise MikadoError("a target is looked for in one image. Give only one.")
    places = site_places(data, target)
    events = {"filling": loading(places, numbers[0]), "perfect": all_filled(places, numbers[0])}
    members = {name: _curves(data, event.groups, None, None)[0] for name, event in events.items()}
    return Question(events, members, numbers)


def _curves(
    data: xr.Dataset, groups: Array, sites: Sites | None, curves: Curves | None
) -> tuple[Any, dict[str, Any]]:
    """The `curve_matrix` of these groups, and the curves' coordinates."""
    if isinstance(curves, Mapping) and curves and sites is None:
        pooled = [groups_within(groups, site_places(data, each)) for each in curves.values()]
        return curve_matrix(pooled, len(groups)), {"group": np.array([str(name) for name in curves], object)}
    counted = groups_within(groups, site_places(data, sites))
    if curves is None:
        return curve_matrix([counted], len(groups)), {}
    if not (isinstance(curves, str) and curves == "site"):
        raise MikadoError('give curves as "site", or as lists of sites by name and then no other sites.')
    each_alone = sparse.eye_array(len(groups), dtype=np.float32).tocsc()[:, counted]
    if groups.shape[1] == 1:
        return each_alone, site_coordinates(data, groups[counted, 0])
    return each_alone, _group_coordinates(data, groups, counted)


def _group_coordinates(data: xr.Dataset, groups: Array, counted: Array) -> dict[str, Any]:
    """A group has the number of its line, from 0, and lies at the centre of its sites."""
    listed = [" ".join(map(str, numbers)) for numbers in data["site"].values[groups[counted]]]
    coordinates = {"group": ("group", counted), "group_sites": ("group", np.array(listed, object))}
    if labels.SITE_NAME in labels.label_names(data):
        names = [" ".join(members) for members in labels.called(data)[groups[counted]]]
        coordinates["group_names"] = "group", np.array(names, object)
    if (points := labels.points(data)) is not None:
        x, y = points[groups[counted]].mean(1).T
        coordinates |= {labels.X: ("group", x), labels.Y: ("group", y)}
        if labels.UNIT in data.coords:
            coordinates[labels.UNIT] = "group", data[labels.UNIT].values[groups[counted, 0]]
    if (where := positions(data)) is not None:
        rows, columns = where[groups[counted]].mean(1).T
        coordinates |= {"row": ("group", rows), "column": ("group", columns)}
    return coordinates
