"""A whole calibration, with its identity."""

import hashlib
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, ValidationError, model_validator
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.calibration import storage
from mikado.calibration.layout import Layout, LayoutMap
from mikado.calibration.sections import BoxSum, Decision, Fit, PixelFilter, Strays
from mikado.calibration.shot import MEASURED, SECTIONS, ShotImage, View, check_images, with_inherited_keys
from mikado.checking import NUMBERS, PATH, Expected, checked, instance_of, is_text, map_of
from mikado.contract import images as image_labels
from mikado.errors import CalibrationError, FrameError, MikadoError
from mikado.limits import MAX_CALIBRATION_BYTES, MAX_IMAGES
from mikado.model.fields import explained
from mikado.model.geometry import SiteList
from mikado.model.image import ImageModel
from mikado.settings import explain, read_limited

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Calibration(ImageModel):
    """Everything the detector needs that does not depend on the frame. See docs/reference.md.

    Where the images of a shot differ, the sections here are those of the main kind of image, and `for_image`
    gives any image's own. All share `sites`.
    """

    decision: Decision | None = None
    pixel_filter: PixelFilter | None = None
    box_sum: BoxSum | None = None
    fit: Fit | None = None
    view: View | None = None
    strays: Strays | None = None
    layout: Layout | None = None
    layout_map: LayoutMap | None = None
    images: tuple[ShotImage, ...] = Field((), max_length=MAX_IMAGES)

    def __init__(self, /, **sections: Any) -> None:
        with explained(type(self)):
            super().__init__(**sections)

    @classmethod
    @checked(path=PATH)
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a typed .toml or a fitted .npz."""
        return cls.from_bytes(read_limited(path, MAX_CALIBRATION_BYTES, CalibrationError), str(path))

    @classmethod
    @checked(data=Expected("the bytes of a file", instance_of(bytes, bytearray)))
    def from_bytes(cls, data: bytes, source: str = "the calibration") -> Self:
        """Read the content of either kind of file. `source` names it in messages."""
        sections = storage.decode(data, source)
        return cls._validated(sections, source) if storage.is_npz(data) else cls.from_dict(sections, source)

    @classmethod
    @checked(sections=Expected("a dictionary of dictionaries", map_of(is_text, instance_of(object))))
    def from_dict(cls, sections: dict[str, Any], source: str = "the calibration") -> Self:
        """Build from the sections of a TOML file, given as dictionaries."""
        return cls._validated(with_inherited_keys(sections), source)

    @classmethod
    def _validated(cls, sections: dict[str, Any], source: str) -> Self:
        try:
            return cls.model_validate(sections)
        except ValidationError as mistakes:
            raise CalibrationError(f"{source}: {explain(mistakes, cls)}") from None

    def to_bytes(self) -> bytes:
        """The content of the .npz file."""
        return storage.encode(*storage.flatten(self))

    @checked(path=PATH)
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the .npz file, whole or not at all."""
        if not os.fspath(path).lower().endswith(".npz"):
            raise CalibrationError(f"cannot save a calibration as {path}. Give a name that ends in .npz.")
        with replacing(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    @cached_property
    def identity(self) -> str:
        """A hash of the content: the same whichever file, name or machine it came from."""
        header, arrays = storage.flatten(self, defaults=False)
        digest = hashlib.sha256(header.encode())
        for name, array in sorted(arrays.items()):
            digest.update(f"{name}{array.shape}".encode() + array.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.identity)

    # In a notebook. The summary and the plots import this module, and so are imported late.

    def __repr__(self) -> str:
        from mikado.calibration.presentation import headline

        return f"<{headline(self)}>"

    def __str__(self) -> str:
        from mikado.calibration.presentation import in_text

        return in_text(self)

    def _repr_html_(self) -> str:
        from mikado.calibration.presentation import in_html

        return in_html(self)

    @checked(frame=NUMBERS)
    def plot(self, frame: ArrayLike | None = None, *, ax: "Axes | None" = None) -> Any:
        """Draw the sites with their names. Returns a new Matplotlib figure, or else `ax`.

        They are drawn over `frame`, or without one in the colours of their brightness.
        `mikado.draw_report` draws the whole report.
        """
        from mikado.calibration.plots import draw_calibration
        from mikado.figures import given_axes

        figure = draw_calibration(self, None if frame is None else np.asarray(frame), given_axes(ax))
        return figure if ax is None else ax

    def _per_site(self) -> dict[str, Array | None]:
        return super()._per_site() | {
            "fit.filling": self.fit.filling if self.fit else None,
            "layout.points": self.layout.points if self.layout else None,
        }

    def of_sites(self, chosen: Array, sites: SiteList) -> Self:
        """A plain calibration for other `sites`. Each has the light and the PSF of a `chosen` one."""
        psf, kinds, fit = self.psf, self.kinds, self.fit
        return self.replace(
            lattice=None,
            site_list=sites,
            signal=self.signal.replace(site_brightness=self.site_brightness[chosen]),
            psf=psf if psf.site_variant is None else psf.replace(site_variant=psf.site_variant[chosen]),
            kinds=kinds and kinds.replace(site_kind=kinds.site_kind[chosen]),
            fit=fit and fit.replace(filling=fit.filling[chosen]),
            view=self.view and self.view.replace(sites=None, positions=None, cells=None),
            strays=None,
            layout=None,
            layout_map=None,
            images=(),
        )

    # The lab's own coordinates.

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each site's name in the layout. Without a layout, its number."""
        return self.layout.names if self.layout else tuple(map(str, range(len(self.sites))))

    def to_camera(self, points: ArrayLike) -> Array:
        """The (row, column) in pixels of points (x, y) of the layout. Give one pair, or (n, 2) of them."""
        layout_map, given = self._map(), _as_pairs(points, "points", "x and y")
        self._refuse_beside_a_chain(given.reshape(-1, 2))
        return layout_map.to_camera(given.reshape(-1, 2)).reshape(given.shape)

    def to_layout(self, pixels: ArrayLike) -> Array:
        """The layout's (x, y) of points (row, column) in pixels. Give one pair, or (n, 2) of them."""
        layout_map, given = self._map(), _as_pairs(pixels, "pixels", "row and column")
        points = layout_map.to_layout(given.reshape(-1, 2))
        if np.isnan(points).any():
            raise CalibrationError(
                "some of the pixels lie so far from the traps that the map's distortion has no inverse "
                "there. Calibrate with a layout that reaches that far."
            )
        self._refuse_beside_a_chain(points)
        return points.reshape(given.shape)

    def _map(self) -> LayoutMap:
        if self.layout_map is None:
            raise CalibrationError("this calibration has no layout. Calibrate with --layout, or layout=.")
        return self.layout_map

    def _refuse_beside_a_chain(self, points: Array) -> None:
        if (self._map().off_the_line(points) > self.psf.hwhm).any():
            raise CalibrationError(
                "the calibration's traps lie on one line, which cannot show on which side of it other points "
                "lie. Calibrate again with --orientation, or with a layout that is no line."
            )

    def with_strays(self) -> Self:
        """Of a plain calibration: with its stray traps as further sites, after its own."""
        strays, count = self.strays, len(self.sites)
        if strays is None:
            return self
        nearest = cKDTree(self.sites).query(strays.positions)[1]
        sites = SiteList(positions=np.r_[self.sites, strays.positions])
        every = self.of_sites(np.r_[np.arange(count), nearest], sites)
        return every.replace(
            signal=every.signal.replace(site_brightness=np.r_[self.site_brightness, strays.brightness]),
            fit=self.fit and self.fit.replace(filling=np.r_[self.fit.filling, strays.filling]),
        )

    # The images of a shot.

    @cached_property
    def image_names(self) -> tuple[str, ...]:
        """One for each image of a shot, or none."""
        return tuple(image.name for image in self.images if image.name is not None)

    @cached_property
    def images_differ(self) -> bool:
        """Whether a frame can be read only with its image's number or name."""
        return any(image.own_sections or not image.calibrated for image in self.images)

    @cached_property
    def image_kinds(self) -> tuple[int | None, ...]:
        """Each image's place in `kinds_of_image`, or None where it is not calibrated."""
        kinds: list[int | None] = []
        count = 1
        for image in self.images:
            if image.own_sections:
                kinds.append(count)
                count += 1
            elif image.like is not None:
                kinds.append(kinds[image.like])
            else:
                kinds.append(0 if image.calibrated else None)
        return tuple(kinds)

    @property
    def kinds_of_image(self) -> tuple[Self, ...]:
        """A plain calibration for each kind of image, the main one first."""
        return self._kinds_of_image if self.images else (self,)

    @cached_property
    def _kinds_of_image(self) -> tuple[Self, ...]:
        main = self.replace(images=())
        return main, *(main._as_seen_in(image) for image in self.images if image.own_sections)

    def _as_seen_in(self, image: ShotImage) -> Self:
        own = image.own_sections
        stale = MEASURED if own.keys() - {"view"} else ()
        dropped = SECTIONS if image.fit else stale
        return self.replace(**dict.fromkeys(dropped) | own)

    def image_number(self, image: int | str) -> int:
        """Of an image that is given by its number or its name. Raises `FrameError`."""
        if not isinstance(image, int | np.integer | str):
            raise FrameError(f"image = {image!r:.40}. Give the image's number in the shot, or its name.")
        try:
            return image_labels.image_number(image, self.image_names)
        except MikadoError as mistake:
            raise FrameError(str(mistake)) from None

    def kind_of_image(self, image: int | str | None) -> int:
        """The place in `kinds_of_image` of what reads a frame with this label. Raises `FrameError`."""
        number = None if image is None else self.image_number(image)
        if not self.images_differ:
            return 0
        if number is None:
            raise FrameError(
                "the frame has no image label, and the images of this calibration differ. Say which it is: "
                "with image=, or by counting the frames with --images-per-shot."
            )
        kind = self.image_kinds[number] if 0 <= number < len(self.images) else None
        if kind is None:
            known = [each for each, kind in enumerate(self.image_kinds) if kind is not None]
            raise FrameError(
                f"the calibration has no image {number}, only {str(known)[1:-1]:.80}. Check the frames' "
                "labels, or calibrate on whole shots of this sequence."
            )
        return kind

    def for_image(self, image: int | str | None) -> Self:
        """The plain calibration of one image, with all the sites. Raises `FrameError`."""
        return self.kinds_of_image[self.kind_of_image(image)]

    @property
    def is_background(self) -> bool:
        """Of a plain calibration: whether its image is one that holds no atoms."""
        return bool(self.view and self.view.background)

    @property
    def fixed_prior(self) -> bool:
        """Of a plain calibration: whether a frame's own filling is kept out of its decisions."""
        return bool(self.view and self.view.fixed_prior)

    @property
    def shown_sites(self) -> Array:
        """Of a plain calibration: the numbers of the sites that its image shows. The others read empty."""
        listed = self.view and self.view.sites
        return np.arange(len(self.sites)) if listed is None else np.asarray(listed)

    def as_shown(self) -> Self:
        """Of a plain calibration: only the sites that its image shows, and where it shows them."""
        view = self.view
        if view is None or (view.sites is None and view.positions is None):
            return self
        shown = self.shown_sites
        if view.positions is not None:
            sites = SiteList(positions=view.positions, cells=view.cells)
        else:
            cells = None if self.cells is None else self.cells[shown]
            sites = SiteList(positions=self.sites[shown], cells=cells)
        return self.of_sites(shown, sites).replace(strays=self.strays)

    def with_images(self, calibrations: Sequence["Calibration | None"], names: Sequence[str] = ()) -> Self:
        """This plain calibration as the main kind of a shot, each of whose images has one of `calibrations`.

        They are plain ones of the same sites, or None for an image that is not calibrated.
        """
        images: list[ShotImage] = []
        first_of_kind: dict[int, int] = {}
        for number, plain in enumerate(calibrations):
            name = names[number] if names else None
            if plain is None or plain is self:
                images.append(ShotImage(name=name, calibrated=plain is not None))
            elif (first := first_of_kind.setdefault(id(plain), number)) < number:
                images.append(ShotImage(name=name, like=first))
            else:
                images.append(ShotImage(name=name, **self._sections_of(plain)))
        differ = any(image.own_sections or not image.calibrated for image in images)
        return self.replace(images=tuple(images) if differ or names else ())

    def _sections_of(self, plain: "Calibration") -> dict[str, Any]:
        if len(plain.sites) != len(self.sites):
            raise CalibrationError(
                f"one image has {len(plain.sites)} sites, and another {len(self.sites)}. "
                "Calibrate them together, or with --like."
            )
        sections = {name: getattr(plain, name) for name in SECTIONS}
        if not np.array_equal(plain.sites, self.sites):
            shown = plain.as_shown()
            sections["view"] = (plain.view or View()).replace(positions=shown.sites, cells=shown.cells)
        return sections

    @model_validator(mode="after")
    def _check_shot(self) -> Self:
        check_images(self.images)
        if self.view:
            self._check_view(self.view)
        if (self.layout is None) != (self.layout_map is None):
            raise ValueError(
                "a layout needs its map. Add it with `mikado calibrate --like CAL --layout FILE`"
            )
        try:
            self.with_strays()
        except ValidationError as mistakes:
            raise ValueError(f"with the strays, {explain(mistakes, type(self))[:-1]}") from None
        for number, image in enumerate(self.images):
            if image.camera and image.camera.shape != self.camera.shape:
                raise ValueError(f"images[{number}].camera.shape differs from camera.shape. Remove it")
        try:
            _ = self.kinds_of_image
        except ValidationError as mistakes:
            raise ValueError(f"in one of the [[images]], {explain(mistakes, type(self))[:-1]}") from None
        return self

    def _check_view(self, view: View) -> None:
        shown = self.shown_sites
        if shown.max() >= len(self.sites):
            raise ValueError(f"view.sites holds {shown.max()}. Give numbers from 0 to {len(self.sites) - 1}")
        if view.positions is not None and len(view.positions) != len(shown):
            raise ValueError(f"view.positions should have a pair for each of the {len(shown)} sites shown")
        try:
            self.as_shown()
        except ValidationError as mistakes:
            raise ValueError(f"in view, {explain(mistakes, type(self))[:-1]}") from None


def _as_pairs(given: ArrayLike, name: str, what: str) -> Array:
    try:
        pairs = np.asarray(given, float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape[-1:] != (2,) or not np.isfinite(pairs).all():
        raise CalibrationError(f"{name} = {given!r:.40}. Give {what} of each, as (n, 2) finite numbers.")
    return pairs
