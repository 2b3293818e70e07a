"""HDF5: stacks, one dataset per frame, and labscript's shot files."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.formats.containers import (
    Stored,
    as_simulated,
    choose,
    in_order_of_names,
    join,
    refuse_own,
    stack_of,
)
from mikado.files.formats.hdf5_axes import stack_as_labelled
from mikado.files.formats.hdf5_written import Written
from mikado.files.formats.labscript import in_order_of_exposure
from mikado.files.names import series_of
from mikado.files.stack import Choice, Stack

# A chunk often spans many frames: with the default cache, each frame would unpack it again.
_CACHE = {"rdcc_nbytes": 64 * 2**20, "rdcc_nslots": 10_007}


def open_file(path: Path) -> Any:
    try:
        return h5py.File(path, "r", **_CACHE)
    except BlockingIOError as error:
        raise FrameError("is open in a program that writes to it. Wait until that has closed it.") from error


def datasets(file: Any, key: str | None = None) -> tuple[list[Stored], dict[str, str]]:
    """Every dataset, also behind links, and the target of each link that leads nowhere.

    One that has several names goes by `key` if that is one of them, and else by its own.
    """
    opened = lru_cache(1)(lambda name: Written(file[name]))  # each dataset has a cache of its own
    found, broken, seen = [], {}, {_identity(file["/"])}
    paths = deque(file)
    if key and isinstance(file.get(key), h5py.Dataset):
        seen.add(_identity(item := file[key]))
        found.append(Stored(key.strip("/"), item.shape or (), item.dtype, partial(_take, opened, key)))
    links: deque[str] = deque()
    while paths or links:
        following, name = not paths, (paths or links).popleft()
        link = file.get(name, getlink=True)
        if not (following or isinstance(link, h5py.HardLink)):
            links.append(name)
            continue
        try:
            item = file[name]
        except (KeyError, OSError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            broken[name] = getattr(link, "filename", link.path)
            continue
        if (identity := _identity(item)) in seen:
            continue
        seen.add(identity)
        if isinstance(item, h5py.Group):
            paths.extend(f"{name}/{child}" for child in item)
        elif isinstance(item, h5py.Dataset):
            found.append(Stored(name, item.shape or (), item.dtype, partial(_take, opened, name)))
    return found, broken


def _identity(item: Any) -> tuple[str, int]:
    return _real_path(h5py.h5f.get_name(item.id)), h5py.h5o.get_info(item.id).addr


@lru_cache(1)
def _real_path(name: bytes) -> str:
    return os.path.realpath(os.fsdecode(name))


def _take(opened: Callable[[str], Written], name: str, at: tuple[int | slice, ...]) -> Array:
    return opened(name).take(at)


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with open_file(path) as file:
        refuse_own(file.attrs)
        arrays, broken = datasets(file, choice.key)
        # In a shot file, every image has a role of its own, and the devices' tables are never frames.
        labscript = "globals" in file or "connection table" in file
        if labscript and choice.key is None:
            arrays = [array for array in arrays if array.name.startswith("images/")] or arrays
        failed = [array for array in arrays if _of_a_failed_shot(file, array.name)]
        try:
            chosen = choose(arrays, choice, not labscript)
        except FrameError:
            _refuse_broken(broken)
            _refuse_failed(failed)
            raise
        _refuse_failed([array for array in failed if any(array is each for each in chosen)])
        _refuse_broken({name: to for name, to in broken.items() if _may_be_wanted(name, chosen, choice.key)})
        if len(chosen) == 1 and not labscript and choice.frame_axis is None:
            yield as_simulated(stack_as_labelled(file[chosen[0].name], chosen[0], path), arrays, file.attrs)
            return
        stacks = [stack_of(array, choice.frame_axis) for array in chosen]
        if labscript and all(array.name.startswith("images/") for array in chosen):
            yield _labscript_shot(file, chosen, stacks, choice)
        else:
            yield in_order_of_names(chosen, stacks, choice)


def _labscript_shot(file: Any, chosen: list[Stored], stacks: list[Stack], choice: Choice) -> Stack:
    """The images are those of one shot, in the order of their times."""
    by_name = {array.name: stack for array, stack in zip(chosen, stacks, strict=True)}
    order = in_order_of_exposure(file, {name: stack.count for name, stack in by_name.items()})
    if order is None:
        shot = in_order_of_names(chosen, stacks, choice)
    else:
        shot = replace(join(stacks), read=lambda index: by_name[order[index][0]].read(order[index][1]))
    several_images = shot.count > 1 and (order is not None or len(stacks) > 1)
    return replace(shot, images_per_shot=shot.count) if several_images else shot


def _of_a_failed_shot(file: Any, name: str) -> bool:
    top, *below = name.split("/")
    return top == "images" and len(below) > 1 and bool(file[top][below[0]].attrs.get("failed_shot", False))


def _refuse_failed(arrays: list[Stored]) -> None:
    if arrays:
        raise FrameError(
            f"is marked failed_shot by labscript: camera {arrays[0].name.split('/')[1]!r} missed an "
            "exposure, so its images may be under the wrong names. Leave this shot out."
        )


def _may_be_wanted(link: str, chosen: list[Stored], key: str | None) -> bool:
    """Whether frames may be missing with the link's target: others of the series, or the stack itself."""
    if key is not None and any(array.name == key.strip("/") for array in chosen):
        return False
    alone = key is None and len(chosen) == 1 and len(chosen[0].shape) == 2
    return alone or f"{series_of(chosen[0].name)}/".startswith(f"{series_of(link)}/")


def _refuse_broken(links: dict[str, str]) -> None:
    if links:
        listing = " and ".join(f"{name} to {target}" for name, target in list(links.items())[:3])
        raise FrameError(f"links {listing}, which cannot be opened. Copy the linked files beside it.")
