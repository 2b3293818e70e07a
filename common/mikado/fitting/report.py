"""The one-page report of a calibration."""

import os
import textwrap
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patheffects import withStroke

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.calibration.summary import error_rate_in_words, summary
from mikado.contract.images import image_name
from mikado.detection.detector import Detector
from mikado.fitting.arguments import Frames
from mikado.fitting.one_kind import Fitted
from mikado.fitting.sample import readable
from mikado.model.lattice import site_spacing
from mikado.model.psf import stamps
from mikado.model.window import Window

_PAGE = 16, 11.3  # inches, for a single image
_LINE, _IMAGES_HEIGHT = 0.2, 3.0  # inches that a shot adds: for each image's line, and for their histograms
_MOST_HISTOGRAMS = 8
_MOST_READINGS = 300_000  # in one image's histogram
_MOST_NUMBERS = 150
_CLOSE_UP = 26  # spacings across the picture of one frame


def write_report(fitted: Fitted, path: str | os.PathLike[str], title: str) -> None:
    """Write a .png, .pdf or .svg."""
    whole, images = fitted.calibration, _images_to_show(fitted)
    if whole.images_differ:  # the pictures are of the kind that was fitted first
        fitted = fitted._replace(calibration=fitted.trial.calibration)
    calibration = fitted.calibration
    window = Window.around(calibration, 3)
    height, width = window.shape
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
    figure = Figure(figsize=(_PAGE[0], sum(heights) / per_inch), dpi=110, layout=layout)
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
    _heading(axes["t"], whole, title, heights[0] / rows["t"])
    _mean_and_residual(axes["m"], axes["r"], fitted, window)
    if fitted.numbers is not None:
        _mark_other_sites(axes["m"], whole.sites, fitted.numbers)
    _one_frame(axes["o"], fitted, window)
    _psf(axes["p"], calibration)
    _histogram(axes["h"], fitted)
    assert calibration.fit is not None
    _site_map(axes["b"], calibration, calibration.site_brightness, "Brightness (photoelectrons)")
    _site_map(axes["f"], calibration, calibration.fit.filling, "Filling")
    with replacing(path) as draft:
        figure.savefig(draft)


def _heading(axes: Axes, calibration: Calibration, title: str, stretch: float) -> None:
    """`stretch` is how much taller the heading is than that of a single image."""
    assert calibration.fit is not None
    doubts, notes = calibration.fit.doubts, calibration.fit.notes
    axes.set_axis_off()
    printable = _printable(title)[-60:]
    verdict = "DOUBTFUL FIT" if doubts else "sound fit"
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


def _in_window(image: Array, fitted: Fitted, window: Window) -> Array:
    start = window.origin - fitted.sample.origin
    return np.asarray(
        image[start[0] :, start[1] :][: window.shape[0], : window.shape[1]] * fitted.sample.unit
    )


def _light(image: Array, fitted: Fitted, window: Window) -> Array:
    return np.asarray((_in_window(image, fitted, window) - window.offset) / window.gain - window.background)


def _mean_and_residual(mean_axes: Axes, residual_axes: Axes, fitted: Fitted, window: Window) -> None:
    sites = fitted.calibration.sites
    mean = _light(fitted.mean, fitted, window)
    _picture(mean_axes, mean, window, "Mean image (photoelectrons) and site numbers")
    mean_axes.plot(*sites.T[::-1], ".", color="red", markersize=3 if len(sites) < 500 else 0.6)
    numbered = np.arange(len(sites))
    if len(sites) > _MOST_NUMBERS:
        corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ sites.T
        wanted = [0, len(sites) - 1, *corners.argmax(1), *np.linspace(0, len(sites), 12)[1:-1].astype(int)]
        # Of two numbers that would overlap, the earlier in this list stays.
        apart = (np.abs(sites[wanted, None] - sites[wanted]) / max(window.shape) > (0.04, 0.13)).any(-1)
        numbered = np.compress(~np.tril(~apart, -1).any(1), wanted)
        mean_axes.plot(*sites[numbered].T[::-1], ".", color="yellow", markersize=5)
    for number in numbered:
        mean_axes.annotate(
            str(number if fitted.numbers is None else fitted.numbers[number]),
            (sites[number, 1], sites[number, 0]),
            (2, 3),
            textcoords="offset points",
            color="yellow",
            size=7 if len(numbered) > 30 else 10,
            path_effects=[withStroke(linewidth=1.5, foreground="black")],
        )
    # The background map takes up the mean residual, so a missed site shows only in how the residual varies.
    together = _in_window(fitted.correlation, fitted, window) / fitted.sample.unit
    _picture(residual_axes, together, window, "Residual: correlation of neighbouring pixels", signed=True)
    residual_axes.images[0].set_clim(*np.array([-1, 1]) * max(0.5, 4 / np.sqrt(len(fitted.frames.times))))


