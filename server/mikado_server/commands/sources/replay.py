"""`mikado replay`: files of frames to the service, as a camera would send them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from mikado.contract.wire import FRAMES_ENDPOINT, RESULTS_ENDPOINT
from mikado_server.commands import frame_options as frames
from mikado_server.commands.service_options import FramesOption, KeysOption, ResultsOption
from mikado_server.commands.sources.sending import Insecure, Rate, Wait, send_frames

if TYPE_CHECKING:
    from mikado.arrays import Array
    from mikado.files import Frames


def replay(
    files: frames.Files,
    endpoint: FramesOption = FRAMES_ENDPOINT,
    results: ResultsOption = RESULTS_ENDPOINT,
    rate: Rate = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end, until Ctrl-C.")] = False,
    wait: Wait = None,
    key: frames.Key = None,
    image: frames.Image = None,
    images_per_shot: frames.ImagesPerShot = None,
    frame_axis: frames.FrameAxis = None,
    limit: frames.Limit = None,
    frame_height: frames.FrameHeight = None,
    image_names: frames.ImageNames = None,
    split_stack: frames.SplitStack = None,
    keys: KeysOption = None,
    insecure: Insecure = False,
) -> None:
    """Send files of frames, or a recording, to the service as a camera would."""
    from mikado.files import read_frames

    source = read_frames(
        files,
        key=key,
        image=image,
        images_per_shot=images_per_shot,
        frame_axis=frame_axis,
        limit=limit,
        frame_height=frame_height,
        image_names=image_names,
        split_stack=split_stack,
    )
    send_frames(
        _laps(source, loop),
        None if loop else len(source),
        endpoint=endpoint,
        results=results,
        rate=rate,
        wait=wait,
        keys=keys,
        insecure=insecure,
    )


def _laps(source: "Frames", loop: bool) -> Iterator[tuple["Array", int | str | None, int | None]]:
    """Numbered shots count on from lap to lap, so that a consumer does not take one for another."""
    offset = 0
    while True:
        following = offset
        for frame in source.labelled():
            shot = frame.shot
            if isinstance(shot, int):
                shot += offset
                following = max(following, shot + 1)
            yield frame.pixels, shot, frame.image
        if not loop:
            return
        offset = following
