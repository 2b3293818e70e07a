"""The frozen base model and the field types of the model's parts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from mikado.arrays import Array
from mikado.errors import MikadoError
from mikado.settings import explain

_MOST_SHOWN = 4  # values of an array or a tuple, in a repr
_LONGEST_TEXT = 30  # characters


class _Brief:
    """Stands for a field's value in a repr, which has to stay short however many sites there are."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __repr__(self) -> str:
        value = self._value
        if isinstance(value, np.ndarray):
            return f"<{' x '.join(f'{size:,}' for size in value.shape)} values>"
        if isinstance(value, Section):
            return f"{type(value).__name__}(...)"
        if isinstance(value, tuple | dict) and len(value) > _MOST_SHOWN:
            return f"<{len(value):,} values>"
        if isinstance(value, tuple):
            return repr(tuple(map(_Brief, value)))
        if isinstance(value, dict):
            return repr({_Brief(key): _Brief(each) for key, each in value.items()})
        if isinstance(value, str) and len(value) > _LONGEST_TEXT:
            return repr(f"{value[:_LONGEST_TEXT]}...")
        return repr(float(f"{value:.5g}") if isinstance(value, float) else value)


class InvalidSection(ValidationError, MikadoError):
    """Pydantic's error as one of ours, with its mistakes explained on one line."""

    explanation = ""

    def __str__(self) -> str:
        return self.explanation or super().__str__()


@contextmanager
def explained(model: type[BaseModel]) -> Iterator[None]:
    """Turns a failure to validate `model` into an `InvalidSection`."""
    try:
        yield
    except ValidationError as mistakes:
        invalid: Any = InvalidSection.from_exception_data(mistakes.title, mistakes.errors())  # type: ignore[arg-type]
        invalid.explanation = explain(mistakes, model)
        raise invalid from None


class Section(BaseModel):
    """Immutable, with read-only arrays, and closed to unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        with explained(type(self)):
            return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

    def __repr_args__(self) -> Iterator[tuple[str, object]]:
        """What pydantic's repr lists: the fields that hold something, in brief."""
        for name in type(self).model_fields:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, tuple | dict | str) and not value):
                yield name, _Brief(value)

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
