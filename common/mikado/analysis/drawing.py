"""What the reports' plots share. Users' names are drawn as they are, never as mathematics."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import EllipseCollection
from matplotlib.ticker import MaxNLocator

from mikado.analysis.data import geometry, labels
from mikado.analysis.report import figure_of
from mikado.arrays import Array
from mikado.figures import literal

_FLATTEST_MAP = 0.15  # height over width, below which sites are a chain
_MOST_NAMES_ON_AN_AXIS = 40


def along(axis: Axis, values: xr.DataArray) -> Array:
    """Label an axis with a parameter. Returns the places of its settings."""
    axis.set_label_text(literal(values.name))
    if values.dtype.kind in "fi":
        return values.to_numpy()
    axis.set_ticks(range(len(values)), [literal(each) for each in values.values])
    return np.arange(len(values))


def cell_edges(centres: Array) -> Array:
    """For a map over sorted settings. Left to itself, Matplotlib gives a lone setting's cells no width."""
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    middles = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def draw_bars(axes: Axes, x: Array, figure: Any, label: str, colour: str, marker: str = "o") -> None:
    value, low, high = figure
    errors = np.abs([value - low, high - value])
    face = colour if marker == "o" else "white"
    axes.errorbar(x, value, errors, fmt=marker, color=colour, mfc=face, ms=4, lw=1, label=literal(label))


def draw_by_site(axes: Axes, data: xr.Dataset, name: str, label: str) -> None:
    """A map of sites or groups, or for a chain or unknown positions the values with their intervals."""
    points, (dim,) = labels.points(data), data[name].dims
    sites = geometry.positions(data) if points is None else points
    extent = np.zeros(2) if sites is None else np.linalg.svd(sites - sites.mean(0), compute_uv=False)
    if sites is None or len(extent) < 2 or extent[1] <= _FLATTEST_MAP * extent[0]:
        draw_bars(axes, data[dim].values, figure_of(data, name), "", "C0")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel=dim, ylabel=label)
        if dim == "site" and labels.SITE_NAME in data.coords and data.sizes[dim] <= _MOST_NAMES_ON_AN_AXIS:
            names = [literal(each) for each in labels.called(data)]
            axes.set_xticks(data[dim].values, names, rotation="vertical", fontsize=8)
    elif points is None:
        draw_discs(axes, sites, data[name].values, label, "viridis")
    else:
        draw_discs(axes, points[:, ::-1], data[name].values, label, "viridis")
        unit = f" ({literal(data[labels.UNIT].values[0])})" if labels.UNIT in data.coords else ""
        axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}")
        axes.invert_yaxis()  # rows count downwards, and y upwards


def draw_discs(axes: Axes, places: Array, values: Array, label: str, colours: str, norm: Any = None) -> None:
    size = geometry.spacing(places)
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=places[:, ::-1], offset_transform=axes.transData, norm=norm
    )
    discs.set(array=np.ma.masked_invalid(values), cmap=colormaps[colours].with_extremes(bad="0.92"))
    axes.add_collection(discs)
    (top, left), (bottom, right) = places.min(0) - size, places.max(0) + size
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="column (px)", ylabel="row (px)")
    axes.figure.colorbar(discs, ax=axes, label=label)
