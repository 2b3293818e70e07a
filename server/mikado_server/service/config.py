"""The service's settings, from one TOML file and from flags."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    field_validator,
    model_validator,
)

from mikado.contract.images import checked_names, is_name, number_or_name
from mikado.contract.result import METHODS
from mikado.contract.wire import CONTROL_ENDPOINT, FRAMES_ENDPOINT, RESULTS_ENDPOINT
from mikado.contract.wire.endpoints import full_endpoint, is_local
from mikado.errors import MikadoError
from mikado.limits import MAX_TOML_BYTES
from mikado.settings import explain, parse_toml, read_limited
from mikado_server.service.frames.recent import MAX_RECENT_FRAMES

VERSION = 1
MAX_CALIBRATIONS = MAX_CAMERAS = 16
MAX_ROUTES = 64
UNNAMED_CAMERA = "camera"
NAME_PATTERN = r"\w[\w.-]{0,63}"


def _endpoint(value: object) -> str:
    try:
        return full_endpoint(str(value))
    except MikadoError:
        raise ValueError("it should be an address like tcp://127.0.0.1:5555") from None


def _known_method(name: str) -> str:
    if name not in METHODS:
        raise ValueError(f"it should be one of {', '.join(METHODS)}")
    return name


def _image(value: object) -> int | str:
    image = number_or_name(value) if isinstance(value, str) else value
    if (type(image) is int and 0 <= image < 2**31) or (type(image) is str and is_name(image)):
        return image
    raise ValueError("it should be an image's name, or its number from 0")


def _image_names(value: object) -> tuple[str, ...]:
    if not isinstance(value, str | list | tuple):
        raise ValueError('it should be a list such as ["load", "state"]')
    try:
        return checked_names(value)
    except MikadoError as error:
        raise ValueError(str(error).rstrip(".")) from None


Image = Annotated[int | str, PlainValidator(_image)]
ImageNames = Annotated[tuple[str, ...], PlainValidator(_image_names)]
Endpoint = Annotated[str, BeforeValidator(_endpoint)]
Name = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]
Method = Annotated[str, AfterValidator(_known_method)]
Index = Annotated[int, Field(ge=0, lt=2**31, strict=True)]
Megabytes = Annotated[float, Field(gt=0, le=2**20, strict=True)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Options(Settings):
    """The options of `Detector`, which checks their ranges."""

    steps: Index | None = None
    threshold: float | None = None
    effort: Index | None = None
    exact: bool | None = None
    track: bool | None = None

    @property
    def options(self) -> dict[str, Any]:
        return self.model_dump(include=set(Options.model_fields), exclude_none=True)


class Route(Settings):
    """The calibration for a camera, an image of the shot, or both."""

    camera: Name | None = None
    image: Image | None = None
    calibration: Name = Field(description="a name from [calibrations]")


class Config(Options):
    """See docs/service.md."""

    version: Literal[1] = 1
    calibrations: dict[Name, Path] = Field(
        {}, max_length=MAX_CALIBRATIONS, description='-c FILE, or [calibrations] with name = "file"'
    )
    learn: int | None = Field(
        None, gt=0, le=MAX_RECENT_FRAMES, strict=True, description="frames to fit a first calibration to"
    )
    layout: Path | None = Field(None, description="the lab's list of traps, for the fit of `learn`")
    orientation: str | None = Field(None, max_length=64, description="where its x and y point: right,up")
    routes: tuple[Route, ...] = Field((), max_length=MAX_ROUTES)
    frames: dict[Name, Endpoint] = Field(
        {UNNAMED_CAMERA: FRAMES_ENDPOINT}, min_length=1, max_length=MAX_CAMERAS
    )
    results: Endpoint = RESULTS_ENDPOINT
    control: Endpoint = CONTROL_ENDPOINT
    topic: str = Field("", max_length=256, description="take only messages that start with this")
    method: Method = "mikado"
    budget_ms: float = Field(100.0, gt=0, strict=True, description="a slower result is marked late")
    policy: Literal["ordered", "newest"] = "ordered"
    low_latency: bool = Field(False, description="poll without sleeping, which keeps a core busy")
    queue_mb: Megabytes = 256
    max_frame_mb: Megabytes = 256
    history_mb: Megabytes = 64
    recent_mb: Megabytes = 256
    images_per_shot: int | None = Field(None, gt=0, le=10_000, strict=True)
    names: ImageNames = Field((), description="of a shot's images, where the calibration has none")
    shot_pause: float | None = Field(None, ge=0, strict=True, description="seconds without a frame")
    record: Path | None = None
    record_frames_mb: float = Field(0, ge=0, le=2**30, strict=True)
    metrics: Endpoint | None = None
    keys: Path | None = None
    plain_frames: bool = False
    insecure: bool = False
    state: Path | None = None

    @field_validator("frames", mode="before")
    @classmethod
    def _name_cameras(cls, value: object) -> object:
        if isinstance(value, list):
            return {f"{UNNAMED_CAMERA}{number}": each for number, each in enumerate(value, 1)}
        return value if isinstance(value, dict) else {UNNAMED_CAMERA: value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.learn and self.calibrations:
            raise ValueError("learn is for a start with no calibration. Leave one of them out")
        if self.layout and not self.learn:
            raise ValueError(
                "layout is for the fit of learn. Add --learn N, or give a running service its layout with "
                "`mikado calibrations layout FILE`"
            )
        if self.orientation and not self.layout:
            raise ValueError("orientation is that of a layout. Add --layout FILE")
        for route in self.routes:
            if route.calibration not in self.calibrations:
                raise ValueError(
                    f"a route names {route.calibration!r}. Choose among {list(self.calibrations)}"
                )
        if len({(route.camera, route.image) for route in self.routes}) < len(self.routes):
            raise ValueError("two routes are for the same camera and image. Remove one")
        if (self.images_per_shot or 1) > 1 and self.shot_pause is None:
            raise ValueError(
                "images_per_shot needs shot_pause: seconds longer than any gap inside a shot and shorter "
                "than the gap between shots, or 0 to rely on `mikado resync` alone"
            )
        if self.shot_pause is not None and self.images_per_shot is None:
            raise ValueError("shot_pause needs images_per_shot. Add it")
        if self.names and self.images_per_shot not in (None, len(self.names)):
            raise ValueError(
                f"names lists {len(self.names)} images, but images_per_shot is {self.images_per_shot}. "
                "Give a name for each image"
            )
        if self.record_frames_mb and self.record is None:
            raise ValueError("recording frames needs a file. Add --record FILE")
        self._check_addresses()
        return self

    def _check_addresses(self) -> None:
        addresses = [*self.frames.values(), self.results, self.control, self.metrics]
        for address in filter(None, addresses):
            if addresses.count(address) > 1:
                raise ValueError(f"{address} is given twice. Give each socket its own port")
        for address in self.frames.values():
            if address.startswith(("tcp://*", "tcp://0.0.0.0")):
                raise ValueError(
                    f"frames = {address}: the service connects there. Name the camera's computer"
                )
        for key, address in ("results", self.results), ("control", self.control):
            if not (is_local(address) or self.keys or self.insecure):
                raise ValueError(
                    f"{key} = {address} is open to other computers. Give --keys (see `mikado keys`), "
                    "or --insecure to let anyone on the network read results and change the calibration"
                )
        if self.metrics and not self.metrics.startswith("tcp://"):
            raise ValueError(f"metrics = {self.metrics} should be like 127.0.0.1:9464")
        if self.metrics and not (is_local(self.metrics) or self.insecure):
            raise ValueError(
                f"metrics = {self.metrics} is plain HTTP, open to other computers. Add --insecure"
            )


def load_config(path: str | os.PathLike[str] | None, flags: Mapping[str, Any] | None = None) -> Config:
    """The file's settings, with its paths taken from its own folder, and then the flags that are not None."""
    settings = {} if path is None else _read(Path(path))
    settings |= {key: value for key, value in (flags or {}).items() if value is not None}
    try:
        return Config.model_validate(settings)
    except ValidationError as mistakes:
        raise MikadoError(f"{'' if path is None else f'{path}: '}{explain(mistakes, Config)}") from None


def _read(path: Path) -> dict[str, Any]:
    settings = parse_toml(read_limited(path, MAX_TOML_BYTES), str(path))
    if type(version := settings.get("version")) is int and version > VERSION:
        raise MikadoError(
            f"{path}: version = {version}, but this release reads version {VERSION}. Upgrade mikado-atoms."
        )
    if "psf" in settings:
        raise MikadoError(f"{path} is a calibration, not the service's configuration. Give it with -c.")

    def located(value: object) -> object:
        if isinstance(value, str) and not value.isprintable():
            raise MikadoError(f"{path}: in {value!r}, a backslash began an escape. Use / or 'single quotes'.")
        return path.parent / os.path.expanduser(value) if isinstance(value, str) else value

    for key in settings.keys() & {"record", "keys", "state", "layout"}:
        settings[key] = located(settings[key])
    if isinstance(settings.get("calibrations"), dict):
        settings["calibrations"] = {name: located(file) for name, file in settings["calibrations"].items()}
    return settings
