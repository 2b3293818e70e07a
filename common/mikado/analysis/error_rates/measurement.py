"""Detection errors, loss and hopping, measured on repeated images of the same atoms.

Images that are alike share one model, that of `repeats`. Otherwise each has its own rates, from `by_image`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.counting.pooling import pooling
from mikado.analysis.counting.selection import Selection, check_data_set, site_coordinates, site_places
from mikado.analysis.data.geometry import calibrations_of
from mikado.analysis.data.images import Image, fixed_prior_images, image_names, image_numbers, images_of_atoms
from mikado.analysis.error_rates.by_image import Triples, with_open_ends
from mikado.analysis.error_rates.exposures import Sample, errors_differ, one_end_is_worse
from mikado.analysis.error_rates.fidelity_report import Fidelity
from mikado.analysis.error_rates.repeats import FIGURES, MOST_DEVIANCE, Rates, Repeats
from mikado.analysis.error_rates.steps import MOST_ERRORS, Steps, longest_run
from mikado.analysis.report import Report, records, variables
from mikado.analysis.shares import Share, ratio
from mikado.arrays import Array
from mikado.checking import checked
from mikado.errors import MikadoError

_ERRORS = "false_positive", "false_negative"
_UNKNOWN = Share(*np.full((3, 1), np.nan))


class _Counts:
    """All that is counted in one pass through the shots."""

    def __init__(
        self, selection: Selection, by_site: bool, thresholds: Mapping[int, Array] | None = None
    ) -> None:
        self.selection, self.images = selection, selection.images
        images, sites = len(self.images), selection.data.sizes["site"]
        self.repeats = Repeats(min(images, 3), sites if by_site else 1)
        self.steps = Steps(images, sites)
        self.triples = Triples(self.images, sites)
        for block in selection.blocks(thresholds):
            for counts in self.repeats, self.steps, self.triples:
                counts.add(block.readings)
        if not self.repeats.shots:
            raise MikadoError(
                f"no shot has {self.repeats.length} usable images in a row: {' '.join(selection.warnings())} "
                "Choose others with --images."
            )


class _Measured(NamedTuple):
    """By either model."""

    overall: dict[str, Any]  # single figures, and those of each image and step
    by_site: dict[str, Any]  # with the sites on the first axis
    hops: bool
    correlation: Array  # of the two errors and the departures
    assumptions: list[str]
    warnings: list[str]
    readouts: dict[int, dict[str, Any]]  # what a correction needs of each image, beside its two figures
    fixed_threshold: dict[str, Any] | None = None


@checked(KINDS)
def fidelity(
    data: xr.Dataset, images: Sequence[Image] | None = None, *, hopping: bool | None = None
) -> Report:
    """False positives, false negatives, loss and hopping: overall, by image and by site.

    No model of the image is used.

    Args:
        images: three or more that show the same atoms, in order, and by default all. Their exposures may
            differ. A step in which atoms were rearranged is left out. Two images determine less, and the
            report says what it then assumes.
        hopping: whether atoms can arrive on empty sites. By default, if the images show it.
    """
    return measure(data, images, hopping, by_site=True)


def measure(
    data: xr.Dataset, images: Sequence[Image] | None, hopping: bool | None, by_site: bool
) -> Fidelity:
    """`fidelity`, which for a large array is much quicker without the sites' own figures."""
    check_data_set(data)
    asked = _checked(image_numbers(data, images_of_atoms(data) if images is None else images))
    counts = _Counts(Selection(data, asked), by_site)
    rearranged = counts.steps.rearranged()
    run = longest_run(asked, rearranged)
    if 1 < len(run) < len(asked):
        counts = _Counts(Selection(data, run), by_site)
    used = counts.images
    sample = Sample(data, used)
    by_image = counts.triples.overall() if len(used) > 2 else None
    if by_image and _need_own_rates(counts, sample, by_image, hopping):
        alike, found = False, _each_image_by_itself(counts, sample, by_image, by_site)
    else:
        alike, found = True, _all_images_alike(counts, sample, by_image, hopping, by_site)

    places = site_places(data, None)[: None if by_site else 0]
    steps = [{"before": asked[k], "step": asked[k + 1]} for k in np.flatnonzero(rearranged)]
    about = {
        "shots": counts.repeats.shots,
        "images": used,
        "images_alike": alike,
        "rearranged": steps,
        "hopping_assumed_absent": not found.hops,
        "assumptions": found.assumptions,
        "predicted": sample.predicted(),
        "calibrations": calibrations_of(data),
        "correlation": found.correlation,
        "fixed_threshold": found.fixed_threshold,
    }
    warnings = (
        counts.selection.warnings() + pooling(data) + _of_rearranging(steps, asked, used) + found.warnings
    )
    if found.overall["error_rate"].value > MOST_ERRORS:
        warnings.append("the images hardly agree. Are they of the same atoms? Check --images-per-shot.")
    if counts.repeats.shots == 1:
        warnings.append("one shot cannot show how shots differ: the intervals take the sites as independent.")
    return Fidelity(_as_data_set(found, counts, places), warnings, about, found.readouts, image_names(data))


