"""The data set's attributes that are lists of texts."""

from typing import Literal

import numpy as np
import xarray as xr


def listed(data: xr.Dataset, name: Literal["parameters", "warnings"]) -> list[str]:
    """netCDF hands a list of one text back as that text, and an empty list as an array."""
    return [str(text) for text in np.atleast_1d(data.attrs.get(name, ()))]
