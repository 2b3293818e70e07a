"""Loading, survival or a target's filling against the parameters of the shots."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mikado.analysis.counting.counter import Counter, group_matrix
from mikado.analysis.counting.pooling import pooling
from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.selection import Selection, Sites, SitesByImage, site_coordinates, site_places
from mikado.analysis.data.choosing import parameter
from mikado.analysis.data.dataset import RENAMED
from mikado.analysis.error_rates.rates_file import RatesLike
from mikado.analysis.report import Report, records, variables
from mikado.analysis.scans.correction import Correction, SurvivalCounts
from mikado.analysis.scans.points import Bias, Points
from mikado.analysis.settings import Settings
from mikado.analysis.shares import SHOTS, SUCCESSES, TRIALS, ratio
from mikado.arrays import Array
from mikado.errors import MikadoError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mikado.analysis.scans.fits import Fits
    from mikado.analysis.scans.models import ModelLike

MAX_POINTS = 1_000_000  # settings times groups
_OWN_NAMES = "survival", "loading", "filling", "perfect", "shots", "trials", "group"


class Scan(Report):
    _kind = "scan"

    def __init__(self, data: xr.Dataset, warnings: Sequence[str], fit: "Fits | None") -> None:
        super().__init__(data, [*warnings, *(fit.warnings if fit else ())])
        self.fit = fit
        """A report of the fitted parameters, if a fit was asked for."""

    def table(self) -> pd.DataFrame:
        table = super().table()
        return table[table["shots"] > 0]

    def plot(self) -> "Figure":
        from mikado.analysis.scans.plots import draw_scan

        return draw_scan(self.data, self.fit.data, self.fit.curves) if self.fit else draw_scan(self.data)

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{self.fit}" if self.fit else super().__str__()

    def _content(self) -> dict[str, Any]:
        return {
            **self.data.attrs,
            "points": records(self.table()),
            **(self.fit._content() if self.fit else {}),
        }


def scan(
    data: xr.Dataset,
    by: str | Sequence[str] = (),
    *,
    images: int | Sequence[int] | None = None,
    target: Sites | None = None,
    sites: Sites | None = None,
    groups: Mapping[str, Sites] | Literal["site"] | None = None,
    filled: SitesByImage | None = None,
    empty: SitesByImage | None = None,
    bins: int | None = None,
    correct: RatesLike | None = None,
    fit: "ModelLike | None" = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Scan:
    """A share of atoms against up to two parameters. Its intervals allow for the scatter between shots.

    Args:
        by: the parameters' names.
        images: one for its loading, or two for the survival from one to the other. By default the
            first two, or the only one; with `target`, the last.
        target: sites that should all be filled. Gives their filling and the share of perfect shots.
        sites: count only these.
        groups: "site" for a curve of each, or lists of sites by name.
        filled, empty: keep the shots in which these sites were so, by image: {0: [3, 4]}.
        bins: gather the first parameter's values in this many equal bins.
        correct: the report of `fidelity`, or its JSON: removes detection errors and imaging loss.
        fit: along the first parameter: "lorentzian", "gaussian", "rabi", "oscillation", "exponential",
            a function f(x, a=1.0, ...) or an `lmfit.Model`.
        start, fixed: values of the fit's parameters, to start from or to hold.
    """
    chosen = _images(data, images, target is not None)
    selection = Selection(data, chosen, filled, empty)
    names = [by] if isinstance(by, str) else list(by)
    axes, point = _points(data, names, bins)
    if target is not None and (sites is not None or groups is not None):
        raise MikadoError("a target names its own sites. Leave out the other sites and groups.")
    members, coordinates = _groups(data, sites if target is None else target, groups)
    shape = [len(values) for values in axes.values()]
    if math.prod(shape) * members.shape[1] > MAX_POINTS:
        raise MikadoError(
            f"{math.prod(shape):,} settings of {members.shape[1]:,} groups are over the limit of "
            f"{MAX_POINTS:,} points. Give --bins, or fewer sites."
        )
    dims = [*axes, *list(coordinates)[:1]]
    shape += [members.shape[1]] * bool(coordinates)
    fitter = None
    if fit is not None:
        from mikado.analysis.scans.fits import Fitter

        fitter = Fitter(fit, start, fixed, axes, shape)
    elif start or fixed:
        raise MikadoError("starting and fixed values belong to a fit. Name its curve with --fit.")
    correction = None if correct is None else Correction(correct, data, members)
    if correction:
        _check_correctable(selection, members, chosen)
    count = _survival if len(chosen) == 2 else _loading if target is None else _target
    found = count(selection, Counter(point, math.prod(map(len, axes.values())), members), correction, chosen)
    curves = {name: points.reshaped(shape) for name, points in found.items()}
    main = next(iter(curves.values()))
    warnings = selection.warnings() + (correction.warnings if correction else [])
    if absent := np.count_nonzero(point < 0):
        warnings.append(f"{absent:,} shots have no value of {' or '.join(axes)}, and were left out.")
    warnings += pooling(data, [*axes, *names], point)
    if not main.sums[SHOTS].any():
        raise MikadoError(
            f"no shot is left with anything to count. {' '.join(warnings)} Loosen the selection."
        )
    dataset = xr.Dataset(
        variables(dims, {name: points.share() for name, points in curves.items()})
        | {"shots": (dims, main.sums[SHOTS].astype(int)), "trials": (dims, main.sums[TRIALS].astype(int))},
        axes | coordinates,
        {"by": list(axes), "quantity": next(iter(curves)), "images": chosen, "corrected": bool(correction)},
    )
    return Scan(dataset, warnings, fitter.fit(dataset, main) if fitter else None)


def _images(data: xr.Dataset, given: int | Sequence[int] | None, target: bool) -> list[int]:
    usual = data["image"].values[-1:] if target else data["image"].values[:2]
    images = [int(image) for image in np.ravel(usual if given is None else given)]
    if target and len(images) != 1:
        raise MikadoError("a target is looked for in one image. Give only one.")
    if len(images) not in (1, 2) or (len(images) == 2 and images[0] >= images[1]):
        raise MikadoError(
            f"the images {images} give no share. Give one for loading, or two in order for survival."
        )
    return images


def _points(data: xr.Dataset, by: list[str], bins: int | None) -> tuple[dict[str, Array], Array]:
    """Each parameter's settings, and each shot's place in their flattened grid, or -1."""
    if len(by) > 2 or len(set(by)) < len(by):
        raise MikadoError(f"cannot scan by {', '.join(by)}. Give one parameter, or two different ones.")
    if bins is not None and not (by and 1 <= bins <= MAX_POINTS):
        raise MikadoError(f"{bins} bins: give 1 to {MAX_POINTS:,}, and a parameter to gather in them.")
    axes, point = {}, np.zeros(data.sizes["shot"], np.int64)
    for name in by:
        values, binned = parameter(data, name), bins is not None and name == by[0]
        if values.dtype.kind == "M":
            values = (values - values.min()) / np.timedelta64(1, "s")
        if values.dtype.kind in "fiub":
            settings = Settings(values)
            if bins and binned:
                settings = Settings(_binned(settings.of_each(), bins))
            distinct, place = settings.values, settings.places
        elif binned:
            raise MikadoError(f"{name} is text, which has no bins. Leave out --bins.")
        else:
            place, texts = pd.factorize(values)
            distinct = np.array([str(text) for text in texts], object)
        taken = name in _OWN_NAMES or (name in data.variables and data[name].dims != ("shot",))
        axes[RENAMED + name if taken else name] = distinct
        point = np.where((point < 0) | (place < 0), -1, point * len(distinct) + place)
    if len(point) and (point < 0).all():
        raise MikadoError(f"no shot has a value of {' and '.join(by)}. Check the parameters.")
    return axes, point


def _binned(values: Array, bins: int) -> Array:
    """Each value replaced by the mean of its bin."""
    known = np.isfinite(values)
    place = np.digitize(values[known], np.histogram_bin_edges(values[known], bins)[1:-1])
    binned = np.full(len(values), np.nan)
    binned[known] = ratio(np.bincount(place, values[known]), np.bincount(place))[place]
    return binned


def _groups(data: xr.Dataset, sites: Sites | None, groups: Any) -> tuple[Any, dict[str, Any]]:
    """A sparse matrix (sites, groups) of ones, and the groups' coordinates with their dimension first."""
    places, count = site_places(data, sites), data.sizes["site"]
    if groups is None:
        return group_matrix([places], count), {}
    if isinstance(groups, str) and groups == "site":
        return sparse.eye_array(count, dtype=np.float32).tocsc()[:, places], site_coordinates(data, places)
    if not isinstance(groups, Mapping) or not groups or sites is not None:
        raise MikadoError('give groups as "site", or as lists of sites by name and then no other sites.')
    matrix = group_matrix([site_places(data, each) for each in groups.values()], count)
    return matrix, {"group": np.array([str(name) for name in groups], object)}


