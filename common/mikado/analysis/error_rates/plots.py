"""The plot of measured error rates."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mikado.analysis.drawing import draw_bars, draw_by_site
from mikado.analysis.report import figure_of
from mikado.figures import new_panels


def draw_fidelity(
    data: xr.Dataset,
    predicted: dict[str, float] | None,
    alike: bool,
    image_names: dict[int, str],
    given: Sequence[Axes],
) -> Figure:
    names = [
        name for name in ("false_positive", "false_negative", "loss", "hopping") if f"site_{name}" in data
    ]
    figure, (summary, steps, *maps) = new_panels(2 + len(names), given)
    percent = 100 * data
    if alike:
        _draw_overall(summary, percent, names, predicted)
    else:
        _draw_by_image(summary, percent)
        _name_the_ticks(summary, data["image"].values.tolist(), image_names)
    for name, colour in ("vanished", "C0"), ("appeared", "C1"):
        draw_bars(steps, data["step"].values, figure_of(percent, name), name, colour)
    steps.set(xlabel="image", ylabel="% of the atoms in the image before")
    steps.set_xlim(float(data["step"][0]) - 0.5, float(data["step"][-1]) + 0.5)
    steps.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _name_the_ticks(steps, data["step"].values.tolist(), image_names)
    for axes in summary, steps:
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        axes.legend(fontsize=8, ncols=2)
    for axes, name in zip(maps, names, strict=True):
        draw_by_site(axes, percent, f"site_{name}", f"{'' if alike else 'mean '}{name.replace('_', ' ')} (%)")
    return figure


def _name_the_ticks(axes: Axes, images: list[int], names: dict[int, str]) -> None:
    if names:
        axes.set_xticks(images, [names.get(image, str(image)) for image in images])


def _draw_overall(
    axes: Axes, percent: xr.Dataset, names: list[str], predicted: dict[str, float] | None
) -> None:
    overall = np.array([figure_of(percent, name) for name in names]).T
    draw_bars(axes, np.arange(len(names)), overall, "measured", "C0")
    if predicted:
        axes.plot([100 * predicted[name] for name in names[:2]], "C1_", markersize=22, label="predicted")
    axes.set_xticks(range(len(names)), [name.replace("_", "\n") for name in names])
    axes.set(ylabel="%", xlim=(-0.5, len(names) - 0.5))


def _draw_by_image(axes: Axes, percent: xr.Dataset) -> None:
    images = percent["image"].values
    for name, aside, colour in ("false_positive", -0.06, "C2"), ("false_negative", 0.06, "C3"):
        draw_bars(axes, images + aside, figure_of(percent, f"image_{name}"), name.replace("_", " "), colour)
    axes.set(xlabel="image", ylabel="%", xlim=(images[0] - 0.5, images[-1] + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
