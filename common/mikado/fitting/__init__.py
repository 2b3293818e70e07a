"""Calibration from a lab's own frames, with no labels. See docs/calibrating.md."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from mikado.calibration import Calibration
from mikado.calibration.layout import Layout
from mikado.checking import checked
from mikado.contract.images import checked_names
from mikado.files.frames import FramesLike, opened_frames
from mikado.fitting.inputs import KINDS, File, given_labels, given_sites, loaded
from mikado.fitting.layout.hologram import without_frames
from mikado.fitting.pipeline import fit
from mikado.fitting.progress import Progress

__all__ = ["calibrate"]


@checked(KINDS)
def calibrate(
    frames: FramesLike | None = None,
    *,
    dark: FramesLike | None = None,
    lattice: bool | None = None,
    spacing: float | None = None,
    roi: tuple[slice, slice] | None = None,
    sites: ArrayLike | File | None = None,
    like: Calibration | File | None = None,
    gain: float | None = None,
    labels: ArrayLike | File | None = None,
    images: Sequence[int | None] | None = None,
    names: str | Sequence[str] | None = None,
    layout: Layout | File | None = None,
    orientation: str | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Fit a calibration to frames of random loadings, in raw counts and in the order they were taken.

    Read `fit.doubts` of the result before trusting it. Frames that allow no fit raise `CalibrationError`.

    `frames`, `dark`, `sites`, `like`, `labels` and `layout` may each be the name of a file. For frames whose
    files need options, such as a key or the number of images per shot, use `read_frames`.

    Args:
        frames: a (frames, rows, columns) array, or any source of frames that can be iterated repeatedly.
            With `like` and `layout` there need be none.
        dark: frames without atoms, or with a few, for each pixel's offset and noise.
        lattice: True for a lattice, False for tweezers, None to tell from the frames.
        spacing: a lattice's spacing in pixels, to within a quarter.
        roi: the rows and columns to look at, as in `numpy.s_[0:118, 400:680]`.
        sites: (n, 2) rows and columns in the whole frame. They are refined, and keep their order.
        like: an older calibration whose sites and numbering are kept.
        gain: counts per photoelectron, which parts the gain from the excess noise.
        labels: (frames, n) known occupancies, 1 or 0, with the sites in the order of `sites` or `like`.
        images: each frame's image within its shot, from 0. By default the labels of `read_frames`, or the
            second axis of a (shots, images, rows, columns) array.
        names: one for each image of a shot, such as "load,sorted,state,final". By default those of `like`.
        layout: the lab's traps in its own units. The sites get its order and its names.
        orientation: where the layout's x and y point in the picture, such as "right,up". A symmetric layout
            needs it, unless `like` has a layout.
        progress: called with the name of a stage and the share of the work that is done.
    """
    older = None if like is None else loaded(like)
    if frames is None:
        for_frames = dark, lattice, spacing, roi, sites, gain, labels, images, names
        return without_frames(older, layout, orientation, any(each is not None for each in for_frames))
    # As for the command, a name for each image also says how many of a file's frames make a shot.
    images_per_shot = len(checked_names(names)) if names is not None and images is None else 0
    fitted = fit(
        opened_frames(frames, images_per_shot or None),
        dark=None if dark is None else opened_frames(dark),
        lattice=lattice,
        spacing=spacing,
        roi=roi,
        sites=given_sites(sites),
        like=older,
        gain=gain,
        labels=given_labels(labels),
        images=images,
        names=names,
        layout=layout,
        orientation=orientation,
        progress=progress,
    )
    return fitted.calibration
