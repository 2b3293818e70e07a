"""From the logged shots to what the Scan and Fidelity views draw, by the functions behind the commands."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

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
from mikado.analysis.scans.scan import scan
from mikado.analysis.settings import Settings
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.shot_log import Entry
from mikado_client.monitor.data.snapshot import Analysis, Choice, Panel, Series
from mikado_client.statistics import Share

FIRST_ENTRY = "/entry"  # the number in the log of each shot's first result. No parameter has such a name
_MOST_POINTS, _BINS = 300, 60  # more settings than that are gathered in bins
_MOST_IMAGES = 16
_RATES = "fidelity", "false_positive", "false_negative", "loss", "hopping"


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


def latest_scan(data: xr.Dataset) -> xr.Dataset:
    """The last shots may still wait for the parameter that names their scan."""
    scans = pd.factorize(data["scan"].values)[0]
    named = np.flatnonzero(scans >= 0)
    before = named[scans[named] != scans[named[-1]]]
    return data.isel(shot=slice(named[named > before[-1]][0], None)) if len(before) else data


def scan_view(data: xr.Dataset, choice: Choice, cut_short: bool) -> Analysis:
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
    chosen = wanted.images if wanted.images and set(wanted.images) <= set(images) else images[:2]
    bins = _BINS if numeric and counts[by] > _MOST_POINTS else None
    fit = wanted.fit if numeric else None
    try:
        report = scan(data, by, images=chosen, sites=_sites(data, choice), bins=bins, fit=fit)
    except MikadoError as error:
        return replace(base, notes=(for_the_window(str(error)),))
    points, fits = report.data, report.fit
    along, quantity = points[points.attrs["by"][0]].values, points.attrs["quantity"]
    x = along if numeric else np.arange(len(along))
    shots = wording.counted(int(points["shots"].sum()), "shot")
    shots += " with atoms" * (quantity == "survival")
    notes = [f"{'The last ' * cut_short}{shots} at {wording.counted(len(x), 'bin' if bins else 'setting')}."]
    figures, line = [], None
    if fits and np.isfinite(chi_square := float(fits.data["reduced_chi_square"])):
        fitted = [str(name) for name in fits.data if f"{name}_low" in fits.data]
        figures = [(name.replace("_", " "), with_error(figure_of(fits.data, name), "±")) for name in fitted]
        figures.append(("reduced χ²", f"{chi_square:.2f}"))
        fine = np.linspace(x[0], x[-1], 400)
        line = fine, 100 * fits.curves(fine)
    return replace(
        base,
        report=report,
        titles=(by, f"{quantity.capitalize()} (%)"),
        ticks=() if numeric else tuple(along),
        series=(Series("", x, _percent(points, quantity)),),
        line=line,
        doubtful=bool(fits and fits.warnings),
        figures=tuple(figures),
        notes=(*notes, *map(for_the_window, reversed(report.warnings))),
    )


def fidelity_view(data: xr.Dataset, choice: Choice, cut_short: bool) -> Analysis:
    images = _images(data)
    base = Analysis(Panel.FIDELITY, images=images)
    if len(images) < 2:
        return replace(base, notes=("It takes shots with repeated images of the same atoms: three, or two.",))
    chosen = choice.repeats if choice.repeats and set(choice.repeats) <= set(images) else images
    sites = _sites(data, choice)
    try:
        report = measure(data.isel(site=list(sites)) if sites else data, chosen, None, by_site=False)
    except MikadoError as error:
        return replace(base, notes=(for_the_window(str(error)),))
    rates, about = report.data, report.to_dict()
    figures = [(name, _percent(rates, name)) for name in _RATES if np.isfinite(rates[name])]
    notes = [f"{'The last ' * cut_short}{wording.counted(about['shots'], 'shot')}."]
    notes += [*map(for_the_window, report.warnings), f"Assumed: {'; '.join(about['assumptions'])}."]
    return replace(
        base,
        report=report,
        titles=("Images", "Of the atoms (%)"),
        ticks=tuple(f"{step['before']}→{step['step']}" for step in about["steps"]),
        series=tuple(
            Series(n, np.arange(rates.sizes["step"]), _percent(rates, n)) for n in ("vanished", "appeared")
        ),
        figures=tuple((name.replace("_", " "), f"{with_error(share, '±')} %") for name, share in figures),
        notes=tuple(notes),
    )


def for_the_window(message: str) -> str:
    """Without the sentences that name a command or its flags."""
    sentences = re.split(r"(?<=[.?]) ", message)
    text = " ".join(each for each in sentences if " --" not in each and "`" not in each)
    return text[:1].upper() + text[1:]


def _images(data: xr.Dataset) -> tuple[int, ...]:
    seen = (data["status"] != "missing").any("shot")
    return tuple(data["image"].values[seen][:_MOST_IMAGES].tolist())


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
