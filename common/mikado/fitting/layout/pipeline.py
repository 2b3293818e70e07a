"""The steps of a calibration with a layout, in order.

1. Place the traps: by an older calibration's map, or by matching the layout to spots in the frames.
2. Fit as for any given sites, with the stray traps after the listed ones. The layout is the sites' prior.
3. Fit the map to the sites as they were found, and make sure that it is still the only one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.dead_traps import is_lit
from mikado.calibration.layout import Layout, LayoutMap
from mikado.errors import CalibrationError
from mikado.fitting.arguments import Told, checked_box
from mikado.fitting.findings import Findings
from mikado.fitting.layout import settings
from mikado.fitting.layout.carrying import apart_from, stray_places, with_further_sites
from mikado.fitting.layout.finishing import refuse_out_of_view, with_layout
from mikado.fitting.layout.hologram import GivenLayout, as_layout, for_layout
from mikado.fitting.layout.mapping import first_map, map_of, refined_map
from mikado.fitting.layout.matching import (
    Match,
    best_match,
    equals_of,
    match_by_map,
    only_placement,
    refuse_mismatch,
    traps_of,
)
from mikado.fitting.layout.orientation import Orientation
from mikado.fitting.layout.proposals import Proposals
from mikado.fitting.one_kind import Fitted
from mikado.fitting.progress import Progress
from mikado.fitting.sample import first_frame
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.whole import fit_shots
from mikado.model.lattice import site_spacing

_SHARE_OF_A_FIT = 0.85  # of the progress that is left: how many fits are to come is not known


class Placed(NamedTuple):
    """What is known before the fit."""

    layout: Layout
    layout_map: LayoutMap
    strays: Array  # (m, 2)
    like: Calibration | None  # for these very traps


def fit_with_layout(
    shots: Shots, told: Told, given: GivenLayout | None, orientation: str | None, progress: Progress | None
) -> Fitted:
    """With no layout `given`, that of `told.like` is kept."""
    if told.sites is not None:
        raise CalibrationError("--sites and --layout both number the sites. Give one of them.")
    stated, fits = Orientation.parse(orientation), _Fits(shots, told, progress)
    layout = told.like.layout if told.like and given is None else as_layout(given or "")
    assert layout
    if told.like:
        like = for_layout(told.like, layout, orientation)
        assert like.layout and like.layout_map
        placed = Placed(like.layout, like.layout_map, stray_places(like), like)
    else:
        placed = _matched_to_frames(shots, told, layout, stated, fits)

    fitted = fits.of_traps(placed)
    if fitted.unlisted is not None and len(fitted.unlisted) and told.labels is None:
        strays = np.r_[fitted.calibration.sites[len(layout.points) :], fitted.unlisted]
        fitted = fits.of_traps(placed._replace(strays=strays))

    every = fitted.calibration
    calibration = with_layout(every, placed.layout, _final_map(every, placed, stated))
    calibration = _checked_against_other_placements(calibration, placed, stated)
    if progress:
        progress("Done", 1.0)
    return fitted._replace(calibration=calibration)


def _matched_to_frames(
    shots: Shots, told: Told, layout: Layout, stated: Orientation | None, fits: "_Fits"
) -> Placed:
    box, count = checked_box(told.roi, first_frame(shots.frames).shape), len(layout.points)
    traps, proposals = traps_of(layout), Proposals(shots, box, count, fits.blind)
    fits.report("Matching the layout", 0)
    best: Match | None = None
    sure, seen = False, 0
    for proposal in proposals:
        seen = len(proposal.spots) if proposal.sure else seen
        match = best_match(traps, proposal.spots)
        if match and (best is None or match.merit > best.merit):
            best, sure = match, proposal.sure
        if best and best.is_good:
            break
    if proposals.refusal and not seen and not (best and best.is_no_coincidence):
        raise proposals.refusal
    best = refuse_mismatch(best, count, seen, sure)

    placement = only_placement(best, stated)
    layout_map = map_of(layout, best.spots, placement, stated)
    sites = layout_map.to_camera(layout.points)
    refuse_out_of_view(layout, sites, *np.array([[part.start, part.stop] for part in box]).T)
    # A spot close to the traps may only be two of them that have merged. If it is real, the fit finds it.
    strays = apart_from(
        best.spots[~placement.matched & sure], sites, settings.CLEAR_STRAY * site_spacing(sites)
    )
    return Placed(layout, layout_map, strays, None)


class _Fits:
    """The fits of the frames themselves, which share one measure of progress."""

    def __init__(self, shots: Shots, told: Told, progress: Progress | None) -> None:
        self._shots, self._told, self._progress, self._done = shots, told, progress, 0.0

    def blind(self) -> Calibration:
        return self._fit(self._told._replace(labels=None)).calibration

    def of_traps(self, placed: Placed) -> Fitted:
        # Labels have a column for each listed trap, and for no other site.
        strays = placed.strays if self._told.labels is None else placed.strays[:0]
        if placed.like:
            return self._fit(self._told._replace(like=with_further_sites(placed.like, strays)))
        sites = np.r_[placed.layout_map.to_camera(placed.layout.points), strays]
        with _naming_the_layout():
            fitted = self._fit(self._told._replace(sites=sites))
        findings = Findings.of(fitted.calibration)
        findings.doubts = [(code, _reworded(text)) for code, text in findings.doubts]
        findings.advice = [(code, _reworded(text)) for code, text in findings.advice]
        findings.notes = [_reworded(text) for text in findings.notes]
        return fitted._replace(calibration=findings.written_into(fitted.calibration))

    def report(self, stage: str, share: float) -> None:
        if self._progress and stage != "Done":
            self._progress(stage, self._done + _SHARE_OF_A_FIT * (1 - self._done) * share)

    def _fit(self, told: Told) -> Fitted:
        try:
            return fit_shots(self._shots, told, self.report)
        finally:
            self._done += _SHARE_OF_A_FIT * (1 - self._done)


def _reworded(text: str) -> str:
    """The fit takes the traps for a list of sites, and would name that option."""
    return text.replace("--sites", "--layout")


@contextmanager
def _naming_the_layout() -> Iterator[None]:
    try:
        yield
    except CalibrationError as refusal:
        raise CalibrationError(_reworded(str(refusal))) from None


def _final_map(every: Calibration, placed: Placed, stated: Orientation | None) -> LayoutMap:
    lit = np.flatnonzero(is_lit(every)[: len(placed.layout.points)])
    points, sites = placed.layout.points[lit], every.sites[lit]
    if placed.like or len(lit) < 2:
        return refined_map(placed.layout_map, points, sites) if len(lit) else placed.layout_map
    return first_map(points, sites, placed.layout_map.axes, oriented=stated is not None)


def _checked_against_other_placements(
    calibration: Calibration, placed: Placed, stated: Orientation | None
) -> Calibration:
    """Only the fit has shown which traps are dark, and so whether the layout could lie elsewhere too."""
    assert calibration.layout_map
    lit, strays = is_lit(calibration), stray_places(calibration)
    if lit.sum() < 2 or (lit.all() and not len(strays)):
        return calibration
    match = match_by_map(placed.layout, calibration.layout_map, lit, np.r_[calibration.sites[lit], strays])
    # An older map settles a tie, but not against a placement that explains more.
    chosen = equals_of(match)[0] if placed.like else only_placement(match, stated)
    if chosen.count == match.placement.count and (
        placed.like or np.array_equal(chosen.traps, match.placement.traps)
    ):
        return calibration
    findings = Findings.of(calibration)
    text = "The layout would fit the atoms better if it were shifted or turned, so the names may be wrong."
    findings.doubts.append(
        ("layout_mismatch", f"{text} Check them in the report, and calibrate without --like.")
    )
    return findings.written_into(calibration)
