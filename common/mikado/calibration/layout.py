"""The lab's own list of traps, and the map between its coordinates and the camera's pixels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool, ValidationError, model_validator

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.limits import MAX_LAYOUT_COLUMNS, MAX_LAYOUT_TEXT, MAX_SITE_NAME, MAX_SITES
from mikado.model.fields import Coordinates, Number, Section, Table
from mikado.settings import explain

POWERS = np.array([(degree - of_y, of_y) for degree in range(4) for of_y in range(degree + 1)])
"""(10, 2) of x and y in each term of the map: 1, x, y, x², xy, y², x³, x²y, xy², y³."""

DIRECTIONS = {"right": 0, "up": 90, "left": 180, "down": 270}
"""Degrees in the picture, as the report and the monitor show it: with row 0 at the top."""

_NEARLY_UPRIGHT = 5  # degrees
_SAME_PLACE = 1e-9  # of the layout's size
_NEWTON_STEPS = 20


class Layout(Section):
    """The traps as the lab's hardware knows them. Sites keep this order.

    Args:
        points: (n, 2) x and y of each trap, in any unit.
        names: a different one for each trap. By default their numbers, from 0.
        unit: of x and y, such as "um" or "MHz".
        columns: further facts, each a title with one text for each trap, such as {"zone": [...]}.
    """

    points: Coordinates = Field(description="x and y of each trap")
    names: tuple[str, ...] = Field((), description="one for each trap")
    unit: str = Field("", max_length=MAX_SITE_NAME, description="of x and y")
    columns: dict[str, tuple[str, ...]] = Field({}, description="a title, and one text for each trap")

    def __init__(
        self,
        points: ArrayLike | None = None,
        names: Sequence[str | int] | Array | None = None,
        unit: str = "",
        columns: Mapping[str, Sequence[object] | Array] | None = None,
        **unknown: Any,
    ) -> None:
        if names is None or (isinstance(listed := _as_texts(names), tuple) and not listed):
            names = range(len(points)) if isinstance(points, Sequence | np.ndarray) else ()
        texts = {} if columns is None else columns
        if isinstance(texts, Mapping):
            texts = {title: _as_texts(values) for title, values in texts.items()}
        fields = {"points": points, "names": _as_texts(names), "unit": unit, "columns": texts}
        try:
            super().__init__(**fields, **unknown)
        except ValidationError as mistakes:
            raise CalibrationError(f"in the layout, {explain(mistakes, Layout)}") from None

    @property
    def zones(self) -> tuple[str, ...] | None:
        """Each trap's zone, if a column has that title."""
        return next((texts for title, texts in self.columns.items() if title.casefold() == "zone"), None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.points)
        if not 0 < count <= MAX_SITES:
            raise ValueError(f"there are {count:,} traps. List between 1 and {MAX_SITES:,}")
        if len(self.columns) > MAX_LAYOUT_COLUMNS:
            raise ValueError(f"there are over {MAX_LAYOUT_COLUMNS} further columns. Remove some")
        for title, texts in ("names", self.names), *self.columns.items():
            if len(texts) != count:
                raise ValueError(f"{title!r:.40} has {len(texts)} entries. Give one for each trap: {count}")
            if max(map(len, (title, *texts))) > MAX_LAYOUT_TEXT:
                raise ValueError(f"{title!r:.40} has a text of over {MAX_LAYOUT_TEXT} characters. Shorten it")
        self._check_names()
        self._check_places()
        return self

    def _check_names(self) -> None:
        for number, name in enumerate(self.names):
            if not name.strip():
                raise ValueError(f"trap {number}, counted from 0, has no name. Name every trap")
            if len(name) > MAX_SITE_NAME or not name.isprintable():
                raise ValueError(f"{name!r:.40} is no name. Use up to {MAX_SITE_NAME} printable characters")
        name, times = Counter(self.names).most_common(1)[0]
        if times > 1:
            raise ValueError(f"{times} traps are called {name!r}. Give each a name of its own")

    def _check_places(self) -> None:
        size = np.ptp(self.points, axis=0).max() or 1.0
        rounded = np.rint((self.points - self.points[0]) / size / _SAME_PLACE)
        _, place, repeats = np.unique(rounded, axis=0, return_inverse=True, return_counts=True)
        if repeats.max() > 1:
            first, second = np.flatnonzero(place.ravel() == repeats.argmax())[:2]
            raise ValueError(
                f"{self.names[first]!r} and {self.names[second]!r} both lie at "
                f"{self.points[first].tolist()}. Remove one, or save the coordinates with more digits"
            )