def _check_correctable(selection: Selection, members: Any, images: list[int]) -> None:
    counted = members.sum(1) > 0
    for image, sites, _ in selection.conditions:
        if counted[sites].any() and not (len(images) == 2 and image == images[0]):
            raise MikadoError(
                f"the post-selection on image {image} changes the error rates of sites that are counted, so "
                "they cannot be corrected. Count other sites with --sites, or leave out --correct."
            )


def _loading(
    selection: Selection, counter: Counter, correction: Correction | None, _: list[int]
) -> dict[str, Points]:
    sums = counter.zeros()
    for block in selection.blocks(correction.thresholds if correction else None):
        readings = block.readings[:, 0]
        counter.add(sums, block, counter.by_group(readings == 1), counter.by_group(readings != MASKED))
    return {"loading": Points(sums, correction.loading(sums) if correction else Bias.none(sums.shape[1:]))}


def _target(
    selection: Selection, counter: Counter, correction: Correction | None, _: list[int]
) -> dict[str, Points]:
    filling, perfect, hidden = counter.zeros(), counter.zeros(), counter.zeros()
    size = int(counter.members.sum())
    for block in selection.blocks(correction.thresholds if correction else None):
        readings = block.readings[:, 0]
        atoms, whole = counter.by_group(readings == 1), counter.by_group(readings != MASKED) == size
        counter.add(filling, block, atoms * whole, size * whole)
        counter.add(perfect, block, atoms == size, whole)
        if correction:
            holes = (size - atoms).astype(int)
            counter.add(hidden, block, whole * (holes > 0) * correction.weight_of_a_hole() ** holes, whole)
    biases = [Bias.none(filling.shape[1:])] * 2
    if correction:
        biases = [correction.loading(filling), correction.perfect(perfect, _mean(hidden), size)]
    return {"filling": Points(filling, biases[0]), "perfect": Points(perfect, biases[1])}


