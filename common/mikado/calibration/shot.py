"""The images of a shot: their names, which are alike, and what each kind of image has of its own."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from mikado.calibration.sections import BoxSum, Decision, Fit, PixelFilter, Strays
from mikado.contract.images import checked_names
from mikado.errors import MikadoError
from mikado.limits import MAX_IMAGE_KINDS
from mikado.model.camera import Camera
from mikado.model.charge import Charge
from mikado.model.emission import Signal
from mikado.model.fields import Indices, Numbering, Points, Section, Whole
from mikado.model.image import Pixels
from mikado.model.occupation import Occupation
from mikado.model.psf import Kinds, Psf


class View(Section):
    """What one kind of image shows of the sites, and how it is read."""

    background: StrictBool = Field(False, description="whether the image is one that holds no atoms")
    fixed_prior: StrictBool = Field(
        False, description="decide at the same odds however full a frame is, for constant error rates"
    )
    sites: Numbering | None = Field(None, description="numbers of the sites that it shows. Others read empty")
    positions: Points | None = Field(None, description="where it shows them, if not at the shared positions")
    cells: Indices | None = Field(None, description="their (i, j), where `positions` form a grid")

    @model_validator(mode="after")
    def _check(self) -> Self:
        sites = self.sites
        if sites is not None and not (
            len(sites) and sites.min() >= 0 and len(np.unique(sites)) == len(sites)
        ):
            raise ValueError("sites should list at least one site's number, from 0, and none twice")
        if self.cells is not None and self.positions is None:
            raise ValueError("cells go with positions. Give both, or neither")
        return self


class ShotImage(Section):
    """One image of a shot. With no sections of its own, it has those at the calibration's top level.

    An image with its own `fit` is complete. Any other takes the sections that it lacks from the top level.
    """

    name: str | None = Field(None, description="serves wherever the image's number does")
    like: Whole | None = Field(None, description="the number of an earlier image of the same kind")
    calibrated: StrictBool = Field(True, description="false where the fit had no frames of this image")
    camera: Camera | None = None
    psf: Psf | None = None
    signal: Signal | None = None
    pixels: Pixels | None = None
    kinds: Kinds | None = None
    charge: Charge | None = None
    occupation: Occupation | None = None
    decision: Decision | None = None
    pixel_filter: PixelFilter | None = None
    box_sum: BoxSum | None = None
    fit: Fit | None = None
    view: View | None = None
    strays: Strays | None = None

    @property
    def own_sections(self) -> dict[str, Section]:
        return {name: section for name in SECTIONS if (section := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.own_sections and (self.like is not None or not self.calibrated):
            raise ValueError("an image with like, or with calibrated = false, has no sections. Remove them")
        return self


SECTIONS = tuple(name for name in ShotImage.model_fields if name not in ("name", "like", "calibrated"))
"""Those that a kind of image may have of its own: all but the sites."""
MEASURED = "decision", "pixel_filter", "box_sum", "fit"
"""Those that hold only for the light that they were measured with."""


def check_images(images: Sequence[ShotImage]) -> None:
    """Raises ValueError, as a validator has to."""
    names = [image.name for image in images if image.name is not None]
    if names and len(names) != len(images):
        raise ValueError("only some of the images have a name. Name all of them, or none")
    try:
        checked_names(names)
    except MikadoError as mistake:
        raise ValueError(str(mistake).removesuffix(".")) from None
    for number, image in enumerate(images):
        if image.like is not None and not (image.like < number and images[image.like].calibrated):
            raise ValueError(f"images[{number}].like = {image.like}. Give the number of an earlier image")
    if sum(bool(image.own_sections) for image in images) >= MAX_IMAGE_KINDS:
        raise ValueError(
            f"the images are of over {MAX_IMAGE_KINDS} kinds. Give `like` to those that are alike"
        )
    if images and not any(image.calibrated for image in images):
        raise ValueError("no image is calibrated. Remove the [[images]], or a calibrated = false")


def with_inherited_keys(sections: dict[str, Any]) -> dict[str, Any]:
    """Typed sections, in which an image needs only the keys by which it differs from the top level."""
    images = sections.get("images")
    if not isinstance(images, list):
        return sections

    def completed(name: str, own: object) -> object:
        shared = sections.get(name)
        if not (isinstance(own, dict) and isinstance(shared, dict)) or name in MEASURED:
            return own
        if name == "signal" and "brightness" in own:  # the sites' own values would overrule it
            shared = {key: value for key, value in shared.items() if key != "site_brightness"}
        return shared | own

    typed = [
        {name: completed(name, own) for name, own in image.items()}
        if isinstance(image, dict) and "fit" not in image
        else image
        for image in images
    ]
    return sections | {"images": typed}
