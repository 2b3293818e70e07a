"""The arguments of `calibrate` as Python gives them: what each may be, and the files that stand for some."""

import os
from typing import Any

from numpy.typing import ArrayLike

from mikado.calibration import Calibration
from mikado.calibration.layout import Layout
from mikado.checking import (
    IMAGE_NAMES,
    IMAGE_OF_EACH_FRAME,
    NUMBER,
    TRUTH,
    Expected,
    any_of,
    instance_of,
    is_list,
    is_number,
    is_path,
    is_text,
)
from mikado.errors import CalibrationError
from mikado.files.frames import FRAMES
from mikado.files.labels import read_labels
from mikado.files.site_list import read_sites

File = str | os.PathLike[str]


def _ends_are_numbers(roi: Any) -> bool:
    """What else may be wrong with a region is said once the frames' size is known."""
    slices = [part for part in roi if isinstance(part, slice)] if isinstance(roi, tuple) else []
    return all(end is None or is_number(end) for part in slices for end in (part.start, part.stop))


CALIBRATION = Expected("a Calibration, or its file", any_of(is_path, instance_of(Calibration)))
KINDS = {
    "frames": FRAMES,
    "dark": FRAMES,
    "lattice": TRUTH,
    "spacing": NUMBER,
    "roi": Expected("rows and columns as two slices: numpy.s_[0:100, 40:300]", _ends_are_numbers),
    "sites": Expected("an array of (row, column) pairs, or their file", any_of(is_path, is_list)),
    "like": CALIBRATION,
    "gain": NUMBER,
    "labels": Expected("an array of 1 and 0 by frame and site, or its file", any_of(is_path, is_list)),
    "images": IMAGE_OF_EACH_FRAME,
    "names": IMAGE_NAMES,
    "layout": Expected("a Layout, or the file of a table of traps", any_of(is_path, instance_of(Layout))),
    "orientation": Expected('where x and y point in the picture, such as "right,up"', is_text),
    "progress": Expected("a function of a stage's name and the share that is done", callable),
}


def loaded(calibration: Calibration | File) -> Calibration:
    return calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)


def given_labels(labels: ArrayLike | File | None) -> ArrayLike | None:
    return read_labels(labels) if isinstance(labels, str | os.PathLike) else labels


def given_sites(sites: ArrayLike | File | None) -> ArrayLike | None:
    """Python has no --sites-order: a file's header has to say which coordinate comes first."""
    if not isinstance(sites, str | os.PathLike):
        return sites
    try:
        return read_sites(sites, None)
    except CalibrationError as mistake:
        cause, has_flag, _ = str(mistake).partition("Give --sites-order")
        if not has_flag:
            raise
        cure = "Give it the header x,y or row,column, or give sites as an array of (row, column)."
        raise CalibrationError(cause + cure) from None
