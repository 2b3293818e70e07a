"""The named numbers and texts that an experiment attaches to a shot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Dict, Union

import numpy as np

from mikado.contract.wire.packing import MAX_LABEL_LENGTH, ProtocolError, as_short_text, pack, shown

Value = Union[bool, int, float, str]
Parameters = Dict[str, Value]

MAX_PARAMETERS = 128  # of a shot
MAX_PARAMETER_BYTES = 16 * 1024  # of a shot, packed
_MAX_NAME_LENGTH = 64
_LARGEST_INTEGER = 2**53  # that a double, and so an export, holds exactly


def as_parameters(given: object) -> Parameters:
    """A checked copy in plain types. Raises `ProtocolError`, naming the entry at fault."""
    if not isinstance(given, Mapping):
        raise ProtocolError(f"parameters = {shown(given)} should be a map, such as {{'detuning': 1.5}}.")
    if len(given) > MAX_PARAMETERS:
        raise ProtocolError(f"{len(given):,} parameters are over the limit of {MAX_PARAMETERS}. Send fewer.")
    parameters = {_name(name): _value(name, value) for name, value in given.items()}
    if (size := len(pack({"": parameters}))) > MAX_PARAMETER_BYTES:
        raise ProtocolError(
            f"the parameters take {size:,} bytes, over the limit of {MAX_PARAMETER_BYTES:,}. Send less text."
        )
    return parameters


def _name(name: object) -> str:
    # Names become the titles of columns and the names of HDF5 datasets.
    text = str(name) if isinstance(name, str) else ""
    if len(text) <= _MAX_NAME_LENGTH and text.isprintable() and text.strip(". ") and "/" not in text:
        return text
    raise ProtocolError(
        f"{shown(name)} cannot name a parameter. Use 1 to {_MAX_NAME_LENGTH} printable characters, and no /."
    )


def _value(name: str, value: Any) -> Value:
    if isinstance(value, (np.generic, np.ndarray)) and value.ndim == 0 and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, bool):
        return value
    if isinstance(value, int) and abs(value) <= _LARGEST_INTEGER:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if (text := as_short_text(value)) is not None:
        return text
    raise ProtocolError(
        f"parameter {name!r} = {shown(value)} should be a finite number, whole ones within 2**53, "
        f"or text of at most {MAX_LABEL_LENGTH} characters."
    )
