"""Detects flips, and moves by a whole spacing. They put sites where others were, so the misfit stays low.

There are three kinds of evidence: the pattern of the sites' brightness, the camera's fixed pattern, and atoms
beyond the array's edge.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.detection.image.canvas import Canvas
from mikado.detection.image.pixels import Planes
from mikado.detection.solver.plausibility import ScoreNoise
from mikado.kernels.compiled import in_place, kernel
from mikado.model.lattice import Grid, neighbour_steps, site_spacing
from mikado.model.window import Window

_SAME_PLACE = 0.35  # of a spacing
# The fixed pattern is regressed on its change under the move: 0 is no move and 1 the move. A pattern that has
# faded, or was only the fit's noise, gives one half. So the test is between these two slopes.
_UNMOVED, _MOVED = 0.5, 1.0
# Evening out the traps scales the sites' pattern of brightness, and may overshoot. A factor in this range is
# therefore no sign of a move.
_REBALANCED = -0.6, 1.0
_SIGNIFICANT = 4.0  # standard errors of the calibration, for one pixel's pattern
_SIGNIFICANT_RMS = 1.7  # the same for all the sites' brightnesses together
_LEAST_CONTRAST = 0.4  # root sum of squares over the sites, relative: drifts of 5 % each cannot mimic it
_LEAST_RMS = 0.075  # the same for one site: real arrays drift smoothly by a few percent
_PROBED_PIXELS, _FEWEST_PIXELS, _SEARCHED_PIXELS, _PROBED_SITES = 128, 16, 20_000, 512
_SPIKE = 6.0  # standard deviations, past which a pixel would be mended before it is read here
_PROBED_EDGE = 24  # sites on each side
_FALSE_ATOM = 0.05  # chance that a vacated site reads as filled
_SUREST_ATOM = 7.0  # log odds: one place in a thousand may be lit by something else
_LEAST_LIGHT = 0.7  # of an atom, seen by a stamp that is up to half a pixel off


class Move(NamedTuple):
    """What was at x is now at `matrix` x + `step`. A flip has no step, and is about the given centre."""

    matrix: Array
    step: Array
    changes: dict[str, float]

    @property
    def flips(self) -> bool:
        return not self.step.any()

    def target(self, places: Array, centre: Array) -> Array:
        """Where the light that was at `places` is now."""
        return np.asarray((places - centre) @ self.matrix.T + centre + self.step)

    def source(self, places: Array, centre: Array) -> Array:
        """Where the light at `places` was before."""
        return np.asarray((places - centre - self.step) @ self.matrix + centre)


def moves_of(calibration: Calibration, grid: Grid | None) -> list[Move]:
    moves = []
    for transposed in range(1 + (calibration.camera.shape[0] == calibration.camera.shape[1])):
        for rows, columns in ((0, 0), (1, 0), (0, 1), (1, 1))[1 - transposed :]:
            matrix = np.diag([1 - 2 * rows, 1 - 2 * columns])[:, :: 1 - 2 * transposed]
            named = {"flip_rows": rows, "flip_columns": columns, "transpose": transposed}
            moves.append(Move(matrix, np.zeros(2), {name: 1.0 for name in named if named[name]}))
    steps = neighbour_steps(calibration.sites, grid)
    for step in np.r_[steps, -steps]:
        if all(np.hypot(*(step - move.step)) > _SAME_PLACE * np.hypot(*step) for move in moves):
            moves.append(Move(np.eye(2), step, {"move_rows": float(step[0]), "move_columns": float(step[1])}))
    return moves


def partners_of(sites: Array, moves: list[Move]) -> list[tuple[Move, Array]]:
    """The moves that put most sites on others. Each site's source is its number, or -1 if it has none."""
    if len(sites) < 2:
        return []
    tree, centre, reach = cKDTree(sites), (sites.min(0) + sites.max(0)) / 2, _SAME_PLACE * site_spacing(sites)
    found = []
    for move in moves:
        distance, source = tree.query(move.source(sites, centre), distance_upper_bound=reach)
        if 2 * np.isfinite(distance).sum() >= len(sites):
            found.append((move, np.where(np.isfinite(distance), source, -1)))
    return found


