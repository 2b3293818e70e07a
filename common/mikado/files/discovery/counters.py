"""The order that files state by their names: counters of shots and images, and the parts of a split stack."""

import re
from collections import defaultdict
from collections.abc import Iterable

from mikado.files.parts import part_of
from mikado.files.stack import MANY_IMAGES, Place, Placement


def _counter(labels: str) -> re.Pattern[str]:
    """The last whole number that follows one of these words."""
    return re.compile(rf"(?s:.*)(?<![a-z])(?:{labels})[-_]?([0-9]+)(?![.,p]?[0-9])", re.IGNORECASE)


# What counts the shots, and what the images, slowest first. Alone, `t10` or `img7` could be anything.
_SCHEMES = (
    (_counter("time|t|frame"), (_counter("z"), _counter("channel|chan|ch|c"))),  # Micro-Manager, Bio-Formats
    (_counter("shot"), (_counter("image|img|im|channel|chan|ch"),)),
)
_MOST_IMAGES = 10**6  # along one axis


def counted_places(names: Iterable[str]) -> dict[str, Placement]:
    """For names such as img_channel001_time007.tif, where the counters form a grid of shots and images."""
    datasets = defaultdict[str, dict[str, Place]](dict)
    for name in names:
        if counted := _counted(name):
            datasets[counted[0]][name] = counted[1]
    found: dict[str, Placement] = {}
    for dataset, places in datasets.items():
        shots = {place.shot for place in places.values()}
        images = {place.image for place in places.values()}
        # In shot1_img1, shot2_img2 and so on, the second number runs on, and is not that of an image.
        form_a_grid = len(images) > 1 and 2 * len(places) > len(shots) * len(images)
        is_one_long_series = len(shots) == 1 and len(images) > MANY_IMAGES  # shot1/img1 to shot1/img500
        if form_a_grid and not is_one_long_series:
            found |= {name: Placement(dataset, (place,)) for name, place in places.items()}
    return found


def _counted(name: str) -> tuple[str, Place] | None:
    """The name without its counters, and the place that they give."""
    for shot_counter, image_counters in _SCHEMES:
        shot = shot_counter.match(name)
        if shot and image_counters[-1].match(name):
            images = [found for counter in image_counters if (found := counter.match(name))]
            image = 0
            for found in images:
                image = image * _MOST_IMAGES + int(found[1])
            for start, end in sorted((found.span(1) for found in (shot, *images)), reverse=True):
                name = f"{name[:start]}*{name[end:]}"
            return name, Place(0, int(shot[1]), image)
    return None


def split_stacks(names: Iterable[str]) -> list[list[str]]:
    """The files whose names make them parts of one stack, such as run.tif and run_X2.tif, in their order."""
    names = list(names)
    present, numbers = set(names), defaultdict[str, dict[str, int]](dict)
    for name in names:
        part = part_of(name)
        if part and (part.numbering.certain or part.first in present):
            numbers[part.first][name] = part.number
    return [
        [first] * (first in present) + sorted(parts, key=parts.__getitem__)
        for first, parts in numbers.items()
    ]


def in_stated_order(names: list[str]) -> list[str]:
    """Names that state no order stay as they are. Each set that does moves to the place of its first file."""
    keys = {name: (position, 0, 0) for position, name in enumerate(names)}
    for parts in split_stacks(names):
        start = min(keys[name][0] for name in parts)
        keys |= {name: (start, number, 0) for number, name in enumerate(parts)}
    starts: dict[str, int] = {}
    for name, (dataset, (place,)) in counted_places(names).items():
        keys[name] = starts.setdefault(dataset, keys[name][0]), place.shot, place.image
    return sorted(names, key=keys.__getitem__)
