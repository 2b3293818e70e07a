"""What the commands that read frames share. The options go to `mikado.files.read_frames` as they are."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from mikado.errors import MikadoError

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...", help="Files, folders or patterns such as shots/*.tif.", show_default=False
    ),
]
Key = Annotated[
    str | None,
    typer.Option(
        "--key",
        metavar="NAME",
        help="The array, or a recording's camera, where a file holds several. "
        "A list such as before,after gives the images of a shot.",
    ),
]
Image = Annotated[
    int | None,
    typer.Option("--image", metavar="K", help="Take only this image of each shot, counted from 0."),
]
ImagesPerShot = Annotated[
    int | None, typer.Option("--images-per-shot", metavar="N", help="How many frames in a row make one shot.")
]
FrameAxis = Annotated[
    Literal["first", "last"] | None,
    typer.Option(
        "--frame-axis", help="The axis of a stack that counts its frames, if not the format's usual one."
    ),
]
Limit = Annotated[
    int | None,
    typer.Option("--limit", metavar="N", help="Read only the first N frames, before --image picks."),
]
FrameHeight = Annotated[
    int | None,
    typer.Option("--frame-height", metavar="ROWS", help="The rows of each frame, in a series saved as text."),
]
ImageNames = Annotated[
    str | None,
    typer.Option(
        "--image-names",
        metavar="A,B",
        help="The words in the files' names that tell a shot's images apart, in the order of exposure.",
    ),
]
SplitStack = Annotated[
    bool | None,
    typer.Option(
        "--split-stack/--no-split-stack",
        help="Whether a shot may go on in the next file. By default, the files' names tell.",
    ),
]
CalibrationFile = Annotated[
    Path, typer.Option("--calibration", "-c", metavar="CAL", help="A typed .toml or a fitted .npz.")
]


def protect_calibration(calibration: Path, output: Path) -> None:
    if output.exists() and calibration.exists() and output.samefile(calibration):
        raise MikadoError(f"{output} is the calibration. Give the output another name.")
