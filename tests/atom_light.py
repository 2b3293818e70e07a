import numpy as np

from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window


def atom_light(calibration, brightness, shift=(0, 0)):
    """M x as a whole frame, in photoelectrons."""
    matrix = MeasurementMatrix.exact(calibration, Window.whole(calibration), shift)
    return matrix.render(np.asarray(brightness)).astype(float)
