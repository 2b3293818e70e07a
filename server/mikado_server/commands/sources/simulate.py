"""`mikado simulate`: frames from a calibration, to a file with their truth or to the service."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mikado.contract.wire import FRAMES_ENDPOINT, RESULTS_ENDPOINT
from mikado.errors import MikadoError
from mikado_server.commands import frame_options as frames
from mikado_server.commands.progress import counted, progress_bar
from mikado_server.commands.service_options import KeysOption, ResultsOption
from mikado_server.commands.sources.sending import Insecure, Rate, Wait, send_frames

if TYPE_CHECKING:
    from mikado.simulation import SimulatedFrame

_SHOTS_IN_FILE = 100
_CAMERA_RATE = 10.0  # frames a second, when sending without end


def simulate(
    calibration: frames.CalibrationFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .npz or .h5 with the truth, or a .npy or .tif without it."),
    ] = None,
    endpoint: Annotated[
        str | None,
        typer.Option(
            "--frames",
            metavar="ENDPOINT",
            help=f"Where to publish, with no -o.  [default: {FRAMES_ENDPOINT}]",
        ),
    ] = None,
    shots: Annotated[
        int | None,
        typer.Option(
            "--shots",
            "-n",
            min=1,
            help=f"By default {_SHOTS_IN_FILE} to a file, or {_CAMERA_RATE:g} frames a second until Ctrl-C.",
        ),
    ] = None,
    images_per_shot: Annotated[
        int | None,
        typer.Option(min=1, max=1000, help="Images of each loading.  [default: the calibration's, or 1]"),
    ] = None,
    filling: Annotated[float, typer.Option(help="The chance that a site is loaded.")] = 0.6,
    jitter: Annotated[float, typer.Option(help="Pixels rms by which each shot is displaced.")] = 0.0,
    loss: Annotated[float, typer.Option(help="The chance that an atom is lost between two images.")] = 0.0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same frames.")] = 0,
    rate: Rate = None,
    results: ResultsOption = RESULTS_ENDPOINT,
    wait: Wait = None,
    keys: KeysOption = None,
    insecure: Insecure = False,
) -> None:
    """Simulate a camera's frames from a calibration, into a file or to the service."""
    from mikado import Calibration, Simulator
    from mikado_server.archive.simulated import write_simulated

    if output and (endpoint or rate):
        raise MikadoError(
            "-o writes a file, while --frames and --rate are for sending. Give one or the other."
        )
    loaded = Calibration.load(calibration)
    simulator = Simulator(loaded, seed, filling=filling, jitter=jitter, loss=loss)
    images = images_per_shot or len(loaded.images) or 1
    for image in range(images):
        loaded.kind_of_image(image)  # one that it lacks is refused before anything is sent

    def exposures(shots: int | None) -> Iterator[tuple["SimulatedFrame", int, int]]:
        for shot in range(shots) if shots else count():
            for image, frame in enumerate(simulator.shot(images)):
                yield frame, shot, image

    if output:
        frames.protect_calibration(calibration, output)
        shots = shots or _SHOTS_IN_FILE
        with progress_bar() as progress:
            write_simulated(output, loaded, exposures(shots), shots, images, progress)
        print(f"Wrote {counted(shots * images, 'frame')} to {output}.")
        return
    send_frames(
        ((frame.pixels, shot, image) for frame, shot, image in exposures(shots)),
        shots and shots * images,
        endpoint=endpoint or FRAMES_ENDPOINT,
        results=results,
        rate=_CAMERA_RATE if rate is None and shots is None else rate,
        wait=wait,
        keys=keys,
        insecure=insecure,
    )
