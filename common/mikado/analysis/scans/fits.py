"""A fit along a scan's first parameter, for each value of the second and each site or group."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mikado.analysis.data.labels import left_to_files
from mikado.analysis.notation import with_error
from mikado.analysis.report import Report, printed, records, variables
from mikado.analysis.scans.curve_fit import Fitted, fit_curve
from mikado.analysis.scans.models import ModelLike, model_of
from mikado.analysis.scans.points import Points
from mikado.arrays import Array
from mikado.display import counted, listing
from mikado.errors import MikadoError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_FITS = 10_000


class Fits(Report):
    """`data` holds each parameter, `reduced_chi_square`, `good`, and the `problems` of a fit that is not."""

    _kind = "fit"

    def __init__(self, data: xr.Dataset, fits: list[Fitted]) -> None:
        bad = [fit for fit in fits if fit.problems]
        which = (
            "the fit is bad" if len(fits) == 1 else f"{len(bad):,} of {len(fits):,} fits are bad. The first"
        )
        super().__init__(data, [f"{which}: {'; '.join(bad[0].problems)}."] if bad else [])
        self._fits = fits

    def curves(self, x: Array) -> Array:
        """The fitted curves at `x`, with the dimensions of `data` and then that of `x`."""
        x = np.asarray(x, float)
        each = [fit.curve(x) if fit.curve else np.full(x.shape, np.nan) for fit in self._fits]
        return np.reshape(each, self.data["good"].shape + x.shape)

    def _draw(self, given: "Sequence[Axes]") -> "Figure":
        from mikado.analysis.scans.plots import draw_fits

        return draw_fits(self.data, given)

    def _headline(self) -> str:
        model, bad = self.data.attrs["model"], sum(bool(fit.problems) for fit in self._fits)
        if self.data.dims:
            return f"{counted(len(self._fits), 'fit')} of {listing([model])}, {bad:,} bad"
        return f"{'BAD FIT' if bad else 'Fit'} of {listing([model])}"

    def _table_shown(self) -> "pd.DataFrame":
        left_out = ["problems", "row", "column", "i", "j", *left_to_files(self.data)]
        return self.table().drop(columns=left_out, errors="ignore")

    def __str__(self) -> str:
        if self.data.dims:
            return printed(self._table_shown(), settings=self.data.dims)
        (fit,) = self._fits
        lines = [f"{name:20}{with_error(figure)}" for name, figure in fit.figures.items()]
        title = f"{'BAD FIT' if fit.problems else 'Fit'}: {self.data.attrs['model']}"
        return "\n".join([title, *lines, f"{'reduced chi-square':20}{fit.reduced_chi_square:.2f}"])

    def _content(self) -> dict[str, Any]:
        rows = records(self.table())
        return {"model": self.data.attrs["model"], **({"fits": rows} if self.data.dims else {"fit": rows[0]})}


class Fitter:
    """Checks what it can before the shots are read."""

    def __init__(
        self,
        model: ModelLike,
        start: Mapping[str, float] | None,
        fixed: Mapping[str, float] | None,
        axes: dict[str, Array],
        shape: list[int],
    ) -> None:
        self._model = model_of(model, start or {}, fixed or {})
        if not axes or next(iter(axes.values())).dtype.kind != "f":
            raise MikadoError("a fit runs along the first parameter. Give one that is a number with --by.")
        if math.prod(shape[1:]) > MAX_FITS:
            raise MikadoError(
                f"{math.prod(shape[1:]):,} fits are over the limit of {MAX_FITS:,}. Give fewer sites."
            )

    def fit(self, scan: xr.Dataset, points: Points) -> Fits:
        along, *dims = scan["shots"].dims
        shape, coordinates = scan["shots"].shape[1:], scan.drop_dims([along]).coords
        if taken := {*coordinates, "good", "problems", "reduced_chi_square"} & set(self._model.names):
            raise MikadoError(
                f"the fit's table needs the name {min(map(str, taken))}. Rename that parameter."
            )
        fits = [
            fit_curve(self._model, scan[along].values, points.at((slice(None), *at)))
            for at in np.ndindex(shape)
        ]
        figures = {
            name: np.transpose([fit.figures[name] for fit in fits]).reshape(3, *shape)
            for name in self._model.names
        }
        others = {
            "reduced_chi_square": np.array([fit.reduced_chi_square for fit in fits]),
            "good": np.array([not fit.problems for fit in fits]),
            "problems": np.array(["; ".join(fit.problems) for fit in fits], object),
        }
        content = variables(dims, figures) | {
            name: (dims, each.reshape(shape)) for name, each in others.items()
        }
        return Fits(xr.Dataset(content, coordinates, {"model": self._model.name}), fits)
