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
    from mikado.files.stack import Choice


@frames.choosing_frames
def replay(
    files: frames.Files,
    endpoint: FramesOption = FRAMES_ENDPOINT,
    results: ResultsOption = RESULTS_ENDPOINT,
    rate: Rate = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end, until Ctrl-C.")] = False,
    wait: Wait = None,
    *,
    choice: "Choice",
    keys: KeysOption = None,
    insecure: Insecure = False,
) -> None:
    """Send files of frames, or a recording, to the service as a camera would."""
    from mikado.files.frames import chosen_frames

    source = chosen_frames(files, choice)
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
