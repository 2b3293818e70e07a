"""Where nothing states which frame is which image: what was assumed, and the flag that changes it."""

from collections.abc import Sequence

from mikado.files.formats.registry import is_text
from mikado.files.image_words import words_that_may_name_images
from mikado.files.names import series_of
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, Contents


def say_guesses(files: Sequence[Contents], choice: Choice) -> None:
    """For files that are read one after the other."""
    files = [file for file in files if not file.problem]
    if choice.frame_height is None:
        _say_if_tall(files)
    per_shot, counts = choice.images_per_shot or 1, {file.frames for file in files}
    if per_shot == 1 or len(counts) != 1 or counts == {per_shot} or any(f.images_per_shot for f in files):
        return
    names = [file.source.name for file in files]
    if counts == {1} and len(names) == per_shot and len({series_of(name) for name in names}) == 1:
        return  # one shot, numbered
    if words := words_that_may_name_images(names, per_shot):
        first_shot = ", ".join(names[:per_shot]) if counts == {1} else f"{per_shot} frames of {names[0]}"
        remark_once(
            f"the order of the images is a guess: the first shot is taken to be {first_shot}. If the names "
            "tell the images apart, list them in the order of exposure, "
            f"as in --image-names {','.join(words)}."
        )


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
