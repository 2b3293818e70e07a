"""The one-page report of a calibration."""

import os
import textwrap
from collections.abc import Sequence
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.calibration.dead_traps import measured_brightness
from mikado.calibration.plots import MOST_NAMES, draw_layout, draw_site_map, label_sites
from mikado.calibration.summary import error_rate_in_words, summary
from mikado.checking import checked
from mikado.contract.images import image_name
from mikado.detection.detector import Detector
from mikado.figures import Page, literal
from mikado.files.frames import FramesLike, opened_frames
from mikado.fitting.arguments import Frames
from mikado.fitting.inputs import CALIBRATION, KINDS, loaded
from mikado.fitting.one_kind import Fitted
from mikado.fitting.report_content import MOST_READINGS, Content, content_of_fit, content_of_frames
from mikado.fitting.sample import readable
from mikado.model.lattice import site_spacing
from mikado.model.psf import stamps
from mikado.model.window import Window

_PAGE = 16, 11.3  # inches, for a single image
_LINE, _IMAGES_HEIGHT = 0.2, 3.0  # inches that a shot adds: for each image's line, and for their histograms
_MOST_HISTOGRAMS = 8
_CLOSE_UP = 26  # spacings across the picture of one frame


@checked(KINDS, calibration=CALIBRATION)
def draw_report(
    calibration: Calibration | str | os.PathLike[str],
    frames: FramesLike,
    *,
    images: Sequence[int | None] | None = None,
) -> Figure:
    """The one-page report of `mikado calibrate`, as a Matplotlib figure.

    The frames may be those that were fitted, or later ones, to see whether the calibration still holds.
    The first 300 are used, or fewer of a large array. `frames` and `images` are as for `calibrate`.
    """
    title = "Calibration" if isinstance(calibration, Calibration) else os.path.basename(calibration)
    return _page(content_of_frames(loaded(calibration), opened_frames(frames), images), title)


def write_report(fitted: Fitted, path: str | os.PathLike[str], title: str) -> None:
    """Write a .png, .pdf or .svg."""
    figure = _page(content_of_fit(fitted), title)
    with replacing(path) as draft:
        figure.savefig(draft)


def _page(content: Content, title: str) -> Figure:
    whole, calibration, images = content.whole, content.pictured, _images_to_show(content)
    height, width = content.window.shape
    # Each row of panels, and its height. The letters stand for the title, the mean image, the residual,
    # one frame, the histogram, the PSF, and the maps of brightness and filling.
    if width > 8 * height:
        rows = {"t": 2.7, "m": 1.4, "r": 1.4, "ohp": 3, "bf": 1.4}
    elif width > 1.5 * height:
        rows = {"t": 2.7, "mo": 3.8, "rhp": 2.8, "bf": 2.4}
    else:
        rows = {"t": 2.7, "mor": 5, "hpbf": 3.7}
    per_inch = sum(rows.values()) / _PAGE[1]
    heights = list(rows.values())
    heights[0] += _LINE * per_inch * sum(title.startswith(("Image", "Main")) for title in summary(whole))
    heights += [_IMAGES_HEIGHT * per_inch] * bool(images)
    layout = ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.08)
    figure = Page(figsize=(_PAGE[0], sum(heights) / per_inch), dpi=110, layout=layout)
    strips = np.array(figure.subfigures(len(heights), height_ratios=heights))
    if images:
        _histograms_by_image(strips[-1], whole, images)
    axes = {
        key: strip.add_subplot(1, len(keys), place)
        for strip, keys in zip(strips[: len(rows)], rows, strict=True)
        for place, key in enumerate(keys, 1)
    }
    for key in "morpbf":
        axes[key].set(xlabel="column (px)", ylabel="row (px)")
    _heading(axes["t"], content, title, heights[0] / rows["t"])
    _mean_image(axes["m"], content)
    _residual(axes["r"], content)
    _one_frame(axes["o"], content)
    _psf(axes["p"], calibration)
    _draw_histogram(axes["h"], calibration, content.scores, content.occupied)
    axes["h"].legend()
    axes["h"].set_title("Histogram and decisions")
    filling = calibration.fit.filling if calibration.fit else content.occupied.mean(0)
    _site_map(axes["b"], calibration, measured_brightness(calibration), "Brightness (photoelectrons)")
    _site_map(axes["f"], calibration, filling, "Filling")
    return figure


