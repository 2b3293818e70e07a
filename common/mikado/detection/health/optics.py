"""Finds the cause of a misfit: focus, rotation, magnification, stray light, or a move that tracking missed.

The residual is regressed on the change that each cause would make to the model image. That names the cause of
a poor fit. Only a move can raise a flag by itself.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.health.displacement import Move, partners_of
from mikado.detection.image.canvas import BORDER
from mikado.detection.image.pixels import dark_variance

_SAMPLED_PIXELS, _SAMPLED_SITES = 4000, 1024
_SURVEYS = 4  # in the running mean
_CLEAR = 4.0  # standard errors
_NOTABLE_WIDTH = 0.05  # relative
_NOTABLE_DISPLACEMENT = 0.1  # half widths of the PSF, at the outermost site
_NOTABLE_STRAY = 0.1  # of the light that would look like an atom at every site
_KNOTS = 4  # on each axis, of the stray light's shape
_DISTORTION, _BLUR, _LIGHT, _STRAY = slice(0, 4), slice(4, 6), 6, slice(9, None)  # places of the causes
_UNEXPLAINED = 0.4  # the share of the misfit's excess that the causes may leave
_LIKE_A_FLIP = 0.4, 1.6  # times the distortion that a flip would bring
_MOVED_ATOMS = 2.0  # moved sites have to catch the light of so many atoms that the fit has missed
_FURTHEST_COST = 0.015  # the share of the light that the furthest move has to catch beyond the shortest
_RING = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column])


class Survey(NamedTuple):
    """The fitted amount of each cause, in one frame or averaged over several."""

    distortion: Array  # (2, 2) takes a site's place from the array's centre to its displacement
    distortion_error: float  # of an angle or a stretch
    blur: float  # the variance on each axis that the spots have gained, in pixels²
    blur_error: float
    stray: Array  # photoelectrons a pixel at each knot, beyond what tracking follows
    stray_error: Array
    misfit: float
    misfit_left: float  # once all causes are allowed for


class Optics:
    def __init__(self, fitter: FrameFitter, moves: list[Move]) -> None:
        self._fitter, canvas = fitter, fitter.canvas
        sites, self._hwhm = canvas.calibration.sites, canvas.calibration.psf.hwhm
        self._variance = self._hwhm**2 / (2 * math.log(2))  # of a Gaussian spot
        self._reach = max(float(np.hypot(*(sites - sites.mean(0)).T).max()), self._hwhm)
        random, seen = np.random.default_rng(0), np.flatnonzero(canvas.planes.weight)
        self._pixels = np.sort(random.choice(seen, min(len(seen), _SAMPLED_PIXELS), replace=False))
        centre = sites.mean(0) - canvas.origin
        self._places = np.array(np.divmod(self._pixels, canvas.shape[1])) - centre[:, None]
        self._patches, self._notable_stray = _patches(self._places), _NOTABLE_STRAY * canvas.atom_offset
        self._spread = (sites - sites.mean(0)).T @ (sites - sites.mean(0)) / len(sites)
        self._radius = min(max(round(self._variance**0.5), 1), BORDER // 2)
        some = random.choice(len(sites), min(len(sites), _SAMPLED_SITES), replace=False)
        self._centres = (np.rint(sites[some]).astype(int) - canvas.origin) @ (canvas.shape[1], 1)
        self._flips = _distortions_of_flips(sites, moves, _NOTABLE_DISPLACEMENT * self._hwhm / self._reach)
        self.reset()

    def reset(self) -> None:
        self._surveys: list[Survey] = []
        self.changes: dict[str, float] = {}
        """What the last surveys have found."""

    @property
    def settled(self) -> bool:
        return len(self._surveys) == _SURVEYS

    def survey(self) -> None:
        """Look at the frame on the canvas."""
        self._surveys = [*self._surveys, self._regress()][-_SURVEYS:]
        mean, clear = self._mean(), _CLEAR / len(self._surveys) ** 0.5
        # Weight each axis by the array's extent along it, so that a single row is judged only along itself.
        moments = mean.distortion @ self._spread / max(self._spread.trace(), 1.0)
        angle, stretch = moments[0, 1] - moments[1, 0], moments.trace()
        least = max(_NOTABLE_DISPLACEMENT * self._hwhm / self._reach, clear * mean.distortion_error)
        # The regression is linear, so spots that have moved far also seem wider.
        by_moving = float(np.trace(mean.distortion @ self._spread @ mean.distortion.T)) / 2
        blur = max(mean.blur - by_moving, min(mean.blur, 0.0))
        width = math.sqrt(max(1 + blur / self._variance, 0.0))
        self.changes = {}
        if abs(width - 1) > _NOTABLE_WIDTH and abs(blur) > clear * mean.blur_error:
            self.changes["focus"] = width
        if abs(angle) > least:
            self.changes["rotation"] = math.degrees(angle)
        if abs(stretch) > least:
            self.changes["magnification"] = float(1 + stretch)
        knot = int((mean.stray - clear * mean.stray_error).argmax())
        if mean.stray[knot] > self._notable_stray + clear * mean.stray_error[knot]:
            self.changes["stray_light"] = float(mean.stray[knot] + self._fitter.canvas.planes.stray[0])

    def explains_the_misfit(self) -> bool:
        """Whether the causes account for most of it, and a flip of the array would not look the same."""
        mean = self._mean()
        for flip in self._flips:
            if _LIKE_A_FLIP[0] < np.vdot(flip, mean.distortion) / np.vdot(flip, flip) < _LIKE_A_FLIP[1]:
                return False
        return bool(self.changes) and mean.misfit_left - 1 < _UNEXPLAINED * (mean.misfit - 1)

    def find_move(self, fit: FrameFit, sure: bool) -> dict[str, float]:
        """The shift at which the sites would catch atoms that the fit has missed, if there is one.

        With `sure`, used when the frame otherwise fits, the shift has to catch more atoms than the fit has
        found.
        """
        planes, steps = self._fitter.canvas.planes, np.arange(-BORDER, BORDER + 1)
        around = self._centres[:, None, None] + (steps[:, None] * planes.pitch + steps)
        light, modelled = planes.light[around], planes.weight[around] * planes.model[around]
        caught, missed = (
            ndimage.gaussian_filter(image.sum(0), self._variance**0.5 / 2, mode="nearest")
            for image in (light, light - modelled)
        )
        # Of a lattice's equivalent shifts, which differ only by an edge, the shortest is the likeliest.
        distance = np.hypot(steps[:, None] - fit.shift[0], steps - fit.shift[1])
        best = np.unravel_index((caught * (1 - _FURTHEST_COST * distance / BORDER)).argmax(), caught.shape)
        inside = all(0 < index < 2 * BORDER for index in best)
        atoms = (missed[best] - missed[distance < 1].mean()) / self._fitter.canvas.atom_offset
        count = len(self._centres)
        least = min(_MOVED_ATOMS, count / 2)
        if sure:
            found = count * fit.estimate.occupied.mean()
            least = max(least, found, _CLEAR * (count * self._fitter.noise.filled) ** 0.5)
        if not (inside and distance[best] > self._hwhm and atoms > least):
            return {}
        down, right = (
            steps[best[axis]] + _vertex(line[best[axis] - 1 : best[axis] + 2])
            for axis, line in enumerate((caught[:, best[1]], caught[best[0]]))
        )
        return {"move_rows": float(down), "move_columns": float(right)}

    def _mean(self) -> Survey:
        return Survey(*(np.mean(values, 0) for values in zip(*self._surveys, strict=True)))

    def _regress(self) -> Survey:
        planes, at = self._fitter.canvas.planes, self._pixels
        model, weight = planes.model[at].astype(float), planes.weight[at]
        residual = planes.light[at] / weight - model
        floor = (dark_variance(planes) + planes.level) / weight - planes.level
        variance = floor + planes.excess * model.clip(0)

        gain = 0.5 / self._fitter.tracker.constants.slope_gain
        slopes = [gain * (planes.model[at - step] - planes.model[at + step]) for step in (planes.pitch, 1)]
        distortions = [slope * along for slope in slopes for along in self._places]
        radii, ring = np.array([1, 2]) * self._radius, _RING @ (planes.pitch, 1)
        blurs = [planes.model[at + radius * ring[:, None]].mean(0) - model for radius in radii]
        causes = np.array([*distortions, *blurs, model, *slopes, *self._patches])

        # A weak ridge term keeps the regression solvable for a frame with no atoms, or a single row of them.
        covariance = np.linalg.inv((causes / variance) @ causes.T + np.eye(len(causes)))
        amounts = covariance @ (causes @ (residual / variance))
        better = model + amounts @ causes
        left = float(np.mean((model + residual - better) ** 2 / (floor + planes.excess * better.clip(0))))
        covariance *= max(left, 1.0)
        errors, light = np.sqrt(covariance.diagonal()), max(1 + amounts[_LIGHT], 0.5)
        ring_variances = np.mean(_RING**2) * radii**2
        return Survey(
            distortion=amounts[_DISTORTION].reshape(2, 2) / light,
            distortion_error=float(errors[_DISTORTION].min()),
            blur=float(ring_variances @ amounts[_BLUR] / light),
            blur_error=math.sqrt(ring_variances @ covariance[_BLUR, _BLUR] @ ring_variances),
            stray=amounts[_STRAY],
            stray_error=errors[_STRAY],
            misfit=float(np.mean(residual**2 / variance)),
            misfit_left=left,
        )


def _patches(places: Array) -> Array:
    """(knots², pixels) bilinear basis functions for smooth light, at the pixels at `places`."""
    along = (_KNOTS - 1) * (places - places.min(1, keepdims=True)) / np.ptp(places, axis=1)[:, None].clip(1)
    down, right = (1 - np.abs(along[:, None] - np.arange(_KNOTS)[:, None])).clip(0)
    return np.asarray(down[:, None] * right).reshape(_KNOTS**2, -1)


def _distortions_of_flips(sites: Array, moves: list[Move], least: float) -> list[Array]:
    """A flip of a grid that is slightly tilted or oblong looks like a turn or a stretch of it."""
    centre, found = (sites.min(0) + sites.max(0)) / 2, []
    for flip, source in partners_of(sites, [move for move in moves if move.flips]):
        places = sites[source >= 0]
        displacements = flip.target(sites[source[source >= 0]], centre) - places
        distortion = np.linalg.lstsq(places - places.mean(0), displacements, rcond=0.05)[0].T
        if np.abs(distortion).max() > least:
            found.append(distortion)
    return found


def _vertex(values: Array) -> float:
    """The position of the vertex of the parabola through three values, relative to the middle one."""
    before, middle, after = values.tolist()
    curvature = 2 * middle - before - after
    return min(max((after - before) / (2 * curvature), -0.5), 0.5) if curvature > 0 else 0.0
