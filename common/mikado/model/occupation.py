"""Traps that may hold several atoms. k atoms send k times one atom's light, with the same relative spread."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from mikado.arrays import Array
from mikado.model.fields import Section, Values

MAX_OCCUPATION = 8
_ROUNDING = 0.011  # of the sum of chances that were typed with two decimals


class Occupation(Section):
    """How many atoms a filled site holds."""

    chances: Values = Field(description="shares of the filled sites that hold 1, 2, 3, ... atoms")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 2 <= len(self.chances) <= MAX_OCCUPATION or self.chances.min() < 0:
            raise ValueError(f"chances should hold 2 to {MAX_OCCUPATION} shares, none of them negative")
        if abs(self.chances.sum() - 1) > _ROUNDING:
            raise ValueError(
                f"chances sum to {self.chances.sum():g}. They are shares of the filled sites, and should "
                "sum to 1"
            )
        return self

    @property
    def numbers(self) -> Array:
        """The numbers of atoms that the chances belong to: 1, 2, 3, ..."""
        return np.arange(1, len(self.chances) + 1, dtype=np.uint8)

    @property
    def mean(self) -> float:
        """Atoms in an average filled site."""
        return float(np.average(self.numbers, weights=self.chances))

    def draw(self, occupied: Array, rng: np.random.Generator) -> Array:
        """uint8, shaped like `occupied`: a random number of atoms at each filled site, and 0 elsewhere."""
        atoms = rng.choice(self.numbers, occupied.shape, p=self.chances / self.chances.sum())
        return np.where(occupied, atoms, 0).astype(np.uint8)
