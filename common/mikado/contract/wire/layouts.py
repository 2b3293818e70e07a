"""A lab's list of traps on the wire: a map of `points`, `names`, `unit` and `columns`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mikado.errors import MikadoError
from mikado.limits import MAX_SITES

KEYS = "points", "names", "unit", "columns"

_POINT_BYTES = 16


def layout_fields(layout: Any) -> dict[str, Any]:
    """The map for a `Layout`, for a dictionary with its keys, or for bare points.

    What `Control.describe` gives as the layout serves too. Only the form is checked here: the service
    checks the content, as it does a file's.
    """
    if isinstance(layout, Mapping):
        given = dict(layout)
    elif all(hasattr(layout, key) for key in KEYS):
        given = {key: getattr(layout, key) for key in KEYS}
    else:
        given = {"points": layout}
    if "points" not in given or given.keys() - {*KEYS, "identity"}:
        raise MikadoError(
            f"layout has the keys {list(given)!r:.80}. Give points, and any of names, unit and columns."
        )
    names, unit, columns = given.get("names"), given.get("unit"), given.get("columns")
    if not (unit is None or isinstance(unit, str)):
        raise MikadoError(f"the layout's unit = {unit!r:.40}. Give a text, such as 'um'.")
    if not (columns is None or isinstance(columns, Mapping)):
        raise MikadoError(f"the layout's columns = {columns!r:.40}. Write them like {{'zone': [...]}}.")
    return {
        "points": _packed_points(given["points"]),
        "names": None if names is None else _texts(names, "names"),
        "unit": unit or "",
        "columns": {
            str(title): _texts(texts, f"column {title!r:.40}") for title, texts in (columns or {}).items()
        },
    }


def read_layout_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Layout`. Other languages may send the points as a list of pairs."""
    points = fields.get("points")
    if isinstance(points, bytes):
        if len(points) % _POINT_BYTES:
            raise MikadoError("the layout's points are no pairs of float64. See docs/protocol.md.")
        points = np.frombuffer(points, "<f8").reshape(-1, 2).copy()
    return {
        "points": points,
        "names": fields.get("names"),
        "unit": fields.get("unit") or "",
        "columns": fields.get("columns") or {},
    }


def _packed_points(given: Any) -> bytes:
    try:
        points = np.asarray(given, "<f8")
    except (TypeError, ValueError):
        points = np.empty(())
    if not points.ndim:
        raise MikadoError(f"layout = {given!r:.40}. Give a file's path, or (n, 2) x and y of the traps.")
    if points.ndim != 2 or points.shape[1] != 2 or not 0 < len(points) <= MAX_SITES:
        cure = "Transpose them" if points.ndim == 2 and len(points) == 2 else "Give x and y of each trap"
        raise MikadoError(
            f"the layout's points have the shape {points.shape}, not (1 to {MAX_SITES:,}, 2). {cure}."
        )
    return points.tobytes()


def _texts(values: Any, what: str) -> list[str]:
    if isinstance(values, (str, bytes, Mapping)) or not hasattr(values, "__len__"):
        raise MikadoError(f"the layout's {what} = {values!r:.40}. Give a list, with an entry for each trap.")
    return [str(value) for value in values]