def _survival(
    selection: Selection, counter: Counter, correction: Correction | None, images: list[int]
) -> dict[str, Points]:
    whole = counter.merged()
    sums, loading, whole_sums = counter.zeros(), counter.zeros(), [whole.zeros() for _ in range(3)]
    for block in selection.blocks(correction.thresholds if correction else None):
        before, after = block.readings.transpose(1, 0, 2)
        seen = (before != MASKED) & (after != MASKED)
        atoms, survivors = seen & (before == 1), (before == 1) & (after == 1)
        counter.add(sums, block, counter.by_group(survivors), tried := counter.by_group(atoms))
        if correction:
            everyone = block._replace(selected=np.ones_like(block.selected))
            counter.add(loading, everyone, tried, counter.by_group(seen))
            appeared = (before == 0) & (after == 1)
            tried, sites = whole.by_group(atoms), whole.by_group(seen)
            whole.add(whole_sums[0], everyone, tried, sites)
            whole.add(whole_sums[1], block, whole.by_group(survivors), tried)
            whole.add(whole_sums[2], block, whole.by_group(appeared), sites - tried)
    if not correction:
        return {"survival": Points(sums, Bias.none(sums.shape[1:]))}
    loaded, survived, empties = (each[..., 0] for each in whole_sums)
    counts = SurvivalCounts(
        _mean(loading), _mean(loaded), _mean(survived), empties[SUCCESSES], empties[TRIALS]
    )
    return {"survival": Points(sums, correction.survival(sums, counts, images[1] - images[0]))}


def _mean(sums: Array) -> Array:
    return ratio(sums[SUCCESSES], sums[TRIALS])
