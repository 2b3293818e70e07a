"""How the array moves from frame to frame: a random walk, seen through noisy measurements."""

from typing import TypeVar

from mikado.arrays import Array
from mikado.kernels.compiled import either

JUMPING = 0.3  # above this motion, in pixels rms per frame, the last shift does not predict the next

Value = TypeVar("Value", float, Array)


@either
def kalman_update(variance: Value, noise: Value) -> tuple[Value, Value]:
    """The Kalman gain, and the variance of the shift after a measurement whose own variance is `noise`."""
    trust = variance / (variance + noise)
    return trust, trust * noise
