"""`mikado camera`: publish a camera's frames for the service, with no code to write."""

import ast
import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mikado.contract.wire import FRAMES_ENDPOINT
from mikado.errors import MikadoError
from mikado_server.commands import frame_options
from mikado_server.commands.service_options import FramesOption, KeysOption

if TYPE_CHECKING:
    from mikado_client import FramePublisher
    from mikado_client.integrations.cameras import NumberedFrames

camera = typer.Typer(help="Publish frames from a folder, Micro-Manager or pylablib.", rich_markup_mode=None)
_log = logging.getLogger("mikado_client.integrations")

Name = Annotated[str | None, typer.Option("--camera", help="The camera's name, for the service's routes.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Publish beyond this computer with no keys.")]
Count = Annotated[int | None, typer.Option(min=1, metavar="N", help="End after N pictures.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set one of the camera's properties. Repeatable."),
]


@camera.callback()
def _show_log() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)


@camera.command()
def folder(
    path: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the camera's software saves frames.")],
    names: Annotated[
        str, typer.Option(metavar="PATTERN", help="The files to take, such as run_{shot}_{image}.tif.")
    ] = "*",
    key: frame_options.Key = None,
    images_per_shot: frame_options.ImagesPerShot = None,
    frame_axis: frame_options.FrameAxis = None,
    frame_height: frame_options.FrameHeight = None,
    fast_kinetics: frame_options.FastKinetics = None,
    labels: Annotated[bool, typer.Option(help="Label frames by file name, or let the service count.")] = True,
    new_only: Annotated[bool, typer.Option("--new-only", help="Skip the files that are there now.")] = False,
    again: Annotated[bool, typer.Option("--again", help="Forget what was sent from this folder.")] = False,
    settle: Annotated[float, typer.Option(min=0, help="Seconds for which a file must not change.")] = 0.2,
    patience: Annotated[float, typer.Option(min=0, help="Seconds for which a file holds up others.")] = 5.0,
    rate: Annotated[float, typer.Option(help="The most frames to send in a second.")] = 100.0,
    frames: FramesOption = FRAMES_ENDPOINT,
    name: Name = None,
    keys: KeysOption = None,
    insecure: Insecure = False,
) -> None:
    """Watch a folder, and send each new frame once."""
    from mikado_client import FramePublisher
    from mikado_client.integrations import watch_folder

    publisher = FramePublisher(frames, camera=name, keys=keys, insecure=insecure)
    with publisher, suppress(KeyboardInterrupt):
        watch_folder(
            path,
            publisher,
            names,
            key=key,
            images_per_shot=images_per_shot,
            frame_axis=frame_axis,
            frame_height=frame_height,
            fast_kinetics=fast_kinetics,
            labels=labels,
            new_only=new_only,
            again=again,
            settle=settle,
            patience=patience,
            rate=rate,
        )


@camera.command()
def micromanager(
    configuration: Annotated[Path, typer.Argument(metavar="CONFIG.cfg", help="A hardware configuration.")],
    settings: Settings = None,
    roi: Annotated[
        tuple[int, int, int, int] | None,
        typer.Option(metavar="X Y WIDTH HEIGHT", help="The region to read, as Micro-Manager gives it."),
    ] = None,
    count: Count = None,
    fast_kinetics: frame_options.FastKinetics = None,
    frames: FramesOption = FRAMES_ENDPOINT,
    name: Name = None,
    keys: KeysOption = None,
    insecure: Insecure = False,
) -> None:
    """Run a Micro-Manager camera, through pymmcore-plus."""
    from mikado_client import FramePublisher
    from mikado_client.integrations import micromanager_frames

    properties = _pairs("--set", settings)
    if not configuration.is_file():
        raise MikadoError(f"{configuration} does not exist. Save one with Micro-Manager's hardware wizard.")
    core = _library("pymmcore_plus", "micromanager").CMMCorePlus()
    with _driver(
        "Micro-Manager", "Check the configuration and --set, and that no other program has the camera."
    ):
        try:
            core.loadSystemConfiguration(configuration)
            for key, value in properties.items():
                known = core.getDevicePropertyNames(core.getCameraDevice())
                if key not in known:
                    raise MikadoError(f"the camera has no property {key!r}. Choose among {', '.join(known)}.")
                core.setProperty(core.getCameraDevice(), key, value)
            if roi:
                core.setROI(*roi)
            binning, region = _micromanager_geometry(core)
            with FramePublisher(
                frames,
                camera=name,
                binning=binning,
                region=region,
                keys=keys,
                insecure=insecure,
                fast_kinetics=fast_kinetics,
            ) as publisher:
                _publish(micromanager_frames(core), publisher, count)
        finally:
            core.unloadAllDevices()


