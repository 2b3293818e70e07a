"""The plots of the many-body statistics."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from mikado.analysis.drawing import along, cell_edges, draw_bars, draw_discs
from mikado.analysis.report import figure_of
from mikado.figures import WIDE, new_panels, set_heading

_MOST_STRINGS, _MOST_DIGITS = 32, 40
_MOST_CURVES, _MOST_IMAGES = 8, 4


def draw_bit_strings(data: xr.Dataset, given: Sequence[Axes]) -> Figure:
    if data.attrs["by"]:
        return _draw_strings_against_settings(data, given)
    shown = data.isel(bits=slice(_MOST_STRINGS))
    figure, (axes,) = new_panels(1, given, WIDE)
    value, low, high = figure_of(shown, "share")
    axes.bar(np.arange(len(value)), value, yerr=(value - low, high - value))
    labels = [_shortened(bits) for bits in shown["bits"].values]
    axes.set_xticks(np.arange(len(value)), labels, rotation=90, family="monospace", fontsize=8)
    axes.set(ylabel=_share_label(data), title=f"{len(value)} of {data.sizes['bits']:,} strings")
    return figure


def _draw_strings_against_settings(data: xr.Dataset, given: Sequence[Axes]) -> Figure:
    """A curve for each of the commonest strings, or against two parameters an image."""
    first, *second = data.attrs["by"]
    shown = data.isel(bits=slice(_MOST_IMAGES if second else _MOST_CURVES)).sortby("bits")
    strings = [shown.isel(bits=place) for place in range(shown.sizes["bits"])]
    figure, panels = new_panels(len(strings), given) if second else new_panels(1, given, WIDE)
    for number, string in enumerate(strings):
        axes, label = panels[number if second else 0], _shortened(string["bits"].item())
        x = along(axes.xaxis, data[first])
        if second:
            y = along(axes.yaxis, data[second[0]])
            mesh = axes.pcolormesh(cell_edges(x), cell_edges(y), string["share"].values.T, vmin=0)
            axes.figure.colorbar(mesh, ax=axes, label=f"{_share_label(data)} with {label}")
        else:
            draw_bars(axes, x, figure_of(string, "share"), label, f"C{number}")
            axes.plot(x, string["share"].values, color=f"C{number}", linewidth=0.6)
            axes.set_ylabel(_share_label(data))
    if not second:
        panels[0].legend(loc="center left", bbox_to_anchor=(1, 0.5), prop={"family": "monospace", "size": 8})
    drawn = len(strings[: len(given)] if second and given else strings)
    set_heading(figure, given, f"{drawn} of {data.sizes['bits']:,} strings")
    return figure


def _share_label(data: xr.Dataset) -> str:
    return f"share of the {'groups' if 'groups' in data.attrs else 'shots'}"


def _shortened(bits: str) -> str:
    return bits if len(bits) <= _MOST_DIGITS else f"{bits[:_MOST_DIGITS]}…"


def draw_correlation(data: xr.Dataset, given: Sequence[Axes]) -> Figure:
    """Without a site's correlation with itself, which would set the scale."""
    apart = data.where(data["distance"] > 0).stack(step=["di", "dj"])
    figure, panels = new_panels(1 if 1 in data["pairs"].shape else 2, given)
    draw_bars(panels[0], apart["distance"].values, figure_of(apart, "correlation"), "", "C0")
    panels[0].axhline(0, color="0.6", linewidth=0.8)
    panels[0].set(xlabel="distance (spacings)", ylabel="connected correlation")
    for axes in panels[1:]:
        places = np.column_stack([apart["di"], apart["dj"]]) @ np.array(data.attrs["vectors"])
        draw_discs(
            axes, places, apart["correlation"].values, "connected correlation", "RdBu_r", CenteredNorm()
        )
    return figure


def draw_radial_profile(data: xr.Dataset, given: Sequence[Axes]) -> Figure:
    figure, (axes,) = new_panels(1, given)
    draw_bars(axes, data["radius"].values, figure_of(data, "filling"), "", "C0")
    axes.set(xlabel="radius (spacings)", ylabel="filling", xlim=(0, None), ylim=(0, None))
    return figure
