"""Detection errors, loss and hopping, measured on repeated images of the same atoms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from mikado.analysis.counting.pooling import pooling
from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.selection import (
    Selection,
    image_places,
    shot_slices,
    site_coordinates,
    site_places,
)
from mikado.analysis.error_rates.repeats import FIGURES, MOST_DEVIANCE, Rates, Repeats
from mikado.analysis.notation import with_error
from mikado.analysis.report import Report, figure_of, records, variables
from mikado.analysis.shares import SUCCESSES, TERMS, TRIALS, Share, ratio, shot_share, shot_terms
from mikado.arrays import Array
from mikado.errors import MikadoError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE = 2**22  # readings on which the sites' brightness and the prediction are averaged
_TYPICAL_ATOMS = 10  # atoms of the array's mean brightness that steady a site's own
_MOST_ERRORS = 0.25
_UNLIKELY = 1e-4


class Fidelity(Report):
    """`data` holds the overall figures, the same with site_ before them, and each step between images."""

    _kind = "fidelity"

    def __init__(self, data: xr.Dataset, warnings: Sequence[str], rest: dict[str, Any]) -> None:
        super().__init__(data, warnings)
        self._rest = rest

    def table(self) -> pd.DataFrame:
        """The whole array in a first row, and then each site."""
        overall, sites = self._overall().assign(site="all"), self._sites()
        table = pd.concat([overall, sites.astype(object)], ignore_index=True)
        return table[list(dict.fromkeys([*sites, *overall]))]

    def plot(self) -> "Figure":
        from mikado.analysis.error_rates.plots import draw_fidelity

        return draw_fidelity(self.data, self._rest["predicted"])

    def __str__(self) -> str:
        predicted, lines = self._rest["predicted"] or {}, [f"{'In %':16}{'measured':24}predicted"]
        for name in (*FIGURES[:-1], "fidelity", "filling"):
            measured = with_error(100 * part for part in figure_of(self.data, name))
            beside = f"{100 * predicted[name]:.3g}" if name in predicted else ""
            lines.append(f"{name.replace('_', ' '):16}{measured:24}{beside}".rstrip())
        about = self._rest
        shots = f"{about['shots']:,} shot{'s' * (about['shots'] != 1)}"
        lines.append(f"From {shots} of {len(about['images'])} images. Assumed:")
        return "\n".join([*lines, *(f"- {each}" for each in about["assumptions"])])

    def _along(self, dim: str) -> pd.DataFrame:
        part = self.data[[name for name, values in self.data.items() if values.dims == (dim,)]]
        return Report(part).table()

    def _overall(self) -> pd.DataFrame:
        return Report(self.data.drop_dims(["site", "step"])).table()

    def _sites(self) -> pd.DataFrame:
        return self._along("site").rename(columns=lambda name: name.removeprefix("site_"))

    def _content(self) -> dict[str, Any]:
        steps, sites = records(self._along("step")), records(self._sites())
        return {**records(self._overall())[0], **self._rest, "steps": steps, "sites": sites}


def fidelity(data: xr.Dataset, images: Sequence[int] | None = None, *, hopping: bool | None = None) -> Report:
    """False positives, false negatives, loss and hopping, overall and by site, with no model of the image.

    Args:
        images: three or more in a row that show the same atoms with nothing done in between.
            By default all. Two determine less, and the report says what it then assumes.
        hopping: whether atoms can arrive on empty sites. By default, if the images show it.
    """
    return measure(data, images, hopping, by_site=True)


def measure(data: xr.Dataset, images: Sequence[int] | None, hopping: bool | None, by_site: bool) -> Fidelity:
    """`fidelity`, which for a large array is much quicker without the sites' own figures."""
    images = [int(image) for image in (data["image"].values if images is None else images)]
    if len(images) < 2:
        raise MikadoError(
            "error rates need at least two images of the same atoms, and three are better. "
            "Give `mikado detect` --images-per-shot, or label the frames with their shot and image."
        )
    if (np.diff(images) != 1).any():
        raise MikadoError(f"the images {images} do not follow each other. Give some that do, in order.")
    if hopping and len(images) == 2:
        raise MikadoError("two images cannot tell hopping from detection errors. Take three or more.")
    selection = Selection(data, images)
    repeats, steps = _count(selection, len(images), by_site=by_site)
    if not repeats.shots:
        raise MikadoError(
            f"no shot has {repeats.length} usable images in a row: {' '.join(selection.warnings())} "
            "Choose others with --images."
        )
    hops = repeats.shows_hopping() if hopping is None else hopping
    overall, each_site = repeats.overall(hops), repeats.by_site(hops)
    figures = _with_fidelity(overall.figures)
    if not hops:  # still an upper bound, where the images allow one
        bound = repeats.overall(True).figures["hopping"]
        figures["hopping"] = bound if len(images) > 2 else Share(*np.full((3, 1), np.nan))
    places = site_places(data, None)[: None if by_site else 0]
    names = [name for name in FIGURES if hops or name != "hopping"]
    site_figures = {f"site_{name}": np.array(each_site.figures[name])[:, places] for name in names}
    dataset = xr.Dataset(
        variables((), {name: [part[0] for part in figure] for name, figure in figures.items()})
        | variables(["site"], site_figures)
        | variables(["step"], {"vanished": shot_share(steps[0]), "appeared": shot_share(steps[1])}),
        {**site_coordinates(data, places), "step": images[1:]},
    )
    warnings = selection.warnings() + pooling(data) + _doubts(overall, repeats, hops, steps[0])
    sample = _sample(data, images)
    rest = {
        "shots": repeats.shots,
        "images": images,
        "hopping_assumed_absent": not hops,
        "assumptions": _assumptions(len(images), hops),
        "predicted": _predicted(sample),
        "calibrations": calibrations_of(data),
        "correlation": _correlation(overall),
        "fixed_threshold": _at_fixed_threshold(selection, len(images), sample, hops) if by_site else None,
    }
    return Fidelity(dataset, warnings, rest)


