"""The frozen base model and the field types of the model's parts."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from mikado.arrays import Array


class Section(BaseModel):
    """Immutable, with read-only arrays, and closed to unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        # Pydantic's own copy would carry a stale identity over, and skip validation.
        return self.replace(**(update or {}))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(mine, getattr(other, name))
            if isinstance(mine := getattr(self, name), np.ndarray)
            else mine == getattr(other, name)
            for name in type(self).model_fields
        )


def _array_of(dtype: type, dimensions: int, what: str, columns: int | None = None) -> PlainValidator:
    def validate(value: object) -> Array:
        try:
            given = np.asarray(value)
        except ValueError:
            raise ValueError(f"it should be {what}, with rows of equal length") from None
        if given.size == 0 and columns:
            given = given.reshape(0, columns)
        if (
            given.dtype.kind not in "iuf"
            or given.ndim != dimensions
            or columns not in (None, given.shape[-1])
        ):
            raise ValueError(f"it should be {what}")
        if not (np.abs(given.astype(float)) < 2**31).all():
            raise ValueError("it should hold only finite numbers below 2e9")
        array: Array = given.astype(dtype, order="C")
        if array.dtype.kind == "i" and (array != given).any():
            raise ValueError("it should hold only whole numbers")
        array.flags.writeable = False
        return array

    return PlainValidator(validate)


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


Number = Annotated[float, BeforeValidator(_no_boolean), Field(gt=-1e12, lt=1e12)]
Whole = Annotated[int, BeforeValidator(_no_boolean), Field(ge=0, lt=2**31)]
Count = Annotated[int, BeforeValidator(_no_boolean), Field(gt=0, lt=2**31)]
Values = Annotated[Array, _array_of(np.float64, 1, "a list of numbers")]
Image = Annotated[Array, _array_of(np.float32, 2, "a table of numbers")]
Images = Annotated[Array, _array_of(np.float32, 3, "a list of tables of numbers")]
Numbering = Annotated[Array, _array_of(np.int32, 1, "a list of whole numbers")]
Points = Annotated[Array, _array_of(np.float64, 2, "a list of [row, column] pairs", 2)]
Indices = Annotated[Array, _array_of(np.int32, 2, "a list of [row, column] pairs", 2)]
Coordinates = Annotated[Array, _array_of(np.float64, 2, "a list of [x, y] pairs", 2)]
Table = Annotated[Array, _array_of(np.float64, 2, "a table of numbers")]
