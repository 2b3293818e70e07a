"""The parts of the model, put together."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from mikado.arrays import Array
from mikado.limits import MAX_PSF_REACH
from mikado.model.camera import Camera
from mikado.model.charge import Charge
from mikado.model.emission import Signal
from mikado.model.fields import Count, Image, Indices, Section, Whole
from mikado.model.geometry import Lattice, SiteList, field_points
from mikado.model.occupation import Occupation
from mikado.model.psf import Kinds, Optics, Psf


class Pixels(Section):
    """The part of the frame that is looked at, with maps that replace the uniform values there."""

    origin: tuple[Whole, Whole] = Field(description="first row and column of the part")
    shape: tuple[Count, Count] = Field(description="its rows and columns")
    offset: Image | None = Field(None, description="counts with no light")
    read_noise: Image | None = Field(None, description="photoelectrons, rms")
    background: Image | None = Field(None, description="photoelectrons")
    scatter: Image | None = Field(None, description="photoelectrons that follow the light level")
    masked: Indices | None = Field(None, description="hot or dead pixels, in frame coordinates")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("offset", "read_noise", "background", "scatter"):
            image = getattr(self, name)
            if image is not None and image.shape != self.shape:
                raise ValueError(f"{name} has shape {list(image.shape)}. It should be {list(self.shape)}")
        return self


class ImageModel(Section):
    """frame = camera(background + level (scatter + Σ amplitude x brightness x PSF(pixel - site - shift)))"""

    camera: Camera = Field(description="a [camera] section with shape, offset, gain and read_noise")
    lattice: Lattice | None = None
    site_list: SiteList | None = Field(None, alias="sites")
    psf: Psf = Field(description="a [psf] section with kind and hwhm")
    signal: Signal = Field(description="a [signal] section with brightness")
    pixels: Pixels | None = None
    kinds: Kinds | None = None
    charge: Charge | None = None
    occupation: Occupation | None = None

    @property
    def _geometry(self) -> Lattice | SiteList:
        geometry = self.lattice or self.site_list
        assert geometry is not None
        return geometry

    @cached_property
    def sites(self) -> Array:
        """(n, 2) row and column of each site."""
        positions = self._geometry.positions
        positions.flags.writeable = False
        return positions

    @property
    def cells(self) -> Array | None:
        """(n, 2) each site's place (i, j) in the grid, or None where the sites form none."""
        return self._geometry.cells

    @property
    def lattice_shape(self) -> tuple[int, int] | None:
        """The size of the grid that `cells` index. A fitted array need not fill it."""
        cells = self.cells
        return None if cells is None else (int(cells[:, 0].max()) + 1, int(cells[:, 1].max()) + 1)

    @property
    def site_brightness(self) -> Array:
        """(n,) photoelectrons expected from an atom at each site."""
        if self.signal.site_brightness is not None:
            return self.signal.site_brightness
        if self.kinds and self.kinds.brightness is not None:
            return np.asarray(self.kinds.brightness[self.kinds.site_kind])
        return np.full(len(self.sites), self.signal.brightness)

    @property
    def site_kinds(self) -> Array:
        """(n,) each site's kind, from 0. All are 0 where there is one species."""
        return self.kinds.site_kind if self.kinds else np.zeros(len(self.sites), np.int32)

    @cached_property
    def optics(self) -> Optics:
        return Optics.of(self.psf, self.kinds, field_points(self.sites))

    def _per_site(self) -> dict[str, Array | None]:
        return {
            "signal.site_brightness": self.signal.site_brightness,
            "psf.site_variant": self.psf.site_variant,
            "kinds.site_kind": self.kinds.site_kind if self.kinds else None,
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.lattice is None) == (self.site_list is None):
            raise ValueError("give the sites once: either a [lattice] section or a [sites] section")
        self._check_in_view()
        self._check_per_site()
        self._check_optics()
        return self

    def _check_in_view(self) -> None:
        first, size, seen = np.zeros(2), np.array(self.camera.shape), "camera.shape"
        if self.pixels:
            if (np.add(self.pixels.origin, self.pixels.shape) > size).any():
                raise ValueError(f"pixels.origin plus pixels.shape should fit camera.shape = {size.tolist()}")
            first, size, seen = np.array(self.pixels.origin), np.array(self.pixels.shape), "pixels.shape"
        outside = np.flatnonzero(((self.sites < first - 0.5) | (self.sites > first + size - 0.5)).any(1))
        if len(outside):
            raise ValueError(
                f"site {outside[0]} at {self.sites[outside[0]].round(2).tolist()} lies outside {seen} = "
                f"{size.tolist()} ({len(outside)} do). Give sites as [row, column] in pixels, from 0"
            )

    def _check_per_site(self) -> None:
        for key, values in self._per_site().items():
            if values is not None and len(values) != len(self.sites):
                raise ValueError(f"{key} has {len(values)} values. Give one per site: {len(self.sites)}")

    def _check_optics(self) -> None:
        if self.kinds and self.psf.samples is not None and self.psf.variants is None:
            raise ValueError('[kinds] needs psf.kind = "gaussian" or "airy", or a measured PSF with variants')
        try:
            _ = self.optics
        except ValidationError:
            raise ValueError(
                f"kinds.hwhm or psf.widening spreads an atom over more than {MAX_PSF_REACH} pixels each way. "
                "Give widths in pixels, or bin the frames"
            ) from None
