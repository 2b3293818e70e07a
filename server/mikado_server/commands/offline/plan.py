"""`mikado plan`: error rates and the light needed, for an imaging system that may not exist yet."""

import math
import re
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from mikado.atomic import check_writable, replacing
from mikado.errors import MikadoError
from mikado_server.commands.progress import terminal_bar

if TYPE_CHECKING:
    from mikado.calibration import Calibration

_NANOMETRES = {"": 1.0, "nm": 1.0, "um": 1e3, "\u00b5m": 1e3, "\u03bcm": 1e3, "mm": 1e6}
_PICTURES = (".png", ".pdf", ".svg")
_SIDE = 30
_ERRORS_AT_TARGET = 50  # sets how many sites are tried
_LEAST_SPACING = 0.5  # in half widths

# Lowest and highest values of the numeric options.
_RANGES = {
    "na": (0.01, 1.7),
    "magnification": (1e-3, 1e4),
    "photons": (1, 1e5),
    "read-noise": (0, 1e3),
    "background": (0, 1e5),
    "spread": (0, 1),
    "filling": (0.01, 0.99),
    "target": (1e-5, 0.2),
    "seed": (0, 2**32),
}


def _length(text: str) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(\w*)\s*", text)
    if not found or found[2].lower() not in _NANOMETRES or not 0 < float(found[1]) < 1e9:
        raise typer.BadParameter(f"{text!r} is not a length. Write it as 532, 532nm or 4.5um.")
    return float(found[1]) * _NANOMETRES[found[2].lower()]


def _length_option(help_: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = Option(parser=_length, metavar="LENGTH", help=help_)
    return option


def plan(
    calibration: Annotated[
        Path | None, Option("--calibration", "-c", help="Take the system from this .toml or .npz.")
    ] = None,
    spacing: Annotated[float | None, _length_option("Between neighbouring sites: 532nm, 4.5um.")] = None,
    wavelength: Annotated[float | None, _length_option("Of the imaging light.")] = None,
    na: Annotated[float | None, Option(help="Numerical aperture of the objective.")] = None,
    hwhm: Annotated[
        float | None, _length_option("Half width of a Gaussian PSF, instead of --wavelength and --na.")
    ] = None,
    pixel_size: Annotated[float | None, _length_option("Of one pixel, after any binning.")] = None,
    magnification: Annotated[
        float | None, Option(help="From atoms to camera. Without it, --pixel-size is at the atoms.")
    ] = None,
    read_noise: Annotated[
        float | None, Option(help="Photoelectrons rms, after any EM gain. [default: 1]")
    ] = None,
    background: Annotated[float | None, Option(help="Photoelectrons per pixel. [default: 0]")] = None,
    emccd: Annotated[bool, Option("--emccd", help="Double the variance of the shot noise.")] = False,
    spread: Annotated[
        float | None, Option(help="Relative rms of an atom's brightness. [default: 0.1]")
    ] = None,
    photons: Annotated[
        float | None, Option(help="Photoelectrons per atom. [default: the calibration's, or 200]")
    ] = None,
    filling: Annotated[
        float | None, Option(help="Share of filled sites. [default: as fitted, or 0.6]")
    ] = None,
    target: Annotated[float, Option(help="Error rate to reach: 0.001 is 0.1 %.")] = 1e-3,
    method: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this method. May be repeated.")
    ] = None,
    map_: Annotated[
        Path | None,
        Option("--map", help="Also plot error rates over spacing and brightness: .png, .pdf, .svg."),
    ] = None,
    seed: Annotated[int, Option(help="Of the simulated frames.")] = 0,
) -> None:
    """Predict each method's error rate, and the photons that a target rate needs."""
    from mikado.contract.result import METHODS

    numbers = na, magnification, photons, read_noise, background, spread, filling, target, seed
    for (name, (low, high)), value in zip(_RANGES.items(), numbers, strict=True):
        if value is not None and not low <= value <= high:
            raise MikadoError(f"--{name} {value:g} is out of range. Give a number from {low:g} to {high:g}.")
    methods = list(dict.fromkeys(method or METHODS))
    if unknown := [name for name in methods if name not in METHODS]:
        raise MikadoError(f"there is no method {unknown[0]!r}. Choose from {', '.join(METHODS)}.")
    if map_ and (map_.suffix.lower() not in _PICTURES or not map_.parent.is_dir()):
        raise MikadoError(f"cannot plot to {map_}. Name a {', '.join(_PICTURES)} file in an existing folder.")
    if map_:
        check_writable(map_)
    optics = {"spacing": spacing, "wavelength": wavelength, "na": na, "hwhm": hwhm, "pixel_size": pixel_size}
    noise = {"read_noise": read_noise, "background": background, "spread": spread}

    from mikado.calibration import Calibration
    from mikado.model.lattice import site_spacing
    from mikado.planning.design import for_planning, with_photons

    if calibration:
        described = optics | noise | {"magnification": magnification, "emccd": emccd or None}
        if given := [name.replace("_", "-") for name, value in described.items() if value is not None]:
            raise MikadoError(f"the calibration already describes the system. Leave out --{given[0]}, or -c.")
        loaded = Calibration.load(calibration)
        if filling is None and loaded.fit:
            filling = round(float(loaded.fit.filling.mean().clip(0.01, 0.99)), 2)
        system = with_photons(for_planning(loaded), photons or loaded.signal.brightness)
        pitch = site_spacing(system.sites)
    else:
        settings = {name: value for name, value in noise.items() if value is not None}
        settings["excess_noise"] = 2 if emccd else 1
        system, pitch = _designed(photons or 200, magnification or 1, settings, **optics)
    filling = filling or 0.6
    _report(system, pitch, filling, target, methods, seed)
    if map_:
        _plot(map_, system, pitch, filling, target, methods, seed)


