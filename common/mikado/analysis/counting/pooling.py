"""Says when a statistic mixes shots that were taken under different conditions."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.data.attributes import listed
from mikado.analysis.data.dataset import RENAMED
from mikado.analysis.settings import Settings, names_of
from mikado.arrays import Array

_EVEN_WITHIN = 0.01  # of a step, for settings that were saved with few digits
_FEWEST_FOR_A_TREND = 7  # so many readings all rise or all fall once in 2,500 runs
_COUNTER = re.compile(
    "(shot|run|frame|sequence|seq|iteration|iter|repetition|repeat|rep|trial)?"
    "(counter|count|number|num|no|nr|index|idx|id)?|(unix|epoch)?(time)?stamp|(unix|epoch)time",
    re.IGNORECASE,
)


def pooling(data: xr.Dataset, by: Collection[str] = (), point: Array | None = None) -> list[str]:
    """Warnings of pooled scans and settings.

    A statistic that tells the parameters `by` apart gives each shot's `point`, or -1 to leave it out.
    """
    point = np.zeros(data.sizes["shot"], int) if point is None else point
    used, found = point >= 0, []
    if "scan" in data.coords and "scan" not in by:
        scans = pd.unique(data["scan"].values[used])
        if len(scans) > 1:
            last = names_of(scans[~pd.isna(scans)])[-1]
            found.append(
                f"the shots of {len(scans):,} scans are pooled. For the last, give --where scan={last}."
            )
    others = [name for name in listed(data, "parameters") if name not in (*by, "scan") and name in data]
    if pooled := [name for name in others if _is_pooled(name, data[name].values, point)]:
        subject = "each point pools" if by else "these figures pool"
        found.append(f"{subject} several settings of {', '.join(pooled):.200}. Pick one with --where.")
    return found


def _is_pooled(name: str, values: Array, point: Array) -> bool:
    """Whether the experiment set this parameter to several values within one point.

    Settings come again, go one way, or follow a formula. A reading such as a temperature does none of these.
    """
    if values.dtype.kind in "fiub":
        settings = Settings(values)
        places, count = settings.places, len(settings.values)
        stepped = _are_scanned_once(name, values, settings.values)
    else:
        places, texts = pd.factorize(values)
        count, stepped = len(texts), False
    repeated = count <= np.count_nonzero(places >= 0) / 2
    known = (places >= 0) & (point >= 0)
    if not (repeated or stepped) or not known.any():
        return False
    places, point = places[known], point[known]
    one_of_each_point = np.zeros(point.max() + 1, places.dtype)
    one_of_each_point[point] = places
    return bool((one_of_each_point[point] != places).any())


def _are_scanned_once(name: str, values: Array, settings: Array) -> bool:
    """Whether numbers that do not come again were set all the same. `settings` are the sorted ones."""
    steps = np.diff(values[np.isfinite(values)].astype(float))
    if (steps > 0).all() and _names_a_counter(name):
        return False
    goes_one_way = len(settings) >= _FEWEST_FOR_A_TREND and ((steps >= 0).all() or (steps <= 0).all())
    return bool(goes_one_way or _follow_a_formula(settings))


def _follow_a_formula(settings: Array) -> bool:
    """Whether most steps are alike or change smoothly, on a linear or a logarithmic axis.

    Shots may have been lost, and the settings may have been taken in a random order.
    """
    for axis in settings, np.log(settings[settings > 0]):
        steps = np.diff(axis)
        if len(steps) and np.isclose(steps, np.median(steps), rtol=_EVEN_WITHIN, atol=0).mean() > 0.5:
            return True
        between_neighbours = (steps[:-2] + steps[2:]) / 2
        smooth = np.isclose(steps[1:-1], between_neighbours, rtol=_EVEN_WITHIN, atol=0)
        if len(smooth) and smooth.mean() > 0.5:
            return True
    return False


def _names_a_counter(name: str) -> bool:
    """The values cannot tell a count of the shots from a scan of 0, 1, 2 pulses, so the name has to."""
    return bool(_COUNTER.fullmatch(re.sub(r"[\W_]", "", name.removeprefix(RENAMED))))
