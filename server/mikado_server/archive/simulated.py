"""Simulated frames into a file, streamed, with their truth where the format has room for it."""

import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado.simulation import SimulatedFrame
from mikado_server.archive.columns import HDF5, Column, write_columns, write_npy

VERSION = 2  # adds occupation and image_kinds
_TIFF = ".tif", ".tiff"
_READ_BYTES = 2**22


def write_simulated(
    path: Path,
    calibration: Calibration,
    exposures: Iterable[tuple[SimulatedFrame, int, int]],
    shots: int,
    images: int,
    progress: Callable[[str, int, int | None], None],
) -> None:
    """`exposures` are so many shots of so many images, each frame with its shot and image."""
    total = shots * images
    suffix, sites = path.suffix.lower(), (len(calibration.sites),)
    if suffix not in (".npz", ".npy", *HDF5, *_TIFF):
        raise MikadoError(f"cannot write frames to {path}. Give a name that ends in .npz, .h5, .npy or .tif.")
    shape = total, *calibration.camera.shape
    truth = np.dtype(
        [
            ("occupied", "?", sites),
            ("occupation", "u1", sites),
            ("brightness", "<f4", sites),
            ("shift", "<f8", (2,)),
            ("shot", "<i8"),
            ("image", "<i8"),
        ]
    )
    # The truth waits in a file of its own while the frames are written.
    with replacing(path) as scratch, TemporaryFile(dir=path.parent) as waiting:
        size, free = 4 * math.prod(shape) + 2 * total * truth.itemsize, shutil.disk_usage(scratch.parent).free
        if size > free:
            raise MikadoError(
                f"{path} would take {size >> 20:,} MiB, but {free >> 20:,} are free. Give fewer --shots."
            )

        def pixels() -> Iterator[Array]:
            for done, (frame, shot, image) in enumerate(exposures, 1):
                row = frame.occupied, frame.occupation, frame.brightness, frame.shift, shot, image
                waiting.write(np.array(row, truth).tobytes())
                yield frame.pixels[None]
                progress("Simulating", done, total)

        def recalled(name: str) -> Iterator[Array]:
            waiting.seek(0)
            while data := waiting.read(truth.itemsize * (1 + _READ_BYTES // truth.itemsize)):
                yield np.frombuffer(data, truth)[name]

        frames = Column(shape, np.dtype("<f4"), pixels())
        if suffix == ".npy":
            with scratch.open("wb") as file:
                write_npy(file, frames)
        elif suffix in _TIFF:
            import tifffile

            pages = (piece[0] for piece in frames.pieces)
            tifffile.imwrite(
                scratch, pages, shape=shape, dtype="<f4", photometric="minisblack", bigtiff=size > 2**31
            )
        else:
            about = {
                "mikado_simulation": VERSION,
                "calibration": calibration.identity,
                "sites": calibration.sites,
            }
            if calibration.images:
                about["image_kinds"] = [calibration.kind_of_image(image) for image in range(images)]
            columns = {name: Column.of(np.array(value)) for name, value in about.items()} | {"frames": frames}
            for name in truth.names or ():
                columns[name] = Column((total, *truth[name].shape), truth[name].base, recalled(name))
            write_columns(scratch, columns)
