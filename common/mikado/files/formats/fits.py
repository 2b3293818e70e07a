"""FITS: a cube, or one extension per frame, compressed or not."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from astropy.io import fits

from mikado.errors import FrameError
from mikado.files.formats.containers import Stored, choose, in_order_of_names, stack_of
from mikado.files.stack import Choice, Stack

# FITS images hold only real numbers. Which type they come as, an older astropy tells only on reading.
_REAL = np.dtype(float)


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with ExitStack() as resources:
        file = resources.enter_context(path.open("rb"))
        # Cameras bend the rules for headers, which astropy warns about. Only a short file matters.
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always")
            units = resources.enter_context(fits.open(file, memmap=False, lazy_load_hdus=False))
            names = [unit.name for unit in units]
            repeated = len(set(names)) < len(names) or "" in names
            arrays = [
                Stored(_name(unit.name, k, repeated), unit.shape, _REAL, unit.section.__getitem__)
                for k, unit in enumerate(units)
                if unit.is_image and unit.shape
            ]
        said = " ".join(str(complaint.message) for complaint in complaints)
        if "Error validating header" in said or ("truncated" in said and not _lacks_only_padding(path)):
            raise FrameError("is cut short. Wait until it is written, or copy it again.")
        chosen = choose(arrays, choice)
        stacks = [stack_of(array, choice.frame_axis) for array in chosen]
        yield in_order_of_names(chosen, stacks, choice)


def _lacks_only_padding(path: Path) -> bool:
    """Some cameras do not fill the last block. A cut between two extensions must not pass for that."""
    with (
        warnings.catch_warnings(action="ignore"),
        fits.open(path, memmap=False, lazy_load_hdus=False, disable_image_compression=True) as units,
    ):
        spare = path.stat().st_size - units[-1].fileinfo()["datLoc"] - units[-1].size
        announced = units[0].header.get("NEXTEND", 0)
        return bool(spare == 0 or (spare > 0 and len(units) == 1)) and len(units) > announced


def _name(name: str, index: int, numbered: bool) -> str:
    """Units that have no name of their own are known by their numbers."""
    return f"{'' if name == 'PRIMARY' else name}{index}" if numbered else name
