"""The unit of work: a stretch of the frames, whose result depends on nothing but the block itself.

Blocks are cut by the calibration alone, never by the number of workers. With tracking, each starts from
a fresh tracker that first sees the frames before it. So the results are the same however the work is split.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from itertools import accumulate
from typing import Any, NamedTuple

from mikado.files.discovery.shots import Run
from mikado.files.frames import cut
from mikado.files.stack import Choice

WARM_UP = 64  # frames; the tracker has forgotten what came before them
_LONGEST = 1024  # frames
_MOST_TURNS = 8  # images of a shot that lengthen a block, which has to fit in memory
_SITES_IN_BLOCK = 2**19  # some 5 MB of results, and well under a second of mikado


@dataclass(frozen=True)
class Job:
    """What is the same for every block. It travels to the workers."""

    calibrations: dict[int | None, bytes]  # by image, as in `Routes`
    identities: dict[int | None, str]
    method: str
    options: dict[str, Any]
    choice: Choice
    image_names: tuple[str, ...]
    release: str = version("mikado-atoms")

    @property
    def identity(self) -> str:
        return self.identities[None]

    @cached_property
    def key(self) -> str:
        return repr((self.release, self.identities, self.method, sorted(self.options.items()), self.choice))


class Block(NamedTuple):
    warm_up: list[Run]
    runs: list[Run]

    @property
    def frames(self) -> int:
        return sum(len(run.indices) for run in self.runs)

    def key(self, job: Job) -> str:
        """Changes with anything that the result depends on, including the files' sizes and times."""
        return hashlib.sha256(ascii((job.key, self)).encode()).hexdigest()[:32]


def blocks(runs: Sequence[Run], sites: int, tracking: bool, images: int) -> Iterator[Block]:
    """`images` take turns among the frames, where each may have a tracker of its own."""
    images = min(images, _MOST_TURNS)
    starts = list(accumulate((len(run.indices) for run in runs), initial=0))
    warm_up = images * (WARM_UP if tracking else 1)  # a repeated frame is told by the one before
    length = min(images * _LONGEST, max(_SITES_IN_BLOCK // sites, 8, 4 * warm_up))
    for first in range(0, starts[-1], length):
        before, within = range(max(0, first - warm_up), first), range(first, min(first + length, starts[-1]))
        yield Block(cut(runs, starts, before), cut(runs, starts, within))
