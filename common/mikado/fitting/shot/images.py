"""The frames by their image within the shot."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.images import checked_names, image_name
from mikado.errors import CalibrationError
from mikado.files.frames import Frames as FileFrames
from mikado.fitting.arguments import Frames, as_stack
from mikado.fitting.sample import first_frame
from mikado.fitting.shot import settings
from mikado.limits import MAX_IMAGES

_UNLABELLED = -1


class Chosen:
    """The frames at some increasing places. Where the source allows it, the others are not read."""

    def __init__(self, frames: Frames, places: Array) -> None:
        self._frames, self._places = frames, places

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[ArrayLike]:
        frames, places = self._frames, self._places.tolist()
        if isinstance(frames, Sequence | np.ndarray):
            return (frames[place] for place in places)
        steps = np.unique(np.diff(places))
        if isinstance(frames, FileFrames) and len(steps) <= 1:
            return iter(frames[places[0] : places[-1] + 1 : int(steps.max(initial=1))])
        wanted = set(places)
        return (frame for place, frame in enumerate(islice(frames, places[-1] + 1)) if place in wanted)


@dataclass(frozen=True, eq=False)
class Shots:
    frames: Frames
    labels: Array  # (frames,) each one's image; empty where none has a label
    names: tuple[str, ...]

    @classmethod
    def of(
        cls,
        frames: Frames,
        images: Sequence[int | None] | None,
        names: str | Sequence[str] | None,
        like: Calibration | None,
    ) -> Self:
        """The arguments are those of `calibrate`."""
        if isinstance(frames, np.ndarray) and frames.ndim == 4:
            images = list(range(frames.shape[1])) * len(frames) if images is None else images
            frames = frames.reshape(-1, *frames.shape[2:])
        first_frame(frames := as_stack(frames))
        if images is None and isinstance(frames, FileFrames):
            images = frames.images()
        labels = _checked_labels(frames, images)
        count = int(labels.max(initial=_UNLABELLED)) + 1
        if names:
            return cls(frames, labels, _checked_names(names, count))
        inherits = like is not None and 0 < count <= len(like.image_names)
        return cls(frames, labels, like.image_names if like and inherits else ())

    @property
    def images(self) -> list[int]:
        """The numbers of the images of which there are frames."""
        return [image for image in np.unique(self.labels).tolist() if image != _UNLABELLED]

    def places(self, images: Iterable[int]) -> Array:
        """The places of these images' frames.

        Unlabelled frames are included only if all images are asked for.
        """
        chosen = sorted(images)
        return np.flatnonzero(np.isin(self.labels, chosen) | (chosen == self.images))

    def of_images(self, images: Iterable[int]) -> Frames:
        places = self.places(images)
        return self.frames if len(places) == len(self.labels) else Chosen(self.frames, places)

    def some_of(self, image: int, most: int = settings.FRAMES_TO_COMPARE) -> Chosen:
        """Evenly spread frames of one image."""
        places = np.flatnonzero(self.labels == image)
        return Chosen(self.frames, places[:: -(-len(places) // most)])

    def title(self, images: Sequence[int]) -> str:
        """Such as "Image 2 (state)" or "Images 1, 3"."""
        each = [f"{k} ({name})" if (name := image_name(k, self.names)) else str(k) for k in sorted(images)]
        listed = ", ".join(each) if len(each) < 6 else f"{', '.join(each[:3])}, ..., {each[-1]}"
        return f"Image{'s' * (len(each) > 1)} {listed}"


def _checked_labels(frames: Frames, images: Sequence[int | None] | None) -> Array:
    if images is None:
        return np.zeros(0, int)
    given = list(images)
    for label in given:
        if label is not None and not (isinstance(label, int | np.integer) and 0 <= label < MAX_IMAGES):
            raise CalibrationError(
                f"a frame is labelled as image {label!r:.20}. Number the images within a shot, from 0 to at "
                f"most {MAX_IMAGES - 1}. If each frame is a shot of its own, give --images-per-shot 1."
            )
    count = len(frames) if isinstance(frames, Sized) else sum(1 for _ in frames)
    if len(given) != count:
        raise CalibrationError(f"images has {len(given)} labels. Give one for each of the {count} frames.")
    return np.array([_UNLABELLED if label is None else label for label in given], int)


def _checked_names(names: str | Sequence[str], images: int) -> tuple[str, ...]:
    """There may be more names than `images`, since the frames need not include the shot's last images."""
    listed = checked_names(names)
    if len(listed) < images:
        raise CalibrationError(
            f"--names gives {len(listed)} of them, but a shot has {images} images. Give a name for each."
        )
    if len(listed) > 1 and not images:
        raise CalibrationError(
            f"there are {len(listed)} names, but the frames do not say which image they are. "
            f"Give images=, or --images-per-shot {len(listed)}."
        )
    return listed