def _designed(
    photons: float,
    magnification: float,
    noise: dict[str, float],
    spacing: float | None,
    wavelength: float | None,
    na: float | None,
    hwhm: float | None,
    pixel_size: float | None,
) -> tuple["Calibration", float]:
    """The system that the options describe, and its spacing in pixels."""
    from mikado.planning.design import airy_hwhm, spot, square_array

    if spacing is None or pixel_size is None:
        raise MikadoError(
            "describe the system with --spacing, --pixel-size and either --wavelength and --na or --hwhm, "
            "or give a calibration with -c."
        )
    if wavelength and na and not hwhm:
        width = airy_hwhm(wavelength, na)
    elif hwhm and not wavelength and not na:
        width = hwhm
    else:
        raise MikadoError("give the optics once: either both --wavelength and --na, or --hwhm.")
    pixel = pixel_size / magnification
    units = "Lengths are in nm unless they end in um; a camera's own pixel size needs --magnification."
    if not 0.1 <= width / pixel <= 7:
        raise MikadoError(
            f"the PSF's half width, {width:.4g} nm, is {width / pixel:.2g} pixels of {pixel:.4g} nm at the "
            f"atoms. It should be 0.1 to 7: bin finer pixels. {units}"
        )
    if spacing < max(_LEAST_SPACING * width, pixel):
        raise MikadoError(
            f"sites {spacing:.4g} nm apart cannot be told apart with a PSF half width of {width:.4g} nm and "
            f"pixels of {pixel:.4g} nm. They need half of the one and all of the other. {units}"
        )
    psf = spot("gaussian" if hwhm else "airy", width / pixel)
    return square_array(_SIDE, spacing / pixel, photons, psf, **noise), spacing / pixel


def _report(
    system: "Calibration", pitch: float, filling: float, target: float, methods: list[str], seed: int
) -> None:
    from mikado.planning.design import with_photons
    from mikado.planning.rates import Rate, error_rate, photons_needed, signal_to_noise

    psf, photons, sites = system.psf, system.signal.brightness, math.ceil(_ERRORS_AT_TARGET / target)
    apart = f", {pitch:.3g} px apart ({pitch / psf.hwhm:.3g} half widths)" if pitch < math.inf else ""
    print(f"Sites    {len(system.sites):,}{apart}, {100 * filling:g} % filled")
    print(f"PSF      {psf.kind}, half width {psf.hwhm:.3g} px")
    print(f"Light    {photons:.4g} photoelectrons per atom")
    print(f"SNR      {signal_to_noise(system, filling):.1f} dB\n")
    print(f"{'method':<15}{'sites wrong':<24}photoelectrons for {100 * target:g} %", flush=True)

    @cache
    def rate_at(method: str, light: float) -> Rate:
        return error_rate(with_photons(system, light), method, filling, sites, seed)

    for method in methods:
        print(f"{method:<15}{rate_at(method, photons)!s:<24}", end="", flush=True)
        print(photons_needed(partial(rate_at, method), target, photons), flush=True)


def _plot(
    path: Path,
    system: "Calibration",
    pitch: float,
    filling: float,
    target: float,
    methods: list[str],
    seed: int,
) -> None:
    import numpy as np

    from mikado.planning import chart
    from mikado.planning.rates import Rate, error_rate

    own = pitch / system.psf.hwhm if pitch < math.inf else 6.0, system.signal.brightness
    closest = max(min(1.0, 0.9 * own[0]), 0.9 / system.psf.hwhm)
    spacings = np.geomspace(closest, max(3 * closest, 1.25 * own[0]), 6)
    photons = np.geomspace(own[1] / 10, own[1] * 10, 7)
    with terminal_bar() as progress:
        task = progress.add_task("Mapping", total=len(spacings) * len(photons) * len(methods))

        def measure(point: "Calibration", method: str) -> Rate:
            progress.advance(task)
            return error_rate(point, method, filling, math.ceil(10 / target), seed)

        found = chart.survey(system, 20, spacings, photons, filling, methods, measure)
    with replacing(path) as scratch:
        chart.draw(found, target, own).savefig(scratch, dpi=120)
    print(f"\nThe map is in {path}")
