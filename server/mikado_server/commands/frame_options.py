"""What the commands that read frames share. The options are those of `mikado.files.read_frames`."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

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
    str | None,
    typer.Option(
        "--image", metavar="K", help="Take only this image of each shot: a name, or a number from 0."
    ),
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
FastKinetics = Annotated[
    str | None,
    typer.Option(
        "--fast-kinetics",
        metavar="N",
        help="Cut each picture into N images, from the top down. "
        "4x100:up is four of 100 rows, from the bottom up.",
    ),
]
CalibrationFile = Annotated[
    Path, typer.Option("--calibration", "-c", metavar="CAL", help="A typed .toml or a fitted .npz.")
]

_FIELDS_OF_A_CHOICE = {
    "key": Key,
    "image": Image,
    "images_per_shot": ImagesPerShot,
    "frame_axis": FrameAxis,
    "limit": Limit,
    "frame_height": FrameHeight,
    "image_names": ImageNames,
    "split_stack": SplitStack,
    "fast_kinetics": FastKinetics,
}


def choosing_frames(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that choose frames. It gets them as one keyword argument, `choice`."""

    @wraps(command)
    def with_choice(**arguments: Any) -> None:
        from mikado.files.stack import Choice, listed

        fields = {name: arguments.pop(name) for name in _FIELDS_OF_A_CHOICE}
        fields["image_names"] = listed(fields["image_names"])
        command(**arguments, choice=Choice(**fields))

    # Typer makes its options from the signature, so they take the place of `choice` there.
    parameters = []
    for each in inspect.signature(command).parameters.values():
        if each.name == "choice":
            for name, option in _FIELDS_OF_A_CHOICE.items():
                parameters.append(each.replace(name=name, annotation=option, default=None))
        else:
            parameters.append(each)
    with_choice.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_choice.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_choice


def protect_calibration(calibration: Path, output: Path) -> None:
    if output.exists() and calibration.exists() and output.samefile(calibration):
        raise MikadoError(f"{output} is the calibration. Give the output another name.")
