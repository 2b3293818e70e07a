"""The error rates that a correction uses at each site of each image, and how well they are known.

The detector's prior follows each frame's filling, and so do its error rates. Corrected events are therefore
counted with a fixed threshold on each site's brightness, whose rates `fidelity` measures too. An image that
the detector reads with a fixed prior, such as that of a qubit's state, keeps the detector's own labels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from mikado.analysis.data import geometry
from mikado.analysis.data.images import Image, image_names
from mikado.analysis.data.labels import called
from mikado.analysis.error_rates.rates_file import (
    Errors,
    Figure,
    RatesFile,
    RatesLike,
    Readout,
    Site,
    read_rates,
)
from mikado.analysis.scans.question import Question
from mikado.analysis.scans.shrinkage import Shrunk, shrunk
from mikado.arrays import Array
from mikado.errors import MikadoError

_LEAST_CONTRAST = 0.2  # below which a correction would mostly amplify noise


class SiteRates:
    """The rates are listed image by image, false positives before false negatives.

    For survival a last one follows: the share of atoms that depart from one image to the next.
    """

    def __init__(self, given: RatesLike, data: xr.Dataset, question: Question) -> None:
        self._file = file = read_rates(given)
        self.images, self.sites = question.images, data.sizes["site"]
        self._names = image_names(data)
        self.warnings: list[str] = []
        self.overall: dict[int, Array] = {}
        """(2,) by image."""
        self.by_site: dict[int, Array] = {}
        """(2, sites) by image."""
        self.thresholds: dict[int, Array] = {}
        """(sites,) for each image whose rates belong to a fixed threshold."""
        self._order = _site_order(file, data)
        self._deviations: list[float] = []  # of each overall rate
        self._at_sites: list[Shrunk] = []  # each rate

        follows_the_filling = False
        for image in self.images:
            readout = self._readout_of(image, is_event="probability" in question.events)
            self._add_image(image, readout, has_brightness="brightness" in data)
            follows_the_filling |= not (readout.fixed_prior or image in self.thresholds)
        if "survival" in question.events:
            self._add_departures(*self.images)
        self._replace_unreadable_sites(data, question)
        if follows_the_filling:
            self.warnings.append(
                "without each site's brightness and the fixed thresholds of `mikado fidelity`, the rates are "
                "taken to hold at every filling. That is so only for results detected with --threshold."
            )
        if file.calibrations and set(geometry.calibrations_of(data)) - set(file.calibrations):
            self.warnings.append("the rates were measured under another calibration, and may not hold here.")

    def kept(self, sites_by_curve: Any) -> tuple[Array, Array]:
        """(curves,) the share of atoms that the imaging keeps, and its slope against the last rate."""
        each_step = 1 - self._departures @ sites_by_curve / sites_by_curve.sum(0)
        steps = self.images[1] - self.images[0]
        return each_step**steps, -steps * each_step ** (steps - 1)

    def shifts(self, slopes: Array, sites_by_curve: Any) -> Array:
        """(sources, points, curves) how far one deviation of each independent uncertainty moves the points.

        `slopes` (rates, points, curves) is their dependence on each rate.
        """
        found, sizes = list(np.tensordot(self._sources().T, slopes, 1)), sites_by_curve.sum(0)
        for slope, rate in zip(slopes, self._at_sites, strict=True):
            # Over the whole array the sites' own deviations cancel, since the overall rate is their mean.
            variances = rate.variances @ sites_by_curve / sizes**2 * (1 - sizes / self.sites)
            found += [slope * each for each in (np.sqrt(variances), *(rate.shifts @ sites_by_curve / sizes))]
        return np.array(found)

    def _readout_of(self, image: int, is_event: bool) -> Readout:
        file, name = self._file, self._names.get(image)
        if (entry := file.entry_for(image, name)) is not None:
            return file if file.images_alike else file.by_image[entry]
        if file.images_alike and not file.by_image and (image in file.images or not file.images):
            return file
        measured = [each.name or key for key, each in file.by_image.items()] or file.images
        listing = ", ".join(map(str, measured))
        lack = f"the rates were measured on the images {listing}, and not on image {name or image}."
        if file.images_alike and not is_event:
            self.warnings.append(f"{lack} They hold for it only if it is exposed alike.")
            return file
        raise MikadoError(
            f"{lack} Give `mikado fidelity` --images that include it. If it is exposed like one of those, "
            f'copy that entry of `by_image` to "{name or image}".'
        )

    def _add_image(self, image: int, readout: Readout, has_brightness: bool) -> None:
        errors: Errors = readout
        sites: Sequence[Errors] = readout.sites
        if readout.fixed_threshold and has_brightness and self._order is not None:
            errors = fixed = readout.fixed_threshold
            sites = fixed.sites
            self.thresholds[image] = np.array([site.threshold for site in fixed.sites], np.float32)[
                self._order
            ]
        rates = [
            self._add_rate([errors.false_positive], [[site.false_positive] for site in sites]),
            self._add_rate([errors.false_negative], [[site.false_negative] for site in sites]),
        ]
        self.overall[image] = np.array([overall for overall, _ in rates])
        self.by_site[image] = np.array([by_site for _, by_site in rates])
        if not 1 - self.overall[image].sum() >= _LEAST_CONTRAST:
            raise MikadoError(
                f"the rates of image {image} are unknown or too large to correct for. Measure them again, "
                "on shots with both filled and empty sites."
            )

    def _add_departures(self, before: int, after: int) -> None:
        file = self._file

        def parts(each: Site | RatesFile) -> list[Figure]:
            return [each.loss] if file.hopping_assumed_absent else [each.loss, each.hopping]

        overall, self._departures = self._add_rate(parts(file), [parts(site) for site in file.sites])
        if not file.images_alike and file.steps:
            measured = [file.entry_for(image, self._names.get(image)) for image in (before, after)]
            own, self._deviations[-1] = _loss_between(file, measured, before, after)
            self._departures = own + np.nan_to_num(self._departures - overall)
            overall = own
        if not (1 - self.overall[after].sum()) * (1 - overall) >= _LEAST_CONTRAST:
            raise MikadoError("the loss is unknown or too large to correct for. Measure it again.")

    def _add_rate(self, overall: list[Figure], sites: list[list[Figure]]) -> tuple[float, Array]:
        """A rate that is the sum of some figures: overall, and at each site."""
        value, deviation = _summed(overall)
        measured, trials = np.full(self.sites, np.nan), np.zeros(self.sites)
        if sites and self._order is not None:
            measured = np.array([_summed(parts)[0] for parts in sites])[self._order]
            trials = np.array([min(part.trials for part in parts) for parts in sites])[self._order]
        self._deviations.append(deviation)
        self._at_sites.append(shrunk(value, measured, trials))
        return value, self._at_sites[-1].rates

    def _replace_unreadable_sites(self, data: xr.Dataset, question: Question) -> None:
        """The readings of such a site would get weights that drown all the others."""
        unreadable = np.zeros(self.sites, bool)
        for image, rates in self.by_site.items():
            hopeless = 1 - rates.sum(0) < _LEAST_CONTRAST
            rates[:, hopeless] = self.overall[image][:, None]
            unreadable |= hopeless
        counted = np.concatenate([event.groups.ravel() for event in question.events.values()])
        if names := called(data)[np.intersect1d(np.flatnonzero(unreadable), counted)].tolist():
            self.warnings.append(
                f"the sites {', '.join(names):.100} are misread too often to correct for, and "
                "get the whole array's rates. Leave them out with --sites."
            )

    def _sources(self) -> Array:
        """(rates, sources) each rate's change for one deviation of each independent uncertainty."""
        file, deviations = self._file, np.array(self._deviations)
        if not file.images_alike:
            return np.diag(deviations)
        # All images share the same two rates, which are correlated with each other and with the loss.
        fixed = file.fixed_threshold if self.thresholds else None
        variances, axes = linalg.eigh(fixed.correlation if fixed else file.correlation)
        shared = [*[0, 1] * len(self.images), 2][: len(deviations)]
        return np.asarray(deviations[:, None] * (axes * np.sqrt(variances.clip(0)))[shared])


