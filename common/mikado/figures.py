"""Matplotlib figures for a notebook or a file, and plots into the user's own axes.

Nothing here uses pyplot, so that no window opens and a service can draw from any thread.
"""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mikado.checking import wrong_argument

_PANEL = 4.6, 3.7  # inches
WIDE = 7.5, 4.8  # inches, for a single panel of curves


class Page(Figure):
    """A figure that a notebook shows as a picture. A plain one shows as text until pyplot has drawn."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def given_axes(ax: Any) -> list[Axes]:
    """The argument `ax` of a `plot`, as a list."""
    if ax is None:
        return []
    listed = (
        list(ax.flat) if isinstance(ax, np.ndarray) else list(ax) if isinstance(ax, list | tuple) else [ax]
    )
    if not listed or not all(isinstance(each, Axes) for each in listed):
        raise wrong_argument("ax", ax, "Matplotlib axes, such as those from `fig, ax = plt.subplots()`")
    return listed


def new_panels(
    count: int, given: Sequence[Axes] = (), size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels. The user's axes, if any are `given`, take the place of the first panels.

    The other panels are then drawn on a figure that nobody sees, so that a plot needs no second code path.
    """
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = Page(figsize=size or (_PANEL[0] * columns + 1, _PANEL[1] * rows + 0.3), layout="constrained")
    own = [figure.add_subplot(rows, columns, number + 1) for number in range(len(given), count)]
    return figure, [*given[:count], *own]


def set_heading(figure: Figure, given: Sequence[Axes], text: str) -> None:
    """Above all the panels, or above the first of the user's, whose figure may hold other things."""
    if given:
        given[0].set_title(text)
    else:
        figure.suptitle(text)


def literal(text: object) -> str:
    """A user's text, which Matplotlib is not to read as mathematics."""
    return str(text).replace("$", r"\$")
