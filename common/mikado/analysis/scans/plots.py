"""The plots of a scan and of its fits."""

import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mikado.analysis.data.labels import called
from mikado.analysis.drawing import along, cell_edges, draw_bars, draw_by_site
from mikado.analysis.notation import with_error
from mikado.analysis.report import figure_of
from mikado.analysis.settings import names_of
from mikado.arrays import Array
from mikado.figures import WIDE, literal, new_panels, set_heading

_MOST_CURVES = 8  # more become an image
_LABEL_WIDTH = 56  # characters that fit along the vertical axis


def draw_scan(
    data: xr.Dataset,
    given: Sequence[Axes],
    fits: xr.Dataset | None = None,
    curves: Callable[[Array], Array] | None = None,
) -> Figure:
    """`fits` and `curves` are the data and the curves of the fits' report."""
    quantity, label = data.attrs["quantity"], _label(data.attrs)
    dims = [str(dim) for dim in data["shots"].dims]
    figure, (axes,) = new_panels(1, given, WIDE)
    if len(dims) == 1 and _is_across_the_array(data, dims[0]):
        draw_by_site(axes, data, quantity, label)
        return figure
    if not dims:
        data, dims = data.expand_dims(shots_of=["all"]), ["shots_of"]
    stacked = data.stack(curve=dims[1:]) if dims[1:] else data.expand_dims(curve=[""], axis=1)
    labels = [[f"{dim} = {name}" for name in _curve_names(data, dim)] for dim in dims[1:]]
    names = [", ".join(parts) for parts in itertools.product(*labels)]
    x = along(axes.xaxis, data[dims[0]])
    if len(names) > _MOST_CURVES:
        single = len(dims) == 2 and data[dims[1]].dtype.kind in "fi"
        y = data[dims[1]].values if single else np.arange(len(names))
        order = np.argsort(y)
        mesh = axes.pcolormesh(cell_edges(x), cell_edges(y[order]), stacked[quantity].values.T[order])
        axes.figure.colorbar(mesh, ax=axes, label=label)
        axes.set_ylabel(literal(" and ".join(dims[1:])))
        if fits and "centre" in fits:
            axes.plot(fits["centre"].where(fits["good"]).values.ravel(), y, "r.", markersize=3)
            axes.set_xlim(x[0], x[-1])
        return figure
    fine = np.linspace(x[0], x[-1], 600)
    for number, name in enumerate(names):
        curve = stacked.isel(curve=number)
        draw_bars(axes, x, figure_of(curve, quantity), name or quantity, f"C{number}")
        if "perfect" in curve:
            draw_bars(axes, x, figure_of(curve, "perfect"), f"perfect shots {name}", f"C{number}", "s")
        if fits and curves:
            style, note = ("-", None) if fits["good"].values.ravel()[number] else (":", "bad fit")
            line = curves(fine).reshape(len(names), -1)[number]
            axes.plot(fine, line, style, color=f"C{number}", label=note)
    axes.set_ylabel(label)
    if len(names) > 1 or "perfect" in data:
        axes.legend(fontsize=8)
    if fits and len(names) == 1:
        _title(axes, fits.squeeze())
    return figure


def _curve_names(data: xr.Dataset, dim: str) -> Sequence[str]:
    if dim == "site":
        return list(called(data))
    return list(
        data["group_names"].values if dim == "group" and "group_names" in data else names_of(data[dim].values)
    )


def draw_fits(data: xr.Dataset, given: Sequence[Axes]) -> Figure:
    """A panel for each parameter: a map of the sites, or its values against the other dimension."""
    names = [str(name) for name in data if f"{name}_low" in data]
    figure, panels = new_panels(len(names), given)
    data = data if data.dims else data.expand_dims(fit=[data.attrs["model"]])
    good = data.drop_vars("problems").where(data["good"])
    for axes, name in zip(panels, names, strict=True):
        first, *others = map(str, good[name].dims)
        if _is_across_the_array(good, first):
            draw_by_site(axes, good, name, literal(name))
            continue
        x = along(axes.xaxis, good[first])
        for number, parts in enumerate(np.reshape(figure_of(good, name), (3, len(x), -1)).transpose(2, 0, 1)):
            label = f"{others[0]} = {names_of(good[others[0]].values)[number]}" if others else ""
            draw_bars(axes, x, parts, label, f"C{number % 10}")
        axes.set_ylabel(literal(name))
        if others and good.sizes[others[0]] <= _MOST_CURVES:
            axes.legend(fontsize=7)
    bad = int((~data["good"]).sum())
    blank = f": {bad} bad fits are left blank" if bad else ""
    set_heading(figure, given, literal(data.attrs["model"]) + blank)
    return figure


def _label(about: Mapping[Any, Any]) -> str:
    what = f"{'corrected ' * about['corrected']}{about['quantity']}"
    if "event" not in about:
        return f"{what}, image {' to '.join(map(str, about['images']))}"
    lines = [f"{what} of {about['event']}", *([f"given {about['given']}"] if "given" in about else [])]
    return literal(
        "\n".join(textwrap.fill(line, _LABEL_WIDTH, max_lines=2, placeholder=" …") for line in lines)
    )


def _is_across_the_array(data: xr.Dataset, dim: str) -> bool:
    """Whether it runs over each site or each repeated group, and not over settings or named curves."""
    return dim == "site" or (dim == "group" and "group_sites" in data.coords)


def _title(axes: Axes, fit: xr.Dataset) -> None:
    names = [str(name) for name in fit if f"{name}_low" in fit][:2]
    figures = [f"{name} = {with_error(figure_of(fit, name), '±')}" for name in names]
    figures.append(f"reduced χ² = {float(fit['reduced_chi_square']):.2f}")
    title = f"{fit.attrs['model']}: " + ", ".join(each.replace(" ", "\N{NO-BREAK SPACE}") for each in figures)
    problems = fit["problems"].item()
    title += f"\nBad fit: {problems}" if problems else ""
    axes.set_title(literal(title), fontsize=10, color="C3" if problems else "black", wrap=True)