def calibrations_of(data: xr.Dataset) -> list[str]:
    return (
        sorted(filter(None, pd.unique(data["calibration"].values.ravel()))) if "calibration" in data else []
    )


def _count(
    selection: Selection, images: int, thresholds: Array | None = None, by_site: bool = True
) -> tuple[Repeats, Array]:
    """The patterns, and the sums (2, TERMS, steps) of atoms that vanish and appear, for each atom before."""
    repeats = Repeats(min(images, 3), selection.data.sizes["site"] if by_site else 1)
    steps = np.zeros((2, TERMS, images - 1))
    for block in selection.blocks(thresholds):
        repeats.add(block.readings)
        before, after = block.readings[:, :-1], block.readings[:, 1:]
        atoms = ((before == 1) & (after != MASKED)).sum(2)
        for sums, (was, now) in zip(steps, ((1, 0), (0, 1)), strict=True):
            sums += shot_terms(((before == was) & (after == now)).sum(2), atoms).sum(1)
    steps[:, SUCCESSES] = np.minimum(steps[:, SUCCESSES], steps[:, TRIALS])  # noise can outnumber few atoms
    return repeats, steps


def _with_fidelity(figures: dict[str, Share]) -> dict[str, Share]:
    value, low, high = figures["error_rate"]
    return figures | {"fidelity": Share(1 - value, 1 - high, 1 - low)}


def _assumptions(images: int, hops: bool) -> list[str]:
    found = ["each image misreads a site independently, at the same rates; each step loses the same share"]
    if not hops:
        found.append("no atom arrives on an empty site")
    if images == 2:
        found.append(
            "false positives are as likely as false negatives. Two images determine only the error rate "
            "and the loss, so the intervals of those two span every other split"
        )
    return found


