"""Which results belong to one shot, and which of them can be trusted."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from mikado.arrays import Array
from mikado.contract.wire.results import DOUBTFUL_LABELS, UNTRUSTED
from mikado.errors import MikadoError

OK, MISSING, FAILED, DISTRUSTED, OTHER_SITES = STATUSES = (
    "ok", "missing", "failed", "distrusted", "other_sites"
)  # fmt: skip
MAX_IMAGES = 200_000_000  # shots times images


class Shots(NamedTuple):
    rows: Array  # (shots, images) each image's place among the results, or -1
    images: Array  # (images,) their numbers
    of_row: Array  # (results,) each result's shot
    labels: Array  # (shots,) whole numbers, or objects
    scans: Array  # (shots,) counted from 0: a new one starts where the labels start again
    counting: bool  # whether the labels count up, so that a lost shot cannot hide a scan's start


def group_shots(rows: pd.DataFrame) -> Shots:
    """Results are one shot while they follow each other under one label, with rising image numbers."""
    labels, image = pd.factorize(rows["shot"])[0].astype(np.int32), rows["image"].to_numpy().clip(0)
    starts = np.concatenate([[True], ~_goes_on(rows, labels, image)])
    of_row, images = np.cumsum(starts, dtype=np.int32) - 1, np.sort(pd.unique(image))
    count = int(of_row[-1]) + 1
    if count * len(images) > MAX_IMAGES:
        raise MikadoError(
            f"{count:,} shots with {len(images):,} different image numbers are over the limit of "
            f"{MAX_IMAGES:,} images. `image` should count from 0 within each shot."
        )
    table = np.full((count, len(images)), -1, np.int32)
    table[of_row, np.searchsorted(images, image)] = np.arange(len(rows), dtype=np.int32)
    names = np.asarray(rows["shot"][starts])
    if names.dtype.kind != "i":
        names = names.astype(np.int64 if all(type(name) is int for name in names) else object)
    if names.dtype.kind == "i" and np.count_nonzero(np.diff(names) == 1) > (count - 1) / 2:
        scans = np.cumsum(np.append(False, names[1:] < names[:-1]), dtype=np.int32)
        return Shots(table, images, of_row, names, scans, counting=True)
    return Shots(table, images, of_row, names, _scans(labels[starts]), counting=False)


def _goes_on(rows: pd.DataFrame, labels: Array, image: Array) -> Array:
    """Whether each result after the first is of the same shot as the one before it."""
    runs, step = rows["run"].astype("category").cat.codes.to_numpy(), np.diff(image)
    same = (labels[1:] == labels[:-1]) & (labels[1:] >= 0) & (step > 0) & (runs[1:] == runs[:-1])
    # More lost frames than missing images: a label that is used again could join two shots.
    return np.asarray(same & (rows["lost"].to_numpy()[1:] < step) & ~rows["restarted"].to_numpy(bool)[1:])


def _scans(labels: Array) -> Array:
    """`labels` are numbered in the order of their first use, with -1 for none. A retake starts no scan."""
    scans = np.zeros(len(labels), np.int32)
    if labels.max() + 1 < np.count_nonzero(labels >= 0):
        scan, seen, last = 0, set[int](), -1
        for shot, label in enumerate(labels.tolist()):
            if label in seen and label not in (-1, last):
                scan, seen = scan + 1, set()
            seen.add(label)
            scans[shot], last = scan, label
    return scans


def statuses(rows: pd.DataFrame, shots: Shots, same_sites: Collection[str], accept: Collection[str]) -> Array:
    """(shots, images) places in STATUSES."""
    if unknown := set(accept) - UNTRUSTED:
        raise MikadoError(f"{min(unknown)!r} masks no image. Accept any of {', '.join(sorted(UNTRUSTED))}.")
    refused = UNTRUSTED.difference(accept)
    codes, texts = pd.factorize(rows["flags"])
    distrusted = np.array([bool(refused.intersection(text.split())) for text in texts])[codes]
    if DOUBTFUL_LABELS in refused:  # a shot of the wrong length is named only by the result after it
        named = np.flatnonzero(rows["bad_shot"].to_numpy(bool))
        distrusted |= np.isin(shots.of_row, shots.of_row[named[named > 0] - 1])
    reasons = {
        FAILED: (rows["status"] != OK).to_numpy(),
        OTHER_SITES: ~rows["calibration"].isin(same_sites).to_numpy(),
        DISTRUSTED: distrusted,
    }
    status = np.select(list(reasons.values()), [np.int8(STATUSES.index(name)) for name in reasons])
    return np.asarray(np.append(status, np.int8(STATUSES.index(MISSING)))[shots.rows])
