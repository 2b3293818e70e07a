"""The reports' plots. Users' names are drawn as they are, never as mathematics."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mikado.analysis.counting.selection import positions
from mikado.analysis.data import geometry
from mikado.analysis.notation import with_error
from mikado.analysis.report import figure_of
from mikado.arrays import Array

if TYPE_CHECKING:
    from mikado.analysis.scans.fits import Fits

_MOST_CURVES = 8  # more become an image
_MOST_STRINGS, _MOST_DIGITS = 32, 40
_FLATTEST_MAP = 0.15  # height over width, below which sites are a chain


def draw_scan(data: xr.Dataset, fits: "Fits | None") -> Figure:
    quantity, images = data.attrs["quantity"], data.attrs["images"]
    label = f"{'corrected ' * data.attrs['corrected']}{quantity}, image {' to '.join(map(str, images))}"
    dims = [str(dim) for dim in data["shots"].dims]
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.add_subplot()
    if dims == ["site"]:
        _by_site(axes, data, quantity, label)
        return figure
    if not dims:
        data, dims = data.expand_dims(shots_of=["all"]), ["shots_of"]
    stacked = data.stack(curve=dims[1:]) if dims[1:] else data.expand_dims(curve=[""], axis=1)
    names = [
        ", ".join(f"{dim} = {_word(each)}" for dim, each in zip(dims[1:], key, strict=True))
        for key in stacked["curve"].values
    ]
    x = _along(axes, data[dims[0]])
    if len(names) > _MOST_CURVES:
        single = len(dims) == 2 and data[dims[1]].dtype.kind in "fi"
        y = data[dims[1]].values if single else np.arange(len(names))
        order = np.argsort(y)
        mesh = axes.pcolormesh(x, y[order], stacked[quantity].values.T[order], shading="nearest")
        figure.colorbar(mesh, label=label)
        axes.set_ylabel(_literal(" and ".join(dims[1:])))
        if fits and "centre" in fits.data:
            axes.plot(fits.data["centre"].where(fits.data["good"]).values.ravel(), y, "r.", markersize=3)
            axes.set_xlim(x[0], x[-1])
        return figure
    fine = np.linspace(x[0], x[-1], 600)
    for number, name in enumerate(names):
        curve = stacked.isel(curve=number)
        _bars(axes, x, figure_of(curve, quantity), name or quantity, f"C{number}")
        if "perfect" in curve:
            _bars(axes, x, figure_of(curve, "perfect"), f"perfect shots {name}", f"C{number}", "s")
        if fits:
            style, note = ("-", None) if fits.data["good"].values.ravel()[number] else (":", "bad fit")
            line = fits.curves(fine).reshape(len(names), -1)[number]
            axes.plot(fine, line, style, color=f"C{number}", label=note)
    axes.set_ylabel(label)
    if len(names) > 1 or "perfect" in data:
        axes.legend(fontsize=8)
    if fits and len(names) == 1:
        _title(axes, fits.data.squeeze())
    return figure


def draw_fits(data: xr.Dataset) -> Figure:
    """A panel for each parameter: a map of the sites, or its values against the other dimension."""
    names = [str(name) for name in data if f"{name}_low" in data]
    figure, panels = _panels(len(names))
    data = data if data.dims else data.expand_dims(fit=[data.attrs["model"]])
    good = data.drop_vars("problems").where(data["good"])
    for axes, name in zip(panels, names, strict=True):
        first, *others = map(str, good[name].dims)
        if first == "site":
            _by_site(axes, good, name, _literal(name))
            continue
        x = _along(axes, good[first])
        for number, parts in enumerate(np.reshape(figure_of(good, name), (3, len(x), -1)).transpose(2, 0, 1)):
            label = f"{others[0]} = {_word(good[others[0]].values[number])}" if others else ""
            _bars(axes, x, parts, label, f"C{number % 10}")
        axes.set_ylabel(_literal(name))
        if others and good.sizes[others[0]] <= _MOST_CURVES:
            axes.legend(fontsize=7)
    bad = int((~data["good"]).sum())
    figure.suptitle(_literal(data.attrs["model"]) + (f": {bad} bad fits are left blank" if bad else ""))
    return figure


def draw_fidelity(data: xr.Dataset, predicted: dict[str, float] | None) -> Figure:
    names = [
        name for name in ("false_positive", "false_negative", "loss", "hopping") if f"site_{name}" in data
    ]
    figure, (summary, steps, *maps) = _panels(2 + len(names))
    percent = 100 * data
    overall = np.array([figure_of(percent, name) for name in names]).T
    _bars(summary, np.arange(len(names)), overall, "measured", "C0")
    if predicted:
        summary.plot([100 * predicted[name] for name in names[:2]], "C1_", markersize=22, label="predicted")
    summary.set_xticks(range(len(names)), [name.replace("_", "\n") for name in names])
    summary.set(ylabel="%", xlim=(-0.5, len(names) - 0.5))
    for name, colour in ("vanished", "C0"), ("appeared", "C1"):
        _bars(steps, data["step"].values, figure_of(percent, name), name, colour)
    steps.set(xlabel="image", ylabel="% of the atoms in the image before")
    steps.set_xlim(float(data["step"][0]) - 0.5, float(data["step"][-1]) + 0.5)
    steps.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axes in summary, steps:
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        axes.legend(fontsize=8, ncols=2)
    for axes, name in zip(maps, names, strict=True):
        _by_site(axes, percent, f"site_{name}", f"{name.replace('_', ' ')} (%)")
    return figure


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
    figure, panels = _panels(1 if 1 in data["pairs"].shape else 2)
    _bars(panels[0], apart["distance"].values, figure_of(apart, "correlation"), "", "C0")
    panels[0].axhline(0, color="0.6", linewidth=0.8)
    panels[0].set(xlabel="distance (spacings)", ylabel="connected correlation")
    for axes in panels[1:]:
        places = np.column_stack([apart["di"], apart["dj"]]) @ np.array(data.attrs["vectors"])
        _discs(axes, places, apart["correlation"].values, "connected correlation", "RdBu_r", CenteredNorm())
    return figure


def draw_radial_profile(data: xr.Dataset) -> Figure:
    figure, (axes,) = _panels(1)
    _bars(axes, data["radius"].values, figure_of(data, "filling"), "", "C0")
    axes.set(xlabel="radius (spacings)", ylabel="filling", xlim=(0, None), ylim=(0, None))
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.6 * columns + 1, 3.7 * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def _word(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _along(axes: Axes, values: xr.DataArray) -> Array:
    """Label the horizontal axis. Returns the places on it."""
    axes.set_xlabel(_literal(values.name))
    if values.dtype.kind in "fi":
        return values.to_numpy()
    axes.set_xticks(range(len(values)), [_literal(each) for each in values.values])
    return np.arange(len(values))


def _bars(axes: Axes, x: Array, figure: Any, label: str, colour: str, marker: str = "o") -> None:
    value, low, high = figure
    errors = np.abs([value - low, high - value])
    face = colour if marker == "o" else "white"
    axes.errorbar(x, value, errors, fmt=marker, color=colour, mfc=face, ms=4, lw=1, label=_literal(label))


def _title(axes: Axes, fit: xr.Dataset) -> None:
    names = [str(name) for name in fit if f"{name}_low" in fit][:2]
    values = ", ".join(f"{name} = {with_error(figure_of(fit, name), '±')}" for name in names)
    title = f"{fit.attrs['model']}: {values}, reduced χ² = {float(fit['reduced_chi_square']):.2f}"
    problems = fit["problems"].item()
    title += f"\nBad fit: {problems}" if problems else ""
    axes.set_title(_literal(title), fontsize=10, color="C3" if problems else "black", wrap=True)


def _by_site(axes: Axes, data: xr.Dataset, name: str, label: str) -> None:
    """A map, or for a chain or unknown positions the values with their intervals."""
    sites = positions(data)
    extent = np.zeros(2) if sites is None else np.linalg.svd(sites - sites.mean(0), compute_uv=False)
    if sites is None or len(extent) < 2 or extent[1] <= _FLATTEST_MAP * extent[0]:
        _bars(axes, data["site"].values, figure_of(data, name), "", "C0")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="site", ylabel=label)
    else:
        _discs(axes, sites, data[name].values, label, "viridis")


def _discs(axes: Axes, places: Array, values: Array, label: str, colours: str, norm: Any = None) -> None:
    size = geometry.spacing(places)
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=places[:, ::-1], offset_transform=axes.transData, norm=norm
    )
    discs.set(array=np.ma.masked_invalid(values), cmap=colormaps[colours].with_extremes(bad="0.92"))
    axes.add_collection(discs)
    (top, left), (bottom, right) = places.min(0) - size, places.max(0) + size
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="column (px)", ylabel="row (px)")
    axes.figure.colorbar(discs, ax=axes, label=label)
