"""Says when a statistic mixes shots that were taken under different conditions."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.settings import Settings, names_of
from mikado.arrays import Array

_EVEN_WITHIN = 0.01  # of a step, for settings that were saved with few digits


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
    others = [name for name in data.attrs.get("parameters", ()) if name not in (*by, "scan") and name in data]
    if pooled := [name for name in others if _is_pooled(data[name].values, point)]:
        subject = "each point pools" if by else "these figures pool"
        found.append(f"{subject} several settings of {', '.join(pooled):.200}. Pick one with --where.")
    return found


def _is_pooled(values: Array, point: Array) -> bool:
    """Whether the experiment set this parameter to several values within one point.

    Settings come again, or lie in even steps. A reading such as a temperature does neither.
    """
    if values.dtype.kind in "fiub":
        settings = Settings(values)
        places, count = settings.places, len(settings.values)
        stepped = _is_evenly_stepped(settings.values) and not _counts_the_shots(values)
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


def _is_evenly_stepped(settings: Array) -> bool:
    """Whether most steps are alike, on a linear or a logarithmic axis. Shots may have been lost."""
    for axis in settings, np.log(settings[settings > 0]):
        steps = np.diff(axis)
        if len(steps) and np.isclose(steps, np.median(steps), rtol=_EVEN_WITHIN, atol=0).mean() > 0.5:
            return True
    return False


def _counts_the_shots(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)].astype(float))
    return bool((steps > 0).all() and (steps == 1).sum() > len(steps) / 2)
