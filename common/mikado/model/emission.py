"""The light: an atom's fluorescence, how it varies, and the background."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from mikado.arrays import Array
from mikado.model.fields import Number, Section, Values

_LOSS_EDGES = np.array([0, 0.08, 0.16, 0.26, 0.38, 0.52, 0.7, 1])  # finer where the decision falls


class Signal(Section):
    """The light, in photoelectrons."""

    brightness: Number = Field(gt=0, description="photoelectrons per atom")
    spread: Number = Field(0.1, ge=0, le=1, description="standard deviation of the brightness, relative")
    background: Number = Field(0.0, ge=0, description="photoelectrons per pixel")
    site_brightness: Values | None = Field(None, description="photoelectrons per atom at each site")
    flicker: Number = Field(0.0, ge=0, le=0.5, description="relative rms of the light level between shots")
    scatter: Number = Field(0.0, ge=0, description="photoelectrons per pixel that follow the light level")
    loss: Number = Field(0.0, ge=0, lt=1, description="chance that an atom is lost during the exposure")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.site_brightness is not None and (self.site_brightness <= 0).any():
            raise ValueError(f"site_brightness holds {self.site_brightness.min():g}. All should be positive")
        return self


def draw_level(signal: Signal, rng: np.random.Generator) -> float:
    """One exposure's light level, which scales the atoms and the scattered light alike."""
    return float(np.exp(rng.normal(0, signal.flicker))) if signal.flicker else 1.0


def draw_amplitudes(spread: float, loss: float, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each atom's light over its site's brightness, and whether it outlasts the exposure."""
    amplitudes = rng.normal(1, spread, count).clip(0)
    if not loss:
        return amplitudes, np.ones(count, bool)
    # Lifetimes in exposures, at a steady rate. A chance of 1 would make the rate infinite.
    lifetime = rng.exponential(-1 / np.log1p(-min(loss, 1 - 1e-15)), count)
    return amplitudes * np.minimum(lifetime, 1), lifetime >= 1


def amplitude_nodes(signal: Signal) -> tuple[Array, Array]:
    """Quadrature nodes and weights, for integrals over the distribution of an atom's amplitude."""
    points, weights = np.polynomial.hermite_e.hermegauss(3 if signal.spread < 0.12 else 7)
    # Wilson and Hilferty's cube transform keeps a wide distribution positive, and a narrow one Gaussian.
    amplitudes = (1 - signal.spread**2 / 9 + points * signal.spread / 3).clip(0.05) ** 3
    chances = (1 - signal.loss) * weights / weights.sum()
    if not signal.loss:
        return amplitudes, chances
    partial = (_LOSS_EDGES[1:] + _LOSS_EDGES[:-1]) / 2
    return np.r_[amplitudes, partial], np.r_[chances, signal.loss * np.diff(_LOSS_EDGES)]
