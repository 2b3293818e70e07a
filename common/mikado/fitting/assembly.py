"""A fitted state as a calibration: in photoelectrons, and in the pixels of the whole frame."""

from typing import Any

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.findings import Findings
from mikado.fitting.rounds import Tick, refit_baseline, settle
from mikado.fitting.shape import Shape
from mikado.fitting.smoothing import outliers
from mikado.fitting.start.scene import Scene
from mikado.fitting.state import State
from mikado.fitting.updates.camera import Sensor, fit_sensor
from mikado.fitting.updates.psf import adopt, justified_reach
from mikado.model.camera import Camera
from mikado.model.emission import Signal
from mikado.model.geometry import Lattice, SiteList
from mikado.model.image import Pixels
from mikado.model.lattice import affine_fit, on_lattice
from mikado.model.psf import Kinds, Psf

_MARGIN = 8  # pixels beyond the stamps, for drift


def final_psf(state: State, findings: Findings, tick: Tick) -> Psf:
    """Cut the PSF to the size that the data justify, and let the rest of the model adapt to that."""
    # The wings that are cut off keep their shot noise, which must not be put down to the gain.
    state.known_slope = state.transfer.slope
    evidence = (state.expected**2 / state.amplitude_noise).sum()
    if not len(state.modes) and (evidence < settings.PSF_EVIDENCE or state.labels.filled.sum() < 30):
        psf = state.shape.to_formula()
        shape = Shape.of(psf, psf.reach)
        scale = np.sqrt((state.shape.stamp**2).sum() / (shape.stamp**2).sum())
        adopt(state, Shape(shape.reach, shape.knots, shape.values * scale), np.zeros(2))
        findings.notes.append(
            f"The atoms are too few to measure the PSF: it is taken as {psf.kind.capitalize()}."
        )
    else:
        cut_psf(state)
        psf = measured_psf(state)
    refit_baseline(state)
    settle(state, 1, tick, reshape=False)
    return psf


def cut_psf(state: State) -> None:
    adopt(state, state.shape.centred(justified_reach(state)), state.shape.core[1])


def measured_psf(state: State) -> Psf:
    site_variant, variants = state.variants
    return state.shape.to_psf(variants, site_variant) if len(variants) > 1 else state.shape.to_psf()


def _sensor(
    scene: Scene, state: State, gain: float | None, like: Calibration | None, findings: Findings
) -> Sensor:
    """In the sample's counts."""
    (floor, slope, error), unit = state.transfer, scene.sample.unit
    even = float(np.median(state.smooth_baseline - state.stray_light)) if scene.dark else None
    if slope < 4 * error:
        if gain or like:
            told = gain or (like.camera.gain if like else 1.0)
            return Sensor(told / unit, like.camera.excess_noise if like else 1.0, 0.0, floor)
        findings.notes.append(
            "Read noise hides the shot noise, so the photoelectrons are rough. Give --gain."
        )
        peak = float(np.median(state.brightness) * state.shape.stamp.max())
        return Sensor(float(np.clip(max(slope, error), 1e-4 * peak, peak)), 1.0, 0.0, floor)
    if gain is not None:
        if not settings.GAIN_MISMATCH[0] < slope * unit / gain < settings.GAIN_MISMATCH[1]:
            findings.doubts.append((
                "gain_mismatch",
                f"The variance gives gain x excess noise = {slope * unit:.3g} counts, which does not suit "
                f"--gain {gain:g}. Give it in counts per photoelectron, EM gain included.",
            ))  # fmt: skip
        return fit_sensor(state, max(slope * unit / gain, 1.0), gain / unit, even)
    sensor = fit_sensor(state, like.camera.excess_noise if like else None, None, even)
    basis = "as the pixels' histogram shows" if sensor.excess > 1 and not like else "where an EMCCD has 2"
    findings.notes.append(
        f"The variance gives only gain x excess noise = {slope * unit:.3g} counts. The excess noise was "
        f"taken as {sensor.excess:.3g}, {basis}: give --gain for exact photoelectrons."
    )
    # The same units as before, where nothing has changed, keep a running record comparable.
    same = like and abs(np.log(sensor.gain * unit / like.camera.gain)) < 0.1
    return fit_sensor(state, sensor.excess, like.camera.gain / unit, even) if like and same else sensor


