"""An event under a condition, at each site or at each of some groups of sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.selection import Block, Selection
from mikado.analysis.data.images import image_names, image_number
from mikado.analysis.events.logic import Condition, Filled, all_of, at_member, chance, holds, terms_of
from mikado.analysis.events.parser import parse
from mikado.arrays import Array
from mikado.errors import MikadoError

Statement = str | xr.DataArray  # as the user gives an event or a condition


@dataclass(frozen=True)
class UsersArray:
    """A condition that the user has worked out. Which images it rests on is not known."""

    truths: Array  # (shots, groups)


@dataclass(frozen=True)
class Event:
    """Each shot is a trial for each group. Without groups, every site is a group of its own."""

    groups: Array  # (groups, size) the places of their sites
    happens: Condition | UsersArray | None  # None always holds
    given: Condition | UsersArray | None = None

    @cached_property
    def terms(self) -> list[Filled]:
        conditions = [each for each in (self.happens, self.given) if isinstance(each, Condition)]
        return list(dict.fromkeys(term for condition in conditions for term in terms_of(condition)))

    @property
    def has_array(self) -> bool:
        return isinstance(self.happens, UsersArray) or isinstance(self.given, UsersArray)

    def images(self, data: xr.Dataset) -> list[int]:
        """Those that have to be read."""
        return data["image"].values.tolist() if self.has_array else sorted({t.image for t in self.terms})

    def warnings(self, selection: Selection) -> list[str]:
        if not (self.has_array and selection.renumbers):
            return []
        return [
            "the lattice has moved between the images of a shot. An expression follows that move, but "
            "your own array compares the sites by their numbers."
        ]

    def sites_of(self, term: Filled) -> Array:
        """(groups,) the place of the term's site in each."""
        return self.groups[:, term.member or 0]

    def read(self, block: Block) -> tuple[dict[Filled, Array], Array]:
        """Whether each term reads as filled, and whether all of them were read. All are (shots, groups)."""
        truths, seen = {}, np.ones((len(block.readings), len(self.groups)), bool)
        for term in self.terms:
            readings = block.of_image(term.image).take(self.sites_of(term), axis=1)
            truths[term] = readings == 1
            seen &= readings != MASKED
        if self.has_array:
            # A comparison makes False of a masked image's NaN, so the array itself no longer shows it.
            seen &= (block.readings != MASKED).all(1)[:, self.groups].all(2)
        return truths, seen

    def count(self, block: Block) -> tuple[Array, Array]:
        """(shots, groups) whether the event and the condition hold, and whether the condition does."""
        truths, seen = self.read(block)

        def evaluated(condition: Condition | UsersArray | None, among: Array) -> Array:
            if isinstance(condition, UsersArray):
                return np.asarray(among & condition.truths[block.shots])
            return among if condition is None else among & holds(condition, truths)

        trials = evaluated(self.given, seen)
        return evaluated(self.happens, trials), trials

    @cached_property
    def joint(self) -> Condition:
        """That both the event and the condition hold. Only for expressions."""
        return all_of(*(each for each in (self.happens, self.given) if isinstance(each, Condition)))

    def expect(self, chances: Mapping[Filled, Array], seen: Array) -> tuple[Array, Array]:
        """As `count`, from each term's chance of being filled."""
        trials = chance(self.given, chances) * seen if isinstance(self.given, Condition) else seen
        return chance(self.joint, chances) * seen, trials


def loading(sites: Array, image: int) -> Event:
    return Event(sites[:, None], Filled(image, 0))


def survival(sites: Array, before: int, after: int) -> Event:
    return Event(sites[:, None], Filled(after, 0), given=Filled(before, 0))


def all_filled(sites: Array, image: int) -> Event:
    """The sites are one group, so each shot is one trial."""
    return Event(sites[None], all_of(*(Filled(image, member) for member in range(len(sites)))))


def condition_of(
    data: xr.Dataset, statement: Statement, groups: Array, what: str, at_every_site: bool = False
) -> Condition | UsersArray:
    """What the user's expression or array says of each group. `what` names it in messages.

    With `at_every_site`, an expression that picks no site of the group has to hold at each of them.
    """
    if isinstance(statement, xr.DataArray):
        return UsersArray(_by_group(data, statement, groups, what))
    if not isinstance(statement, str):
        raise MikadoError(f'give {what} as a text such as "image1 & image3", or as a Boolean DataArray.')
    condition = parse(statement, partial(image_number, data), what)
    members, size = {term.member for term in terms_of(condition)}, groups.shape[1]
    if members == {None} and (size == 1 or at_every_site):
        return all_of(*(at_member(condition, member) for member in range(size)))
    last = max(member or 0 for member in members)
    if size == 1 and last > 0:
        raise MikadoError(f"{what} has [{last}], which picks a site of a group. List those with --groups.")
    if None in members:
        image = next(term.image for term in terms_of(condition) if term.member is None)
        name = image_names(data).get(image, f"image{image}")
        raise MikadoError(
            f"in {what}, {name} does not say which site of a group it means. Write {name}[0] for the first."
        )
    if last >= size:
        raise MikadoError(f"{what} has [{last}], but a group has {size} sites. Count from 0 to {size - 1}.")
    return condition


def worded(**statements: Statement | None) -> dict[str, Any]:
    """What a report says of each."""
    return {
        name: " ".join(statement.split()) if isinstance(statement, str) else str(statement.name or "an array")
        for name, statement in statements.items()
        if statement is not None
    }


def _by_group(data: xr.Dataset, array: xr.DataArray, groups: Array, what: str) -> Array:
    """(shots, groups) from an array over shot, and over site or group. Along a missing one it is constant."""
    if array.dtype != bool:
        raise MikadoError(f"{what} holds {array.dtype}, not truth values. Compare it, as in `array == 1`.")
    across = "site" if groups.shape[1] == 1 else "group"
    sizes = {"shot": data.sizes["shot"], across: data.sizes["site"] if across == "site" else len(groups)}
    for dim in map(str, array.dims):
        if dim not in sizes:
            raise MikadoError(f"{what} runs over {dim}. Give an array over shot and {across}.")
        labelled = dim in array.indexes and dim in data.indexes
        if array.sizes[dim] != sizes[dim] or (labelled and not array.indexes[dim].equals(data.indexes[dim])):
            raise MikadoError(
                f"{what} is of other {dim}s than those to count, or has them in another order. "
                "Work it out from the same data set."
            )
    missing = {dim: size for dim, size in sizes.items() if dim not in array.dims}
    truths = array.reset_coords(drop=True).expand_dims(missing).transpose(*sizes).values
    return np.asarray(truths[:, groups[:, 0]] if across == "site" else truths)