def _summed(parts: list[Figure]) -> tuple[float, float]:
    """The value and the error of their sum."""
    value = sum(np.nan if part.value is None else part.value for part in parts)
    return value, max(part.error for part in parts)


def _loss_between(
    file: RatesFile, measured: list[Image | None], before: int, after: int
) -> tuple[float, float]:
    """The loss from one image to the next that amounts to the measured steps' own, and its error.

    `measured` are the images `before` and `after` as the rates know them.
    """
    first, last = (each if isinstance(each, int) else -1 for each in measured)
    steps = [
        step for step in file.steps if step.before is not None and first <= step.before < step.step <= last
    ]
    if not steps or (steps[0].before, steps[-1].step) != (first, last) or last - first != after - before:
        raise MikadoError(
            f"the rates have no loss from image {before} to image {after}. Measure it with `mikado fidelity "
            f"--images`, or remove only the detection errors: --event image{after} --given image{before}"
        )
    losses, errors = np.array([_summed([step.loss]) for step in steps]).T
    span = after - before
    return float(1 - np.prod(1 - losses) ** (1 / span)), float(np.linalg.norm(errors) / span)


def _site_order(file: RatesFile, data: xr.Dataset) -> Array | None:
    """Each site's place among those of the rates, or None if those list no sites."""
    if not file.sites:
        return None
    ours, theirs = geometry.positions(data), np.array([(site.row, site.column) for site in file.sites], float)
    order = np.arange(len(theirs)) if len(theirs) == data.sizes["site"] else None
    if ours is not None and np.isfinite(theirs).all():
        order = geometry.matching(ours, theirs)
    readouts = file, *file.by_image.values()
    lists = [
        each.sites
        for readout in readouts
        for each in (readout, readout.fixed_threshold)
        if each and each.sites
    ]
    if order is None or any(len(sites) != len(theirs) for sites in lists):
        raise MikadoError(
            "the rates were measured on other sites than these. Detect both runs with one calibration, or "
            "give a file with only false_positive, false_negative and loss."
        )
    return order
