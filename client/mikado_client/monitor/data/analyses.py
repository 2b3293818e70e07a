"""From the logged shots to what the Scan and Fidelity views draw, by the functions behind the commands."""

import itertools
import re
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.data.dataset import labelled, of_camera
from mikado.analysis.data.shots import group_shots
from mikado.analysis.data.sources.headers import tabulate
from mikado.analysis.data.sources.results import Readings, Results
from mikado.analysis.error_rates.measurement import measure
from mikado.analysis.notation import with_error
from mikado.analysis.report import figure_of
from mikado.analysis.scans.curves import CURVES
from mikado.analysis.scans.fits import Fits
from mikado.analysis.scans.scan import scan
from mikado.analysis.scans.suggestion import suggested_fit
from mikado.analysis.settings import Settings
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.shot_log import OPEN_END, Entry
from mikado_client.monitor.data.snapshot import NO_FIT, Analysis, Choice, Panel, ScanChoice, Series
from mikado_client.statistics import Share
from mikado_client.statistics.sorting import Target

FIRST_ENTRY = "/entry"  # the number in the log of each shot's first result. No parameter has such a name
_MOST_POINTS, _BINS = 300, 60  # more settings than that are gathered in bins
_MOST_IMAGES = 16
_ERRORS = "false_positive", "false_negative"
_RATES = "error_rate", *_ERRORS, "loss", "hopping"


def data_set(entries: list[Entry], calibrations: dict[str, Calibration], latest: Calibration) -> xr.Dataset:
    """As `open_results` would give it for a recording of these results."""
    tables: dict[str, list[bytes]] = {}
    sites, published = {}, []
    for entry in entries:
        place = -1
        if entry["sites"]:
            bits = tables.setdefault(entry["calibration"], [])
            sites[entry["calibration"]], place = entry["sites"], len(bits)
            bits.append(entry["bits"])
        published.append((entry, entry["time"], place))
    if not tables:
        raise MikadoError("no results yet.")
    readings = {}
    for identity, bits in tables.items():
        packed = np.frombuffer(b"".join(bits), np.uint8).reshape(len(bits), -1)
        geometry = (known.sites, known.cells) if (known := calibrations.get(identity)) else (None, None)
        read = partial(_unpacked, packed, sites[identity])
        readings[identity] = Readings(sites[identity], read, ("occupied",), *geometry)
    rows, parameters = tabulate(published)
    results = Results(rows, readings, parameters)
    data = labelled(results, Path("this run"), None, None, latest)
    rows = of_camera(results, None, Path()).rows
    firsts = rows.index[np.diff(group_shots(rows).of_row, prepend=-1) > 0]
    return data.assign_coords({FIRST_ENTRY: ("shot", [entries[row]["number"] for row in firsts])})


def _unpacked(packed: Array, sites: int, _: str, places: Array) -> Array:
    return np.unpackbits(packed[places], axis=1, count=sites)


class LoggedScan(NamedTuple):
    entries: range  # their numbers in the log
    title: str


def scans_in(data: xr.Dataset) -> list[LoggedScan]:
    """Shots with no parameters start no scan: they may still wait for them, or be those of an idle lab."""
    scans, parameters = pd.factorize(data["scan"].values)[0], data.attrs["parameters"]
    has_parameters = np.any([~pd.isna(data[name].values) for name in parameters], 0)
    scanning = np.flatnonzero((scans >= 0) & has_parameters)
    firsts = scanning[np.diff(scans[scanning], prepend=-1) != 0]
    starts = [*data[FIRST_ENTRY].values[firsts].tolist(), OPEN_END]
    found = []
    for first, (start, stop) in zip(firsts, itertools.pairwise(starts), strict=True):
        shot = data.isel(shot=first)
        own = [name for name in parameters if not pd.isna(shot[name].item())]
        name = shot["scan"].item() if "scan" in own else ", ".join(own)
        began = time.localtime(shot["published"].values.astype("M8[s]").astype(int))
        title = f"{time.strftime('%H:%M', began)} {f'{name:.15g}' if isinstance(name, float) else name}"
        found.append(LoggedScan(range(start, stop), wording.one_line(title, 40)))
    return found


def shots_of(data: xr.Dataset, entries: range) -> xr.Dataset:
    first, stop = np.searchsorted(data[FIRST_ENTRY].values, [entries.start, entries.stop])
    return data.isel(shot=slice(first, stop))


