"""Each site's loading, brightness and survival: what a lab feeds back to even out its traps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.counting.selection import Selection, Sites, check_data_set, site_coordinates, site_places
from mikado.analysis.data import labels
from mikado.analysis.data.images import Image, image_numbers, images_of_atoms
from mikado.analysis.events.event import loading, survival
from mikado.analysis.report import Report, printed, records, variables
from mikado.analysis.shares import Share, share
from mikado.analysis.uniformity.histograms import histograms, labelled_light
from mikado.analysis.uniformity.peaks import Brightness, fitted_brightness
from mikado.arrays import Array
from mikado.checking import checked
from mikado.display import counted, listing
from mikado.errors import MikadoError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS_PRINTED = 1000
_MISREAD = 0.1  # of a site's readings, from which its loading is called wrong


class SiteStatistics(Report):
    """`data` holds `loading`, `brightness` and, from two images, `survival`, along the sites."""

    _kind = "sites"

    def table(self) -> pd.DataFrame:
        """A row for each site. The layout's columns have their own titles: name, x, y, unit and zone."""
        return super().table().rename(columns=lambda title: title.removeprefix("site_"))

    def __str__(self) -> str:
        rows = printed(self._table_shown(), settings=(), most=_MOST_ROWS_PRINTED)
        return f"{rows}\n\n{self._headline()}."

    def _table_shown(self) -> pd.DataFrame:
        table = self.table()
        pixels = ["row", "column"] if "x" in table else []
        left_out = [*pixels, "i", "j", "unit", "atoms", *labels.left_to_files(self.data)]
        unit = f" ({table['unit'].iloc[0]})" if "unit" in table and table["unit"].nunique() == 1 else ""
        table = table.drop(columns=left_out, errors="ignore").round({"row": 2, "column": 2})
        if (table["name"] == table["site"].astype(str)).all():
            table = table.drop(columns="name")
        return table.rename(columns={"x": f"x{unit}", "y": f"y{unit}"})

    def _headline(self) -> str:
        about = self.data.attrs
        headline = f"{counted(self.data.sizes['site'], 'site')} in {counted(about['shots'], 'shot')}"
        if not np.isfinite(about["brightness_spread"]):
            return headline
        return (
            f"{headline}: an atom gives {about['mean_brightness']:.4g} photoelectrons. That varies between "
            f"the sites by {100 * about['brightness_spread']:.1f} % rms, and noise alone would give "
            f"{100 * about['brightness_noise']:.1f} %"
        )

    def _draw(self, given: "Sequence[Axes]") -> "Figure":
        from mikado.analysis.drawing import draw_by_site
        from mikado.figures import new_panels

        titles = {"brightness": "photoelectrons of one atom", "loading": "loading", "survival": "survival"}
        names = [name for name in titles if name in self.data and self.data[name].notnull().any()]
        figure, panels = new_panels(len(names), given)
        for axes, name in zip(panels, names, strict=True):
            draw_by_site(axes, self.data, name, titles[name])
        return figure

    def _content(self) -> dict[str, Any]:
        return {**self.data.attrs, "sites": records(self.table())}


