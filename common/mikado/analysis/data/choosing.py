"""A parameter's value in each shot, and the shots that have a wanted one."""

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.data.attributes import listed
from mikado.analysis.data.dataset import RENAMED
from mikado.analysis.settings import Settings
from mikado.arrays import Array
from mikado.errors import MikadoError

_TRUTHS = {"true": 1.0, "false": 0.0}  # as the data set holds them


def parameter(data: xr.Dataset, name: str) -> Array:
    """Each shot's value."""
    known = list(dict.fromkeys([*listed(data, "parameters"), "scan"]))
    # A table's titles may be in capitals. A name that fits several of them has to be typed exactly.
    alike = [each for each in known if each.casefold() == name.casefold()]
    names = [name, *alike] if len(alike) == 1 else [name]
    for each in (prefix + each for each in names for prefix in (RENAMED, "")):
        if each in data.variables and data[each].dims == ("shot",):
            return data[each].to_numpy()
    cure = f"They have {', '.join(known):.400}." if known[:-1] else "Give a table of them with --parameters."
    raise MikadoError(f"the shots have no parameter {name!r}. {cure}")


def shots_with(data: xr.Dataset, name: str, wanted: str) -> Array:
    """(shots,) whether the parameter is as typed: a text, a truth value, a number, or LOW..HIGH."""
    values = parameter(data, name)
    if pd.isna(values).all():
        raise MikadoError(f"no shot has a value of {name}. Check the parameters.")
    if values.dtype.kind in "iu" and wanted.isdecimal():
        chosen, hint = values == int(wanted), f"They go from {values.min()} to {values.max()}"
    elif values.dtype.kind in "fiub":
        chosen, hint = _with_number(values.astype(float), wanted)
    else:
        chosen, hint = _with_text(values, wanted)
    if not chosen.any():
        raise MikadoError(f"no shot has {name} = {wanted}. {hint}. Check --where.")
    return np.asarray(chosen)


def _with_number(values: Array, wanted: str) -> tuple[Array, str]:
    """The shots, and what to say if there are none."""
    settings = Settings(values)
    first, is_range, last = wanted.partition("..")
    low = settings.meant_by(_number(first))
    high = settings.meant_by(_number(last)) if is_range else low
    values = np.where(np.isinf(values), values, settings.of_each())
    nearest = settings.name(settings.nearest(low)) if len(settings.values) else "infinite"
    return (low <= values) & (values <= high), f"The nearest is {nearest}"


def _with_text(values: Array, wanted: str) -> tuple[Array, str]:
    """A parameter that is text in some shots may be a number or a truth value in others."""
    places, distinct = pd.factorize(values)
    matches = np.array([str(each) == wanted for each in distinct])
    numbers = np.array([each if isinstance(each, int | float) else np.nan for each in distinct], float)
    if not matches.any() and np.isfinite(numbers).any():
        matches, _ = _with_number(numbers, wanted)
    return np.append(matches, False)[places], f"The first has {distinct[0]}"


def _number(text: str) -> float:
    if (truth := _TRUTHS.get(text.strip().lower())) is not None:
        return truth
    try:
        return float(text)
    except ValueError:
        raise MikadoError(
            f"--where: {text!r:.40} is not a number. Write it like 1.5e-3, -1..1, true or false."
        ) from None