def scan_view(
    data: xr.Dataset,
    choice: Choice,
    cut_short: bool,
    target: Target | None = None,
    curves: Collection[str] = CURVES,
) -> Analysis:
    """`curves` are those to make a suggestion from."""
    wanted, images = choice.scan, _images(data)
    counts = {name: _settings(data[name].values) for name in data.attrs["parameters"]}
    names = [name for name, count in counts.items() if count and (name != "scan" or count > 1)]
    base = Analysis(Panel.SCAN, tuple(names), images)
    if not names:
        note = "No shot has parameters yet. Send them with the frames, or announce them from the sequencer."
        return replace(base, notes=(note,))
    by = (
        wanted.by
        if wanted.by and wanted.by in names
        else _scanned(data, {name: counts[name] for name in names})
    )
    numeric = data[by].dtype.kind == "f"
    bins = _BINS if numeric and counts[by] > _MOST_POINTS else None
    curve = wanted.fit if numeric else NO_FIT
    try:
        counted = _what_to_count(wanted, list(images), _sites(data, choice), target)
        fit = None if curve == NO_FIT else curve
        report = scan(data, by, bins=bins, fit=fit, **counted)
    except MikadoError as error:
        return replace(base, notes=(for_the_window(str(error)),))
    suggest = curve is None or bool(report.fit and report.fit.warnings)
    suggested = suggested_fit(report, curves) if suggest else None
    if curve is None:
        report = report.with_fit(suggested)
    points, fits = report.data, report.fit
    along, quantity = points[points.attrs["by"][0]].values, points.attrs["quantity"]
    x = along if numeric else np.arange(len(along))
    shots = wording.counted(int(points["shots"].sum()), "shot")
    shots += " with atoms" * (quantity == "survival")
    extent = f"{'the last ' * cut_short}{shots} at {wording.counted(len(x), 'bin' if bins else 'setting')}"
    figures, line = [], None
    if fits and np.isfinite(chi_square := float(fits.data["reduced_chi_square"])):
        figures = [("suggested curve", fits.data.attrs["model"])] * (curve is None)
        for name in (str(name) for name in fits.data if f"{name}_low" in fits.data):
            figures.append((name.replace("_", " "), with_error(figure_of(fits.data, name), "±")))
        figures.append(("reduced χ²", f"{chi_square:.2f}"))
        fine = np.linspace(x[0], x[-1], 400)
        line = fine, 100 * fits.curves(fine)
    warnings = map(for_the_window, reversed(report.warnings))
    return replace(
        base,
        report=report,
        titles=(by, f"{quantity.capitalize()} (%)"),
        ticks=() if numeric else tuple(along),
        series=(Series("", x, _percent(points, quantity)),),
        line=line,
        doubtful=bool(fits and fits.warnings),
        figures=tuple(figures),
        suggested=(suggested.data.attrs["model"],) if suggested else (),
        provisional=suggest and len(curves) < len(CURVES),
        notes=(f"{_subject(points.attrs, images)}: {extent}.", *_advice(curve, suggested), *warnings),
    )


def _what_to_count(
    wanted: ScanChoice, images: list[int], sites: tuple[int, ...] | None, target: Target | None
) -> dict[str, Any]:
    """The arguments of `scan`."""
    if wanted.event:
        return {"event": wanted.event, "given": wanted.given or None, "groups": wanted.groups, "sites": sites}
    if wanted.given or wanted.groups:
        raise MikadoError("a condition and groups belong to an event. Type one, or clear them.")
    if wanted.images and set(wanted.images) <= set(images):
        return {"images": wanted.images, "sites": sites}
    # Few atoms stay at their sites through a sorting, so the experiment begins after it.
    first = images.index(target.image) if target and target.image in images else 0
    if target and first == len(images) - 1:  # then it is the sorting itself
        return {"images": images[first], "target": sites or target.sites}
    return {"images": images[first : first + 2], "sites": sites}


def _advice(chosen: str | None, suggested: Fits | None) -> list[str]:
    if chosen is None:
        return [] if suggested else ["The points show no curve yet."]
    if suggested and not suggested.warnings:
        return [f"Try {suggested.data.attrs['model'].capitalize()}, which fits these points."]
    return []