class SiteProbes(NamedTuple):
    stride: int  # between the sites that are looked at
    own: Array  # their relative brightnesses
    changes: Array  # (moves, sites) to those
    variance: float


class BrightnessPattern:
    """Whether the atoms are as bright as those of the sites that a move would have brought there."""

    def __init__(self, calibration: Calibration, moves: list[Move], noise: ScoreNoise) -> None:
        self.moves: list[Move] = []
        own, fit, changes = calibration.site_brightness / calibration.signal.brightness, calibration.fit, []
        stride = len(own) // _PROBED_SITES + 1
        if fit and np.ptp(own):
            error = noise.filled / np.maximum(fit.frames * fit.filling, 1)
            for move, source in partners_of(calibration.sites, moves):
                change = np.where(source >= 0, own[source] - own, np.nan)[::stride]
                known = change[np.isfinite(change)]
                least = max(_LEAST_RMS**2, 2 * _SIGNIFICANT_RMS**2 * np.median(error))
                if len(known) and known.var() > max(least, _LEAST_CONTRAST**2 / len(known)):
                    self.moves.append(move)
                    changes.append(change)
        own = np.array(own[::stride], float)
        by_move = np.array(changes, float).reshape(len(changes), len(own))
        self.probes = SiteProbes(stride, own, by_move, noise.filled)


@in_place
def weigh_sites(probes: SiteProbes, occupied: Array, brightness: Array, out: Array) -> None:
    stride, own, changes, variance = probes
    light, expected = 1e-9, 0.0
    for k in range(len(own)):
        light += occupied[k * stride] * brightness[k * stride]
        expected += occupied[k * stride] * own[k]
    factor, furthest = expected / light, 3 * np.sqrt(variance)
    for move in range(len(changes)):
        # Sums over the atoms, of the site's own brightness (o), its change (c) and the residual (r).
        count, o, c, r, oo, cc, ro, rc = 1e-9, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(len(own)):
            change = changes[move, k]
            if occupied[k * stride] and not np.isnan(change):
                bound = furthest + abs(change)
                residual = min(max(factor * brightness[k * stride] - own[k], -bound), bound)
                count, o, c, r = count + 1, o + own[k], c + change, r + residual
                oo, cc = oo + own[k] * own[k], cc + change * change
                ro, rc = ro + residual * own[k], rc + residual * change
        oo, cc, ro, rc = oo - o * o / count, cc - c * c / count, ro - r * o / count, rc - r * c / count
        # By how much each hypothesis lowers the squared residual.
        growth = min(max(ro / (oo + 1e-9), _REBALANCED[0] - 1), _REBALANCED[1] - 1)
        by_rebalancing, by_move = 2 * growth * ro - growth * growth * oo, 2 * rc - cc
        # Require enough contrast. A few atoms would repeat the same errors of the calibration in every frame.
        enough = cc > (_LEAST_CONTRAST / 2) ** 2
        out[move] = enough * (by_move - by_rebalancing) / (2 * variance)


