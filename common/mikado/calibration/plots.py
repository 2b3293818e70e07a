"""Pictures of a calibration's sites, for `Calibration.plot` and the report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from mikado.arrays import Array
from mikado.calibration.model import Calibration
from mikado.errors import FrameError
from mikado.figures import new_panels
from mikado.model.lattice import site_spacing

MOST_NAMES = 150  # of a larger array, only some sites are labelled
_SIZE = 7.5, 6.0  # inches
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
        shown = draw_site_map(axes, calibration, calibration.site_brightness)
        axes.figure.colorbar(shown, ax=axes, label="brightness of an atom (photoelectrons)")
    else:
        axes.figure.colorbar(axes.imshow(frame, "gray"), ax=axes, label="counts")
        _add_discs(axes, calibration, 0.8).set(facecolor="none", edgecolor="orange", linewidth=0.7)
    if calibration.strays:
        axes.plot(*calibration.strays.positions.T[::-1], "rx", label="stray traps")
        axes.legend()
    label_sites(axes, calibration.sites, calibration.names)
    axes.set(xlabel="column (px)", ylabel="row (px)")
    return figure


def draw_site_map(axes: Axes, calibration: Calibration, values: Array) -> EllipseCollection:
    """A disc for each site. The colours span at least 10 % each way, so that an even array looks even."""
    discs = _add_discs(axes, calibration, 1.1)
    discs.set_array(values)
    discs.set_clim(min(values.min(), 0.9 * values.mean()), max(values.max(), 1.1 * values.mean()))
    return discs


def _add_discs(axes: Axes, calibration: Calibration, diameter: float) -> EllipseCollection:
    """`diameter` is in spacings. The axes are set to show all the sites, with row 0 at the top."""
    sites = calibration.sites
    spacing = site_spacing(sites) if len(sites) > 1 else 4 * calibration.psf.hwhm
    size = diameter * spacing
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=sites[:, ::-1], offset_transform=axes.transData
    )
    axes.add_collection(discs, autolim=False)
    (top, left), (bottom, right) = sites.min(0) - spacing, sites.max(0) + spacing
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
