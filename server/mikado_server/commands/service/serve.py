"""`mikado serve`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mikado.errors import MikadoError
from mikado_server.commands.offline.calibrate import LayoutOption, OrientationOption
from mikado_server.commands.routing import named_values, parsed_route
from mikado_server.commands.service_options import (
    EffortOption,
    ExactOption,
    NamesOption,
    StepsOption,
    ThresholdOption,
    TrackOption,
)


def serve(
    configuration: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="A TOML file of settings. Flags win over it.")
    ] = None,
    config: Annotated[Path | None, Option("--config", metavar="FILE", help="The same as CONFIG.")] = None,
    calibration: Annotated[
        list[str] | None,
        Option(
            "--calibration", "-c", metavar="[NAME=]FILE", help="Repeat for several. The first is the default."
        ),
    ] = None,
    learn: Annotated[
        int | None,
        Option(
            metavar="N", help="With no calibration: fit one to the first N frames, of all images, and use it."
        ),
    ] = None,
    layout: LayoutOption = None,
    orientation: OrientationOption = None,
    frames: Annotated[
        list[str] | None,
        Option(metavar="[CAMERA=]ENDPOINT", help="Where a camera publishes. [default: tcp://127.0.0.1:5555]"),
    ] = None,
    results: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Where to publish. [default: tcp://127.0.0.1:5556]")
    ] = None,
    control: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Where to take requests. [default: tcp://127.0.0.1:5557]")
    ] = None,
    route: Annotated[
        list[str] | None,
        Option(metavar="WHICH=NAME", help="The calibration for an IMAGE, a CAMERA or a CAMERA:IMAGE."),
    ] = None,
    topic: Annotated[str | None, Option(help="Take only messages that start with this.")] = None,
    method: Annotated[
        str | None, Option(help="mikado, refined, prior, posterior, deconvolution or binning.")
    ] = None,
    steps: StepsOption = None,
    threshold: ThresholdOption = None,
    effort: EffortOption = None,
    exact: ExactOption = None,
    track: TrackOption = None,
    budget_ms: Annotated[float | None, Option(help="A slower result is marked late. [default: 100]")] = None,
    policy: Annotated[
        str | None, Option(help="Under overload: ordered, or newest for feedback. [default: ordered]")
    ] = None,
    low_latency: Annotated[
        bool | None, Option("--low-latency", help="Poll without sleeping. This keeps one core busy.")
    ] = None,
    images_per_shot: Annotated[int | None, Option(help="Count images, for a driver with no labels.")] = None,
    shot_pause: Annotated[
        float | None, Option(metavar="SECONDS", help="With --images-per-shot: a longer gap starts a shot.")
    ] = None,
    names: NamesOption = None,
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the results in this SQLite file.")
    ] = None,
    record_frames: Annotated[
        float | None, Option(metavar="MB", help="Also keep the newest raw frames, up to this size.")
    ] = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics.")] = None,
    keys: Annotated[Path | None, Option(metavar="FOLDER", help="A folder made by `mikado keys new`.")] = None,
    plain_frames: Annotated[
        bool | None, Option("--plain-frames", help="With --keys: the cameras have none.")
    ] = None,
    insecure: Annotated[
        bool | None, Option("--insecure", help="Listen beyond loopback with no keys.")
    ] = None,
    state: Annotated[Path | None, Option(metavar="FOLDER", help="Where live changes are kept.")] = None,
    fresh: Annotated[bool, Option("--fresh", help="Drop the live changes of the last run.")] = False,
    check: Annotated[bool, Option("--check", help="Check the settings and calibrations, and end.")] = False,
    quiet: Annotated[bool, Option("--quiet", help="Log neither routine events nor bad frames.")] = False,
) -> None:
    """Detect atoms in a camera's frames and publish the results, until Ctrl-C.

    With no calibration, it refuses frames and keeps them for `mikado calibrations learn`, or for --learn.
    """
    given = dict(locals())
    from mikado_server.service.config import Config, load_config

    if configuration and config:
        raise MikadoError("two configuration files are given. Give one.")
    flags = {key: value for key, value in given.items() if key in Config.model_fields} | {
        "calibrations": named_values(calibration, "default", "-c") if calibration else None,
        "frames": named_values(frames, "camera", "--frames") if frames else None,
        "routes": [parsed_route(text) for text in route] if route else None,
        "record_frames_mb": record_frames,
    }
    settings = load_config(configuration or config, flags)

    from mikado_server.service.application import check_service, run_service
    from mikado_server.service.status.logs import logging_to_stderr

    if check:
        print(f"The settings are in order: {check_service(settings)}.")
        return
    with logging_to_stderr(quiet):
        run_service(settings, fresh)