@checked(KINDS)
def site_statistics(
    data: xr.Dataset, sites: Sites | None = None, *, images: Image | Sequence[Image] | None = None
) -> Report:
    """Each site's loading, brightness and survival, from its own readings alone, with 68 % intervals.

    The brightness is that of one atom, in photoelectrons. Where a site shows no atoms beyond false
    positives, it and the survival are NaN. Loading and survival are as the detector read them.

    Args:
        sites: only these.
        images: the one whose loading and brightness are wanted, and a later one for the survival. By default
            the first two, or the only one.
    """
    check_data_set(data)
    numbers = image_numbers(data, images_of_atoms(data)[:2] if images is None else images)
    if len(numbers) not in (1, 2) or numbers != sorted(set(numbers)):
        raise MikadoError(
            f"cannot describe the sites by the images {numbers}. Give one, or two in order for the survival."
        )
    chosen, selection = site_places(data, sites), Selection(data, numbers)
    counts = _count(selection)
    atoms, shots = counts["loading"]
    if not shots.any():
        raise MikadoError(f"no shot has a usable image {numbers[0]}. {' '.join(selection.warnings())}")
    figures: dict[str, Any] = {name: share(*each) for name, each in counts.items()}

    warnings = selection.warnings()
    brightness = Brightness(*np.full((3, data.sizes["site"]), np.nan))
    if "brightness" not in data:
        warnings.append("these results hold no brightness. Take the .npz or .h5 output, or the recording.")
    elif not atoms.any():
        warnings.append(f"image {numbers[0]} shows no atoms. Pick another with --images.")
    else:
        brightness = _brightness(data, numbers[0])
        warnings += _about_odd_sites(data, chosen, brightness, figures["loading"])
        if "survival" in figures:  # false positives never survive
            figures["survival"] = np.where(np.isnan(brightness.value), np.nan, figures["survival"])
    value, error = brightness.value, brightness.error
    figures = {
        "loading": figures.pop("loading"),
        "brightness": (value, value - error, value + error),
    } | figures

    coordinates = site_coordinates(data, chosen)
    names = {labels.SITE_NAME: ("site", labels.called(data)[chosen])}
    dataset = xr.Dataset(
        variables(["site"], {name: np.asarray(figure)[:, chosen] for name, figure in figures.items()})
        | {"atoms": ("site", atoms[chosen])},
        {"site": coordinates.pop("site")} | names | coordinates,
        {"images": numbers, "shots": int(shots.max())} | _evenness(value[chosen], error[chosen]),
    )
    return SiteStatistics(dataset, warnings)


def _count(selection: Selection) -> dict[str, Array]:
    """(2, sites) the successes and the trials of the loading, and of the survival."""
    places, images = site_places(selection.data, None), selection.images
    events = {"loading": loading(places, images[0])}
    if len(images) == 2:
        events["survival"] = survival(places, *images)
    counts = {name: np.zeros((2, len(places)), int) for name in events}
    for block in selection.blocks():
        for name, event in events.items():
            happened, tried = event.count(block)
            counts[name] += (happened & tried).sum(0), tried.sum(0)
    return counts


def _brightness(data: xr.Dataset, image: int) -> Brightness:
    """Of all the sites, so that choosing some of them changes no figure."""
    places = site_places(data, None)
    # Each camera has its own noise.
    cameras = data["site_source"].values if "site_source" in data.coords else np.zeros(len(places))
    found = np.full((3, len(places)), np.nan)
    for own in (places[cameras == camera] for camera in pd.unique(cameras)):
        labelled = labelled_light(data, image, own)
        if labelled.loading.any():
            found[:, own] = fitted_brightness(histograms(data, image, own, labelled), labelled)
    return Brightness(*found)


def _about_odd_sites(data: xr.Dataset, chosen: Array, brightness: Brightness, read: Share) -> list[str]:
    names, warnings = labels.called(data)[chosen], []
    if len(dead := names[np.isnan(brightness.value[chosen])]):
        warnings.append(
            f"no brightness for {counted(len(dead), 'site')}, with too few atoms to tell from false "
            f"positives: {listing(dead)}."
        )
    difference = np.abs(brightness.loading - read.value)
    if len(misread := names[(difference > _MISREAD + read.high - read.low)[chosen]]):
        warnings.append(
            f"the detector misreads {counted(len(misread), 'site')}, so their loading and survival are off: "
            f"{listing(misread)}. Calibrate again, or take brighter images."
        )
    return warnings


def _evenness(brightness: Array, error: Array) -> dict[str, float]:
    """The spread between the sites, and how much of it the measurement's noise would give. Both relative."""
    known = np.isfinite(brightness)
    mean = brightness[known].mean() if known.any() else np.nan
    several = known.sum() > 1
    return {
        "mean_brightness": float(mean),
        "brightness_spread": float(brightness[known].std(ddof=1) / mean) if several else np.nan,
        "brightness_noise": float(np.sqrt(np.mean(error[known] ** 2)) / mean) if several else np.nan,
    }