def _as_texts(values: Any) -> Any:
    """Whatever is no list is left as it is, for validation to refuse."""
    is_list = hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping)
    return tuple(map(str, values)) if is_list and getattr(values, "ndim", 1) == 1 else values


def map_terms(scaled: Array) -> Array:
    """(n, 10) the terms of the map, at points that are centred and scaled."""
    x, y = (np.vander(axis, 4, increasing=True) for axis in scaled.T)
    return np.asarray(x[:, POWERS[:, 0]] * y[:, POWERS[:, 1]])


class LayoutMap(Section):
    """(row, column) = coefficients · terms(((x, y) - centre) / radius): affine, with a smooth distortion."""

    centre: tuple[Number, Number] = Field(description="x and y, in the layout's unit")
    radius: Number = Field(gt=0, description="in the layout's unit")
    coefficients: Table = Field(description="pixels of row and column, for each of the ten terms")
    covariance: Table = Field(description="of the coefficients of either axis, in pixels²")
    reach: Number = Field(gt=0, description="radii from the centre, within which atoms have shown the map")
    scatter: Number = Field(ge=0, description="pixels rms by which the atoms lay off the map")
    line: tuple[Number, Number] | None = Field(
        None, description="the direction of a chain through the centre, if its two sides cannot be told apart"
    )
    distorted: StrictBool = Field(False, description="whether the frames have shown a distortion")

    @model_validator(mode="after")
    def _check(self) -> Self:
        terms = len(POWERS)
        if self.coefficients.shape != (terms, 2) or self.covariance.shape != (terms, terms):
            raise ValueError("the map is incomplete. Make it again, with `mikado calibrate --layout`")
        if not np.linalg.det(self.coefficients[1:3]):
            raise ValueError("the map has no inverse. Make it again, with `mikado calibrate --layout`")
        return self

    @property
    def axes(self) -> Array:
        """(2, 2) the rows and columns that one unit along x, and one along y, cover at the centre."""
        return np.asarray(self.coefficients[1:3] / self.radius)

    def scaled(self, points: Array) -> Array:
        return np.asarray((points - self.centre) / self.radius)

    def to_camera(self, points: Array) -> Array:
        return np.asarray(map_terms(self.scaled(points)) @ self.coefficients)

    def to_layout(self, pixels: Array) -> Array:
        """The inverse, by Newton's method with the slope at the centre. NaN where that finds none."""
        inverse = np.linalg.inv(self.axes)
        points = (pixels - self.coefficients[0]) @ inverse + self.centre
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_NEWTON_STEPS if self.distorted else 0):
                points = points + (pixels - self.to_camera(points)) @ inverse
            found = np.abs(pixels - self.to_camera(points)).max(1, keepdims=True) < 1e-3
        return np.where(found, points, np.nan)

    def uncertainty(self, points: Array) -> Array:
        """(n,) pixels rms, along either axis."""
        terms = map_terms(self.scaled(points))
        return np.asarray(np.sqrt(((terms @ self.covariance) * terms).sum(1).clip(0)))

    def off_the_line(self, points: Array) -> Array:
        """(n,) pixels by which the points lie beside a chain whose two sides cannot be told apart."""
        if self.line is None:
            return np.zeros(len(points))
        across = np.array([-self.line[1], self.line[0]])
        return np.asarray(np.abs((points - self.centre) @ across) * np.hypot(*(across @ self.axes)))


def directions(axes: Array) -> Array:
    """(..., 2) degrees anticlockwise from the right, of axes that are given in rows and columns."""
    return np.asarray(np.degrees(np.arctan2(-axes[..., 0], axes[..., 1])))


def in_words(axes: Array) -> str:
    """As --orientation takes it: "right,up" where that is nearly true, and else such as "37,127"."""
    degrees = np.rint(directions(axes)).astype(int) % 360
    quarters = np.rint(degrees / 90).astype(int)
    if np.abs(degrees - 90 * quarters).max() <= _NEARLY_UPRIGHT:
        return ",".join(list(DIRECTIONS)[quarter % 4] for quarter in quarters)
    return in_degrees(axes)


def in_degrees(axes: Array) -> str:
    return ",".join(map(str, np.rint(directions(axes)).astype(int) % 360))
