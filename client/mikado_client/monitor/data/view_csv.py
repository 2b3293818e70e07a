"""A view's data as CSV."""

import csv
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado.spreadsheet import as_text
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Figures, Picture, Table, Tile
from mikado_client.statistics import TrendPoints


def write_csv(path: Path, table: Table) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        for start in range(0, len(next(iter(table.values()))), 1000):
            rows = zip(*(column[start : start + 1000].tolist() for column in table.values()), strict=True)
            writer.writerows(map(_cell, row) for row in rows)


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return as_text(value)
    return "" if value != value else f"{value:.13g}"


def _layout_table(array: SiteArray | None, sites: Array, taken: Table) -> Table:
    """What the layout says of these sites. Its columns give way to those that are `taken`."""
    if array is None or array.layout is None:
        return {}
    layout = array.layout
    unit = f" ({layout.unit})" if layout.unit else ""
    table = {"name": np.array(layout.names, object)[sites]}
    table[f"x{unit}"], table[f"y{unit}"] = layout.points[sites].T
    for title, texts in layout.columns.items():
        heading = as_text(title)
        while heading in table or heading in taken:
            heading = f"layout_{heading}"
        table[heading] = np.array(texts, object)[sites]
    return table


def histogram_table(figures: Figures) -> Table:
    histogram, peaks = figures.histogram, figures.peaks
    scale = histogram.counts.sum() * np.diff(histogram.edges)
    unknown = np.full(len(scale), np.nan)
    return {
        "from_photoelectrons": histogram.edges[:-1],
        "to_photoelectrons": histogram.edges[1:],
        "count": histogram.counts,
        "fitted_empty": scale * peaks.empty.density(histogram.centres) if peaks else unknown,
        "fitted_filled": scale * peaks.filled.density(histogram.centres) if peaks else unknown,
        "threshold_photoelectrons": np.full(len(scale), histogram.threshold),
    }


def picture_table(picture: Picture) -> Table:
    """One line per site for a map. Otherwise one per row of pixels, under their column numbers."""
    if picture.view.is_map and picture.array:
        rows, columns = picture.array.sites.T
        heading = f"{picture.view.value.lower()}_{picture.unit.replace('%', 'percent')}"
        table = {"site": np.arange(len(rows)), "row": rows, "column": columns, heading: picture.values}
        return table | _layout_table(picture.array, table["site"], table)
    top, left = (round(edge + 0.5) for edge in picture.shading.corner)
    pixels = {str(left + number): column for number, column in enumerate(picture.values.T)}
    return {"row": top + np.arange(len(picture.values)), **pixels}


def trends_table(points: TrendPoints, survival: TrendPoints) -> Table:
    table = {
        "unix_time_s": points.time,
        "frames": points.frames,
        "atoms": points.atoms,
        "fewest_atoms": points.fewest_atoms,
        "most_atoms": points.most_atoms,
        **dict(zip(("loading", "loading_low", "loading_high"), points.loading, strict=True)),
        "row_shift_px": points.shift[:, 0],
        "column_shift_px": points.shift[:, 1],
        "misfit": points.misfit,
        "worst_misfit": points.worst_misfit,
        "error_rate": points.error_rate,
        "latency_ms": points.latency,
        "worst_latency_ms": points.worst_latency,
        # Survival may be the next image's, whose groups need not line up with these.
        "survival_unix_time_s": survival.time,
        **dict(zip(("survival", "survival_low", "survival_high"), survival.survival, strict=True)),
    }
    length = max(map(len, table.values()))
    return {name: np.append(column, np.full(length - len(column), np.nan)) for name, column in table.items()}


def tiles_table(tiles: tuple[Tile, ...], heading: str, array: SiteArray | None = None) -> Table:
    """One line per bin of each small histogram. `array` is given where they are those of its sites."""
    bins = [tile.counts.shape[1] for tile in tiles]
    counts = np.concatenate([tile.counts for tile in tiles], axis=1)
    table = {
        heading: np.repeat([tile.key for tile in tiles], bins),
        "from_photoelectrons": np.concatenate([tile.edges[:-1] for tile in tiles]),
        "to_photoelectrons": np.concatenate([tile.edges[1:] for tile in tiles]),
        "empty": counts[EMPTY],
        "filled": counts[FILLED],
        "unknown": counts[UNKNOWN],
        "low_threshold": np.repeat([tile.thresholds[0] for tile in tiles], bins),
        "high_threshold": np.repeat([tile.thresholds[-1] for tile in tiles], bins),
    }
    return table | _layout_table(array, table[heading], table)
