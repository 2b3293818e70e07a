"""The yardstick for speed: the paper's recipe in plain SciPy, refactorizing at each of five steps."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window


class ScipyRecipe:
    def __init__(self, calibration):
        self.window = Window.around(calibration)
        self.matrix = MeasurementMatrix.exact(calibration, self.window).to_sparse()
        self.signal = calibration.signal

    def estimate(self, light, columns, probability):
        mean = probability * self.signal.brightness
        variance = mean * self.signal.brightness * (1 - probability + self.signal.spread**2)
        predicted = columns @ mean
        weighted = sparse.csr_array(columns.T) @ sparse.diags_array(
            1 / (predicted + self.window.floor.ravel())
        )
        system = sparse.csc_array(weighted @ columns + sparse.diags_array(1 / variance))
        factors = linalg.spilu(system, drop_tol=1e-2, fill_factor=100)
        preconditioner = linalg.LinearOperator(system.shape, factors.solve)
        return mean + linalg.cg(system, weighted @ (light - predicted), M=preconditioner, rtol=1e-2)[0]

    def __call__(self, frame):
        light = self.window.photoelectrons(frame).ravel()
        kept = np.arange(self.matrix.shape[1])
        filled = np.zeros(len(kept), bool)
        for low, high in np.linspace((0, 1), (0.4, 0.4), 5) * self.signal.brightness:
            brightness = self.estimate(light, self.matrix[:, kept], np.where(filled, 1, 0.5))
            kept, filled = kept[brightness > low], brightness[brightness > low] > high
        return np.isin(np.arange(self.matrix.shape[1]), kept)