def _layout(state: State, origin: Array, cells: Array | None) -> dict[str, Any]:
    sites = state.sites + origin
    if cells is not None and state.rigid and (size := cells.max(0) + 1).min() > 1:
        affine, every = affine_fit(cells, sites), np.indices(size).reshape(2, -1).T
        if np.array_equal(cells, every) and np.abs(on_lattice(cells, affine) - sites).max() < 1e-3:
            return {
                "lattice": Lattice(
                    origin=affine[2].tolist(), vectors=affine[:2].tolist(), shape=size.tolist()
                )
            }
    return {"sites": SiteList(positions=sites, cells=cells)}


def _kinds(state: State) -> Kinds | None:
    if not state.kinds.any():
        return None
    mixings = (state.mixing[state.kinds == kind].mean(0) for kind in (0, 1))
    values = (state.shape.values + np.tensordot(mixing, state.modes, 1) for mixing in mixings)
    return Kinds(
        site_kind=state.kinds,
        hwhm=np.array([Shape(state.shape.reach, state.shape.knots, v).hwhm for v in values]),
    )


def _masked(state: State, offset: Array) -> Array:
    peak = np.median(state.brightness) * state.shape.stamp.max()
    masked = state.masked | (state.floor > settings.NOISY_PIXEL * state.usual_floor)
    masked |= np.abs(outliers(offset, 0.0)) > peak + 5 * np.sqrt(state.usual_floor)
    return np.asarray(masked | stuck_pixels(state.images))


def stuck_pixels(images: Array) -> Array:
    stuck = np.ptp(images, axis=0) == 0
    return np.asarray(stuck & (stuck.mean() < 0.01 and len(images) >= settings.MANY_FRAMES))


def refuse_outside(sites: Array) -> None:
    if len(sites):
        raise CalibrationError(
            f"site {sites[0]} now lies outside the frame or --roi ({len(sites)} do). "
            "Widen the region, or calibrate without --like and --sites."
        )


def assemble(
    scene: Scene, state: State, cells: Array | None, psf: Psf, gain: float | None, like: Calibration | None,
    shifts: Array, findings: Findings,
) -> Calibration:  # fmt: skip
    """The calibration without its `decision` and `fit`. `shifts` are those of all frames."""
    sample, unit = scene.sample, scene.sample.unit
    refuse_outside(np.flatnonzero(~state.in_view))
    reach = psf.reach + _MARGIN + int(np.abs(shifts).max())
    start = np.maximum(np.rint(state.sites.min(0)).astype(int) - reach, 0)
    stop = np.minimum(np.rint(state.sites.max(0)).astype(int) + reach + 1, state.size)
    part, sensor = tuple(map(slice, start, stop)), _sensor(scene, state, gain, like, findings)

    electron, background = sensor.gain, state.stray_light + sensor.even_light
    offset = state.baseline - background + (scene.dark.offset if scene.dark else 0)
    read = max(sensor.floor - sensor.excess * electron * sensor.even_light, 0)
    read_noise = np.sqrt((read + state.floor - np.median(state.floor)).clip(0.5 * read)) / electron
    scatter = None if state.scatter is None else state.scatter[part] / electron
    level, saturation = float(np.median(offset[part])) * unit, sample.saturation * unit
    camera = Camera(
        shape=sample.frame_shape,
        offset=level,
        gain=electron * unit,
        read_noise=float(np.median(read_noise[part])),
        excess_noise=sensor.excess,
        saturation=saturation if level < saturation < np.inf else None,
        minimum=sample.minimum,
        binning=like.camera.binning if like else None,
        region=like.camera.region if like else None,
    ).replace(**{name: rms / electron for name, rms in state.offset_noise.items()})
    fixed = background[part] / electron - (0 if scatter is None else scatter)
    pixels = Pixels(
        origin=(start + sample.origin).tolist(),
        shape=(stop - start).tolist(),
        offset=offset[part] * unit,
        read_noise=read_noise[part],
        background=fixed,
        scatter=scatter,
        masked=np.argwhere(_masked(state, offset)[part]) + start + sample.origin,
    )
    # A stored stamp sums to one, and a site's brightness is its light over that stamp.
    site_variant, variants = state.variants
    brightness = state.brightness * (variants * state.shape.areas).sum((1, 2))[site_variant] / electron
    signal = Signal(
        brightness=float(np.average(brightness, weights=state.loadings.sum(0))),
        spread=state.spread,
        background=max(float(fixed.mean()), 0.0),
        site_brightness=brightness,
        flicker=state.flicker,
        scatter=0.0 if scatter is None else float(scatter.mean()),
    )
    layout = _layout(state, sample.origin, cells)
    return Calibration(camera=camera, psf=psf, signal=signal, pixels=pixels, kinds=_kinds(state), **layout)
