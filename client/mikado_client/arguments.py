"""Checks of what callers pass, so that a mistake is named where it is made."""

from __future__ import annotations

from numbers import Real

from mikado.errors import MikadoError


def check_seconds(name: str, value: object) -> None:
    """None stands for no limit. A time that has run out already is no mistake."""
    # The usual types are tried first, since the test for any real number takes a microsecond.
    if value is not None and not (isinstance(value, (float, int, Real)) and value == value):
        raise MikadoError(f"{name} = {value!r:.40}. Give a number of seconds, or None for no limit.")


def check_positive(name: str, value: object, unit: str) -> None:
    if not (isinstance(value, Real) and float(value) > 0):
        raise MikadoError(f"{name} = {value!r:.40}. Give a positive number of {unit}.")