def _heading(axes: Axes, content: Content, title: str, stretch: float) -> None:
    """`stretch` is how much taller the heading is than that of a single image."""
    calibration, fit = content.whole, content.whole.fit
    doubts, notes = (fit.doubts, fit.notes) if fit else ((), ())
    verdict = "DOUBTFUL FIT" if doubts else "sound fit" if fit else "not fitted"
    if content.mismatched:
        verdict += ", but THESE FRAMES DO NOT MATCH IT"
        doubts = content.flags + doubts
    else:
        notes = content.flags + notes
    axes.set_axis_off()
    printable = _printable(title)[-60:]
    axes.set_title(f"{printable}: {verdict}", loc="left", size=17, weight="bold", parse_math=False,
                   color="firebrick" if doubts else "darkgreen")  # fmt: skip
    lines = "\n".join(
        textwrap.fill(_printable(f"{name:10}{line}"), 100, subsequent_indent=" " * 10)
        for name, line in summary(calibration).items()
    )
    axes.text(0, 0.97, lines, va="top", family="monospace", size=10, linespacing=1.35, in_layout=False)
    top = 0.97
    for text in doubts + notes:
        wrapped = textwrap.wrap(_printable(text), 92)
        colour = "firebrick" if text in doubts else "dimgrey"
        axes.text(0.56, top, "\n".join(wrapped), va="top", size=9.5, color=colour, in_layout=False)
        top -= (0.072 * len(wrapped) + 0.02) / stretch


def _picture(axes: Axes, image: Array, window: Window, title: str, signed: bool = False) -> None:
    rows, columns = window.slices
    low, high = np.quantile(image[window.usable], [0.005, 0.9995])
    high = max(high, -low) if signed else high
    shown = axes.imshow(
        np.where(window.usable, image, np.nan),
        "RdBu_r" if signed else "gray",
        vmin=-high if signed else low,
        vmax=high,
        extent=(columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5),
    )
    axes.set_facecolor("royalblue")  # shows through at masked pixels
    axes.set_title(title)
    _colour_bar(axes, shown)


def _colour_bar(axes: Axes, shown: ScalarMappable) -> Colorbar:
    """As tall as the picture, whatever its shape."""
    width = 0.008 * len(axes.figure.axes)
    return axes.figure.colorbar(shown, axes.inset_axes((1 + width / 2, 0, width, 1)))


def _mean_image(axes: Axes, content: Content) -> None:
    sites, whole = content.pictured.sites, content.whole
    labels = "names" if whole.layout else "numbers"
    _picture(axes, content.mean, content.window, f"Mean image (photoelectrons) and site {labels}")
    axes.plot(*sites.T[::-1], ".", color="red", markersize=3 if len(sites) < 500 else 0.6)
    numbers = np.arange(len(sites)) if content.numbers is None else content.numbers
    listed = numbers < len(whole.sites)  # the others are strays
    label_sites(axes, sites[listed], [whole.names[number] for number in numbers[listed]])
    _mark_other_sites(axes, whole, numbers)
    draw_layout(axes, whole)


def _residual(axes: Axes, content: Content) -> None:
    """The background takes up the mean residual, so a missed site shows only in how the residual varies."""
    title = "Residual: correlation of neighbouring pixels"
    _picture(axes, content.correlation, content.window, title, signed=True)
    limit = max(0.5, 4 / np.sqrt(content.frames))
    axes.images[0].set_clim(-limit, limit)


def _mark_other_sites(axes: Axes, whole: Calibration, shown: Array) -> None:
    """Those that only other images read."""
    sites = whole.sites
    others = np.setdiff1d(np.arange(len(sites)), shown)
    axes.plot(*sites[others].T[::-1], "+", color="cyan", markersize=4 if len(sites) < 500 else 1)
    for number in others if len(sites) <= MOST_NAMES else ():
        place = tuple(sites[number, ::-1])
        axes.annotate(
            literal(whole.names[number]), place, (2, 2), textcoords="offset points", color="cyan", size=7
        )