def _mark_other_sites(axes: Axes, sites: Array, shown: Array) -> None:
    """Those that only other images read."""
    others = np.setdiff1d(np.arange(len(sites)), shown)
    axes.plot(*sites[others].T[::-1], "+", color="cyan", markersize=4 if len(sites) < 500 else 1)
    for number in others if len(sites) <= _MOST_NUMBERS else ():
        axes.annotate(
            str(number), tuple(sites[number, ::-1]), (2, 2), textcoords="offset points", color="cyan", size=7
        )


def _one_frame(axes: Axes, fitted: Fitted, window: Window) -> None:
    found = fitted.trial.example
    sites, hwhm = fitted.calibration.sites + found.shift, fitted.calibration.psf.hwhm
    light = _light(
        fitted.frames.whole_frame(found.number)[fitted.sample.box] / fitted.sample.unit, fitted, window
    )
    place = fitted.frames.times[found.number]
    place = place if fitted.places is None else fitted.places[place]
    _picture(axes, light, window, f"Frame {place}: {found.occupied.sum()} atoms")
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


def _histogram(axes: Axes, fitted: Fitted) -> None:
    """Coloured by the detector's decisions, with the threshold only where brightness is what decides."""
    calibration, scores = fitted.calibration, fitted.trial.scores
    with scratch():
        detector = Detector(calibration)
    occupied = np.array(
        [detector.detect(fitted.frames.whole_frame(each)).occupied for each in fitted.trial.numbers]
    )
    _draw_histogram(axes, calibration, scores, occupied)
    axes.legend()
    axes.set_title("Histogram and decisions")


def _images_to_show(fitted: Fitted) -> dict[int, Frames]:
    """Of a long shot, the first image of each kind comes before any other."""
    by_image, calibration = fitted.by_image or {}, fitted.calibration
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
        assert kind.fit is not None
        shown, most = kind.shown_sites, _MOST_READINGS // len(kind.sites) + 1
        usable = (frame for frame in islice(frames, most) if readable(np.asarray(frame)))
        detector.reset()
        found = [detector.detect(frame, image) for frame in usable]
        scores = np.array([each.brightness[shown] for each in found]) / kind.site_brightness[shown]
        axes = strip.add_subplot(1, len(images), place)
        if found:
            _draw_histogram(axes, kind, scores, np.array([each.occupied[shown] for each in found]))
        name = image_name(image, calibration.image_names)
        verdict = f"{kind.signal.brightness:.3g} e-, errors {error_rate_in_words(kind.fit.error_rate)}"
        heading = f"Image {image}{f' ({_printable(name)})' if name else ''}"
        axes.set_title(f"{heading}\n{'background' if kind.is_background else verdict}", size=11)


def _printable(text: str) -> str:
    """In the letters that the font has."""
    return text.encode("latin-1", "replace").decode("latin-1")


def _draw_histogram(axes: Axes, calibration: Calibration, scores: Array, occupied: Array) -> None:
    assert calibration.decision and calibration.fit
    low, high = np.quantile(scores, [0.0002, 0.9998])
    bins = np.linspace(min(low, -0.3), np.clip(high, 1.5, 3), int(np.clip(2 * np.sqrt(scores.size), 20, 120)))
    for side, label in (~occupied, "empty"), (occupied, "filled"):
        axes.hist(scores[side], bins.tolist(), histtype="stepfilled", alpha=0.7, label=label)
    if calibration.fit.score in ("linear", "mikado"):
        axes.axvline(calibration.decision.threshold, color="firebrick", label="threshold")
    axes.set_ylim(0.6, 1.5 * axes.get_ylim()[1])
    axes.set(xlabel="brightness (atoms)", ylabel="readings", yscale="log")


def _site_map(axes: Axes, calibration: Calibration, values: Array, title: str) -> None:
    sites, hwhm = calibration.sites, calibration.psf.hwhm
    spacing = site_spacing(sites) if len(sites) > 1 else 4 * hwhm
    discs = EllipseCollection(
        1.1 * spacing,
        1.1 * spacing,
        0,
        units="xy",
        offsets=sites[:, ::-1],
        offset_transform=axes.transData,
        array=values,
    )
    discs.set_clim(min(values.min(), 0.9 * values.mean()), max(values.max(), 1.1 * values.mean()))
    axes.add_collection(discs, autolim=False)
    (top, left), (bottom, right) = sites.min(0) - spacing, sites.max(0) + spacing
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", title=title)
    _colour_bar(axes, discs)
