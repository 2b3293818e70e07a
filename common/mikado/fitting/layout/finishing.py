"""A calibration whose sites are a layout's traps and then some strays becomes one with that layout."""

from collections.abc import Sequence

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.dead_traps import is_lit
from mikado.calibration.layout import Layout, LayoutMap
from mikado.calibration.sections import Strays
from mikado.errors import CalibrationError
from mikado.fitting.findings import Code, Findings
from mikado.fitting.layout import settings
from mikado.fitting.layout.carrying import carried, kind_by_kind, site_list, stray_places
from mikado.model.lattice import site_spacing

# These are said anew, by name, whenever a calibration gets a layout.
_ABOUT_THE_SITES: tuple[Code, ...] = (
    "never_filled",
    "grid_gaps",
    "layout_mismatch",
    "stray_traps",
    "one_line",
    "no_frames",
    "beyond_the_map",
)
_NAMED = 5  # traps in a message


def with_layout(every: Calibration, layout: Layout, layout_map: LayoutMap) -> Calibration:
    """`every` lists the strays as sites, after the traps. Those that have held no atoms are dropped."""
    count, lit = len(layout.points), is_lit(every)
    listed = every if len(every.sites) == count else _with_strays_set_apart(every, count, lit)
    listed = listed.replace(layout=layout, layout_map=layout_map)
    findings = findings_without_sites(listed)
    _report_match(listed, lit[:count], findings)
    return findings.written_into(listed) if listed.fit else listed


def findings_without_sites(calibration: Calibration) -> Findings:
    findings = Findings.of(calibration)
    findings.doubts = [each for each in findings.doubts if each[0] not in _ABOUT_THE_SITES]
    findings.advice = [each for each in findings.advice if each[0] not in _ABOUT_THE_SITES]
    return findings


def _with_strays_set_apart(every: Calibration, count: int, lit: Array) -> Calibration:
    traps = site_list(every.sites[:count])

    def set_apart(plain: Calibration) -> Calibration:
        shown = plain.as_shown()
        stray = (plain.shown_sites >= count) & lit[plain.shown_sites]
        listed = carried(plain, np.arange(count), traps)
        if not stray.any():
            return listed
        filling = shown.fit.filling[stray] if shown.fit else np.full(stray.sum(), 0.5)
        strays = Strays(
            positions=shown.sites[stray], brightness=shown.site_brightness[stray], filling=filling
        )
        return listed.replace(strays=strays)

    return kind_by_kind(every, set_apart)


def _report_match(calibration: Calibration, lit: Array, findings: Findings) -> None:
    layout, layout_map, strays = calibration.layout, calibration.layout_map, stray_places(calibration)
    assert layout and layout_map
    dark = [name for name, has_atoms in zip(layout.names, lit, strict=True) if not has_atoms]
    listed = lit.sum() / (lit.sum() + len(strays))
    counts = (
        f"{len(dark)} of its {len(lit)} traps are dark, and {len(strays)} places with atoms are not listed"
    )
    if lit.mean() < settings.FEWEST_LIT or listed < settings.FEWEST_LISTED:
        raise CalibrationError(
            f"the layout does not match the frames: {counts}. Check that it is this hologram's layout."
        )
    many_dark = lit.mean() < settings.DOUBTFULLY_LIT and len(dark) > settings.FEW_TRAPS
    if many_dark or (listed < settings.DOUBTFULLY_LISTED and len(strays) > settings.FEW_TRAPS):
        text = f"The layout may not be this hologram's: {counts}. Check the names in the report."
        findings.doubts.append(("layout_mismatch", text))
    elif layout_map.scatter > settings.LOOSE_MATCH * site_spacing(calibration.sites):
        text = (
            f"The atoms lie {layout_map.scatter:.1f} px rms from where the layout has them. Check its values."
        )
        findings.doubts.append(("layout_mismatch", text))
    if dark:
        text = f"No atoms were seen in {some_of(dark)}. A dark trap keeps its place, and is still read."
        findings.advice.append(("never_filled", text))
    if len(strays):
        places = some_of([str(place) for place in strays.round(1).tolist()])
        text = f"There are atoms at {places}, which the layout does not list. They get no number."
        findings.advice.append(("stray_traps", text))
    if layout_map.line:
        text = (
            "The traps lie on one line, so the map holds only along it. For other points, give --orientation."
        )
        findings.advice.append(("one_line", text))


def some_of(words: Sequence[str]) -> str:
    more = f" and {len(words) - _NAMED:,} more" * (len(words) > _NAMED)
    return ", ".join(words[:_NAMED]) + more


def refuse_out_of_view(layout: Layout, sites: Array, first: Array, last: Array) -> None:
    """`first` is the first pixel that is looked at, and `last` the one past the last."""
    outside = np.flatnonzero(((sites < first - 0.5) | (sites > last - 0.5)).any(1))
    if len(outside):
        row, column = sites[outside[0]]
        raise CalibrationError(
            f"{len(outside)} of the layout's traps lie outside the frame or --roi, such as "
            f"{layout.names[outside[0]]} at row {row:.0f}, column {column:.0f}. Widen the camera's region, "
            "or check the layout's unit and origin."
        )
