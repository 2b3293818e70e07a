"""MATLAB: version 7.3, which is HDF5 with the axes reversed, and the versions before it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from mikado.files.formats.containers import (
    Stored,
    choose,
    in_order_of_names,
    say_axis_is_guessed,
    seems_turned,
    stack_of,
)
from mikado.files.stack import Choice, FrameAxis, Stack

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as file:
        header = file.read(128)
    # SciPy leaves out the comma that MATLAB puts after "MAT-file".
    usual: FrameAxis = "first" if b"MAT-file Platform" in header else "last"
    with (_version_7_3 if header.startswith(b"MATLAB 7.3") else _older)(path) as arrays:
        chosen = choose(arrays, choice)
        stacks = [stack_of(array, choice.frame_axis or _frame_axis(array.shape, usual)) for array in chosen]
        yield in_order_of_names(chosen, stacks, choice)


def _frame_axis(shape: tuple[int, ...], usual: FrameAxis) -> FrameAxis:
    """Square frames show which axis counts them. Otherwise assume the `usual` one of the writing program."""
    if len(shape) == 4 and seems_turned(shape, usual):
        say_axis_is_guessed(shape, usual)
    if len(shape) != 3 or (shape[0] == shape[1]) == (shape[1] == shape[2]):
        return usual
    square: FrameAxis = "last" if shape[0] == shape[1] else "first"
    if square != usual:  # there may just be as many frames as rows or columns
        say_axis_is_guessed(shape, square)
    return square


def _dtype(kind: str) -> np.dtype[Any]:
    """Of a MATLAB class. Cells are objects, and what can never hold frames is text."""
    return np.dtype(kind if kind in _NUMERIC else object if kind == "cell" else str)


@contextmanager
def _version_7_3(path: Path) -> Iterator[list[Stored]]:
    from mikado.files.formats.hdf5 import datasets, open_file

    def turned(array: Stored) -> Stored:
        kind = np.bytes_(file[array.name].attrs.get("MATLAB_class", "double")).decode()
        dtype = array.dtype if kind in _NUMERIC else _dtype(kind)
        return Stored(array.name, array.shape[::-1], dtype, lambda at: array.take(at[::-1]).T)

    with open_file(path) as file:
        yield [turned(array) for array in datasets(file)[0] if not array.name.startswith("#")]


@contextmanager
def _older(path: Path) -> Iterator[list[Stored]]:
    """A variable is loaded whole, as the format keeps each under 2 GB and in one compressed piece."""
    from scipy.io import loadmat

    @lru_cache(1)
    def load(name: str) -> Any:
        return loadmat(path, variable_names=[name], mat_dtype=True)[name]

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        return Stored(name, shape, _dtype(kind), lambda at: load(name)[at])

    def fields(name: str, value: Any) -> Iterator[Stored]:
        if type(value) is not np.ndarray:  # an object, a function handle or a sparse matrix
            return
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}/{field}", value[field].item())
        else:
            dtype = np.dtype(object) if value.dtype.names else value.dtype
            yield Stored(name, value.shape, dtype, value.__getitem__)

    arrays: list[Stored] = []
    for name, shape, kind in _variables(path):
        if kind == "struct":
            arrays += fields(name, load(name))
        elif name != "__function_workspace__":
            arrays.append(variable(name, shape, kind))
    yield arrays


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Their names, shapes and classes. SciPy cannot list an object such as a datetime, string or table."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    with suppress(TypeError):
        return list(whosmat(path))
    found = []
    with path.open("rb") as file:
        for _, variable in varmats_from_mat(file):
            with suppress(TypeError):
                found += whosmat(variable)
    return found
