"""Results that are still in memory: the service's, the detector's, or plain occupancies."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.data.sources.headers import tabulate
from mikado.analysis.data.sources.results import QUANTITIES, Readings, Results, constant
from mikado.arrays import Array
from mikado.contract.result import Detection
from mikado.contract.wire.results import Result, detection_fields
from mikado.errors import MikadoError

InMemory = Iterable[Result] | Iterable[Detection] | Iterable[Sequence[Detection]] | Array

_FORMS = (
    "Give the `Result`s of a subscriber, a list of `Detection`s for each shot, "
    "or an array of 0 and 1 over shot, image and site."
)


def read(given: InMemory, identity: str) -> Results:
    """`identity` is that of the calibration, for results that do not name theirs."""
    if isinstance(given, np.ndarray):
        return _from_array(given, identity)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise MikadoError(f"these are no results. {_FORMS} A file is opened by `open_results`.")
    items: list[Any] = list(given)
    if not items:
        raise MikadoError(f"there are no results. {_FORMS}")
    if all(isinstance(item, Result) for item in items):
        return _from_results(items)
    shots = [[item] if isinstance(item, Detection) else item for item in items]
    if not all(
        isinstance(shot, Sequence) and all(isinstance(each, Detection) for each in shot) for shot in shots
    ):
        raise MikadoError(f"these are no results, or are of several kinds. {_FORMS}")
    if len(lengths := {len(shot) for shot in shots}) > 1 or lengths == {0}:
        raise MikadoError(
            f"the shots have {' or '.join(map(str, sorted(lengths)))} images, so it is unclear which image "
            "is which. Leave out the shots that are not whole."
        )
    return _from_results(
        [
            Result(detection_fields(detection) | {"shot": shot, "image": image, "calibration": identity})
            for shot, detections in enumerate(shots)
            for image, detection in enumerate(detections)
        ]
    )


def _from_results(results: list[Result]) -> Results:
    by_calibration: dict[str, list[Result]] = {}
    latest: dict[str, Result] = {}  # by camera
    published = []
    for result in results:
        place = -1
        if result.ok:
            own = by_calibration.setdefault(result.calibration or "", [])
            place = len(own)
            own.append(result)
        fields = result.fields
        if result.camera in latest and _were_missed_between(latest[result.camera], result):
            fields = fields | {"restarted": True}
        published.append((fields, result.time or np.nan, place))
        latest[result.camera] = result
    readings = {}
    for identity, own in by_calibration.items():
        if len(sizes := {len(result.fields["occupied"]) for result in own}) > 1:
            raise MikadoError(
                f"the results have {min(sizes)} and {max(sizes)} sites. Collect each array's apart."
            )
        readings[identity] = Readings(sizes.pop(), partial(_values, own), QUANTITIES)
    rows, parameters = tabulate(published)
    return Results(rows, readings, parameters)


def _were_missed_between(last: Result, result: Result) -> bool:
    """Whether so many are absent that a label which is used again could join two shots.

    Other cameras' results take sequence numbers too, so only the frames' numbers can tell.
    """
    if last.frame is None or result.frame is None:
        return False
    return result.frame - last.frame > (result.image or 0) - (last.image or 0) > 0


def _values(results: list[Result], quantity: str, places: Array) -> Array:
    return np.array([getattr(results[place], quantity) for place in places.tolist()])


def _from_array(occupied: Array, identity: str) -> Results:
    if occupied.ndim != 3 or not occupied.size or occupied.dtype.kind not in "biuf":
        raise MikadoError(
            f"an array of {occupied.dtype} in the shape {occupied.shape} holds no results. {_FORMS}"
        )
    shots, images, sites = occupied.shape
    rows = occupied.reshape(-1, sites)
    failed = np.isnan(rows).all(1) if rows.dtype.kind == "f" else np.zeros(len(rows), bool)
    filled = rows == 1
    if rows.dtype != bool and not (failed | (filled | (rows == 0)).all(1)).all():
        raise MikadoError("the array holds other values than 0 and 1. NaN may stand only for a whole image.")
    shot, image = np.divmod(np.arange(len(rows)), images)
    table = {
        "shot": shot,
        "image": image,
        "place": np.arange(shots * images),
        "status": pd.Categorical.from_codes(failed.astype(np.int8), pd.Index(["ok", "failed"])),
        "calibration": constant(identity, len(rows)),
    }
    return Results(
        pd.DataFrame(table), {identity: Readings(sites, lambda _, places: filled[places], ("occupied",))}
    )
