"""The calibration of a new hologram, with no frames: its traps are put where the stored map says."""

import os
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.calibration.dead_traps import is_lit
from mikado.calibration.layout import Layout, LayoutMap
from mikado.calibration.sections import Strays
from mikado.detection.image.canvas import Canvas
from mikado.detection.solver.operators import Operators
from mikado.errors import CalibrationError
from mikado.files.layout import read_layout
from mikado.files.tables.notation import folded
from mikado.fitting import settings as fit_settings
from mikado.fitting.findings import Findings
from mikado.fitting.layout import settings
from mikado.fitting.layout.carrying import apart_from, carried, kind_by_kind, nearest_lit, site_list
from mikado.fitting.layout.finishing import findings_without_sites, refuse_out_of_view, some_of, with_layout
from mikado.fitting.layout.mapping import map_of
from mikado.fitting.layout.matching import best_match, only_placement, refuse_mismatch, traps_of
from mikado.fitting.layout.orientation import Orientation
from mikado.fitting.layout.search import Traps
from mikado.fitting.shot.odds import with_fixed_prior
from mikado.fitting.trial import try_out
from mikado.model.lattice import Grid
from mikado.model.matrix import CROWDED_SPACING
from mikado.simulation import Simulator

GivenLayout = Layout | str | os.PathLike[str]

_SIMULATED_READINGS, _SIMULATED_FRAMES = 30_000, (8, 400)


def as_layout(given: GivenLayout) -> Layout:
    return given if isinstance(given, Layout) else read_layout(given)


def without_frames(
    like: Calibration | None, layout: GivenLayout | None, orientation: str | None, other_options: bool
) -> Calibration:
    """What `calibrate` does when it is given no frames."""
    if like is None or layout is None:
        raise CalibrationError("there are no frames. Give some, or --like and --layout for a new hologram.")
    if other_options:
        raise CalibrationError(
            "with no frames, only --like, --layout and --orientation count. Leave the other options out."
        )
    return for_layout(like, layout, orientation)


def for_layout(like: Calibration, layout: GivenLayout, orientation: str | None = None) -> Calibration:
    """If `like` has no layout yet, this one is matched to its sites. Raises `CalibrationError`."""
    layout, stated = as_layout(layout), Orientation.parse(orientation)
    if like.layout is None or like.layout_map is None:
        return _matched_to_sites(like, layout, stated)
    if stated:
        stated.refuse_other(like.layout_map.axes, "--like")
    _refuse_other_unit(like.layout, layout)
    layout = layout if layout.unit else layout.replace(unit=like.layout.unit)
    if np.array_equal(layout.points, like.layout.points):
        return like.replace(layout=layout)
    return _new_hologram(like, layout, like.layout_map)


def _matched_to_sites(like: Calibration, layout: Layout, stated: Orientation | None) -> Calibration:
    """The sites keep all that was measured of them, and get the layout's order."""
    lit = np.flatnonzero(is_lit(like))
    spots, count = like.sites[lit], len(layout.points)
    match = refuse_mismatch(best_match(traps_of(layout), spots), count, len(spots))
    placement = only_placement(match, stated)
    layout_map, matched = map_of(layout, spots, placement, stated), placement.matched
    positions = layout_map.to_camera(layout.points)
    positions[placement.traps[matched]] = spots[matched]
    refuse_out_of_view(layout, positions, np.zeros(2), np.array(like.camera.shape))

    sites = site_list(np.r_[positions, spots[~matched]])
    models, seen = nearest_lit(like, sites.positions), np.ones(len(sites.positions), bool)
    seen[np.setdiff1d(np.arange(count), placement.traps)] = False

    def in_order(plain: Calibration) -> Calibration:
        new = carried(plain, models, sites)
        return new.replace(fit=new.fit and new.fit.replace(filling=new.fit.filling * seen))

    return with_layout(kind_by_kind(like, in_order), layout, layout_map)


def _refuse_other_unit(old: Layout, new: Layout) -> None:
    units = {folded(each.unit).replace("μ", "u").replace("microns", "um") for each in (old, new) if each.unit}
    if len(units) > 1:
        raise CalibrationError(
            f"the new layout is in {new.unit}, and that of --like in {old.unit}. Give it in {old.unit}, or "
            "calibrate on frames without --like."
        )


