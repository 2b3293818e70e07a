"""The images of a shot, sorted into kinds, and a calibration for each kind.

1. The image in which atoms come and go most clearly is fitted as usual, with those that look like it.
2. That calibration reads every image. Those that it finds alike are one kind, and are fitted together.
3. The clearest image that is left is taught by a kind that explains it. If none does, it shows other sites,
   and is fitted by itself. Then on as in 2, until no image is left.
4. Each kind learns to read the sites that only others have shown.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings as fit_settings
from mikado.fitting.arguments import Told, checked_box, checked_labels, checked_sites
from mikado.fitting.findings import Findings
from mikado.fitting.large.tiling import within
from mikado.fitting.one_kind import Origins, fit_one_kind
from mikado.fitting.progress import Progress
from mikado.fitting.sample import first_frame
from mikado.fitting.shot import settings
from mikado.fitting.shot.comparison import Reader
from mikado.fitting.shot.glance import Glance, spots_in
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.lesson import teach
from mikado.fitting.shot.sites import AllSites, Kind, for_sites, own_site_list
from mikado.limits import MAX_IMAGE_KINDS

_SHARE_OF_A_FIT = 0.6  # of the remaining progress, since the number of fits is not known in advance


class Source(NamedTuple):
    """A calibration that can serve as a teacher, and its sites' numbers in the list of all sites."""

    calibration: Calibration
    numbers: Array
    image: int | None = None  # that it was fitted to


Fitter = Callable[[list[int]], Kind]


