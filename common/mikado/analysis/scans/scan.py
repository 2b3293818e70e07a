"""The probability of an event, such as loading or survival, against the parameters of the shots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.counting.axes import MAX_POINTS, ScanAxes
from mikado.analysis.counting.counter import Counter
from mikado.analysis.counting.selection import Selection, Sites, SitesByImage, check_data_set
from mikado.analysis.data.images import Image
from mikado.analysis.data.labels import left_to_files
from mikado.analysis.error_rates.rates_file import RatesLike
from mikado.analysis.events.event import Statement
from mikado.analysis.events.groups import Groups
from mikado.analysis.report import Report, records, variables
from mikado.analysis.scans.correction import Correction
from mikado.analysis.scans.points import Bias, Points
from mikado.analysis.scans.question import Curves, Question, ask
from mikado.analysis.shares import SHOTS, TRIALS
from mikado.checking import checked
from mikado.display import counted, listing
from mikado.errors import MikadoError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mikado.analysis.scans.fits import Fits
    from mikado.analysis.scans.models import ModelLike

_OWN_NAMES = (
    "survival",
    "loading",
    "filling",
    "perfect",
    "probability",
    "shots",
    "trials",
    "group",
    "group_sites",
    "group_names",
)


class Scan(Report):
    _kind = "scan"

    def __init__(self, data: xr.Dataset, warnings: Sequence[str], points: Points, fit: "Fits | None") -> None:
        super().__init__(data, [*warnings, *(fit.warnings if fit else ())])
        self.fit = fit
        """A report of the fitted parameters, if a fit was asked for."""
        self.counts = points
        """The sums behind the points, to which another curve can be fitted without reading the shots."""
        self._warnings_on_shots = warnings

    def with_fit(self, fit: "Fits | None") -> "Scan":
        return Scan(self.data, self._warnings_on_shots, self.counts, fit)

    def table(self) -> pd.DataFrame:
        table = super().table()
        return table[table["shots"] > 0]

    def _table_shown(self) -> pd.DataFrame:
        return self.table().drop(columns=left_to_files(self.data))

    def _draw(self, given: "Sequence[Axes]") -> "Figure":
        from mikado.analysis.scans.plots import draw_scan

        if self.fit:
            return draw_scan(self.data, given, self.fit.data, self.fit.curves)
        return draw_scan(self.data, given)

    def _headline(self) -> str:
        about = self.data.attrs
        quantity = f"{'corrected ' * about['corrected']}{listing([about.get('event', about['quantity'])])}"
        against = f" by {listing(self.data['shots'].dims)}" if self.data["shots"].dims else ""
        points = counted(int((self.data["shots"] > 0).sum()), "point")
        return f"Scan of {quantity}{against}: {points}" + (f". {self.fit._headline()}" if self.fit else "")

    def _html_tables(self) -> str:
        return (self.fit._html_tables() if self.fit else "") + super()._html_tables()

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{self.fit}" if self.fit else super().__str__()

    def _content(self) -> dict[str, Any]:
        return {
            **self.data.attrs,
            "points": records(self.table()),
            **(self.fit._content() if self.fit else {}),
        }


@checked(KINDS)
def scan(
    data: xr.Dataset,
    by: str | Sequence[str] = (),
    *,
    event: Statement | None = None,
    given: Statement | None = None,
    groups: Groups | Curves | None = None,
    images: Image | Sequence[Image] | None = None,
    target: Sites | None = None,
    sites: Sites | None = None,
    curves: Curves | None = None,
    filled: SitesByImage | None = None,
    empty: SitesByImage | None = None,
    bins: int | None = None,
    correct: RatesLike | None = None,
    fit: "ModelLike | None" = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Scan:
    """A probability against up to two parameters. Its intervals allow for the scatter between shots.

    Args:
        by: the parameters' names.
        event: an expression such as "image1 & ~image2", or a Boolean DataArray over shot and site.
            Without one, `images` and `target` say what to count.
        given: count the event only where this holds. It is written in the same way.
        groups: lists of sites such as [[0, 1], [2, 3]], or a file with a line for each. The event is then
            one of each group, in which "image2[0]" is its first site. What `curves` takes works here too.
        images: one for its loading, or two for the survival from one to the other. By default the
            first two, or the only one; with `target`, the last.
        target: sites that should all be filled. Gives their filling and the share of perfect shots.
        sites: count only these, or the groups that lie within them.
        curves: "site" for a curve of each site or group, or lists of sites by the name of their curve.
        filled, empty: keep the shots in which these sites were so, by image: {0: [3, 4]}.
        bins: gather the first parameter's values in this many equal bins.
        correct: the report of `fidelity`, or its JSON. It removes each image's detection errors, and
            from survival the imaging loss too.
        fit: along the first parameter: "lorentzian", "gaussian", "rabi", "oscillation", "exponential",
            a function f(x, a=1.0, ...) or an `lmfit.Model`.
        start, fixed: values of the fit's parameters, to start from or to hold.
    """
    check_data_set(data)
    question = ask(data, event, given, groups, images, target, sites, curves)
    selection = Selection(data, question.images, filled, empty)
    axes = ScanAxes(data, by, bins, _OWN_NAMES)
    if axes.points * question.curves > MAX_POINTS:
        raise MikadoError(
            f"{axes.points:,} settings of {question.curves:,} groups are over the limit of "
            f"{MAX_POINTS:,} points. Give --bins, or fewer sites."
        )
    dims = [*axes.settings, *list(question.coordinates)[:1]]
    shape = axes.shape + [question.curves] * bool(question.coordinates)
    fitter = None
    if fit is not None:
        from mikado.analysis.scans.fits import Fitter

        fitter = Fitter(fit, start, fixed, axes.settings, shape)
    elif start or fixed:
        raise MikadoError("starting and fixed values belong to a fit. Name its curve with --fit.")

    correction = None if correct is None else Correction(correct, question, selection, axes)
    counted = _count(question, selection, axes, correction)
    found = {name: points.reshaped(shape) for name, points in counted.items()}
    quantity, main = next(iter(found.items()))
    warnings = question.events[quantity].warnings(selection) + selection.warnings()
    warnings += (correction.warnings if correction else []) + axes.warnings()
    if not main.sums[SHOTS].any():
        raise MikadoError(
            f"no shot is left with anything to count. {' '.join(warnings)} Loosen the selection."
        )
    about = {"by": list(axes.settings), "quantity": quantity, "images": question.images}
    dataset = xr.Dataset(
        variables(dims, {name: points.share() for name, points in found.items()})
        | {"shots": (dims, main.sums[SHOTS].astype(int)), "trials": (dims, main.sums[TRIALS].astype(int))},
        axes.settings | question.coordinates,
        about | question.wording | {"corrected": bool(correction)},
    )
    return Scan(dataset, warnings, main, fitter.fit(dataset, main) if fitter else None)


def _count(
    question: Question, selection: Selection, axes: ScanAxes, correction: Correction | None
) -> dict[str, Points]:
    """Each event's points, from one pass through the shots."""
    counters = {name: Counter(axes.point, axes.points, each) for name, each in question.members.items()}
    sums = {name: counter.zeros() for name, counter in counters.items()}
    for block in selection.blocks(correction.thresholds if correction else None):
        for name, event in question.events.items():
            counters[name].add(sums[name], block, *event.count(block))
        if correction:
            correction.add(block)
    return {
        name: Points(each, correction.bias(name, each) if correction else Bias.none(each.shape[1:]))
        for name, each in sums.items()
    }