class FixedPattern:
    """Whether the pixels that stand out in the calibration's dark image have turned up elsewhere."""

    def __init__(self, canvas: Canvas, moves: list[Move]) -> None:
        calibration = canvas.calibration
        self.moves: list[Move] = []
        probes = []
        if calibration.fit and calibration.pixels:
            known = Window.around(calibration, max(calibration.camera.shape))
            dark = known.offset / known.gain + known.background
            # Use only the fine structure, which is the camera's own. Smooth stray light changes with time.
            pattern = dark - ndimage.uniform_filter(dark, 5)
            places = np.flatnonzero(canvas.planes.weight)
            places = places[:: len(places) // _SEARCHED_PIXELS + 1]
            pixels = np.column_stack(np.divmod(places, canvas.shape[1])) + canvas.origin
            here, centre = tuple((pixels - known.origin).T), (np.array(calibration.camera.shape) - 1) / 2
            own, floor = pattern[here], known.floor[here]
            for move in moves:
                source = np.rint(move.source(pixels, centre)).astype(int) - known.origin
                seen = ((source >= 0) & (source < known.shape)).all(1)
                there = tuple(source.clip(0, np.subtract(known.shape, 1)).T)
                change, error = pattern[there] - own, np.sqrt(known.floor[there] / calibration.fit.frames)
                telling = seen & (np.abs(pattern[there]) > np.maximum(_SIGNIFICANT * error, np.abs(own)))
                strength = np.where(telling & (change**2 < _SPIKE**2 * floor), change**2 / floor, 0)
                if np.count_nonzero(strength) >= _FEWEST_PIXELS:
                    best = np.argsort(-strength)[:_PROBED_PIXELS]
                    probe = np.zeros((3, _PROBED_PIXELS))
                    probe[:, : len(best)] = places[best], change[best] * (strength[best] > 0), floor[best]
                    self.moves.append(move)
                    probes.append(probe)
        self.probes = np.array(probes).reshape(len(probes), 3, _PROBED_PIXELS)


@in_place
def weigh_pixels(probes: Array, planes: Planes, out: Array) -> None:
    light, weight, model, excess = planes.light, planes.weight, planes.model, planes.excess
    for move in range(len(probes)):
        total, changed, seen, squares, product = 1e-9, 0.0, 0.0, 0.0, 0.0
        for k in range(probes.shape[2]):
            at, change = int(probes[move, 0, k]), probes[move, 1, k]
            if change:
                # Limit the weight of any single pixel, and of those under atoms, where the PSF is not exact.
                variance = probes[move, 2, k] + excess * abs(model[at]) + (model[at] ** 2 + change**2) / 4
                residual = light[at] / weight[at] - model[at]
                if residual**2 < _SPIKE**2 * variance:
                    w = 1 / variance
                    total, changed, seen = total + w, changed + w * change, seen + w * residual
                    squares, product = squares + w * change * change, product + w * change * residual
        squares, product = squares - changed * changed / total, product - changed * seen / total
        out[move] = (_MOVED - _UNMOVED) * (product - (_MOVED + _UNMOVED) / 2 * squares)


class Edges:
    """Whether one edge of a resolved array has gone dark while atoms show one step beyond the other.

    Rearranging the atoms also empties an edge, so a dark edge alone is never evidence.
    """

    def __init__(self, canvas: Canvas, moves: list[Move], noise: ScoreNoise) -> None:
        calibration, self._shape = canvas.calibration, canvas.calibration.camera.shape
        sites, stamp = calibration.sites, canvas.central_stamp
        half = min(len(stamp) // 2, round(1.5 * calibration.psf.hwhm) + 1)
        box = slice(len(stamp) // 2 - half, len(stamp) // 2 + half + 1)
        core = stamp[box, box].ravel()
        # So that the offset drops out, which is not calibrated beyond the array.
        contrast = core - core.mean()
        self._filter = contrast / (contrast @ core * calibration.camera.gain * calibration.signal.brightness)
        self._filter = self._filter.reshape(2 * half + 1, -1).astype(float)
        self._variance = noise.empty * canvas.concentration / float(contrast @ contrast)
        known = Window.around(calibration, max(self._shape))
        dark = (known.offset + known.gain * known.background).astype(np.float32)
        self.moves: list[Move] = []
        places, edges = [], []
        steps = [move for move in moves if not move.flips]
        for move, source in partners_of(sites, steps):
            vacated = np.flatnonzero(source < 0)
            beyond = np.delete(sites, source[source >= 0], 0) + move.step
            beyond = beyond[((beyond >= half) & (beyond <= np.subtract(self._shape, half + 1))).all(1)]
            beyond = beyond[cKDTree(sites).query(beyond)[0] > np.hypot(*move.step) / 2]
            # Skip places that are bright in the calibration's background: they are traps that it left out.
            beyond = beyond[[_light(dark, self._filter, *place) < 0.1 for place in beyond - known.origin]]
            if len(beyond) and len(vacated):
                self.moves.append(move)
                places.append(_some(beyond, np.nan))
                edges.append(_some(vacated, -1))
        self.sites = np.array(edges, np.int64).reshape(len(edges), _PROBED_EDGE)
        self.dark = np.zeros(len(edges), bool)
        beyond, margin = np.reshape(places, (len(edges), _PROBED_EDGE, 2)), half + canvas.travel + 2
        spanned = np.r_[sites, beyond[np.isfinite(beyond[..., 0])]].astype(int)
        first = (spanned.min(0) - margin).clip(0)
        self.part, self._beyond = tuple(map(slice, first, spanned.max(0) + margin)), beyond - first

    def weigh_beyond(
        self, frame: Array, filling: float, shift: tuple[float, float], level: float, held: Array, out: Array
    ) -> None:
        """For each move whose edge is dark, add the evidence of atoms beyond the opposite edge to `out`."""
        counts, (down, right) = frame[self.part].astype(np.float32, order="C"), shift
        _weigh_beyond(
            counts, self._filter / level, self._beyond, float(down), float(right), self.sites, self.dark,
            held, filling, self._variance, out,
        )  # fmt: skip


def _some(rows: Array, filler: float) -> Array:
    """A fixed number of the rows, evenly spread, and padded with `filler`."""
    some = np.full((_PROBED_EDGE, *rows.shape[1:]), filler)
    rows = rows[:: (len(rows) - 1) // _PROBED_EDGE + 1]
    some[: len(rows)] = rows
    return some


@kernel
def _light(counts: Array, weights: Array, row: float, column: float) -> float:
    """The light at a place, in atoms. It is 0 outside the image."""
    side = len(weights)
    top, left = round(row) - side // 2, round(column) - side // 2
    if min(top, left) < 0 or top + side > counts.shape[0] or left + side > counts.shape[1]:
        return 0.0
    mean = counts[top : top + side, left : left + side].mean()
    light, largest, second = 0.0, 0.0, 0.0
    for i in range(side):
        for j in range(side):
            term = (counts[top + i, left + j] - mean) * weights[i, j]
            light, largest, second = light + term, max(largest, term), max(second, min(largest, term))
    # Replace the largest term by the second largest, so that a hot pixel does not count as an atom.
    return light - largest + second if np.isfinite(light) else 0.0


@kernel
def _weigh_beyond(
    counts: Array, weights: Array, beyond: Array, down: float, right: float, edges: Array, dark: Array,
    held: Array, filling: float, variance: float, out: Array,
) -> None:  # fmt: skip
    for move in np.flatnonzero(dark):
        ratio = 0.0
        for k in range(beyond.shape[1]):
            if not np.isnan(beyond[move, k, 0]):
                light = _light(counts, weights, beyond[move, k, 0] + down, beyond[move, k, 1] + right)
                odds = min(_LEAST_LIGHT * (light - _LEAST_LIGHT / 2) / variance, _SUREST_ATOM)
                ratio += np.log(1 - filling + filling * np.exp(odds))
        # The dark edge adds to the evidence from atoms beyond the other edge, but at most doubles it.
        ratio += min(max(ratio, 0.0), -np.count_nonzero(edges[move] >= 0) * np.log(1 - filling))
        # Rearranging may empty both edges of a moved array. So only atoms on the vacated edge clear an alarm.
        out[move] += max(ratio, 0.0) if held[move] else ratio


@in_place
def weigh_edges(occupied: Array, edges: Array, dark: Array, out: Array) -> float:
    """Each atom on an edge is evidence against the move that vacates it.

    Returns the frame's filling, or 0 if no edge is `dark`.
    """
    some_dark = False
    for move in range(len(edges)):
        sites, atoms = 0, 0
        for site in edges[move]:
            if site >= 0:
                sites, atoms = sites + 1, atoms + occupied[site]
        dark[move] = 4 * atoms <= sites
        some_dark |= dark[move]
        out[move] = atoms * np.log(_FALSE_ATOM / 0.5)
    return min(occupied.sum() / len(occupied), 0.9) if some_dark else 0.0