def _checked(images: list[int]) -> list[int]:
    if len(images) < 2:
        raise MikadoError(
            "error rates need at least two images of the same atoms, and three are better. "
            "Give `mikado detect` --images-per-shot, or label the frames with their shot and image."
        )
    if (np.diff(images) < 1).any():
        raise MikadoError(f"the images {images} do not follow each other. Give each once, in order.")
    return images


def _need_own_rates(
    counts: _Counts, sample: Sample, by_image: dict[str, Share], hopping: bool | None
) -> bool:
    """Whether the images, or the steps between them, are too different for one model."""
    has_gaps = bool((np.diff(counts.images) > 1).any())
    if hopping:
        if has_gaps:
            raise MikadoError("hopping is measured on images that follow each other. Leave out --hopping.")
        return False
    if has_gaps or sample.brightness_differs() or errors_differ(by_image):
        return True
    if not sample.has_brightness and one_end_is_worse(by_image):
        return True
    return counts.steps.differ_widely() and not (hopping is None and counts.repeats.shows_hopping())


def _all_images_alike(
    counts: _Counts, sample: Sample, by_image: dict[str, Share] | None, hopping: bool | None, by_site: bool
) -> _Measured:
    repeats, images = counts.repeats, counts.images
    if by_image is None and hopping:
        raise MikadoError("two images cannot tell hopping from detection errors. Take three or more.")
    if by_image is None and sample.brightness_differs():
        raise MikadoError(
            f"of the same atoms there are only the images {images[0]} and {images[1]}, and their brightness "
            "differs. Two such images do not tell whose errors are whose. Take a long, a short and a long "
            "exposure, with every atom bright in all three."
        )
    hops = repeats.shows_hopping() if hopping is None else hopping
    rates = repeats.overall(hops)
    overall, each_site = dict(rates.figures), dict(repeats.by_site(hops).figures)
    if not hops:  # still an upper bound, where the images allow one
        overall["hopping"] = repeats.overall(True).figures["hopping"] if by_image else _UNKNOWN
        del each_site["hopping"]
    if by_image is None:
        for figures in overall, each_site:
            figures["loss"] = Share(
                *(1 - (1 - part) ** (1 / (images[1] - images[0])) for part in figures["loss"])
            )
    overall = {name: Share(*np.ravel(figure)) for name, figure in overall.items()}
    for name in _ERRORS:
        own = np.array(by_image[f"image_{name}"]) if by_image else np.transpose([overall[name]] * 2)
        if hops:  # which would pass for errors of the first and the last image
            own[:, [0, -1]] = own[:, [1, -2]]
        overall[f"image_{name}"] = Share(*own)

    fixed = None
    if by_site and (thresholds := sample.thresholds(alike=True)):
        repeats = _Counts(counts.selection, by_site, thresholds).repeats
        at_fixed = repeats.overall(hops)
        fixed = _readout(at_fixed.figures, repeats.by_site(hops).figures, thresholds[images[0]])
        fixed["correlation"] = _correlation(at_fixed)
    warnings = _of_unequal_steps(counts.steps) or _of_misfit(rates, counts.repeats, hops)
    assumptions = _assumptions(len(images), hops)
    return _Measured(overall, each_site, hops, _correlation(rates), assumptions, warnings, {}, fixed)


