"""The tiles' fits, put together as one state of the whole field."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.assembly import stuck_pixels
from mikado.fitting.large.tile_fit import Shared
from mikado.fitting.large.tiling import Tile, within
from mikado.fitting.start.scene import Scene
from mikado.fitting.state import Labels, State
from mikado.fitting.updates.background import update_offsets
from mikado.fitting.updates.noise import stray_light

_MAPS = (
    "baseline",
    "smooth_baseline",
    "mean_light",
    "stray_light",
    "floor",
    "usual_floor",
    "masked",
    "scatter",
)


class Sites(NamedTuple):
    """What is kept of the sites of a tile. The last axis counts them."""

    places: Array  # (2, n) in the field
    numbers: Array  # in the plan, or -1
    real: Array  # whether the frames support a trap there
    rigid: Array
    brightness: Array
    site_noise: Array
    spread: Array
    kinds: Array
    mixing: Array  # (modes, n)
    loadings: Array  # (frames, n)
    amounts: Array  # (few frames, n)
    scores: Array  # (few frames, n), or of all where labels are to be checked

    @classmethod
    def of(cls, state: State, tile: Tile, numbers: Array, real: Array, few: Array, shared: Shared) -> "Sites":
        """Those of the core, and those so near it that the next tile may place them in it."""
        count, labels = len(state.sites), state.labels
        mixing = state.mixing if len(state.modes) else np.zeros((count, len(shared.modes)))
        every = (
            (state.sites + tile.origin).T, numbers, real, np.full(count, state.rigid), state.brightness,
            state.site_noise, np.full(count, state.spread), state.kinds, mixing.T, labels.filled,
            labels.amounts[few], labels.scores[few] if state.known is None else labels.scores,
        )  # fmt: skip
        own = within(every[0].T, tile.core, state.shape.hwhm)
        return cls(*(each[..., own] for each in every))


class Stitched(State):
    """Its sites and pixels were fitted to all frames. Its images, and their hidden values, are a few."""

    parts: Sites

    @property
    def loadings(self) -> Array:
        return self.parts.loadings

    def keep(self, chosen: Array) -> None:
        super().keep(chosen)
        self.parts = Sites(*(each[..., chosen] for each in self.parts))


class Quilt:
    """Gathers the tiles of a `scene`, which shows the field in a `few` of the frames."""

    def __init__(self, scene: Scene, few: Array, shared: Shared) -> None:
        self.scene, self.few, self.shared = scene, few, shared
        self.maps = defaultdict[str, Array](lambda: np.zeros(scene.images.shape[1:], np.float32))
        self.parts: list[Sites] = []

    def add(self, tile: Tile, maps: dict[str, Array], sites: Sites) -> None:
        for name, image in maps.items():
            self.maps[name][tile.core] = image[tile.own]
        self.parts.append(sites)

    def state(self, cells: Array | None) -> Stitched:
        """With planned sites in the plan's order. `cells` are those of the plan."""
        scene, few, (pilot, shape, modes), parts = self.scene, self.few, self.shared, self._each_once()
        state = Stitched(
            scene.images, scene.sample.times, scene.sample.saturation, shape, parts.places.T,
            pilot.shifts[few], None if cells is None else cells[parts.numbers], None, pilot.has_dark,
            pilot.on_lattice, flicker=pilot.flicker, drift=pilot.drift, known_slope=pilot.transfer.slope,
        )  # fmt: skip
        vars(state).update(self.maps, masked=self.maps["masked"] > 0, parts=parts, modes=modes)
        state.brightness, state.site_noise, state.kinds = parts.brightness, parts.site_noise, parts.kinds
        state.mixing, state.levels = parts.mixing.T, pilot.levels[few]
        state.spread = float(np.average(parts.spread**2, weights=parts.loadings.sum(0) + 1e-9) ** 0.5)
        scores = parts.scores if len(parts.scores) == len(few) else parts.scores[few]
        state.labels = Labels(parts.loadings[few], parts.amounts, scores)
        # Each tile took its own darkest part for unlit, and so the light there for read noise.
        state.transfer = pilot.transfer
        stray = stray_light(state, state.variance, ~state.masked & (state.floor < 2 * state.usual_floor))
        shot = pilot.transfer.slope * (stray - state.stray_light)
        state.floor, state.usual_floor = (
            np.maximum(each - shot, 0.1 * each) for each in (state.floor, state.usual_floor)
        )
        state.stray_light, state.transfer = (
            stray,
            pilot.transfer._replace(floor=float(np.median(state.floor))),
        )
        state.gram, light = state.matrix().gram(state.weights, 1e-3), state.light()
        update_offsets(state, state.residual(light), light)
        state.offset_noise = pilot.offset_noise  # a few frames do not tell it
        return state

    def _each_once(self) -> Sites:
        parts = Sites(*(np.concatenate(each, -1) for each in zip(*self.parts, strict=True)))
        if (parts.numbers >= 0).all():
            chosen = np.unique(parts.numbers, return_index=True)[1]
        else:
            apart = settings.SAME_SITE * self.shared.shape.hwhm
            twice = cKDTree(parts.places.T).query_pairs(apart, output_type="ndarray")[:, 1]
            chosen = np.delete(np.arange(len(parts.numbers)), twice)
        return Sites(*(each[..., chosen] for each in parts))


def maps_of(state: State) -> dict[str, Array]:
    state.masked = state.masked | stuck_pixels(state.images)
    return {name: image for name in _MAPS if (image := getattr(state, name)) is not None}
