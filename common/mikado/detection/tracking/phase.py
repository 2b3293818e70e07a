"""The phase of a lattice in one frame, also where the optics do not resolve it.

Randomly filled sites leave no lattice in the light itself, but they do in its local variance. So the frame
is whitened and squared, and the phase is read at the two reciprocal vectors. This is the fast form, for a
known lattice and PSF. `fitting.start.lattice_search` has to find both first.
"""

import numpy as np

from mikado.arrays import Array
from mikado.detection.image.canvas import BORDER, Canvas
from mikado.detection.image.pixels import Planes
from mikado.kernels.compiled import in_place, kernel
from mikado.kernels.lanes import WIDTH, load, splat, store, total
from mikado.model.lattice import Grid

_SPECTRUM = 128
_KEPT_ENERGY = 0.98
_DENSE = 0.7  # the filling around a usual atom


class PhaseReader:
    def __init__(self, canvas: Canvas, grid: Grid) -> None:
        self._planes, self._vectors = canvas.planes, grid.vectors
        reciprocal = np.linalg.inv(grid.vectors).T
        self._down, self._across = _separable(_band_pass(canvas, grid, reciprocal))
        rows, columns = (
            np.arange(size) + start
            for size, start in zip(canvas.shape, canvas.origin - grid.origin, strict=True)
        )
        self._row_waves = np.exp(2j * np.pi * reciprocal[:, :1] * rows)
        waves = np.exp(2j * np.pi * reciprocal[:, 1:] * columns)
        self._column_waves = np.stack([waves.real, waves.imag], 1).astype(np.float32)
        self._images = np.array([(i, j) for i in (0, -1, 1) for j in (0, -1, 1)]) @ grid.vectors
        self._dense_light = _DENSE * canvas.calibration.signal.brightness / abs(np.linalg.det(grid.vectors))
        self.half_cells = np.array([(0.5, 0), (0, 0.5), (0.5, 0.5)]) @ grid.vectors

    def read(self) -> Array:
        """(9, 2) shifts that fit the frame on the canvas, the shortest first. Overwrites the model image."""
        _filter(self._planes, self._down, self._across)
        return self.equivalents(_turns(self._planes, self._row_waves, self._column_waves) @ self._vectors)

    def equivalents(self, shift: Array) -> Array:
        shifts = shift + self._images
        return np.asarray(shifts[np.square(shifts).sum(1).argsort()])

    def is_dense(self) -> bool:
        """Whether the model image has so few holes that the measured phase may be half a cell off."""
        model = self._planes.model
        return bool(model @ model > self._dense_light * model.sum())


def _band_pass(canvas: Canvas, grid: Grid, reciprocal: Array) -> Array:
    """A whitening filter without the lowest frequencies, where the array's edges add a false phase."""
    calibration, planes, side = canvas.calibration, canvas.planes, canvas.table.values.shape[1]
    stamp = np.zeros((_SPECTRUM, _SPECTRUM))
    stamp[:side, :side] = canvas.central_stamp
    transfer = np.fft.fft2(np.roll(stamp, -(side // 2), (0, 1)))
    density = calibration.signal.brightness / abs(np.linalg.det(grid.vectors))
    noise = (planes.typical + planes.excess * density / 2) / (density * calibration.signal.brightness / 4)
    frequencies = np.fft.fftfreq(_SPECTRUM)
    corner = 0.2 * np.hypot(*reciprocal.T).min()
    high_pass = -np.expm1(-(frequencies[:, None] ** 2 + frequencies**2) / corner**2)
    response = np.fft.ifft2(high_pass * transfer / np.sqrt(np.abs(transfer) ** 2 + noise)).real
    radius = int(np.clip(np.ceil(2 * calibration.psf.hwhm) + 1, 2, BORDER - 1))
    return np.roll(response, radius, (0, 1))[: 2 * radius + 1, : 2 * radius + 1]


def _separable(taps: Array) -> tuple[Array, Array]:
    """The few products of a column and a row that nearly add up to the filter."""
    down, strengths, across = np.linalg.svd(taps)
    rank = min(int(np.searchsorted(np.cumsum(strengths**2), _KEPT_ENERGY * np.sum(strengths**2))) + 1, 3)
    down = down.T[:rank] * strengths[:rank, None] / strengths[0]
    return down.astype(np.float32, order="C"), across[:rank].astype(np.float32, order="C")


@in_place
def _filter(planes: Planes, down: Array, across: Array) -> None:
    """model = light correlated with the sum of the outer products of `down` and `across`."""
    runs, _, _, light, model, work, pitch, _, _, _, _ = planes
    radius = down.shape[1] // 2
    for term in range(len(down)):
        for run in range(len(runs)):
            for at in range(runs[run, 0], runs[run, 1], WIDTH):
                value = splat(0)
                for tap in range(down.shape[1]):
                    value += down[term, tap] * load(light, at + (tap - radius) * pitch)
                store(work, at, value)
        for run in range(len(runs)):
            for at in range(runs[run, 0], runs[run, 1], WIDTH):
                value = load(model, at) if term else splat(0)
                for tap in range(down.shape[1]):
                    value += across[term, tap] * load(work, at + tap - radius)
                store(model, at, value)


@kernel
def _turns(planes: Planes, row_waves: Array, column_waves: Array) -> Array:
    """The phase of the squared model image along each reciprocal vector, in turns."""
    runs, pitch, turns = planes.runs, planes.pitch, np.empty(2)
    for wave in range(2):
        amplitude = 0j
        for run in range(len(runs)):
            row = runs[run, 0] // pitch
            real, imaginary = splat(0), splat(0)
            for at in range(runs[run, 0], runs[run, 1], WIDTH):
                value, column = load(planes.model, at), at - row * pitch
                real += value * value * load(column_waves, 2 * wave * pitch + column)
                imaginary += value * value * load(column_waves, (2 * wave + 1) * pitch + column)
            amplitude += complex(total(real), total(imaginary)) * row_waves[wave, row]
        turns[wave] = np.angle(amplitude) / (2 * np.pi)
    return turns