def _new_hologram(like: Calibration, layout: Layout, layout_map: LayoutMap) -> Calibration:
    positions = like.to_camera(layout.points)
    refuse_out_of_view(layout, positions, np.zeros(2), np.array(like.camera.shape))
    _refuse_unresolvable(layout, positions, like.psf.hwhm)
    sites, models, lit = site_list(positions), _models_for(like, layout, positions), is_lit(like)
    moved_images = [plain for plain in like.kinds_of_image[1:] if _shows_another_pattern(plain)]

    def for_traps(plain: Calibration) -> Calibration | None:
        if any(plain is each for each in moved_images):
            return None
        new = _evened(carried(plain, models, sites), plain, lit)
        return _with_decision_for_crowding(_with_strays_of(plain, new), plain)

    new = kind_by_kind(like, for_traps).replace(layout=layout, layout_map=layout_map)
    if new.fit is None:
        return new
    findings = findings_without_sites(new)
    findings.notes = []  # they are about the frames and the sites of the earlier hologram
    _report(new, like, bool(moved_images), findings)
    return findings.written_into(new)


def _refuse_unresolvable(layout: Layout, positions: Array, hwhm: float) -> None:
    if len(positions) > 1 and (gaps := Traps(positions).gaps).min() < settings.CLOSEST * hwhm:
        raise CalibrationError(
            f"the trap {layout.names[gaps.argmin()]} would lie {gaps.min():.2g} px from its neighbour, "
            "too close to be told from it. Check the layout's unit."
        )


def _models_for(like: Calibration, layout: Layout, positions: Array) -> Array:
    """For each new trap, the nearest old one of its species.

    Species differ in their PSF or in the images that show them. Only a column of the layouts can tell them.
    """
    assert like.layout
    lit, every = is_lit(like), np.arange(len(like.sites))
    traits = [
        each
        for plain in like.kinds_of_image
        for each in (plain.site_kinds, np.isin(every, plain.shown_sites))
    ]
    species = np.unique(np.transpose(traits), axis=0, return_inverse=True)[1].ravel()
    if not np.ptp(species[lit]):
        return nearest_lit(like, positions)
    for title, texts in (*layout.columns.items(), (None, layout.names)):
        old_texts = like.layout.names if title is None else like.layout.columns.get(title, ())
        species_of = defaultdict[str, set[int]](set)
        for text, one, has_atoms in zip(old_texts, species.tolist(), lit, strict=False):
            if has_atoms:
                species_of[text].add(one)
        if all(len(species_of[text]) == 1 for text in texts):
            wanted = np.array([min(species_of[text]) for text in texts])
            models = np.zeros(len(positions), int)
            for one in np.unique(wanted):
                models[wanted == one] = nearest_lit(like, positions[wanted == one], lit & (species == one))
            return models
    raise CalibrationError(
        "--like has several kinds of site, and nothing says which kind each new trap is. Give both layouts a "
        "column that does, such as species, or calibrate on frames without --like."
    )


def _shows_another_pattern(plain: Calibration) -> bool:
    """Whether the atoms were moved before this image, other than all by one step."""
    offsets = plain.as_shown().sites - plain.sites[plain.shown_sites]
    return bool(offsets.std(0).max() > settings.UNCERTAIN_PLACE * plain.psf.hwhm)


def _evened(new: Calibration, old: Calibration, lit: Array) -> Calibration:
    """With the usual brightness and filling of its kind at each trap: the old hologram's faults are gone."""
    measured = lit & np.isin(np.arange(len(lit)), old.shown_sites)
    brightness, filling = new.site_brightness.copy(), np.zeros(len(new.sites))
    for kind in np.unique(old.site_kinds[measured]):
        before, now = measured & (old.site_kinds == kind), new.site_kinds == kind
        brightness[now] = old.site_brightness[before].mean()
        filling[now] = old.fit.filling[before].mean() if old.fit else 0
    filling *= np.isin(np.arange(len(filling)), new.shown_sites)
    return new.replace(
        signal=new.signal.replace(site_brightness=brightness),
        fit=new.fit and new.fit.replace(filling=filling),
    )


def _with_strays_of(old: Calibration, new: Calibration) -> Calibration:
    """The zeroth order stays where it is. A ghost that has gone does no harm, if it is clear of the traps."""
    if old.strays is None:
        return new
    clear = apart_from(old.strays.positions, new.as_shown().sites, _resolved_spacing(new))
    kept = (old.strays.positions[:, None] == clear).all(-1).any(-1)
    if not kept.any():
        return new
    brightness, filling = old.strays.brightness[kept], old.strays.filling[kept]
    return new.replace(strays=Strays(positions=clear, brightness=brightness, filling=filling))