def _each_image_by_itself(
    counts: _Counts, sample: Sample, by_image: dict[str, Share], by_site: bool
) -> _Measured:
    images = counts.images
    ends = f"the images {images[0]} and {images[-1]}"
    assumptions = [
        "each image misreads a site independently, at its own rates. The overall figures are their means",
        "no atom arrives on an empty site",
    ]
    ends_differ = sample.brightness_differs([0, -1]) if sample.has_brightness else one_end_is_worse(by_image)
    exposures_differ = ends_differ or sample.brightness_differs() or errors_differ(by_image)
    warnings = [] if exposures_differ or (np.diff(images) > 1).any() else _of_unequal_steps(counts.steps)
    if ends_differ:
        warnings.append(
            f"{ends} are not alike, so the first's false positives and the last's false negatives cannot be "
            "told from loss. Their intervals span all that is possible. Begin and end with the same exposure."
        )
    else:
        assumptions.append(f"{ends} are misread at the same rates, which tells their errors from loss")

    def finished(figures: dict[str, Share]) -> dict[str, Share]:
        return with_open_ends(figures) if ends_differ else figures

    def readouts(
        counts: _Counts, overall: dict[str, Share], thresholds: Mapping[int, Array]
    ) -> dict[int, Any]:
        sites = counts.triples.by_site()
        return {
            image: _readout(_of_image(overall, place), _of_image(sites, place), thresholds.get(image))
            for place, image in enumerate(images)
        }

    by_image, each_image, each_site = finished(by_image), {}, {}
    if by_site:
        each_image, each_site = readouts(counts, by_image, {}), counts.triples.by_site()
    # The detector reads a dim image far better than a threshold on its brightness would.
    already_fixed = each_image.keys() & fixed_prior_images(counts.selection.data)
    for image in already_fixed:
        each_image[image]["fixed_prior"] = True
    if each_image.keys() - already_fixed and (thresholds := sample.thresholds(alike=False)):
        thresholds = {image: each for image, each in thresholds.items() if image not in already_fixed}
        at_fixed = _Counts(counts.selection, False, thresholds)
        at_thresholds = readouts(at_fixed, finished(at_fixed.triples.overall()), thresholds)
        for image in thresholds:
            each_image[image]["fixed_threshold"] = at_thresholds[image]
    means = by_image | {"hopping": _UNKNOWN}
    overall = by_image | {name: Share(*np.ravel(means[name])) for name in FIGURES}
    site_means = {name: np.array(each_site[name])[..., 0] for name in FIGURES if name in each_site}
    return _Measured(overall, site_means, False, np.eye(3), assumptions, warnings, each_image)


def _of_image(figures: dict[str, Share], place: int) -> dict[str, Any]:
    return {name: np.array(figures[f"image_{name}"])[..., place].reshape(3, -1) for name in _ERRORS}


def _readout(
    overall: Mapping[str, Any], by_site: Mapping[str, Any], thresholds: Array | None
) -> dict[str, Any]:
    """The two errors, overall and at each site, as the JSON has them."""
    whole, sites = (
        xr.Dataset(variables(["row"], {name: figures[name] for name in _ERRORS})).to_dataframe()
        for figures in (overall, by_site)
    )
    if thresholds is not None:
        sites["threshold"] = thresholds
    return {**records(whole)[0], "sites": records(sites)}


def _as_data_set(found: _Measured, counts: _Counts, places: Array) -> xr.Dataset:
    overall, images = found.overall, counts.images
    value, low, high = overall["error_rate"]
    single = {name: overall[name] for name in FIGURES} | {"fidelity": (1 - value, 1 - high, 1 - low)}
    sites = {f"site_{name}": np.array(figure)[:, places] for name, figure in found.by_site.items()}
    steps = counts.steps.figures() | {name: overall[name] for name in ("step_loss",) if name in overall}
    return xr.Dataset(
        variables((), single)
        | variables(["site"], sites)
        | variables(["image"], {f"image_{name}": overall[f"image_{name}"] for name in _ERRORS})
        | variables(["step"], steps),
        site_coordinates(counts.selection.data, places)
        | {"image": images, "step": images[1:], "before": ("step", images[:-1])},
    )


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


def _of_rearranging(steps: list[dict[str, int]], asked: list[int], used: list[int]) -> list[str]:
    if not steps:
        return []
    named = ", ".join(f"from image {step['before']} to image {step['step']}" for step in steps)
    cause = f"atoms were rearranged {named:.200}, or the earlier image shows only some of them."
    if used == asked:
        return [f"{cause} No two images show the same atoms, so these figures are no error rates."]
    return [f"{cause} That is left out, and the figures are of the images {', '.join(map(str, used))}."]


def _of_unequal_steps(steps: Steps) -> list[str]:
    if not steps.differ():
        return []
    vanished = steps.figures()["vanished"].value
    return [
        f"the steps between images differ: {np.nanmin(vanished):.1%} to {np.nanmax(vanished):.1%} of the "
        "atoms vanish, and the figures are their mean. If something is done between two images, choose "
        "others with --images."
    ]


def _of_misfit(rates: Rates, repeats: Repeats, hops: bool) -> list[str]:
    if not rates.deviance[0] > MOST_DEVIANCE:
        return []
    return [
        "the images do not behave like repeated looks at the same atoms, so the intervals are too "
        "narrow. Do their exposures differ?"
        + (" Atoms do arrive on empty sites." if not hops and repeats.shows_hopping() else "")
    ]


def _correlation(rates: Rates) -> Array:
    deviations = np.sqrt(rates.covariance[0].diagonal())
    correlation = np.nan_to_num(ratio(rates.covariance[0], np.outer(deviations, deviations)))
    return np.where(np.eye(3), 1, correlation.clip(-1, 1))
