"""One run from files to the output: survey the files, detect block by block, put the blocks together."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mikado.atomic import check_writable
from mikado.contract.wire.results import Quantity
from mikado.errors import FrameError, MikadoError
from mikado.files.discovery.bystanders import sort_out
from mikado.files.discovery.shots import Run, arrange
from mikado.files.formats.registry import is_text
from mikado.files.stack import Choice, Contents, Source
from mikado.recording import Recording, is_recording
from mikado_server.archive.blocks import Block, Job, blocks
from mikado_server.archive.finished import FinishedBlocks
from mikado_server.archive.output import SUFFIXES, Output, Tally
from mikado_server.archive.tasks import Workspace, detect_block, survey_files, workspace
from mikado_server.archive.workers import Workers

Progress = Callable[[str, int, int | None], None]
"""Told the stage, how much of it is done, and out of how much."""

_FILES_IN_TASK = 16


class Report(NamedTuple):
    tally: Tally
    resumed: int  # frames that an earlier run had finished
    unreadable: list[Contents]
    passed_over: list[Contents]
    dropped: int  # frames that the service could not write into the recordings among the files


def check_output(output: Path) -> None:
    """Fail now, not after hours."""
    if output.suffix.lower() not in SUFFIXES:
        raise MikadoError(f"cannot write results to {output}. Give a name that ends in .npz, .h5 or .csv.")
    check_writable(output)


def detect_files(
    job: Job, sources: list[Source], output: Path, quantity: Quantity, workers: Workers, progress: Progress
) -> Report:
    """Write the results. Files and frames that fail are reported; only if all do is that an error."""
    here = workspace(job)
    calibration = here.calibration
    surveyed = sort_out(_survey(sources, job.choice, workers, progress))
    _protect_inputs(surveyed, output)
    runs, problems = arrange((_fitted(file, calibration.camera.shape) for file in surveyed), job.choice)
    unreadable = [file for file in problems if not file.passed_over]
    if not runs:
        first, *others = unreadable or problems
        more = f" None of the {len(others) + 1:,} files can be used." if others else ""
        raise FrameError(f"{first.problem}{more}")
    store = FinishedBlocks(output)
    keys, resumed = _detect(here, runs, store, workers, progress)
    progress("Writing", 0, None)
    dropped = sum(map(_dropped_frames, surveyed))
    results = Output(job, calibration, store, keys, unreadable, dropped)
    if not results.tally.detected:
        store.remove()
        raise FrameError(results.tally.reasons[0])
    results.write(output, quantity)
    store.remove()
    passed_over = [file for file in problems if file.passed_over]
    return Report(results.tally, resumed, unreadable, passed_over, dropped)


def _dropped_frames(file: Contents) -> int:
    # Only a file with labels of its own can be a recording, which saves opening all the others again.
    if file.images is None or not is_recording(file.source.path):
        return 0
    with Recording(file.source.path) as recording:
        return max(recording.dropped())  # a result that is lost takes its frame along


def _survey(sources: list[Source], choice: Choice, workers: Workers, progress: Progress) -> list[Contents]:
    firsts = range(0, len(sources), _FILES_IN_TASK)
    tasks = ((first, sources[first : first + _FILES_IN_TASK], choice) for first in firsts)
    surveyed: dict[int, list[Contents]] = {}
    progress("Opening files", 0, len(sources))
    for first, contents in workers.map(survey_files, tasks, len(firsts)):
        surveyed[first] = contents
        progress("Opening files", min(len(surveyed) * _FILES_IN_TASK, len(sources)), len(sources))
    return [contents for first in firsts for contents in surveyed[first]]


def _protect_inputs(surveyed: list[Contents], output: Path) -> None:
    if output.exists():
        for file in surveyed:
            if (
                not file.passed_over
                and os.path.exists(file.source.path)
                and output.samefile(file.source.path)
            ):
                raise MikadoError(f"{output} is one of the files to read. Give the output another name.")


def _fitted(file: Contents, shape: tuple[int, int]) -> Contents:
    """A file from another camera is one problem, not one for each of its frames."""
    if file.problem or file.shape in (None, shape):
        return file
    assert file.shape
    other_cure = ""
    if is_text(file.source.path) and file.shape[1] == shape[1] and file.shape[0] % shape[0] == 0:
        other_cure = f"; if it is a series, give --frame-height {shape[0]}"
    elif file.frames in shape:
        other_cure = "; if the stack lies the other way round, give --frame-axis"
    return file._replace(
        problem=f"{file.source.name} holds frames of shape {file.shape[0]} x {file.shape[1]}, but the "
        f"calibration is for {shape[0]} x {shape[1]}. Use a calibration of these frames{other_cure}."
    )


def _detect(
    here: Workspace, runs: list[Run], store: FinishedBlocks, workers: Workers, progress: Progress
) -> tuple[list[str], int]:
    """Fill the store. Returns every block's key, and the number of frames that were there already."""
    job, total = here.job, sum(len(run.indices) for run in runs)

    images = (
        max(len(here.calibration.images), *(run.images_per_shot for run in runs)) if here.needs_images else 1
    )

    def all_blocks() -> Iterator[Block]:
        return blocks(runs, len(here.calibration.sites), here.tracking, images)

    keys, missing, resumed = [], set(), 0
    for block in all_blocks():
        keys.append(block.key(job))
        if store.has(keys[-1]):
            resumed += block.frames
        else:
            missing.add(keys[-1])
        progress("Detecting", resumed, total)
    if len(missing) > 1:
        workers.expect(here.seconds_per_frame(next(all_blocks())) * (total - resumed), len(missing))
    tasks = ((job, block) for key, block in zip(keys, all_blocks(), strict=True) if key in missing)
    done = resumed
    for key, rows in workers.map(detect_block, tasks, len(missing)):
        store.put(key, rows)
        done += len(rows["ok"])
        progress("Detecting", done, total)
    return keys, resumed
