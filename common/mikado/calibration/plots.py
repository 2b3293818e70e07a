"""Pictures of a calibration's sites, for `Calibration.plot` and the report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from mikado.arrays import Array
from mikado.calibration.dead_traps import measured_brightness
from mikado.calibration.model import Calibration
from mikado.errors import FrameError
from mikado.figures import literal, new_panels
from mikado.model.lattice import site_spacing

MOST_NAMES = 150  # of a larger array, only some sites are labelled
_SIZE = 7.5, 6.0  # inches
_SHORTEST_AXIS = 5  # pixels each way
_PAST_THE_TIP = 5  # points
_LONGEST_NAME = 12  # characters


def draw_calibration(calibration: Calibration, frame: Array | None, given: Sequence[Axes]) -> Figure:
    """The sites and their names: as rings over a frame, or else as discs that show their brightness."""
    if frame is not None and frame.shape != calibration.camera.shape:
        raise FrameError(
            f"frame has the shape {list(frame.shape)}, but the calibration is for "
            f"{list(calibration.camera.shape)}. Give one frame, or the mean of several."
        )
    figure, (axes,) = new_panels(1, given, _SIZE)
    if frame is None:
        shown = draw_site_map(axes, calibration, measured_brightness(calibration))
        axes.figure.colorbar(shown, ax=axes, label="brightness of an atom (photoelectrons)")
    else:
        axes.figure.colorbar(axes.imshow(frame, "gray"), ax=axes, label="counts")
        _add_discs(axes, calibration, 0.8).set(facecolor="none", edgecolor="orange", linewidth=0.7)
    axes.set(xlabel="column (px)", ylabel="row (px)")
    label_sites(axes, calibration.sites, calibration.names)
    draw_layout(axes, calibration)
    return figure


def draw_layout(axes: Axes, calibration: Calibration) -> None:
    """The layout's axes through the array's middle, and stray traps.

    The values at the tips are written under the picture, where they hide no site's name.
    """
    layout, layout_map = calibration.layout, calibration.layout_map
    if layout is None or layout_map is None:
        return
    low, high = layout.points.min(0), layout.points.max(0)
    middle, half = (low + high) / 2, (high - low) / 2
    tips = []
    for axis, name in enumerate("xy"):
        if layout_map.line and abs(layout_map.line[axis]) < 0.999:
            continue  # the map does not hold off the chain
        length = max(half[axis], _SHORTEST_AXIS / np.hypot(*layout_map.axes[axis]))
        ends = middle + np.outer([-1, 1], np.eye(2)[axis]) * length
        # In a turned array, the ends of the axes may lie outside the picture.
        while not _in_view(axes, layout_map.to_camera(ends)) and length > 0.1 * half.max():
            length *= 0.9
            ends = middle + np.outer([-1, 1], np.eye(2)[axis]) * length
        tail, tip = layout_map.to_camera(ends)[:, ::-1]
        arrow = {"arrowstyle": "-|>", "color": "lime", "linewidth": 1.2, "mutation_scale": 16}
        axes.annotate("", tuple(tip), tuple(tail), arrowprops=arrow, in_layout=False)
        onwards = (tip - tail) / np.hypot(*(tip - tail)) * (1, -1)  # on the page, where rows run downwards
        _write(axes, name, tip, _PAST_THE_TIP * onwards, "lime")
        tips.append(f"{name} = {ends[1, axis]:.5g} {literal(layout.unit)}".strip())
    if tips:
        axes.set_xlabel(f"{axes.get_xlabel()}\narrows end at {', '.join(tips)}")
    for row, column in calibration.strays.positions if calibration.strays else ():
        axes.plot(column, row, "x", color="magenta", markersize=9)
        _write(axes, "stray", np.array([column, row]), np.array([0, -11]), "magenta")


def _in_view(axes: Axes, places: Array) -> bool:
    first, last = np.sort([axes.get_ylim(), axes.get_xlim()]).T
    return bool(((places >= first) & (places <= last)).all())


def _write(axes: Axes, text: str, place: Array, offset: Array, colour: str) -> None:
    """`offset` is in points, to the right and upwards."""
    axes.annotate(
        text,
        tuple(place),
        tuple(offset),
        textcoords="offset points",
        ha="center",
        va="center",
        color=colour,
        weight="bold",
        path_effects=[withStroke(linewidth=2.5, foreground="black")],
        parse_math=False,
        in_layout=False,
    )


def draw_site_map(axes: Axes, calibration: Calibration, values: Array) -> EllipseCollection:
    """A disc for each site, grey for NaN.

    The colours span at least 10 % each way, so that an even array looks even.
    """
    discs = _add_discs(axes, calibration, 1.1)
    known = values[np.isfinite(values)]
    discs.set_array(values)
    discs.set_cmap(discs.get_cmap().with_extremes(bad="lightgrey"))
    discs.set_clim(min(known.min(), 0.9 * known.mean()), max(known.max(), 1.1 * known.mean()))
    return discs


def _add_discs(axes: Axes, calibration: Calibration, diameter: float) -> EllipseCollection:
    """`diameter` is in spacings. The axes are set to show all sites and strays, with row 0 at the top."""
    sites = calibration.sites
    spacing = site_spacing(sites) if len(sites) > 1 else 4 * calibration.psf.hwhm
    size = diameter * spacing
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=sites[:, ::-1], offset_transform=axes.transData
    )
    axes.add_collection(discs, autolim=False)
    in_view = np.r_[sites, calibration.strays.positions] if calibration.strays else sites
    (top, left), (bottom, right) = in_view.min(0) - spacing, in_view.max(0) + spacing
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    return discs


def label_sites(axes: Axes, sites: Array, names: Sequence[str]) -> None:
    """Write each site's name beside it. Of a large array, those of the corners and a few more."""
    labelled = np.arange(len(sites))
    if len(sites) > MOST_NAMES:
        corners = (np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ sites.T).argmax(1)
        wanted = [0, len(sites) - 1, *corners, *np.linspace(0, len(sites), 12)[1:-1].astype(int)]
        # Of two names that would overlap, the earlier in this list stays.
        distances = np.abs(sites[wanted, None] - sites[wanted]) / np.ptp(sites, axis=0).max()
        overlap = (distances <= (0.045, 0.14)).all(-1)
        labelled = np.compress(~np.tril(overlap, -1).any(1), wanted)
        axes.plot(*sites[labelled].T[::-1], ".", color="yellow", markersize=5)
    for number in labelled.tolist():
        name = names[number]
        axes.annotate(
            name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}",
            (sites[number, 1], sites[number, 0]),
            (2, 3),
            textcoords="offset points",
            color="yellow",
            size=7 if len(labelled) > 30 else 10,
            path_effects=[withStroke(linewidth=1.5, foreground="black")],
            parse_math=False,
            in_layout=False,
        )
