"""TIFF and BigTIFF stacks, as cameras, ImageJ and Micro-Manager write them."""

import logging
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import TiffImagePlugin

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.formats.containers import Stored, stack_of
from mikado.files.formats.npy import RawArray, check_length
from mikado.files.formats.tiff_axes import description_by_tifffile, find_placement, has_only_channels
from mikado.files.formats.tiff_series import with_series
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, Stack, check_shape, without_colour

# tifffile logs what it finds wrong. The checks below raise instead, so the log would say it twice.
tifffile.logger().addHandler(logging.NullHandler())


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with ExitStack() as resources:
        tiff: Any = resources.enter_context(tifffile.TiffFile(path))
        _check_complete(tiff)
        whole = _one_block(tiff, path)
        stack = stack_of(whole, choice.frame_axis) if whole else _pages(tiff, path, resources)
        placement = None if whole and choice.frame_axis == "last" else find_placement(tiff, path, stack)
        if has_only_channels(tiff, stack.count) and not (choice.images_per_shot or choice.image_names):
            remark_once(
                f"the {stack.count} channels of TIFF files in {path.parent} are taken for as many shots. "
                f"If they are the images of one, give --images-per-shot {stack.count}."
            )
        yield replace(stack, placement=with_series(placement, tiff, path, stack.count, choice))


def _pages(tiff: Any, path: Path, resources: ExitStack) -> Stack:
    pages = [index for index, page in enumerate(tiff.pages) if not page.keyframe.is_reduced]

    @cache
    def with_pillow() -> TiffImagePlugin.TiffImageFile:
        return resources.enter_context(TiffImagePlugin.TiffImageFile(path))

    def read(index: int) -> Array:
        page = tiff.pages[pages[index]].aspage()
        check_shape((page.imagelength, page.imagewidth))
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:  # LZW, unless imagecodecs is there
            with_pillow().seek(pages[index])
            return without_colour(np.asarray(with_pillow()))
        pixels = page.asarray(maxworkers=1)
        return without_colour(np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels)

    first = tiff.pages.first
    shape = first.imagelength, first.imagewidth
    described = _described_shape(first)
    in_shots = len(described) == 4 and described[0] * described[1] == len(pages) and described[1] > 1
    per_shot = described[1] if in_shots and described[2:] == shape else None
    return Stack(
        len(pages), shape if len(pages) == 1 else None, read, per_shot, axes_assumed=per_shot is not None
    )


def _described_shape(page: Any) -> tuple[int, ...]:
    return tuple(description_by_tifffile(page).get("shape", ()))


def _check_complete(tiff: Any) -> None:
    """tifffile stops quietly at a page that lies past the end of the file."""
    file, layout = tiff.filehandle, tiff.tiff
    if not len(tiff.pages):
        raise FrameError("is cut short before its first frame. Wait until it is written, or copy it again.")
    last = tiff.pages[-1].aspage()
    check_length(file.size, max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True))))
    file.seek(tiff.pages.next_page_offset)
    (following,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    if following:
        raise FrameError("is cut short before its last frame. Wait until it is written, or copy it again.")


def _one_block(tiff: Any, path: Path) -> Stored | None:
    """The stack in a file of one page: ImageJ's above 4 GB, or a few frames that passed for colours."""
    page = tiff.pages.first
    if len(tiff.pages) > 1:
        return None
    shape = _described_shape(page)
    if tiff.is_imagej and page.ndim == 2:
        shape = (tiff.imagej_metadata.get("images", 1), *page.shape)
    if len(shape) < 3 or page.axes[-1] == "S":
        return None
    if not page.is_final and shape == page.shape:
        check_shape(shape[-2:])
        return Stored("", shape, page.dtype, page.asarray(maxworkers=1).__getitem__)
    if not page.is_final:
        return None
    dtype = page.dtype.newbyteorder(tiff.byteorder)
    check_length(path.stat().st_size, page.dataoffsets[0] + int(np.prod(shape)) * dtype.itemsize)
    return Stored("", shape, dtype, RawArray(tiff.filehandle, page.dataoffsets[0], shape, dtype).take)
