"""What the many-body statistics share: their choice of one image, and their report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from mikado.analysis.counting.selection import Selection, SitesByImage, check_data_set
from mikado.analysis.data.images import Image, image_number, images_of_atoms
from mikado.analysis.report import Report, records
from mikado.errors import MikadoError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ManyBody(Report):
    def __init__(self, kind: str, data: xr.Dataset, warnings: list[str]) -> None:
        super().__init__(data, warnings)
        self._kind = kind

    def _draw(self, given: "Sequence[Axes]") -> "Figure":
        from mikado.analysis.many_body import plots

        drawn: Figure = getattr(plots, f"draw_{self._kind}")(self.data, given)
        return drawn

    def _content(self) -> dict[str, Any]:
        return {**self.data.attrs, "points": records(self.table())}


def chosen_image(data: xr.Dataset, image: Image | None) -> int:
    """By default the last that is no background."""
    check_data_set(data)
    return images_of_atoms(data)[-1] if image is None else image_number(data, image)


def one_image(
    data: xr.Dataset, image: Image | None, filled: SitesByImage | None, empty: SitesByImage | None
) -> Selection:
    return Selection(data, [chosen_image(data, image)], filled, empty)


def check_shots(shots: int, least: int, selection: Selection) -> None:
    if shots < least:
        raise MikadoError(
            f"{shots} shots are left, and it takes {least}. {' '.join(selection.warnings())} "
            "Take more, or loosen the selection."
        )
