"""A calibration in a few lines of text, for `mikado show` and the report."""

import numpy as np

from mikado.calibration.layout import in_words
from mikado.calibration.model import Calibration
from mikado.model.lattice import affine_fit, on_lattice, site_spacing

_MOST_LISTED = 8  # images


def _pattern(calibration: Calibration) -> str:
    sites, cells, size = calibration.sites, calibration.cells, calibration.lattice_shape
    if len(sites) == 1:
        return f"1, at row {sites[0, 0]:.2f}, column {sites[0, 1]:.2f}"
    if cells is None or size is None or min(size) == 1:
        spacing = site_spacing(sites)
        return f"{len(sites):,}{' in a line' if size else ''}, {spacing:.2f} px apart"
    down, right = affine_fit(cells, sites)[:2]
    lengths = np.hypot(*down), np.hypot(*right)
    return (
        f"{len(sites):,} on a {size[0]} x {size[1]} grid, {lengths[0]:.3f} and {lengths[1]:.3f} px apart at "
        f"{np.degrees(np.arccos(down @ right / np.prod(lengths))):.1f} deg, "
        f"turned by {np.degrees(np.arctan2(*right)):z.1f} deg"
    )


def _layout(calibration: Calibration) -> str:
    layout, layout_map, strays = calibration.layout, calibration.layout_map, calibration.strays
    if layout is None or layout_map is None:
        return ""
    along_x, along_y = np.hypot(*layout_map.axes.T)
    parts = [
        f"{layout.names[0]} to {layout.names[-1]}",
        f"{along_x:.4g} and {along_y:.4g} px per {layout.unit or 'unit'}",
        "on one line" if layout_map.line else f"orientation {in_words(layout_map.axes)}",
    ]
    parts += ["with a distortion"] * layout_map.distorted
    if strays:
        parts.append(f"{len(strays.positions)} stray trap{'s' * (len(strays.positions) > 1)}")
    return ", ".join(parts)


def _parts(calibration: Calibration) -> str:
    """The optional parts of the model that it has."""
    camera, signal, kinds, sites = (
        calibration.camera,
        calibration.signal,
        calibration.kinds,
        calibration.sites,
    )
    sizes = {
        "row noise {:.2g} e-": camera.row_noise,
        "column noise {:.2g} e-": camera.column_noise,
        "offset noise {:.2g} e-": camera.offset_noise,
        "flicker {:.0%}": signal.flicker,
        "scattered light {:.2g} e- a pixel": signal.scatter,
        "loss in the exposure {:.1%}": signal.loss,
    }
    parts = [text.format(size) for text, size in sizes.items() if size]
    if camera.minimum is not None:
        parts.append(f"clipping at {camera.minimum:g} counts")
    if (charge := calibration.charge) and charge.trail:
        side = "next" if charge.trail > 0 else "previous"
        parts.append(f"{abs(charge.trail):.1%} of the charge trailing into the {side} pixel")
    if charge and charge.blur:
        parts.append(f"{charge.blur:.1%} of the charge blurred into each neighbour")
    if occupation := calibration.occupation:
        shares = ", ".join(f"{chance:.1%}" for chance in occupation.chances)
        parts.append(f"1 to {len(occupation.chances)} atoms in a filled site ({shares})")
    if kinds:
        counts = np.bincount(kinds.site_kind, minlength=len(kinds.hwhm))
        each = (
            f"{count} of half width {hwhm:.2f} px" for count, hwhm in zip(counts, kinds.hwhm, strict=True)
        )
        parts.append(f"kinds of site ({', '.join(each)})")
    if len(calibration.optics.variants) > (len(kinds.hwhm) if kinds else 1):
        parts.append("a PSF that varies over the field")
    if (cells := calibration.cells) is not None and np.ptp(cells, axis=0).all():
        stray = np.hypot(*(sites - on_lattice(cells, affine_fit(cells, sites))).T).max()
        parts += [f"sites up to {stray:.2f} px off their grid"] * bool(stray > 0.01)
    return ", ".join(parts)


