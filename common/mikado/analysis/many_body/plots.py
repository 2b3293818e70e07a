"""The plots of the many-body statistics."""

import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from mikado.analysis.drawing import draw_bars, draw_discs, new_panels
from mikado.analysis.report import figure_of

_MOST_STRINGS, _MOST_DIGITS = 32, 40


def draw_bit_strings(data: xr.Dataset) -> Figure:
    shown = data.isel(bits=slice(_MOST_STRINGS))
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes, (value, low, high) = figure.add_subplot(), figure_of(shown, "share")
    axes.bar(np.arange(len(value)), value, yerr=(value - low, high - value))
    labels = [
        bits if len(bits) <= _MOST_DIGITS else f"{bits[:_MOST_DIGITS]}…" for bits in shown["bits"].values
    ]
    axes.set_xticks(np.arange(len(value)), labels, rotation=90, family="monospace", fontsize=8)
    axes.set(ylabel="share of the shots", title=f"{len(value)} of {data.sizes['bits']:,} strings")
    return figure


def draw_correlation(data: xr.Dataset) -> Figure:
    """Without a site's correlation with itself, which would set the scale."""
    apart = data.where(data["distance"] > 0).stack(step=["di", "dj"])
    figure, panels = new_panels(1 if 1 in data["pairs"].shape else 2)
    draw_bars(panels[0], apart["distance"].values, figure_of(apart, "correlation"), "", "C0")
    panels[0].axhline(0, color="0.6", linewidth=0.8)
    panels[0].set(xlabel="distance (spacings)", ylabel="connected correlation")
    for axes in panels[1:]:
        places = np.column_stack([apart["di"], apart["dj"]]) @ np.array(data.attrs["vectors"])
        draw_discs(
            axes, places, apart["correlation"].values, "connected correlation", "RdBu_r", CenteredNorm()
        )
    return figure


def draw_radial_profile(data: xr.Dataset) -> Figure:
    figure, (axes,) = new_panels(1)
    draw_bars(axes, data["radius"].values, figure_of(data, "filling"), "", "C0")
    axes.set(xlabel="radius (spacings)", ylabel="filling", xlim=(0, None), ylim=(0, None))
    return figure
