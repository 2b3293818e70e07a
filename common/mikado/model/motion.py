"""How the array moves from frame to frame: a random walk, seen through noisy measurements."""

from typing import TypeVar

from mikado.arrays import Array
from mikado.kernels.compiled import either

JUMPING = 0.3  # pixels rms a frame, from which the last shift says nothing about the next

Value = TypeVar("Value", float, Array)


@either
def kalman_update(variance: Value, noise: Value) -> tuple[Value, Value]:
    """The share of a measurement's surprise to believe, and the shift's variance after that."""
    trust = variance / (variance + noise)
    return trust, trust * noise