def _resolved_spacing(plain: Calibration) -> float:
    """Pixels from which no two sites are crowded."""
    widest = max(variant.hwhm for variant in plain.optics.variants)
    return float(fit_settings.CLEARLY_APART * CROWDED_SPACING * widest)


def _lone_sites(shown: Calibration) -> Array:
    """(n,) bool. The detector is asked only where the spacing leaves room for doubt."""
    if len(shown.sites) < 2 or Traps(shown.sites).gaps.min() > _resolved_spacing(shown):
        return np.ones(len(shown.sites), bool)
    with scratch():
        return np.asarray(Operators.of(Canvas(shown, 0), Grid.of(shown)).lone)


class _Simulated(NamedTuple):
    frames: Array

    @property
    def times(self) -> Array:
        return np.arange(len(self.frames))

    def whole_frame(self, number: int) -> Array:
        return np.asarray(self.frames[number])


def _with_decision_for_crowding(new: Calibration, old: Calibration) -> Calibration:
    """What was learnt of resolved sites holds for any others. How crowded ones read depends on the pattern.

    So where there are or were any, the new pattern is tried on frames that are drawn from the model.
    """
    if new.fit is None or old.fit is None or new.is_background:
        return new
    shown, was_lone = new.as_shown().replace(view=None, strays=None), _lone_sites(old.as_shown())
    assert shown.fit
    shown = shown.replace(fit=shown.fit.replace(clusters="mikado"))
    lone = _lone_sites(shown)
    if lone.all() and was_lone.any():
        return new.replace(fit=new.fit.replace(clusters="mikado" if new.strays else None))

    simulator = Simulator(shown, filling=old.fit.filling.max().clip(*settings.SIMULATED_FILLING))
    count = int(np.clip(_SIMULATED_READINGS // len(lone), *_SIMULATED_FRAMES))
    tried = try_out(shown, _Simulated(np.array([simulator.frame().pixels for _ in range(count)]))).calibration
    assert tried.fit
    fit = tried.fit.replace(
        filling=new.fit.filling, misfit_limit=max(tried.fit.misfit_limit, old.fit.misfit_limit)
    )
    # Real frames know more than the model: what they have taught stands wherever it still applies.
    if lone.any() == was_lone.any():
        error_rate = max(fit.error_rate, old.fit.error_rate * (old.fit.score != "mikado"))
        return new.replace(fit=fit.replace(score=old.fit.score, error_rate=error_rate))
    new = new.replace(
        decision=tried.decision, pixel_filter=tried.pixel_filter, box_sum=tried.box_sum, fit=fit
    )
    return with_fixed_prior(new) if old.fixed_prior else new


def _report(new: Calibration, like: Calibration, has_moved_images: bool, findings: Findings) -> None:
    layout, layout_map = new.layout, new.layout_map
    assert layout and layout_map and new.fit and like.fit
    text = "These traps were placed by an earlier layout's map, all at one brightness. A refit measures each."
    findings.advice.append(("no_frames", text))
    uncertainty = layout_map.uncertainty(layout.points)
    beyond = np.hypot(*layout_map.scaled(layout.points).T) > settings.BEYOND_THE_MAP * layout_map.reach
    unsure = uncertainty > settings.UNCERTAIN_PLACE * new.psf.hwhm
    if (beyond | unsure).any():
        names = some_of([layout.names[trap] for trap in np.flatnonzero(beyond | unsure)])
        text = f"{names} lie far beyond the traps that the map was measured on, and may be misplaced. Refit."
        (findings.doubts if unsure.any() else findings.advice).append(("beyond_the_map", text))
    if new.fit.error_rate > max(2 * like.fit.error_rate, fit_settings.ERRORS_PER_RARER / 2):
        text = f"These traps overlap, and about {new.fit.error_rate:.1%} of the sites will be wrong."
        findings.doubts.append(("high_error_rate", text))
    if has_moved_images:
        text = (
            "Images that show the atoms after a move cannot be calibrated without frames, and will be "
            "refused. Refit on whole shots."
        )
        findings.doubts.append(("image_not_fitted", text))