def _doubts(overall: Rates, repeats: Repeats, hops: bool, vanished: Array) -> list[str]:
    found = []
    value, low, high = shot_share(vanished[:, vanished[TRIALS] > 0])
    weights = 4 / (high - low) ** 2
    chi_square = weights @ (value - ratio(weights @ value, weights.sum())) ** 2
    if stats.chi2.sf(chi_square, len(value) - 1) < _UNLIKELY:
        found.append(
            f"the steps between images differ: {value.min():.1%} to {value.max():.1%} of the atoms vanish, "
            "and the figures are their mean. If something is done between two images, choose others with "
            "--images."
        )
    elif overall.deviance[0] > MOST_DEVIANCE:
        found.append(
            "the images do not behave like repeated looks at the same atoms, so the intervals are too "
            "narrow. Do their exposures differ?"
            + (" Atoms do arrive on empty sites." if not hops and repeats.shows_hopping() else "")
        )
    if overall.figures["error_rate"].value[0] > _MOST_ERRORS:
        found.append("the images hardly agree. Are they of the same atoms? Check --images-per-shot.")
    if repeats.shots == 1:
        found.append("one shot cannot show how shots differ: the intervals take the sites as independent.")
    return found


def _sample(data: xr.Dataset, images: list[int]) -> xr.Dataset:
    """Some blocks of shots from all over the run."""
    blocks = list(shot_slices(data, len(images)))
    stride = -(-data.sizes["shot"] * len(images) * data.sizes["site"] // _SAMPLE)
    shots = np.concatenate([np.arange(data.sizes["shot"])[block] for block in blocks[::stride]])
    names = [name for name in ("occupied", "brightness", "probability", "threshold") if name in data]
    return data[names].isel(shot=shots, image=image_places(data, images)).load()


def _predicted(sample: xr.Dataset) -> dict[str, float] | None:
    """The rates that the calibration expects, by the detector's own probabilities."""
    if "probability" not in sample:
        return None
    filled, chance = sample["occupied"].values, sample["probability"].values.astype(float)
    false, missed = np.nansum(filled * (1 - chance)), np.nansum((1 - filled) * chance)
    atoms, empties = np.nansum(chance), np.nansum(1 - chance)
    return {
        "false_positive": float(ratio(false, empties)),
        "false_negative": float(ratio(missed, atoms)),
        "error_rate": float(ratio(false + missed, atoms + empties)),
    }


def _correlation(rates: Rates) -> Array:
    deviations = np.sqrt(rates.covariance[0].diagonal())
    correlation = np.nan_to_num(ratio(rates.covariance[0], np.outer(deviations, deviations)))
    return np.where(np.eye(3), 1, correlation.clip(-1, 1))


def _at_fixed_threshold(selection: Selection, images: int, sample: xr.Dataset, hops: bool) -> Any:
    """The rates of a readout that, unlike the detector's, does not follow the frame's filling."""
    if "brightness" not in sample or "threshold" not in sample:
        return None
    filled = sample["occupied"].values == 1
    light, atoms = np.where(filled, sample["brightness"], 0).sum((0, 1), dtype=float), filled.sum((0, 1))
    if not light.sum() > 0:
        return None
    typical = light.sum() / atoms.sum()
    relative = (light / typical + _TYPICAL_ATOMS) / (atoms + _TYPICAL_ATOMS)
    thresholds = np.nanmedian(sample["threshold"].values) * relative
    repeats, _ = _count(selection, images, thresholds)
    overall, by_site = repeats.overall(hops), repeats.by_site(hops)
    names = "false_positive", "false_negative"
    whole = xr.Dataset(variables(["row"], {name: overall.figures[name] for name in names}))
    sites = xr.Dataset(variables(["site"], {name: by_site.figures[name] for name in names}))
    return {
        **records(whole.to_dataframe())[0],
        "correlation": _correlation(overall),
        "sites": records(sites.to_dataframe().assign(threshold=thresholds)),
    }
