"""How measured error rates are printed, tabulated and saved."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from mikado.analysis.error_rates.rates_file import UNLIKE_IMAGES_VERSION
from mikado.analysis.error_rates.repeats import FIGURES
from mikado.analysis.notation import with_error
from mikado.analysis.report import Report, figure_of, records
from mikado.display import counted, html_notes, html_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IMAGES_PRINTED = 12  # of images that are alike


class Fidelity(Report):
    """`data` holds the overall figures, the same with site_ or image_ before them, and each step."""

    _kind = "fidelity"

    def __init__(
        self,
        data: xr.Dataset,
        warnings: Sequence[str],
        about: dict[str, Any],
        readouts: dict[int, dict[str, Any]],
        names: dict[int, str],
    ) -> None:
        """`about` goes into the JSON as it is, and `readouts` and `names` into each image's entry."""
        super().__init__(data, warnings)
        self._about, self._readouts, self._alike = about, readouts, about["images_alike"]
        self._names = names
        if not self._alike:
            self._version = UNLIKE_IMAGES_VERSION

    def table(self) -> pd.DataFrame:
        """The whole array in a first row, then each image if they differ, and then each site."""
        overall, sites = self._overall().assign(site="all"), self._along("site")
        images = [] if self._alike else [self._along("image").assign(site="all").astype(object)]
        table = pd.concat([overall, *images, sites.astype(object)], ignore_index=True)
        return table[list(dict.fromkeys([*["image"] * len(images), *sites, *overall]))]

    def _draw(self, given: "Sequence[Axes]") -> "Figure":
        from mikado.analysis.error_rates.plots import draw_fidelity

        return draw_fidelity(self.data, self._about["predicted"], self._alike, self._names, given)

    def _headline(self) -> str:
        names = "false_positive", "false_negative", "loss"
        rates = ", ".join(f"{name.replace('_', ' ')} {_in_percent(self.data, name)} %" for name in names)
        return f"Fidelity from {counted(self._about['shots'], 'shot')}: {rates}"

    def _html_tables(self) -> str:
        tables = [html_table(titles, rows) for titles, *rows in self._tables()]
        return "".join(tables) + html_notes(self._about["assumptions"], "Assumed")

    def __str__(self) -> str:
        about = self._about
        lines = [
            f"{title:15} {''.join(f'{cell:24}' for cell in cells)}".rstrip()
            for table in self._tables()
            for title, *cells in table
        ]
        source = f"From {counted(about['shots'], 'shot')} of {len(about['images'])} images. Assumed:"
        return "\n".join([*lines, source, *(f"- {each}" for each in about["assumptions"])])

    def _tables(self) -> list[list[list[str]]]:
        """The rows of each table, with its titles in the first. The one that matters most comes first."""
        if not self._alike:
            return [self._image_rows(), self._overall_rows()]
        if 2 < len(self._about["images"]) <= _MOST_IMAGES_PRINTED:
            return [self._overall_rows(), self._image_rows()]
        return [self._overall_rows()]

    def _overall_rows(self) -> list[list[str]]:
        predicted = self._about["predicted"] or {}
        rows = [["In %", "measured" if self._alike else "mean of the images", "predicted"]]
        for name in (*FIGURES[:-1], "fidelity", "filling"):
            beside = f"{100 * predicted[name]:.3g}" if name in predicted else ""
            rows.append([name.replace("_", " "), _in_percent(self.data, name), beside])
        return rows

    def _image_rows(self) -> list[list[str]]:
        rows = [["In %", "false positive", "false negative", *([] if self._alike else ["loss before it"])]]
        for image in self._about["images"]:
            own = self.data.sel(image=image)
            cells = [_in_percent(own, "image_false_positive"), _in_percent(own, "image_false_negative")]
            if not self._alike and image in self.data["step"]:
                cells.append(_in_percent(self.data.sel(step=image), "step_loss"))
            rows.append(
                [f"{image} {self._names[image]}" if image in self._names else f"image {image}", *cells]
            )
        return rows

    def _along(self, dim: str) -> pd.DataFrame:
        part = self.data[[name for name, values in self.data.items() if values.dims == (dim,)]]
        return Report(part).table().rename(columns=lambda name: name.removeprefix(f"{dim}_"))

    def _overall(self) -> pd.DataFrame:
        return Report(self.data.drop_dims(["site", "step", "image"])).table()

    def _content(self) -> dict[str, Any]:
        by_image = {}
        for row in records(self._along("image")):
            image = row.pop("image")
            named = {"name": self._names[image]} if image in self._names else {}
            by_image[str(image)] = named | row | self._readouts.get(image, {})
        steps, sites = records(self._along("step")), records(self._along("site"))
        return {
            **records(self._overall())[0],
            **self._about,
            "by_image": by_image,
            "steps": steps,
            "sites": sites,
        }


def _in_percent(data: xr.Dataset, name: str) -> str:
    return with_error(100 * part for part in figure_of(data, name))