def _threshold(calibration: Calibration) -> str:
    score = calibration.fit and calibration.fit.score
    if score == "likelihood":
        return "even odds, by the likelihood of a site's pixels"
    if score == "sum" and (box := calibration.box_sum):
        side = 2 * box.reach + 1
        return f"{box.threshold:.2f} of an atom, by the sum of {side} x {side} pixels"
    if score == "filter" and calibration.pixel_filter:
        return f"{calibration.pixel_filter.threshold:.2f} of an atom, by a filter learnt from the frames"
    return f"{calibration.decision.threshold:.2f} of an atom's brightness" if calibration.decision else ""


def error_rate_in_words(error_rate: float) -> str:
    return f"{100 * error_rate:.2g} %" if error_rate >= 1e-4 else "under 0.01 %"


def _kind_of_image(kind: Calibration) -> str:
    signal = kind.signal
    if kind.is_background:
        return f"no atoms, background {signal.background:.2g} per pixel"
    parts = [f"{signal.brightness:.4g} photoelectrons", f"background {signal.background:.2g}"]
    parts.append(f"half width {kind.psf.hwhm:.2f} px")
    if len(kind.shown_sites) < len(kind.sites):
        parts.append(f"{len(kind.shown_sites):,} of the sites")
    if kind.fit:
        parts.append(f"errors {error_rate_in_words(kind.fit.error_rate)}")
    return ", ".join(parts)


def _images(calibration: Calibration) -> dict[str, str]:
    """A line for each image. Of a long shot, only for the first of each kind."""
    names, kinds, lines = calibration.image_names, calibration.image_kinds, {}
    if not calibration.images_differ:
        return {"Images": f"{', '.join(names)}: all alike"} if names else {}
    for image, kind in enumerate(kinds):
        first = kinds.index(kind)
        if kind is None:
            line = "not calibrated"
        elif first < image:
            line = f"like image {first}"
        else:
            line = _kind_of_image(calibration.kinds_of_image[kind])
        if len(kinds) <= _MOST_LISTED:
            lines[f"Image {image}"] = f"{names[image]}: {line}" if names else line
        elif first == image:
            lines[f"Image {image}"] = f"and {kinds.count(kind) - 1} more: {line}"
    return lines


def summary(calibration: Calibration) -> dict[str, str]:
    """Titles and their lines, without the warnings and the notes."""
    camera, psf, signal, pixels, fit = (
        getattr(calibration, name) for name in ("camera", "psf", "signal", "pixels", "fit")
    )
    masked = 0 if pixels is None or pixels.masked is None else len(pixels.masked)
    brightness = calibration.site_brightness
    lines = {
        "Identity": calibration.identity,
        "Frames": f"{camera.shape[0]} x {camera.shape[1]} pixels, {masked} masked",
        "Sites": _pattern(calibration),
        "Layout": _layout(calibration),
        "PSF": f"{psf.kind}, half width {psf.hwhm:.2f} px, stamp of {2 * psf.reach + 1} px",
        "Atom": f"{signal.brightness:.4g} photoelectrons "
        f"({brightness.min():.4g} to {brightness.max():.4g} by site), "
        f"spread {signal.spread:.0%}, background {signal.background:.2g} per pixel",
        "Camera": f"offset {camera.offset:.5g}, gain {camera.gain:.4g}, read noise {camera.read_noise:.3g}, "
        f"excess noise {camera.excess_noise:.3g}",
        "Model": _parts(calibration),
        "Threshold": _threshold(calibration),
    }
    if fit:
        lines["Fit"] = (
            f"{fit.frames} frames, filling {fit.filling.mean():.0%}, drift {fit.drift:.2g} px per frame"
        )
        lines["Errors"] = f"{error_rate_in_words(fit.error_rate)} of the sites, predicted"
    if calibration.images_differ and 0 in calibration.image_kinds:
        lines["Main kind"] = f"the lines above are those of image {calibration.image_kinds.index(0)}"
    lines |= _images(calibration)
    return {title: line for title, line in lines.items() if line}