def _subject(about: Mapping[str, Any], images: Mapping[int, str]) -> str:
    """What a scan has counted, in words."""
    if "event" in about:
        groups = f" in {wording.counted(about['groups'], 'group')}" if "groups" in about else ""
        return str(about["event"]) + (f" given {about['given']}" if "given" in about else "") + groups
    if about["quantity"] == "filling":
        return "The target's filling"
    return wording.share_of_images([images[image] for image in about["images"]])


def fidelity_view(data: xr.Dataset, choice: Choice, cut_short: bool, calibration: Calibration) -> Analysis:
    images = _images(data)
    base = Analysis(Panel.FIDELITY, images=images)
    if len(images) < 2:
        return replace(base, notes=("It takes shots with repeated images of the same atoms: three, or two.",))
    chosen = choice.repeats if choice.repeats and set(choice.repeats) <= set(images) else tuple(images)
    sites = _sites(data, choice)
    try:
        report = measure(data.isel(site=list(sites)) if sites else data, chosen, None, by_site=False)
    except MikadoError as error:
        return replace(base, notes=(for_the_window(str(error)),))
    rates, about = report.data, report.to_dict()
    used = about["images"]
    # `mikado fidelity` tells this by the brightnesses, which the log does not keep.
    kinds = dict(enumerate(calibration.image_kinds))
    if len(used) == 2 and kinds.get(used[0]) != kinds.get(used[1]):
        first, second = (wording.titled(images[image]) for image in used)
        note = (
            f"Only {first} and {second} may show the same atoms, and two unlike images do not tell "
            "whose errors are whose. Take a long, a short and a long exposure, with every atom bright."
        )
        return replace(base, notes=(note,))
    notes = [f"{'The last ' * cut_short}{wording.counted(about['shots'], 'shot')}."]
    notes += [*map(for_the_window, report.warnings), f"Assumed: {'; '.join(about['assumptions'])}."]
    figures = {name: _percent(rates, name) for name in _RATES if np.isfinite(rates[name])}
    if not about["images_alike"]:  # a mean over a long and a short exposure is the error rate of neither
        figures = {
            f"{wording.titled(images[image])}: {name}": _percent(rates.sel(image=image), f"image_{name}")
            for image in used
            for name in _ERRORS
        }
    return replace(
        base,
        report=report,
        titles=("Images", "Of the atoms (%)"),
        ticks=tuple(f"{images[step['before']]}→{images[step['step']]}" for step in about["steps"]),
        series=tuple(
            Series(n, np.arange(rates.sizes["step"]), _percent(rates, n)) for n in ("vanished", "appeared")
        ),
        doubtful=bool(about["rearranged"]) and tuple(used) == chosen,
        figures=tuple((n.replace("_", " "), f"{with_error(share, '±')} %") for n, share in figures.items()),
        notes=tuple(notes),
    )


def for_the_window(message: str) -> str:
    """Without the advice that names a command or its flags."""
    cause, *advice = re.split(r"(?<=[.?]) ", message.replace("--groups", "Groups"))
    text = " ".join([cause, *(each for each in advice if " --" not in each and "`" not in each)])
    return text[:1].upper() + text[1:]


def _images(data: xr.Dataset) -> dict[int, str]:
    """Those that came, each with its name or else its number."""
    seen = data.isel(image=(data["status"] != "missing").any("shot").values)
    numbers = seen["image"].values[:_MOST_IMAGES].tolist()
    names = seen["image_name"].values if "image_name" in seen.coords else [""] * len(numbers)
    return {number: str(name or number) for number, name in zip(numbers, names, strict=False)}


def _sites(data: xr.Dataset, choice: Choice) -> tuple[int, ...] | None:
    return choice.sites if choice.sites and max(choice.sites) < data.sizes["site"] else None


def _settings(values: Array) -> int:
    """How many different ones there are."""
    return len(Settings(values).values if values.dtype.kind == "f" else pd.factorize(values)[1])


def _scanned(data: xr.Dataset, settings: dict[str, int]) -> str:
    """The one with the most settings. A counter or a reading, new in every shot, comes last."""
    shots = {name: int(data[name].to_series().count()) for name in settings}
    return max(settings, key=lambda name: (settings[name] > 1, settings[name] < shots[name], settings[name]))


def _percent(data: xr.Dataset, name: str) -> Share:
    return Share(*(100 * part for part in figure_of(data, name)))
