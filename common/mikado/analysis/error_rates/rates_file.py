"""The part of `mikado fidelity`'s JSON that a correction needs. Three figures typed by hand will do."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, model_validator

from mikado.analysis.report import VERSION, Report
from mikado.contract.images import Image, number_or_name
from mikado.errors import MikadoError
from mikado.settings import explain, read_limited
from mikado.text import decode_text

# A release that knows only version 1 would correct every image with the mean of their rates.
UNLIKE_IMAGES_VERSION = 2

_EXACT = 1e12  # trials behind a figure with no interval
_MAX_BYTES = 512 * 2**20
_Chance = Annotated[float, Field(ge=0, le=1)]
_Coefficient = Annotated[float, Field(ge=-1, le=1)]
_Row = tuple[_Coefficient, _Coefficient, _Coefficient]
_UNCORRELATED = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_ABOUT = "a chance, or a map of value, low and high"


class Figure(BaseModel):
    value: _Chance | None
    low: _Chance | None = None
    high: _Chance | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"value": given}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.value is not None and not (self.low or 0) <= self.value <= (self.high or self.value):
            raise ValueError("the value should lie between low and high")
        return self

    @property
    def error(self) -> float:
        return 0.0 if self.low is None or self.high is None else (self.high - self.low) / 2

    @property
    def trials(self) -> float:
        """As many as would give this interval. Unlike its width, they do not depend on a lucky count."""
        if self.value is None:
            return 0.0
        end = self.high if self.value < 0.5 else self.low
        return _EXACT if end is None or end == self.value else end * (1 - end) / (end - self.value) ** 2


class Errors(BaseModel):
    false_positive: Figure = Field(description=_ABOUT)
    false_negative: Figure = Field(description=_ABOUT)


class FixedSite(Errors):
    threshold: float = Field(allow_inf_nan=False)


class Site(Errors):
    loss: Figure
    hopping: Figure = Figure(value=0)
    row: float | None = None
    column: float | None = None


class FixedThreshold(Errors):
    correlation: tuple[_Row, _Row, _Row] = _UNCORRELATED
    sites: list[FixedSite]


class Readout(Errors):
    """The errors of one image, or of all images that are alike."""

    name: str | None = None
    sites: Sequence[Errors] = []
    fixed_threshold: FixedThreshold | None = None
    fixed_prior: bool = False  # the detector's own threshold is fixed, so these rates hold at every filling


class Step(BaseModel):
    """From the image `before` to the image `step`."""

    before: int | None = None
    step: int
    loss: Figure = Figure(value=None)


class RatesFile(Readout):
    loss: Figure = Field(description=_ABOUT)
    hopping: Figure = Figure(value=0)
    hopping_assumed_absent: bool = False
    correlation: tuple[_Row, _Row, _Row] = _UNCORRELATED
    calibrations: list[str] = []
    sites: list[Site] = []
    images: list[int] = []
    images_alike: bool = True
    by_image: dict[Annotated[Image, BeforeValidator(number_or_name)], Readout] = {}
    steps: list[Step] = []

    @model_validator(mode="before")
    @classmethod
    def _from_each_image(cls, given: Any) -> Any:
        """A hand-written file with each image's own rates needs no overall ones."""
        if not given.get("by_image"):
            return given
        return {"false_positive": None, "false_negative": None, "loss": None, "images_alike": False} | given

    def entry_for(self, image: int, name: str | None) -> Image | None:
        """The key in `by_image` of another run's image. Its name counts before its number."""
        names = {key: key if isinstance(key, str) else each.name for key, each in self.by_image.items()}
        if name is not None and name in names.values():
            namesakes = [key for key in names if names[key] == name]
            return image if image in namesakes else namesakes[0]
        return image if image in names and not (name and names[image]) else None


RatesLike = Report | Mapping[str, Any] | str | os.PathLike[str]


def read_rates(given: RatesLike) -> RatesFile:
    name, fields = "the rates", given.to_dict() if isinstance(given, Report) else given
    if isinstance(fields, str | os.PathLike):
        name, text = os.fspath(fields), decode_text(read_limited(fields, _MAX_BYTES))
        try:
            fields = json.loads(text)
        except (ValueError, RecursionError) as cause:
            raise MikadoError(f"{name} is not JSON: {cause}. Write it with `mikado fidelity -o`.") from None
    if not isinstance(fields, Mapping):
        raise MikadoError(f"{name} holds no map of rates. Write it with `mikado fidelity -o`.")
    if fields.get("mikado_fidelity", VERSION) not in (VERSION, UNLIKE_IMAGES_VERSION):
        raise MikadoError(f"{name} is of version {fields['mikado_fidelity']!r:.20}. Upgrade mikado-atoms.")
    try:
        return RatesFile.model_validate(dict(fields))
    except ValidationError as mistakes:
        raise MikadoError(f"{name}: {explain(mistakes, RatesFile)}") from None