def _one_frame(axes: Axes, content: Content) -> None:
    found, window = content.example, content.window
    sites, hwhm = content.pictured.sites + found.shift, content.pictured.psf.hwhm
    atoms = int(found.occupied.sum())
    _picture(axes, found.light, window, f"Frame {found.place}: {atoms} atom{'s' * (atoms != 1)}")
    spacing = min(site_spacing(sites), 8 * hwhm)
    axes.add_collection(EllipseCollection(
        0.8 * spacing, 0.8 * spacing, 0, units="xy", offsets=sites[found.occupied, ::-1],
        offset_transform=axes.transData, facecolors="none", edgecolors="orange", linewidths=0.7,
    ), autolim=False)  # fmt: skip
    middle = np.median(sites[found.occupied] if found.occupied.any() else sites, 0)
    flat = window.shape[1] > 8 * window.shape[0]
    half = (
        _CLOSE_UP
        * spacing
        * np.array([0.5, 0.2 if flat else 0.5 * np.clip(window.shape[1] / window.shape[0], 1, 2)])
    )
    top, left = np.maximum(middle - half, window.origin - 0.5)
    bottom, right = np.minimum(middle + half, window.origin + window.shape - 0.5)
    axes.set(xlim=(left, right), ylim=(bottom, top))


def _psf(axes: Axes, calibration: Calibration) -> None:
    psf, edge = calibration.psf, calibration.psf.reach + 0.5
    offsets = (1.5 - np.indices((4, 4)).reshape(2, -1).T) / 4
    fine = (
        stamps(psf, offsets)
        .reshape(4, 4, 2 * psf.reach + 1, -1)
        .transpose(2, 0, 3, 1)
        .reshape(int(8 * edge), -1)
    )
    fine /= fine.max()
    shown = axes.imshow(fine, "magma", norm=AsinhNorm(0.05, 0, 1), extent=(-edge, edge, edge, -edge))
    axes.contour(
        *[np.linspace(-edge + 0.125, edge - 0.125, len(fine))] * 2, fine, [0.5], colors="teal", linewidths=1
    )
    ticks = [0, 0.03, 0.1, 0.3, 1]
    _colour_bar(axes, shown).set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    axes.set_title("PSF and its half maximum")


def _images_to_show(content: Content) -> dict[int, Frames]:
    """Of a long shot, the first image of each kind comes before any other."""
    by_image, calibration = content.by_image, content.whole
    if not calibration.images:
        return {}
    kinds = calibration.image_kinds
    by_urgency = sorted(by_image, key=lambda image: (kinds.index(kinds[image]) < image, image))
    return {image: by_image[image] for image in sorted(by_urgency[:_MOST_HISTOGRAMS])}


def _histograms_by_image(strip: SubFigure, calibration: Calibration, images: dict[int, Frames]) -> None:
    with scratch():
        detector = Detector(calibration)
    for place, (image, frames) in enumerate(images.items(), 1):
        kind = calibration.for_image(image)
        shown, most = kind.shown_sites, MOST_READINGS // len(kind.sites) + 1
        usable = (frame for frame in islice(frames, most) if readable(np.asarray(frame)))
        detector.reset()
        found = [detector.detect(frame, image) for frame in usable]
        scores = np.array([each.brightness[shown] for each in found]) / kind.site_brightness[shown]
        axes = strip.add_subplot(1, len(images), place)
        if found:
            _draw_histogram(axes, kind, scores, np.array([each.occupied[shown] for each in found]))
        name = image_name(image, calibration.image_names)
        verdict = f"{kind.signal.brightness:.3g} e-"
        verdict += f", errors {error_rate_in_words(kind.fit.error_rate)}" if kind.fit else ""
        heading = f"Image {image}{f' ({_printable(name)})' if name else ''}"
        axes.set_title(f"{heading}\n{'background' if kind.is_background else verdict}", size=11)


def _printable(text: str) -> str:
    """In the letters that the font has."""
    return text.encode("latin-1", "replace").decode("latin-1")


def _draw_histogram(axes: Axes, calibration: Calibration, scores: Array, occupied: Array) -> None:
    """Coloured by the detector's decisions, with the threshold only where brightness is what decides."""
    low, high = np.quantile(scores, [0.0002, 0.9998])
    bins = np.linspace(min(low, -0.3), np.clip(high, 1.5, 3), int(np.clip(2 * np.sqrt(scores.size), 20, 120)))
    for side, label in (~occupied, "empty"), (occupied, "filled"):
        axes.hist(scores[side], bins.tolist(), histtype="stepfilled", alpha=0.7, label=label)
    if calibration.decision and calibration.fit and calibration.fit.score in ("linear", "mikado"):
        axes.axvline(calibration.decision.threshold, color="firebrick", label="threshold")
    axes.set_ylim(0.6, 1.5 * axes.get_ylim()[1])
    axes.set(xlabel="brightness (atoms)", ylabel="readings", yscale="log")


def _site_map(axes: Axes, calibration: Calibration, values: Array, title: str) -> None:
    _colour_bar(axes, draw_site_map(axes, calibration, values))
    axes.set_title(title)
