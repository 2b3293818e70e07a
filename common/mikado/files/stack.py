"""What a format's module is given, and what it hands back."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from mikado.arrays import Array
from mikado.contract.fast_kinetics import Strips
from mikado.contract.images import Image, image_number, number_or_name
from mikado.errors import FrameError, MikadoError
from mikado.limits import MAX_PIXELS

FrameAxis = Literal["first", "last"]
Shot = int | str | None
Labels = dict[int, tuple[Shot, int | None]]

MANY_IMAGES = 16  # an axis or a counter that runs past this more likely counts shots


class NotFrames(FrameError):
    """A valid file of another kind, such as notes or a calibration. In a folder it is skipped."""


class OwnFile(NotFrames):
    """A calibration or a file of results, which often lies among the frames that it came from."""


@dataclass(frozen=True)
class Choice:
    """Which frames to take. The fields are the arguments of `read_frames`."""

    key: str | None = None
    image: Image | None = None
    images_per_shot: int | None = None
    frame_axis: FrameAxis | None = None
    limit: int | None = None
    frame_height: int | None = None
    image_names: tuple[str, ...] = ()
    split_stack: bool | None = None
    fast_kinetics: int | str | None = None

    def __post_init__(self) -> None:
        # A name is checked once it has become a number.
        image = None if self.image is None else number_or_name(self.image)
        number = None if isinstance(image, str) else image
        for flag, value, least in (
            ("--image", number, 0),
            ("--images-per-shot", self.images_per_shot, 1),
            ("--limit", self.limit, 1),
            ("--frame-height", self.frame_height, 1),
        ):
            if value is not None and value < least:
                raise FrameError(f"{flag} is {value}. Give {least} or more.")
        if self.frame_axis not in (None, "first", "last"):
            raise FrameError(f"--frame-axis is {self.frame_axis!r}. Give first or last.")
        words = self.image_names
        if words and (len({word.casefold() for word in words if word}) != len(words) or len(words) < 2):
            raise FrameError(
                f"--image-names is {','.join(words)}. Give a word for each image, as in pre,post."
            )
        strips = self.strips.images if self.strips else 1
        if self.images_per_shot and self.images_per_shot % strips:
            raise FrameError(
                f"--images-per-shot is {self.images_per_shot}, but each picture holds {strips} images. "
                f"Leave it out, or give a multiple of {strips}."
            )
        if words and self.images_per_shot not in (None, len(words) * strips):
            raise FrameError(f"--image-names lists {len(words)} images. Leave out --images-per-shot.")
        if self.images_per_shot and (number or 0) >= self.images_per_shot:
            raise FrameError(
                f"--image is {self.image}, but images count from 0. Give 0 to {self.images_per_shot - 1}."
            )

    @property
    def strips(self) -> Strips | None:
        return None if self.fast_kinetics is None else Strips.parse(self.fast_kinetics)

    @property
    def image_number(self) -> int | None:
        """The wanted image's number. The words that tell the images' files apart serve as their names."""
        return self._number_among(() if self.strips else self.image_names)

    def named(self, names: Sequence[str]) -> "Choice":
        """With `image` as a number, where the images have these names, as from a calibration."""
        known = self.image in names or not self.image_names
        return replace(self, image=self._number_among(names) if known else self.image_number)

    def of_pictures(self) -> "Choice":
        """The choice of the whole pictures, where `fast_kinetics` cuts each into images."""
        if not self.strips:
            return self
        per_shot = self.images_per_shot and self.images_per_shot // self.strips.images
        return replace(self, image=None, images_per_shot=per_shot, fast_kinetics=None)

    def _number_among(self, names: Sequence[str]) -> int | None:
        try:
            return None if self.image is None else image_number(self.image, names)
        except MikadoError as error:
            raise FrameError(f"--image: {error}") from None


def listed(words: str | Sequence[str] | None) -> tuple[str, ...]:
    """The words of an option such as `before,after`."""
    return tuple(word.strip() for word in (words.split(",") if isinstance(words, str) else words or ()))


class Place(NamedTuple):
    """Where a frame belongs, in a file's own numbers. They give the order, and need not start at 0."""

    series: int  # such as the position of a microscope's stage
    shot: int
    image: int


