"""The fit of a large field: a pilot tile, then all tiles, and those again if the PSF varies among them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import diagnostics, settings
from mikado.fitting.assembly import cut_psf, final_psf, measured_psf, refuse_outside
from mikado.fitting.dark import Dark, measure_dark
from mikado.fitting.findings import Findings
from mikado.fitting.large import tile_fit
from mikado.fitting.large.pilot import part_of, pilot_box, placed
from mikado.fitting.large.stitching import Quilt, Sites, Stitched, maps_of
from mikado.fitting.large.store import Store
from mikado.fitting.large.tile_fit import Plan, Shared
from mikado.fitting.large.tiling import Tile, in_threads, tiles_over, within
from mikado.fitting.outline import cloud_outline
from mikado.fitting.progress import Meter
from mikado.fitting.residual import Residual
from mikado.fitting.rivals import supported
from mikado.fitting.rounds import settle
from mikado.fitting.sample import Box, room_for
from mikado.fitting.shape import full_reach
from mikado.fitting.start.given import check_labels, compare_with_given, follow_sites, refuse_steady
from mikado.fitting.start.proposals import find_sites
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import despiked, some_frames
from mikado.fitting.state import State
from mikado.fitting.updates.geometry import near_pattern
from mikado.fitting.updates.psf import adopt, try_field_variation, try_kinds, update_psf
from mikado.limits import MAX_SITES
from mikado.model.lattice import affine_fit, on_lattice
from mikado.model.numbering import grid_cells, numbering
from mikado.model.psf import HWHM_PER_SIGMA, Psf

_FEW_FRAMES = 4  # of the whole field: two to fit the PSF's variation, and two to test it
_DARK_HALO = 16


class Anchor(NamedTuple):
    """What a lattice's fitted tile tells the next."""

    centre: Array
    affine: Array  # from the cells to the sites
    beside: tuple[float, float]  # an atom's brightness, and the baseline

    @classmethod
    def of(cls, state: State, origin: Array, cells: Array) -> "Anchor":
        sites, atoms = state.sites + origin, state.labels.filled.sum(0)
        levels = state.typical, float(np.median(state.baseline))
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
    """Sites are in the pixels of the store's box."""

    def __init__(self, store: Store, dark: Dark | None, meter: Meter) -> None:
        self.store, self.dark, self.meter, room = store, dark, meter, room_for(store.size.prod() / 2)
        self.few = some_frames(np.arange(len(store.times)), room // 2, min(max(room, 2), _FEW_FRAMES))
        self.scene = self._scene(np.s_[0 : store.size[0], 0 : store.size[1]], self.few)
        self.mean = store.mean()

    def _scene(self, part: Box, numbers: Array | None = None) -> Scene:
        dark = self.dark and Dark(
            self.dark.offset[part], None if self.dark.excess is None else self.dark.excess[part]
        )
        return Scene(self.store.read(part, numbers), dark)

    def fit(
        self, lattice: bool | None, spacing: float | None, given: Array | None, like: Calibration | None,
        labels: Array | None, findings: Findings,
    ) -> tuple[Stitched, Array | None, Psf]:  # fmt: skip
        """The state with its sites in their final order, their cells, and the PSF."""
        origin = self.scene.sample.origin
        sites = None if given is None else given - origin
        cells = None if sites is None else like.cells if like else grid_cells(sites)
        plan, psf = self._fit_pilot(
            lattice, spacing, None if sites is None else Plan(sites, cells, labels), like, findings
        )
        self.meter.stage("Fitting tiles", 0.7)
        state = self._fit_tiles(plan, select=given is None)
        if given is None:
            state.keep(state.in_view & self._traps(state))
            cells = grid_cells(state.sites, state.pattern)
            state.keep(order := numbering(state.sites, cells))
            cells = None if cells is None else cells[order]
        self.meter.stage("Comparing the tiles' PSFs", 0.72)
        if try_field_variation(state):
            for last in False, True:
                self.meter.stage("Fitting tiles with a varying PSF", 0.89 if last else 0.81)
                self._vary_psf(state, last)
                known = None if plan is None else plan.known
                state = self._fit_tiles(
                    Plan(state.sites, state.pattern, known, state.kinds, state.mixing), select=False
                )
        if sites is not None:
            compare_with_given(state, sites, origin, like, findings)
        if labels is not None:
            check_labels(labels, state.parts.scores, self._own_labels(state), findings)
            state.known = labels[self.few]
        if (
            cells is not None
            and np.ptp(cells, axis=0).all()
            and (state.on_lattice or not like or like.lattice)
        ):
            _pool_positions(state, cells)
        return state, cells, measured_psf(state) if len(state.modes) else psf

    def sites_of(self, labels: Array, lattice: bool | None, spacing: float | None) -> Array:
        """(n, 2) in the whole frame: the site of a first fit whose atoms follow each column of the labels."""
        refuse_steady(labels)
        state = self.fit(lattice, spacing, None, None, None, Findings())[0]
        seen, told = ((each - each.mean(0)).astype(np.float32) for each in (state.loadings, labels))
        seen /= np.linalg.norm(seen, axis=0) + 1e-9
        best = [(each.T @ seen).argmax(1) for each in np.array_split(told, 1 + told.shape[1] // 100, 1)]
        return np.asarray(state.sites[np.concatenate(best)] + self.scene.sample.origin)

    @staticmethod
    def _own_labels(state: Stitched) -> Array:
        return np.asarray(state.parts.scores > state.brightness / 2)

    def _fit_pilot(
        self, lattice: bool | None, spacing: float | None, plan: Plan | None, like: Calibration | None,
        findings: Findings,
    ) -> tuple[Plan | None, Psf]:  # fmt: skip
        """Sets what the tiles share. Returns the sites to fit, unless each tile has to find its own."""
        self.meter.stage("Fitting the first tile", 0.2)
        steady = despiked((self.mean - (self.dark.offset if self.dark else 0))[None])[0]
        tick = self.meter.tick
        box = pilot_box(self.store, steady, plan and plan.sites)
        scene, origin = self._scene(box), self.scene.sample.origin
        corner = scene.sample.origin - origin
        diagnostics.refuse_saturated(scene.sample, settings.CLIPPED_PIXELS[1])
        if plan is None:
            pilot = find_sites(scene, lattice, spacing, tick)
            settle(pilot, 4, tick)
            cells = pilot.pattern
        else:
            sites = placed(plan.sites, like, scene, self.scene, steady)
            inside = np.flatnonzero(within(sites[: len(plan.sites)], box))
            older = like and part_of(like, inside, sites[inside] + origin)
            known = None if plan.known is None else plan.known[:, inside]
            pilot = follow_sites(scene, sites[inside] + origin, older, known, Findings(), tick)[0]
            cells = plan.cells[inside] if pilot.on_lattice and plan.cells is not None else None
            if cells is None:
                known = (
                    None
                    if plan.known is None
                    else np.pad(plan.known, ((0, 0), (0, len(sites) - len(plan.sites))))
                )
                plan = Plan(sites, None, known)
        if try_kinds(pilot):
            settle(pilot, 6, tick, least=3)
        diagnostics.check_state(pilot, scene.sample, like, plan is not None, Findings())  # refuses early
        psf = final_psf(pilot, findings, tick)
        self.shared, self.anchors = Shared(pilot, pilot.shape, pilot.modes), []
        if pilot.on_lattice and cells is not None:
            self.anchors = [Anchor.of(pilot, corner, cells)]
            plan = plan or _lattice_over(self.anchors[0].affine, self.store.size)
        return plan, psf

    def _fit_tiles(self, plan: Plan | None, select: bool) -> Stitched:
        shared, hwhm, pilot = self.shared, self.shared.shape.hwhm, self.shared.pilot
        quilt = Quilt(self.scene, self.few, shared)

        def fit(tile: Tile) -> tuple[dict[str, Array], Sites, Anchor | None]:
            scene, anchor = self._scene(tile.box), None
            if plan is None:
                state = tile_fit.search(scene, shared, tile.own)
                numbers, real = np.full(len(state.sites), -1), np.asarray(state.labels.filled.any(0))
                return maps_of(state), Sites.of(state, tile, numbers, real, self.few, shared), None
            sites, beside = plan.sites, (0.0, 0.0)
            if plan.cells is not None:
                nearest = min(self.anchors, key=lambda each: np.hypot(*(each.centre - tile.centre)))
                sites = on_lattice(plan.cells, nearest.affine) if plan.kinds is None else sites
                beside = nearest.beside
            numbers = np.flatnonzero(within(sites, tile.box, hwhm))
            state = tile_fit.follow(scene, shared, plan.chosen(numbers, sites[numbers] - tile.origin), beside)
            real = np.asarray(state.labels.filled.any(0))
            real = supported(state, Residual(state)) if select and real.any() else real
            if state.pattern is not None and real.sum() > len(pilot.sites) / 4:
                anchor = Anchor.of(state, tile.origin, state.pattern)
            numbers = numbers if len(numbers) else np.full(1, -1)
            return maps_of(state), Sites.of(state, tile, numbers, real, self.few, shared), anchor

        halo = int(shared.shape.reach + 3 * hwhm + np.abs(pilot.shifts).max()) + 1
        tiles = tiles_over(self.store.size, len(self.store.times), halo)
        # A lattice grows outwards from the pilot, ring by ring, so that it can bend.
        step = np.array([part.stop - part.start for part in tiles[0].core])
        rings = np.array(
            [
                np.abs((tile.centre - self.anchors[0].centre) / step).max().round() if self.anchors else 0
                for tile in tiles
            ]
        )
        for ring in np.unique(rings):
            chosen, anchors = [tiles[each] for each in np.flatnonzero(rings == ring)], []
            for tile, (maps, sites, anchor) in zip(chosen, in_threads(fit, chosen), strict=True):
                quilt.add(tile, maps, sites)
                anchors += [anchor] if anchor else []
                self.meter.advance(1 / len(tiles))
                if sum(each.real.sum() for each in quilt.parts) > 1.2 * MAX_SITES:
                    raise CalibrationError(
                        f"the frames show over {MAX_SITES:,} sites. Take a part of them with --roi."
                    )
            self.anchors += anchors
        state = quilt.state(plan and plan.cells)
        if plan and not select:
            refuse_outside(np.setdiff1d(np.arange(len(plan.sites)), state.parts.numbers))
        return state

    def _traps(self, state: Stitched) -> Array:
        """(n,) A tile with no traps takes whatever it has for the usual atom, so the field decides."""
        real = state.parts.real & (state.brightness > settings.DIMMEST_SITE[0] * state.typical)
        return cloud_outline(state, real, wide=False) if state.on_lattice else real

    def _vary_psf(self, state: Stitched, last: bool) -> None:
        """Fit the PSF and its variation to the few frames, for the tiles to share."""
        mean = state.loadings.mean(0) * state.brightness
        lit = state.baseline + state.matrix().render(mean)
        adopt(state, state.shape.centred(full_reach(state.shape.hwhm)), state.shape.core[1])
        for _ in range(3):
            update_psf(state)
            # The mean of all frames stays as it is, so the baseline gives back what the PSF takes up.
            state.baseline = lit - state.matrix().render(state.loadings.mean(0) * state.brightness)
        if last:
            cut_psf(state)
        # The tiles are to fit the variants that are stored, and none finer.
        variant = state.variants[0]
        state.mixing = np.stack([ndimage.mean(each, variant, variant) for each in state.mixing.T], 1)
        self.shared = self.shared._replace(shape=state.shape, modes=state.modes)


def _lattice_over(affine: Array, size: Array) -> Plan:
    """The cells that cover the field, with room for the lattice to bend."""
    corners = ((np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * 1.1 - 0.05) * size - affine[2]) @ np.linalg.inv(
        affine[:2]
    )
    first, last = np.floor(corners.min(0)).astype(int), np.ceil(corners.max(0)).astype(int)
    cells = np.indices(last - first + 1).reshape(2, -1).T + first
    return Plan(on_lattice(cells, affine), cells)


def _pool_positions(state: Stitched, cells: Array) -> None:
    """Draw the sites to the grid of the whole field, except those that their tile has found to lie off it."""
    atoms = state.loadings.sum(0)
    width = state.shape.hwhm / HWHM_PER_SIGMA
    variance = 2 * width**2 * state.amplitude_noise / state.brightness**2 / (atoms + 1e-3)
    pooled = near_pattern(state, cells, state.sites, variance, atoms)
    own = state.on_lattice & ~state.parts.rigid & (atoms >= settings.ATOMS_PER_SITE) & (not state.rigid)
    state.sites, state.pattern = np.where(own[:, None], state.sites, pooled), cells
