"""Where the sites lie. Coordinates are (row, column) in pixels of the whole frame."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from mikado.arrays import Array
from mikado.limits import MAX_SITES
from mikado.model.fields import Count, Indices, Number, Points, Section


def field_points(sites: Array) -> Array:
    """(n, 2) each site's place in the field: 0 at the array's centre, of length 1 at its furthest site."""
    centred = sites - sites.mean(0)
    return np.asarray(centred / max(np.hypot(*centred.T).max(), 1))


class Lattice(Section):
    """A Bravais lattice numbered row by row: site (i, j) lies at origin + i vectors[0] + j vectors[1]."""

    origin: tuple[Number, Number] = Field(description="row and column of the first site")
    vectors: tuple[tuple[Number, Number], tuple[Number, Number]] = Field(
        description="two steps between sites, each as [row, column]"
    )
    shape: tuple[Count, Count] = Field(description="number of sites along each vector")
    distortion: Number = Field(0.0, description="pixels by which the outermost sites lie further out")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.prod(self.shape) > MAX_SITES:
            raise ValueError(f"shape = {list(self.shape)} is over {MAX_SITES:,} sites. Use fewer")
        if abs(np.linalg.det(self.vectors)) < 1e-2:
            steps = [list(vector) for vector in self.vectors]
            raise ValueError(f"vectors = {steps} are parallel or too short. Give two directions, in pixels")
        return self

    @property
    def cells(self) -> Array:
        return np.indices(self.shape, np.int32).reshape(2, -1).T

    @property
    def positions(self) -> Array:
        regular = np.asarray(self.cells @ np.array(self.vectors) + self.origin)
        points = field_points(regular)
        return np.asarray(regular + self.distortion * points * np.square(points).sum(1, keepdims=True))


class SiteList(Section):
    """Sites in any pattern. They keep their order."""

    positions: Points = Field(description="row and column of each site")
    cells: Indices | None = Field(None, description="each site's (i, j), from 0, where they form a grid")

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.positions)
        if not 0 < count <= MAX_SITES:
            raise ValueError(f"positions holds {count:,} sites. List between 1 and {MAX_SITES:,}")
        _, first, repeats = np.unique(self.positions.round(2), axis=0, return_index=True, return_counts=True)
        if repeats.max() > 1:
            twice = self.positions[first[repeats.argmax()]].tolist()
            raise ValueError(f"positions lists {twice} more than once. Remove the repeats")
        if self.cells is not None:
            if (
                len(self.cells) != count
                or len(np.unique(self.cells, axis=0)) != count
                or self.cells.min() < 0
            ):
                raise ValueError(f"cells should give each of the {count} sites its own (i, j), from 0")
            if np.prod(self.cells.max(0) + 1.0) > 16 * MAX_SITES:
                raise ValueError(f"cells span over {16 * MAX_SITES:,} places. Number them without gaps")
        return self