def _micromanager_geometry(core: Any) -> tuple[tuple[int, int] | None, tuple[int, int] | None]:
    """Binning, and the region's corner in pixels of the sensor. Micro-Manager counts binned ones."""
    device = core.getCameraDevice()
    text = core.getProperty(device, "Binning") if device and core.hasProperty(device, "Binning") else ""
    factors = set(str(text).split("x"))  # "2" or "2x2"; adapters disagree on the order in "1x2"
    if len(factors) != 1 or not (factor := factors.pop()).isdecimal():
        return None, None
    size, (x, y, *_) = int(factor), core.getROI()
    return (size, size), (y * size, x * size)


@camera.command()
def pylablib(
    model: Annotated[
        str,
        typer.Argument(
            metavar="CLASS",
            help="Such as Andor.AndorSDK3Camera or DCAM.DCAMCamera, or your own module:Class.",
        ),
    ],
    arguments: Annotated[
        list[str] | None,
        typer.Option("--open", metavar="NAME=VALUE", help="An argument of the class, such as idx=1."),
    ] = None,
    settings: Settings = None,
    count: Count = None,
    fast_kinetics: frame_options.FastKinetics = None,
    frames: FramesOption = FRAMES_ENDPOINT,
    name: Name = None,
    keys: KeysOption = None,
    insecure: Insecure = False,
) -> None:
    """Run one of pylablib's cameras."""
    from mikado_client import FramePublisher
    from mikado_client.integrations import pylablib_frames

    opening = {key: _literal(value) for key, value in _pairs("--open", arguments).items()}
    variables = {key: _literal(value) for key, value in _pairs("--set", settings).items()}
    camera_class = _pylablib_class(model)
    cure = "Check --open and --set, that the vendor's driver is installed, and that the camera is free."
    with _driver(model, cure), closing(camera_class(**opening)) as device:
        for key, value in variables.items():
            device.set_device_variable(key, value)  # apply_settings would ignore a misspelt name
        binning, region = _pylablib_geometry(device)
        with FramePublisher(
            frames,
            camera=name,
            binning=binning,
            region=region,
            keys=keys,
            insecure=insecure,
            fast_kinetics=fast_kinetics,
        ) as publisher:
            _publish(pylablib_frames(device), publisher, count)


def _pylablib_geometry(device: Any) -> tuple[tuple[int, int] | None, tuple[int, int] | None]:
    """Binning and the region's corner, along the frames' axes. Rows count from the camera's own edge."""
    if not hasattr(device, "get_roi"):
        return None, None
    left, _, top, _, across, down = (*device.get_roi(), 1, 1)[:6]
    if device.get_image_indexing().startswith("xy"):
        return (across, down), (left, top)
    return (down, across), (top, left)


def _pylablib_class(model: str) -> Any:
    base = _library("pylablib.devices.interface.camera", "pylablib").ICamera
    module, _, attribute = (
        model.partition(":") if ":" in model else f"pylablib.devices.{model}".rpartition(".")
    )
    cure = "Name a class such as Andor.AndorSDK3Camera, or module:Class with the module on PYTHONPATH."
    with _driver(model, cure):
        found = getattr(import_module(module), attribute)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise MikadoError(f"{model} is not one of pylablib's cameras. {cure}")
    return found


def _publish(source: "NumberedFrames", publisher: "FramePublisher", count: int | None) -> None:
    with suppress(KeyboardInterrupt), closing(source):
        _log.info("waiting for the service on %s", publisher.endpoint)
        publisher.wait_for_service()
        _log.info("acquiring")
        for sent, (number, pixels) in enumerate(source, 1):
            publisher.send(pixels, frame=number)
            if sent == count:
                return
        raise MikadoError("the camera ended its acquisition. Set it to run continuously, and check its link.")


def _library(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as cause:
        raise MikadoError(f'{cause}. In the project\'s folder, run: pip install ".[{extra}]"') from cause


@contextmanager
def _driver(name: str, cure: str) -> Iterator[None]:
    """Vendors' drivers raise every kind of exception."""
    try:
        yield
    except MikadoError:
        raise
    except Exception as cause:
        raise MikadoError(
            f"{name}: {str(cause).strip().rstrip('.') or type(cause).__name__}. {cure}"
        ) from cause


def _pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    if wrong := [item for item in items or () if "=" not in item]:
        raise MikadoError(f"{flag} {wrong[0]!r} has no value. Write NAME=VALUE.")
    return {key.strip(): value.strip() for key, value in (item.split("=", 1) for item in items or ())}


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
