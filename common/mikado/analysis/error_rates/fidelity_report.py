"""How measured error rates are printed, tabulated and saved."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from mikado.analysis.error_rates.rates_file import UNLIKE_IMAGES_VERSION
from mikado.analysis.error_rates.repeats import FIGURES
from mikado.analysis.notation import with_error
from mikado.analysis.report import Report, figure_of, records

if TYPE_CHECKING:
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

    def plot(self) -> "Figure":
        from mikado.analysis.error_rates.plots import draw_fidelity

        return draw_fidelity(self.data, self._about["predicted"], self._alike, self._names)

    def __str__(self) -> str:
        about = self._about
        each_image = (
            self._image_lines() if not self._alike or 2 < len(about["images"]) <= _MOST_IMAGES_PRINTED else []
        )
        tables = (
            [*self._overall_lines(), *each_image] if self._alike else [*each_image, *self._overall_lines()]
        )
        shots = f"{about['shots']:,} shot{'s' * (about['shots'] != 1)}"
        source = f"From {shots} of {len(about['images'])} images. Assumed:"
        return "\n".join([*tables, source, *(f"- {each}" for each in about["assumptions"])])

    def _overall_lines(self) -> list[str]:
        predicted = self._about["predicted"] or {}
        lines = [f"{'In %':16}{'measured' if self._alike else 'mean of the images':24}predicted"]
        for name in (*FIGURES[:-1], "fidelity", "filling"):
            beside = f"{100 * predicted[name]:.3g}" if name in predicted else ""
            lines.append(f"{name.replace('_', ' '):16}{_in_percent(self.data, name):24}{beside}".rstrip())
        return lines

    def _image_lines(self) -> list[str]:
        lines = [
            f"{'In %':16}{'false positive':24}{'false negative':24}{'loss before it' * (not self._alike)}"
        ]
        for image in self._about["images"]:
            own = self.data.sel(image=image)
            cells = [_in_percent(own, "image_false_positive"), _in_percent(own, "image_false_negative")]
            if not self._alike and image in self.data["step"]:
                cells.append(_in_percent(self.data.sel(step=image), "step_loss"))
            title = f"{image} {self._names[image]}" if image in self._names else f"image {image}"
            lines.append(f"{title:15} {''.join(f'{cell:24}' for cell in cells)}")
        return [line.rstrip() for line in lines]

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
