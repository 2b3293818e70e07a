"""Where nothing states which frame is which image: what was assumed, and the flag that changes it."""

from collections.abc import Sequence
from pathlib import PurePath

from mikado.files.discovery.counters import split_stacks
from mikado.files.formats.registry import is_text
from mikado.files.image_words import words_that_may_name_images, words_that_may_name_stacks
from mikado.files.names import series_of
from mikado.files.remarks import remark_once
from mikado.files.stack import MANY_IMAGES, Choice, Contents, Place, series_may_be_images


def say_guesses(files: Sequence[Contents], past_limit: Sequence[str], choice: Choice) -> None:
    """For files that are read one after the other."""
    files = [file for file in files if not file.problem]
    if choice.frame_height is None:
        _say_if_tall(files)
    if choice.images_per_shot is None:
        _say_if_shots_are_long(files)
    elif choice.images_per_shot > 1 and not any(file.images_per_shot or file.images for file in files):
        _say_if_names_may_tell_images(files, past_limit, choice.images_per_shot)


def say_if_series_may_be_images(name: str, places: Sequence[Place], per_shot: int) -> None:
    """For a data set with one channel, whose series may take turns with the images of one or more runs."""
    if series_may_be_images(places, per_shot):
        series = sorted({place.series for place in places})
        keys = ",".join(f"series{number}" for number in series[:per_shot])
        remark_once(
            f"the order of the images is a guess: the {len(series)} series of {name} are read one after the "
            "other. If each holds one image of a run's shots, list the first run's in the order of "
            f"exposure, as in --key {keys}."
        )


def _say_if_names_may_tell_images(
    files: Sequence[Contents], past_limit: Sequence[str], per_shot: int
) -> None:
    if not files:
        return
    names = [file.source.name for file in files]
    suffix = PurePath(names[0]).suffix
    names += [name for name in past_limit if name.endswith(suffix)]
    counts = {file.frames for file in files}
    if counts != {1}:
        later_parts = {name for parts in split_stacks(names) for name in parts[1:]}
        names = [name for name in names if name not in later_parts]
        words = words_that_may_name_stacks(names, counts, per_shot)
        first_shot = f"{per_shot} frames of {names[0]}"
    elif len(names) == per_shot and len({series_of(name) for name in names}) == 1:
        return  # one shot, numbered
    else:
        words, first_shot = words_that_may_name_images(names, per_shot), ", ".join(names[:per_shot])
    if words:
        remark_once(
            f"the order of the images is a guess: the first shot is taken to be {first_shot}. If the names "
            "tell the images apart, list them in the order of exposure, "
            f"as in --image-names {','.join(words)}."
        )


def _say_if_shots_are_long(files: Sequence[Contents]) -> None:
    """The first of an array's four axes may count the images, and not the shots."""
    for file in files:
        images = file.images_per_shot or 1
        shots = file.frames // images
        if shots <= MANY_IMAGES < images or (file.axes_assumed and 1 < shots <= min(images, MANY_IMAGES)):
            cure = f"If they are {images} shots, give --images-per-shot {shots}."
            if shots == images:
                cure = "If the images are outermost, save a file for each, and give --image-names."
            guess = f"{shots} x {images} frames in a file are taken for {shots} shot(s) of {images} images."
            remark_once(f"{guess} {cure}")


def _say_if_tall(files: Sequence[Contents]) -> None:
    """A series in text may show no sign of where one frame ends."""
    for file in files:
        if file.frames == 1 and file.shape and is_text(file.source.path):
            rows, columns = file.shape
            if rows > 10 * columns or (rows >= 2 * columns and rows % columns == 0):
                remark_once(
                    f"text of {rows} x {columns} numbers is read as one frame. "
                    "If it is a series, give the rows of each frame as --frame-height."
                )