class Sorter:
    def __init__(self, shots: Shots, told: Told, progress: Progress | None) -> None:
        self._shots, self._told, self._progress, self._done = shots, told, progress, 0.0
        self._box = checked_box(told.roi, first_frame(shots.frames).shape)
        given = None if told.sites is None else checked_sites(told.sites, self._box)
        self.sites = AllSites(told.like.sites if told.like else given)
        self._labels = None
        if told.labels is not None:
            known = self.sites.positions if self.sites.given else None
            self._labels = checked_labels(told.labels, len(shots.labels), known)
        self._glances = {image: Glance.at(shots.some_of(image), self._box) for image in shots.images}
        self._waiting = sorted(shots.images, key=lambda image: -self._glances[image].clarity)
        self._teachers: list[Source] = []
        self.kinds: list[Kind] = []
        """The main one first."""
        self.failures: dict[int, str] = {}
        """Why each image that has no kind could not be fitted."""

    def sort_images(self) -> None:
        if not self._only_adds_to_older():
            self._add_main_kind()
        while self._waiting:
            try:
                if len(self.kinds) == MAX_IMAGE_KINDS:
                    raise CalibrationError(f"a shot may have {MAX_IMAGE_KINDS} kinds of image. Give fewer.")
                self._add_further_kind(self._waiting[0])
            except CalibrationError as error:
                if not self.kinds:
                    raise
                self.failures[self._waiting.pop(0)] = str(error)

    def share_sites(self) -> None:
        """Extend each kind to the sites that others show. Kinds that differ only in sites are merged."""
        self.sites.refine(self.kinds)
        if self._only_adds_to_older():
            return
        waiting = [(kind, self.sites.to_read(kind, self.kinds)) for kind in self.kinds]
        self.kinds = []
        while waiting:
            kind, numbers = waiting.pop(0)
            if not np.array_equal(numbers, np.sort(kind.numbers)):
                peers = [each for each, its_numbers in waiting if np.array_equal(its_numbers, numbers)]
                # If that fails, it keeps its own sites, and the calibration's notes say so.
                with suppress(CalibrationError):
                    kind = self._reading(numbers, kind, peers)
                waiting = [each for each in waiting if each[0].images[0] not in kind.images]
            self.kinds.append(kind)

    def _reading(self, numbers: Array, kind: Kind, peers: list[Kind]) -> Kind:
        """Refit the kind to read the sites of these `numbers`, together with any `peers` that are alike.

        The teacher is the kind that taught it before, if that reads these sites by now. Otherwise it is the
        kind's own calibration.
        """
        teacher = Source(
            for_sites(kind, numbers, own_site_list(kind, numbers, self.sites), self._box), numbers
        )
        for each in self.kinds:
            if kind.teacher in each.images and np.array_equal(each.numbers, numbers):
                teacher = Source(each.calibration, numbers)
        again = self._taught_again(teacher, kind.images)
        leads = self._alike(again, [each.images[0] for each in peers])
        if alike := [image for each in peers if each.images[0] in leads for image in each.images]:
            again = self._taught_again(teacher, sorted(kind.images + alike))
        calibration = Findings.of(kind.calibration).written_into(again.calibration)
        return again._replace(fitted=again.fitted._replace(calibration=calibration))

    def _only_adds_to_older(self) -> bool:
        """Whether the main kind is kept from an older calibration, since no frames of it were given."""
        like = self._told.like
        if like is None or not like.images_differ:
            return False
        return not any(like.image_kinds[image : image + 1] == (0,) for image in self._shots.images)

    # Which images go together.

    def _add_main_kind(self) -> None:
        """Take the first fit without doubts, else the first doubtful one, else raise the first refusal."""
        fits, refusals = list[Kind](), list[CalibrationError]()
        groups = self._groups_that_look_alike()
        # As a last resort try the clearest image alone, since another may have spoilt its group's fit. Then
        # try all images together, since a few shots may be enough only that way.
        last_resorts = [groups[0][:1], list(self._waiting)]
        for images in groups + [each for each in last_resorts if sorted(each) not in map(sorted, groups)]:
            if fits and (images not in groups or not Findings.of(fits[-1].calibration).doubts):
                break
            try:
                fits.append(self._searched(images))
            except CalibrationError as refusal:
                refusals.append(refusal)
        if not fits:
            raise refusals[0]
        main = min(fits, key=lambda each: bool(Findings.of(each.calibration).doubts))
        self._add(main, self._searched, teaches=True)

    def _groups_that_look_alike(self) -> list[list[int]]:
        """The few groups that show atoms most clearly, each with its clearest image first."""
        groups, left = list[list[int]](), list(self._waiting)
        while (
            left
            and len(groups) < settings.GROUPS_TO_TRY
            and (not groups or self._glances[left[0]].shows_atoms)
        ):
            groups.append(self._looking_like(left[0], left))
            left = [image for image in left if image not in groups[-1]]
        return groups

    def _looking_like(self, lead: int, images: list[int]) -> list[int]:
        glance = self._glances[lead]
        return [lead, *(each for each in images if each != lead and self._glances[each].resembles(glance))]

    def _add_further_kind(self, image: int) -> None:
        """Fit the image with a teacher. If none explains it, fit it by itself, and keep the better result."""
        spots = spots_in(self._shots.some_of(image), self._box)
        refusals, makeshift = list[CalibrationError](), None
        for teacher in sorted(self._teachers_of(image), key=lambda each: _distance(spots, each.calibration)):
            try:
                kind, explains = self._taught(teacher, [image])
            except CalibrationError as refusal:
                refusals.append(refusal)
                continue
            # A taught fit sees only the pixels around the teacher's sites, so check for spots beyond them.
            if explains and within(spots, kind.fitted.sample.box).all():
                return self._add(kind, partial(self._taught_again, teacher), teaches=False)
            if makeshift is None and (explains or not kind.calibration.is_background):
                makeshift = kind, partial(self._taught_again, teacher)

        try:
            searched = self._searched(self._looking_like(image, self._waiting))
        except CalibrationError as refusal:
            if makeshift is None:
                raise (refusals or [refusal])[0] from None
        else:
            if makeshift is None or self._is_better(searched, makeshift[0]):
                return self._add(searched, self._searched, teaches=True)
        return self._add(*makeshift, teaches=False)

    def _is_better(self, searched: Kind, taught: Kind) -> bool:
        doubted, taught_is_doubted = (
            bool(Findings.of(each.calibration).doubts) for each in (searched, taught)
        )
        has_more_sites = len(np.setdiff1d(searched.lit, taught.numbers)) > 0
        # Wrong sites, or a wrong PSF, make the atoms seem less alike than they are.
        spread, taught_spread = (each.calibration.signal.spread for each in (searched, taught))
        is_sharper = taught_spread > max(settings.WIDER_SPREAD * spread, fit_settings.SOUND_SPREAD)
        return has_more_sites or (not doubted and (taught_is_doubted or is_sharper))

    def _add(self, kind: Kind, refit: Fitter, teaches: bool) -> None:
        """Add a kind, with exactly those of the waiting images that are like its first one."""
        alike = self._alike(kind, self._waiting)
        if set(alike) != set(kind.images):
            # If these images cannot be fitted together, keep the calibration that was used to compare them.
            with suppress(CalibrationError):
                kind = refit(alike)
        kind = kind._replace(images=sorted(alike))
        self.kinds.append(kind)
        self.sites.take_in(kind)
        self._waiting = [image for image in self._waiting if image not in alike]
        if teaches:
            self._teachers.append(Source(kind.calibration, kind.numbers, kind.images[0]))

    def _alike(self, kind: Kind, images: list[int]) -> list[int]:
        """The kind's first image, and those of these that are like it."""
        lead, others = kind.images[0], [image for image in images if image != kind.images[0]]
        if not others:
            return [lead]
        reader = Reader(kind.calibration)
        own = reader.read(self._shots.some_of(lead))

        def is_alike(image: int) -> bool:
            reading = reader.read(self._shots.some_of(image))
            if kind.calibration.is_background:
                is_as_dark = reading.has_background_of(own, settings.FAINTEST_ATOMS)
                return is_as_dark and not self._glances[image].shows_atoms
            if not reading.has_background_of(own):
                return False
            if reading.has_light_of(own):
                return True
            return reading.may_misjudge_light_of(own) and self._is_taught_the_same_light(image, kind)

        return [lead, *filter(is_alike, others)]

    def _is_taught_the_same_light(self, image: int, kind: Kind) -> bool:
        known = kind.calibration
        try:
            lesson = teach(known, self._shots.some_of(image), self._told._replace(labels=None), None)
        except CalibrationError:
            return False
        taught = lesson.fitted.calibration
        light = np.median(taught.site_brightness / known.site_brightness)
        same_light = abs(np.log(light)) < np.log1p(settings.SAME_LIGHT)
        return bool(lesson.explains and same_light and taught.psf == known.psf and not taught.is_background)

    # The fits themselves.

    def _teachers_of(self, image: int) -> list[Source]:
        older = self._older(image)
        if older and self._only_adds_to_older():
            if older.calibration.fit is None:
                raise CalibrationError("--like is typed by hand. Calibrate on all the images of the shot.")
            return [older]
        return self._teachers

    def _older(self, image: int) -> Source | None:
        """What --like knows of this image."""
        like = self._told.like
        if like is None:
            return None
        kind = like.kinds_of_image[(like.image_kinds[image : image + 1] or (0,))[0] or 0]
        return Source(kind.as_shown().replace(view=None), kind.shown_sites)

    def _searched(self, images: list[int]) -> Kind:
        """An ordinary fit of these images. It takes only the camera's gain from the other kinds."""
        older = self._older(images[0])
        gain = self.kinds[0].calibration.camera.gain if self.kinds else self._told.gain
        labels = self._labels_of(images, older.numbers if older else None)
        told = self._told._replace(like=older and older.calibration, gain=gain, labels=labels)
        places = self._shots.places(images)
        origins = Origins(places, self._shots.labels[places])
        fitted = fit_one_kind(self._shots.of_images(images), told, self._next_progress(images), origins)
        if older:
            return Kind(images, fitted, older.numbers)
        in_order = self.sites.given or labels is not None
        numbers = (
            np.arange(len(fitted.calibration.sites)) if in_order else self.sites.matched(fitted.calibration)
        )
        return Kind(images, fitted, numbers)

    def _taught(self, teacher: Source, images: list[int]) -> tuple[Kind, bool]:
        """The kind, and whether the teacher explains its frames."""
        told = self._told._replace(labels=self._labels_of(images, teacher.numbers))
        lesson = teach(teacher.calibration, self._shots.of_images(images), told, self._next_progress(images))
        return Kind(images, lesson.fitted, teacher.numbers, teacher.image), lesson.explains

    def _taught_again(self, teacher: Source, images: list[int]) -> Kind:
        return self._taught(teacher, images)[0]

    def _labels_of(self, images: list[int], sites: Array | None) -> Array | None:
        if self._labels is None:
            return None
        rows = self._labels[self._shots.places(images)]
        return np.asarray(rows if sites is None else rows[:, sites])

    def _next_progress(self, images: list[int]) -> Progress | None:
        """For one more fit. The share that the user sees never falls."""
        progress, start, title = self._progress, self._done, self._shots.title(images)
        together = len(images) == len(self._shots.images)
        self._done += (1 - start) * (0.9 if together else _SHARE_OF_A_FIT)
        length = self._done - start

        def report(stage: str, share: float) -> None:
            if progress and stage != "Done":
                progress(stage if together else f"{title}: {stage.lower()}", start + length * share)

        return report if progress else None


def _distance(spots: Array, calibration: Calibration) -> float:
    """How far a usual spot lies from the nearest site."""
    return float(np.median(cKDTree(calibration.sites).query(spots)[0])) if len(spots) else 0.0