class Placement(NamedTuple):
    dataset: str  # the same for all the files that share one set of places
    places: tuple[Place, ...]  # of each frame in the file


def image_by_image(dataset: str, images: int, shots: int) -> Placement:
    """For a file that holds the first image of every shot, then the second of every shot, and so on."""
    places = (Place(0, shot, image) for image in range(images) for shot in range(shots))
    return Placement(dataset, tuple(places))


def series_may_be_images(places: Sequence[Place], per_shot: int) -> bool:
    """Whether each series may be one image of many shots, with the other images in the series after it."""
    lengths = Counter(place.series for place in places)
    if per_shot == 1 or len(lengths) % per_shot or len(lengths) == len(places):
        return False
    # Many series that are each as long as a shot are the shots.
    return len(lengths) == per_shot or set(lengths.values()) != {per_shot}


@dataclass(frozen=True)
class Stack:
    """The frames of one open file. Its errors are phrased to follow the file's name, which `blaming` adds."""

    count: int
    shape: tuple[int, ...] | None
    """Rows and columns, or None where they may differ from frame to frame."""
    read: Callable[[int], Array]
    images_per_shot: int | None = None
    """Set where the file itself groups its frames into equal shots."""
    placement: Placement | None = None
    """Set where the file states each frame's time and channel, which may not be the order of its frames."""
    labels: Labels | None = None
    """Where the file numbers and labels its frames: the shot and image of each number that `read` takes."""
    doubtful: frozenset[int] = frozenset()
    """The numbers of the frames whose shot and image are not known, though the others' are."""
    live: bool = False
    """Frames may be deleted from the file at any time, and last only while it stays open."""
    verify: Callable[[], None] | None = None
    """Raises if the file is damaged in a way that reading one frame would not show."""
    axes_assumed: bool = False
    """Whether `images_per_shot` rests only on taking the first of an array's four axes for the shots."""

    def __post_init__(self) -> None:
        if self.shape is not None:
            check_shape(self.shape)


class Source(NamedTuple):
    name: str  # as the user would write it
    path: str  # absolute, for other processes
    named: bool  # given outright, not found through a folder or a glob

    @classmethod
    def at(cls, name: str, named: bool) -> "Source":
        return cls(name, os.path.abspath(name), named)


class Contents(NamedTuple):
    """What one file holds, or why it cannot be read."""

    source: Source
    stamp: tuple[int, int] = (0, 0)  # size and time of the last change
    frames: int = 0
    shape: tuple[int, ...] | None = None
    images_per_shot: int | None = None
    images: list[tuple[int, int | None]] | None = None  # each frame's number and image, if it has labels
    first_shape: tuple[int, ...] | None = None
    problem: str | None = None
    passed_over: bool = False
    own: bool = False  # a calibration or a file of results
    placement: Placement | None = None
    remarks: tuple[str, ...] = ()  # on what was left out or assumed, and not said yet
    axes_assumed: bool = False


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 1:
        raise FrameError(f"holds a frame of shape {shape}. Save frames as rows by columns.")
    if shape[0] * shape[1] > MAX_PIXELS:
        raise FrameError(
            f"holds frames of {shape[0]} x {shape[1]} pixels, over the limit of {MAX_PIXELS:,}. Crop them."
        )


def without_colour(pixels: Array) -> Array:
    """The one channel of a picture that is grey, though perhaps saved as RGB or with transparency."""
    if pixels.ndim == 2:
        return pixels
    if pixels.shape[-1] >= 3 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise NotFrames("is a colour picture, not camera counts. Save the raw frames in grey.")
    return pixels[..., 0]
