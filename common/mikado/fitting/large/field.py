"""The fit of a large field: a pilot tile, and then all tiles."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.fitting import diagnostics, settings
from mikado.fitting.dark import Dark, measure_dark
from mikado.fitting.data import Data
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.large import tile_fit
from mikado.fitting.large.pilot import part_of, pilot_box, placed
from mikado.fitting.large.stitching import Piece, Quilt
from mikado.fitting.large.store import Store
from mikado.fitting.large.tile_fit import Levels, Plan
from mikado.fitting.large.tiling import Tile, in_threads, tiles_over, within
from mikado.fitting.outcome import Outcome
from mikado.fitting.outline import lattice_outline
from mikado.fitting.progress import Meter
from mikado.fitting.region import Hints, fit_region
from mikado.fitting.sample import Box, room_for
from mikado.fitting.selection import site_worth
from mikado.fitting.start.given import cells_of, check_labels, refuse_outside, refuse_steady
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import despiked, some_frames
from mikado.fitting.updates.geometry import drift_of
from mikado.limits import MAX_SITES
from mikado.model.lattice import affine_fit, on_lattice
from mikado.model.motion import JUMPING

_FEW_FRAMES = 4  # of the whole field, in which a given lattice is looked for
_DARK_HALO = 16


class Anchor(NamedTuple):
    """A fitted tile of a lattice, from which the sites and the light of nearby tiles are predicted."""

    centre: Array
    affine: Array  # from the cells to the sites
    levels: Levels

    @classmethod
    def of(cls, fit: Hypothesis, origin: Array, cells: Array) -> "Anchor":
        sites, atoms = fit.sites[: len(cells)] + origin, fit.atoms_seen[: len(cells)]
        levels = Levels(fit.typical, float(np.median(fit.baseline)))
        return cls(np.average(sites, 0, atoms), affine_fit(cells, sites, atoms + 1e-3), levels)


def dark_in_tiles(store: Store, unit: float, meter: Meter) -> Dark:
    def measure(tile: Tile) -> Dark:
        sample = store.read(tile.box)
        return measure_dark(sample.images * np.float32(sample.unit / unit))

    tiles, maps = tiles_over(store.size, len(store.times), _DARK_HALO), np.zeros((2, *store.size), np.float32)
    for tile, dark in zip(tiles, in_threads(measure, tiles), strict=True):
        for image, whole in zip(dark, maps, strict=True):
            if image is not None:
                whole[tile.core] = image[tile.own]
        meter.advance(1 / len(tiles))
    return Dark(maps[0], None if dark.excess is None else maps[1])


class Field:
    """Sites are in the pixels of the store's box. Only those in `Hints` are in the whole frame's."""

    def __init__(self, store: Store, dark: Dark | None, meter: Meter) -> None:
        self.store, self.dark, self.meter, self.mean = store, dark, meter, store.mean()
        self.origin = store.traits.origin

    def _scene(self, part: Box, numbers: Array | None = None) -> Scene:
        dark = self.dark and Dark(
            self.dark.offset[part], None if self.dark.excess is None else self.dark.excess[part]
        )
        return Scene(Data.of(self.store.read(part, numbers), dark))

    def fit(self, hints: Hints, findings: Findings) -> tuple[Hypothesis, Outcome]:
        """The pilot's hypothesis, and the outcome of the whole field."""
        self.meter.stage("Fitting the first tile", 0.2)
        pilot, first, plan, anchors = self._fit_pilot(hints, findings)
        self.meter.stage("Fitting tiles", 0.9)
        quilt = Quilt(first, self.store.size)
        self._fit_tiles(quilt, pilot, plan, anchors)
        outcome, numbers, real = quilt.outcome(plan and plan.cells)
        if hints.sites is not None:
            refuse_outside(np.setdiff1d(np.arange(len(hints.sites)), numbers))
        elif plan is not None:
            outcome = outcome.of_sites(_in_outline(outcome, real))
        if hints.labels is not None:
            scores = outcome.scores[:, : hints.labels.shape[1]]
            check_labels(hints.labels, scores, scores > 0.5, findings)
        return pilot, outcome

    def sites_of_labels(self, hints: Hints) -> Array:
        """(n, 2) in the whole frame: the site of a first fit whose atoms follow each column of the labels."""
        assert hints.labels is not None
        refuse_steady(hints.labels)
        outcome = self.fit(hints._replace(labels=None), Findings())[1]
        seen, told = ((each - each.mean(0)).astype(np.float32) for each in (outcome.filled, hints.labels))
        seen /= np.linalg.norm(seen, axis=0) + 1e-9
        best = [(each.T @ seen).argmax(1) for each in np.array_split(told, 1 + told.shape[1] // 100, 1)]
        return np.asarray(outcome.sites[np.concatenate(best)] + self.origin)

    def _fit_pilot(
        self, hints: Hints, findings: Findings
    ) -> tuple[Hypothesis, Outcome, Plan | None, list[Anchor]]:
        """Fit the first tile. Also returns the sites planned for the others, and on a lattice an anchor.

        The plan is None if each tile has to find its own sites.
        """
        steady = despiked((self.mean - (self.dark.offset if self.dark else 0))[None])[0]
        given = None if hints.sites is None else hints.sites - self.origin
        box = pilot_box(self.store, steady, given)
        scene, plan = self._scene(box), None
        diagnostics.refuse_saturated(scene.sample, settings.CLIPPED_PIXELS[1])
        if given is not None:
            sites = placed(given, hints.like, scene, self._some_whole_frames(), steady)
            inside = np.flatnonzero(within(sites[: len(given)], box))
            cells, known = cells_of(given, hints.like), hints.labels
            plan = Plan(sites, cells if len(sites) == len(given) else None, known)
            hints = hints._replace(
                sites=sites[inside] + self.origin,
                like=hints.like and part_of(hints.like, inside, sites[inside] + self.origin),
                labels=None if known is None else known[:, inside],
            )
        told = Findings()
        pilot, first = fit_region(scene, hints, told, self.meter.tick)
        findings.notes += told.notes
        # Refuse now what would be refused for the whole field, after a long wait.
        diagnostics.check_outcome(first, pilot, scene.sample, hints.like, given is not None, Findings())

        needs_lattice = pilot.mostly_crowded or drift_of(pilot) > JUMPING / 2 or not scene.many
        if not (pilot.priors.on_grid and needs_lattice) or (plan and plan.cells is None):
            return pilot, first, plan and plan._replace(cells=None), []
        cells = plan.cells[inside] if plan and plan.cells is not None else pilot.priors.pattern
        anchor = Anchor.of(pilot, scene.sample.origin - self.origin, cells)
        return pilot, first, plan or _lattice_over(anchor.affine, self.store.size), [anchor]

    def _some_whole_frames(self) -> Scene:
        room = room_for(self.store.size.prod() / 2)
        few = some_frames(np.arange(len(self.store.times)), room // 2, min(max(room, 2), _FEW_FRAMES))
        return self._scene(np.s_[0 : self.store.size[0], 0 : self.store.size[1]], few)

    def _fit_tiles(self, quilt: Quilt, pilot: Hypothesis, plan: Plan | None, anchors: list[Anchor]) -> None:
        halo = int(pilot.model.psf.reach + 3 * pilot.hwhm + np.abs(pilot.hidden.shifts).max()) + 1
        tiles = tiles_over(self.store.size, len(self.store.times), halo)
        # Fit a lattice outwards from the pilot, ring by ring, so that its distortion can be followed.
        rings = np.zeros(len(tiles))
        if anchors:
            step = np.array([part.stop - part.start for part in tiles[0].core])
            rings = np.array(
                [np.abs((tile.centre - anchors[0].centre) / step).max().round() for tile in tiles]
            )
        for ring in np.unique(rings):
            chosen, known = [tiles[each] for each in np.flatnonzero(rings == ring)], tuple(anchors)
            fitted = in_threads(partial(self._fit_tile, pilot, plan, known), chosen)
            for tile, (piece, anchor) in zip(chosen, fitted, strict=True):
                quilt.add(tile, piece)
                anchors += [anchor] if anchor else []
                self.meter.advance(1 / len(tiles))
                if quilt.traps > settings.COUNTED_TWICE * MAX_SITES:
                    raise CalibrationError(
                        f"the frames show over {MAX_SITES:,} sites. Take a part of them with --roi."
                    )

    def _fit_tile(
        self, pilot: Hypothesis, plan: Plan | None, anchors: tuple[Anchor, ...], tile: Tile
    ) -> tuple[Piece, Anchor | None]:
        scene = self._scene(tile.box)
        if plan is None:
            fit = tile_fit.search(scene, pilot)
            real = fit.atoms_seen > 0
            return Piece(Outcome.of(fit), np.full(len(real), -1), real, real, "psf" in fit.priors.parts), None

        sites, beside = plan.sites, None
        if plan.cells is not None:
            nearest = min(anchors, key=lambda each: np.hypot(*(each.centre - tile.centre)))
            sites, beside = on_lattice(plan.cells, nearest.affine), nearest.levels
        numbers = np.flatnonzero(within(sites, tile.box, pilot.hwhm))
        own = plan.chosen(numbers, sites[numbers] - tile.origin)
        fit = tile_fit.follow(scene, pilot, own, beside)
        real, anchor = (fit.atoms_seen > 0) & (site_worth(fit) > 0), None
        if own.cells is not None and real.sum() > settings.SITES_FOR_AN_ANCHOR * len(pilot.sites):
            anchor = Anchor.of(fit, tile.origin, own.cells)
        listed = np.full(len(real), len(numbers) > 0)
        return Piece(
            Outcome.of(fit), np.resize(numbers, len(real)), real, listed, "psf" in fit.priors.parts
        ), anchor


def _in_outline(outcome: Outcome, real: Array) -> Array:
    """The numbers of a lattice's sites that have shown atoms, or may yet."""
    atoms = outcome.filled.sum(0)[real]
    cells = lattice_outline(
        outcome.sites[real], outcome.pattern[real], atoms, outcome.masked.shape, outcome.many
    )
    return np.flatnonzero(real if cells is None else real | (cKDTree(cells).query(outcome.pattern)[0] < 0.5))


def _lattice_over(affine: Array, size: Array) -> Plan:
    """The cells that cover the field, with room for the lattice to bend."""
    corners = ((np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * 1.1 - 0.05) * size - affine[2]) @ np.linalg.inv(
        affine[:2]
    )
    first, last = np.floor(corners.min(0)).astype(int), np.ceil(corners.max(0)).astype(int)
    cells = np.indices(last - first + 1).reshape(2, -1).T + first
    return Plan(on_lattice(cells, affine), cells)
