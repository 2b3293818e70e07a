"""What runs on a worker: in this process, in a process of the pool, or in a thread of a Dask worker."""

import threading
import time
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np
from threadpoolctl import threadpool_limits

from mikado import Calibration, Detection, Detector, FrameError, MikadoError
from mikado.arrays import Array
from mikado.files.discovery.shots import Run
from mikado.files.discovery.survey import survey
from mikado.files.formats.registry import FrameFile, OpenFiles
from mikado.files.frames import labels_of, tells_image
from mikado.files.stack import Choice, Contents, Shot, Source
from mikado_server.archive.blocks import Block, Job

Rows = dict[str, Array]
"""A block's result. The `LABELS` have a row for each frame, the `ANSWERS` one for each that is `ok`."""
LABELS = "file", "frame", "shot", "image"
ANSWERS = "occupied", "occupation", "brightness", "probability", "shift", "threshold", "misfit", "flags"

_PROBE_SECONDS = 0.05


class Workspace:
    """A worker's detector and the file that it is in, both kept from one block to the next."""

    def __init__(self, job: Job) -> None:
        if job.release != (ours := version("mikado-atoms")):
            raise MikadoError(
                f"a worker has mikado-atoms {ours}, not {job.release}. Install the same on all."
            )
        self.job = job
        # Images that are routed to one calibration share its detector, and so its tracking.
        stored = {job.identities[image]: data for image, data in job.calibrations.items()}
        self._detectors = {
            identity: Detector(Calibration.from_bytes(data), job.method, **job.options)
            for identity, data in stored.items()
        }
        self.calibration = self.detector_of(None).calibration
        self.needs_images = len(job.identities) > 1 or self.calibration.images_differ
        """Whether a frame has to say which image it is."""
        kinds = [kind for each in self._detectors.values() for kind in each.calibration.kinds_of_image]
        track = job.options["track"]
        self.tracking: bool = any(kind.fit for kind in kinds) if track is None else track
        # The cores are for the workers, and a sum split over threads could round differently.
        threadpool_limits(1)
        self._files = OpenFiles(job.choice)

    def detector_of(self, image: int | None) -> Detector:
        return self._detectors[self.job.identities.get(image, self.job.identity)]

    def detect(self, block: Block) -> Rows:
        for detector in self._detectors.values():
            detector.reset()
        cold = sum(isinstance(answer, str) for *_, answer in self._answers(block.warm_up))
        names, indices, shots, images, answers = zip(*self._answers(block.runs), strict=True)
        found = [answer for answer in answers if not isinstance(answer, str)]
        return {
            "file": np.array([printable(name) for name in names]),
            "frame": np.array(indices, np.int64),
            "shot": np.array(["" if shot is None else str(shot) for shot in shots]),
            "shot_is_number": np.array([isinstance(shot, int) for shot in shots]),
            "image": np.array([-1 if image is None else image for image in images], np.int64),
            "ok": np.array([not isinstance(answer, str) for answer in answers]),
            "reason": np.array([printable(answer) for answer in answers if isinstance(answer, str)], str),
            **{name: np.array([getattr(answer, name) for answer in found]) for name in ANSWERS[:-1]},
            "flags": np.array([" ".join(answer.flags) for answer in found], str),
            "flawless": np.array(not cold and len(found) == len(answers)),
        }

    def seconds_per_frame(self, block: Block) -> float:
        """From a glance at the block's first frames, to tell whether workers are worth starting."""
        answers, count = self._answers(block.runs), 0
        next(answers)  # this one opens the file
        start = time.perf_counter()
        for count, _ in enumerate(answers, 1):
            if count == 32 or time.perf_counter() - start > _PROBE_SECONDS:
                break
        return (time.perf_counter() - start) / max(count, 1)

    def close(self) -> None:
        self._files.close()

    def _answers(self, runs: list[Run]) -> Iterator[tuple[str, int, Shot, int | None, Detection | str]]:
        """Each frame's labels, and its detection or why it has none."""
        for run in runs:
            name = run.source.name
            try:
                file = self._files.get(run.source, run.stamp)
            except FrameError as error:
                yield from ((name, index, None, None, str(error)) for index in run.indices)
                continue
            for index in run.indices:
                shot, image = labels_of(file, run, index)
                known = image if tells_image(file, run, self.job.choice) else None
                yield name, index, shot, image, self._answer(file, index, known)

    def _answer(self, file: FrameFile, index: int, image: int | None) -> Detection | str:
        if image is None and self.needs_images:
            return (
                f"frame {index} of {file.name} has no image label, but how it is read depends on its image. "
                "Give --images-per-shot."
            )
        try:
            pixels = file.read(index)
        except FrameError as error:
            return str(error)
        try:
            return self.detector_of(image).detect(pixels, image)
        except FrameError as error:
            return f"frame {index} of {file.name}: {error}"


_workspaces: dict[int, Workspace] = {}  # by thread


def workspace(job: Job) -> Workspace:
    thread = threading.get_ident()
    if thread in _workspaces and _workspaces[thread].job.key != job.key:
        _workspaces.pop(thread).close()
    if thread not in _workspaces:
        _workspaces[thread] = Workspace(job)
    return _workspaces[thread]


def release(key: str) -> None:
    """Close the files and drop the detectors that this process holds for a job."""
    for thread, held in list(_workspaces.items()):
        if held.job.key == key:
            _workspaces.pop(thread).close()


def survey_files(first: int, sources: list[Source], choice: Choice) -> tuple[int, list[Contents]]:
    return first, [survey(source, choice) for source in sources]


def detect_block(job: Job, block: Block) -> tuple[str, Rows]:
    return block.key(job), workspace(job).detect(block)


def printable(text: str) -> str:
    """File names that are not valid Unicode could be neither printed nor stored."""
    return text.encode(errors="backslashreplace").decode()
