"""What an analysis returns: labelled figures that print, plot and save themselves."""

import csv
import json
import math
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.notation import with_error
from mikado.analysis.settings import names_of
from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.checking import PATH, Expected, checked, instance_of, is_text, list_of
from mikado.display import counted, html_notes, html_page, html_table, html_warnings, listing
from mikado.errors import MikadoError
from mikado.spreadsheet import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    _Axes = TypeVar("_Axes", bound=Axes | Sequence[Axes] | Array)

VERSION = 1
SUFFIXES = ".json", ".csv", ".png", ".pdf", ".svg"
_ROWS_PRINTED = 60


class Report:
    """The outcome of an analysis. `print` it, `save` it, or take the numbers from `data`."""

    _kind = ""
    _version = VERSION

    @checked(
        data=Expected("an xarray Dataset", instance_of(xr.Dataset)),
        warnings=Expected("a list of texts", list_of(is_text)),
    )
    def __init__(self, data: xr.Dataset, warnings: Iterable[str] = ()) -> None:
        self.data = data
        """Each figure NAME has its 68 % interval in NAME_low and NAME_high."""
        self.warnings = tuple(warnings)

    def table(self) -> pd.DataFrame:
        """What a CSV file holds."""
        if not self.data.dims:
            return pd.DataFrame({name: [values.item()] for name, values in self.data.items()})
        table = self.data.to_dataframe().reset_index()
        return table[[*(name for name in table if name not in self.data.data_vars), *self.data.data_vars]]

    def to_dict(self) -> dict[str, Any]:
        """What a JSON file holds. A figure is a map of value, low and high, and None stands for NaN."""
        return {
            f"mikado_{self._kind}": self._version,
            **plain(self._content()),
            "warnings": list(self.warnings),
        }

    @overload
    def plot(self, ax: None = None) -> "Figure": ...

    @overload
    def plot(self, ax: "_Axes") -> "_Axes": ...

    @checked()
    def plot(self, ax: Any = None) -> Any:
        """Draw the report. Returns a new Matplotlib figure, or else `ax`.

        Args:
            ax: your own axes to draw in. Of a plot with several panels they get the first, which is the
                main one. A list or an array of axes gets as many panels as it has room for.
        """
        from mikado.figures import given_axes

        figure = self._draw(given_axes(ax))
        return figure if ax is None else ax

    @checked(path=PATH)
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON, CSV or a plot, by the name's suffix. The file appears whole or not at all."""
        suffix = checked_suffix(path)
        with replacing(path) as scratch:
            if suffix == ".json":
                scratch.write_text(json.dumps(self.to_dict(), indent=1) + "\n", "utf-8")
            elif suffix == ".csv":
                table = self.table().assign(**{f"mikado_{self._kind}": self._version})
                # The byte-order mark makes Excel read UTF-8.
                with scratch.open("w", newline="", encoding="utf-8-sig") as file:
                    for row in [table.columns], table.itertuples(index=False):
                        csv.writer(file).writerows(
                            [as_text(cell) if isinstance(cell, str) else cell for cell in line]
                            for line in row
                        )
            else:
                self.plot().savefig(scratch, dpi=130)

    def __str__(self) -> str:
        return printed(self._table_shown(), settings=self.data.dims)

    def __repr__(self) -> str:
        warnings = f". {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return f"<{self._headline()}{warnings}>"

    def _repr_html_(self) -> str:
        return html_page(self._headline(), html_warnings(self.warnings), self._html_tables())

    def _headline(self) -> str:
        """What the report is about, in a line."""
        title = self._kind.replace("_", " ").capitalize() or "Report"
        figures = [name for name in self.data if f"{name}_low" in self.data] or list(self.data)
        sizes = listing(f"{dim} ({size:,})" for dim, size in self.data.sizes.items())
        return f"{title}: {listing(figures)}" + (f" by {sizes}" if sizes else "")

    def _table_shown(self) -> pd.DataFrame:
        """The table that is printed, and that a notebook shows."""
        return self.table()

    def _html_tables(self) -> str:
        table = self._table_shown()
        rows = _rows_in_writing(table, self.data.dims, "±")
        shown = html_table(list(rows[0]) if rows else [], [row.values() for row in rows])
        if len(rows) < len(table):
            shown += html_notes(
                [f"these are the first {len(rows)} of {len(table):,} rows. `table()` has all."]
            )
        return shown

    def _draw(self, given: "Sequence[Axes]") -> "Figure":
        """Draw on the panels from `new_panels`, which takes the axes that the user has `given`."""
        raise NotImplementedError

    def _content(self) -> dict[str, Any]:
        return {"points": records(self.table())}


def checked_suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise MikadoError(f"cannot write {path}. Give a name that ends in one of {' '.join(SUFFIXES)}.")
    return suffix


def variables(dims: Sequence[Hashable], figures: Mapping[str, Iterable[Any]]) -> dict[str, Any]:
    """Figures of (value, low, high), for a data set."""
    return {
        name + end: (tuple(dims), np.asarray(part))
        for name, figure in figures.items()
        for end, part in zip(("", "_low", "_high"), figure, strict=True)
    }


def figure_of(data: Any, name: str) -> tuple[Any, Any, Any]:
    value, low, high = (np.asarray(data[name + end]) for end in ("", "_low", "_high"))
    return value, low, high


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A map for each row, with a figure's three columns under one key."""
    figures = {name for name in table if f"{name}_low" in table and f"{name}_high" in table}
    ends = {f"{name}{end}" for name in figures for end in ("_low", "_high")}
    return [
        {
            str(name): {"value": value, "low": row[f"{name}_low"], "high": row[f"{name}_high"]}
            if name in figures
            else value
            for name, value in row.items()
            if name not in ends
        }
        for row in table.to_dict("records")
    ]


def plain(value: Any) -> Any:
    """With only what JSON knows."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def printed(table: pd.DataFrame, settings: Iterable[Hashable], most: int = _ROWS_PRINTED) -> str:
    """`settings` are the columns that tell the rows apart."""
    more = len(table) - most
    text = pd.DataFrame(_rows_in_writing(table, settings, "+-", most)).to_string(index=False)
    return f"{text}\nand {more:,} more rows: save them as CSV or JSON." if more > 0 else text


def _rows_in_writing(
    table: pd.DataFrame, settings: Iterable[Hashable], sign: str, most: int = _ROWS_PRINTED
) -> list[dict[str, str]]:
    """The first rows, with each figure and its interval in one cell."""

    def cell(value: Any) -> str:
        if isinstance(value, dict):
            return with_error(value.values(), sign)
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    shown = table[:most].copy()
    for name in settings:
        shown[name] = names_of(table[name].to_numpy())[:most]
    return [{name: cell(value) for name, value in row.items()} for row in records(shown)]
