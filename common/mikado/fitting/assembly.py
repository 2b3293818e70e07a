"""A fitted model as a calibration: in true photoelectrons, and in the whole frame's pixels and counts."""

from typing import Any

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.fitting import settings
from mikado.fitting.dark import Dark
from mikado.fitting.outcome import Outcome
from mikado.fitting.sample import Sample
from mikado.fitting.updates.camera import Sensor
from mikado.fitting.updates.noise import in_photoelectrons_of
from mikado.model.geometry import Lattice, SiteList
from mikado.model.image import ImageModel, Pixels
from mikado.model.lattice import affine_fit, on_lattice

_MARGIN = 8  # pixels beyond the stamps, for drift


def assemble(
    outcome: Outcome,
    cells: Array | None,
    sensor: Sensor,
    sample: Sample,
    dark: Dark | None,
    shifts: Array,
    like: Calibration | None,
) -> Calibration:
    """The calibration without its `decision` and `fit`."""
    model = in_photoelectrons_of(outcome.model, sensor.gain, sensor.excess)
    pixels = _pixels(model, outcome.masked, sensor, sample, dark, shifts)
    assert pixels.offset is not None and pixels.read_noise is not None and pixels.background is not None

    offset, saturation = float(np.median(pixels.offset)), sample.saturation * sample.unit
    camera = model.camera.replace(
        shape=sample.frame_shape,
        offset=offset,
        gain=sensor.gain * sample.unit,
        read_noise=float(np.median(pixels.read_noise)),
        saturation=saturation if offset < saturation < np.inf else None,
        minimum=sample.minimum,
        binning=like.camera.binning if like else None,
        region=like.camera.region if like else None,
    )
    signal = model.signal.replace(
        brightness=outcome.typical * outcome.model.camera.gain / sensor.gain,
        background=max(float(pixels.background.mean()), 0.0),
        scatter=0.0 if pixels.scatter is None else max(float(pixels.scatter.mean()), 0.0),
    )
    return Calibration(
        camera=camera,
        psf=model.psf,
        signal=signal,
        pixels=pixels,
        kinds=model.kinds,
        charge=model.charge,
        occupation=model.occupation,
        **_geometry(model.sites + sample.origin, cells, model.psf.hwhm),
    )


def mapped_part(sites: Array, reach: int) -> tuple[Array, Array]:
    """The corners of the box that needs per-pixel maps: its first pixel, and the one past its last.

    `reach` is how many pixels an atom's light extends from its site.
    """
    centres = np.rint(sites).astype(int)
    return centres.min(0) - reach - _MARGIN, centres.max(0) + reach + _MARGIN + 1


def _pixels(
    model: ImageModel, masked: Array, sensor: Sensor, sample: Sample, dark: Dark | None, shifts: Array
) -> Pixels:
    """The maps of offset, read noise and background around the sites.

    The fit cannot tell uniform light from offset and read noise. `sensor` can, so that light is moved back
    into the background here.
    """
    maps = model.pixels
    assert maps and maps.offset is not None and maps.read_noise is not None
    assert maps.background is not None and maps.scatter is not None
    start, stop = mapped_part(model.sites, model.psf.reach + int(np.abs(shifts).max()))
    start, stop = np.maximum(start, 0), np.minimum(stop, maps.shape)
    part = tuple(map(slice, start, stop))

    offset = maps.offset - sensor.even_light + (dark.offset if dark else 0)
    even_light = sensor.even_light / sensor.gain
    usual_variance = max(sensor.floor / sensor.gain**2 - sensor.excess * even_light, 0)
    usual_variance /= model.charge.noise_gain if model.charge else 1
    own_variance = np.square(maps.read_noise) - np.median(np.square(maps.read_noise))
    read_noise = np.sqrt((usual_variance + own_variance).clip(0.5 * usual_variance))
    return Pixels(
        origin=(start + sample.origin).tolist(),
        shape=(stop - start).tolist(),
        offset=offset[part] * sample.unit,
        read_noise=read_noise[part],
        background=maps.background[part] + even_light,
        scatter=maps.scatter[part] if maps.scatter.any() else None,
        masked=np.argwhere(masked[part]) + start + sample.origin,
    )


def _geometry(sites: Array, cells: Array | None, hwhm: float) -> dict[str, Any]:
    """A full rectangle of sites with no distortion is stored as a lattice."""
    if cells is not None and (size := cells.max(0) + 1).min() > 1:
        affine, every = affine_fit(cells, sites), np.indices(size).reshape(2, -1).T
        exact = np.abs(on_lattice(cells, affine) - sites).max() < settings.NEGLIGIBLE * hwhm
        if exact and np.array_equal(cells, every):
            origin, vectors = affine[2].tolist(), affine[:2].tolist()
            return {"lattice": Lattice(origin=origin, vectors=vectors, shape=size.tolist())}
    return {"sites": SiteList(positions=sites, cells=cells)}
