import numpy as np
import pytest

from atom_light import atom_light
from detection_scenes import lattice, listed, shots, tweezers
from mikado import Detector, Simulator

SCENES = [lattice(spacing=3), tweezers(), tweezers(spacing=5, hwhm=0.8)]


def inner_empty_site(calibration, frame):
    empty = np.flatnonzero(~frame.occupied)
    site = empty[len(empty) // 2]
    return site, np.rint(calibration.sites[site]).astype(int)


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("calibration", SCENES)
@pytest.mark.parametrize(("counts", "length"), [(800, 1), (30_000, 1), (5000, 3), (65_535, 1)])
def test_a_cosmic_ray_does_not_become_an_atom(calibration, counts, length, track):
    frame = shots(calibration, 1)[0]
    _, (row, column) = inner_empty_site(calibration, frame)
    pixels = frame.pixels.round().astype(np.uint16)
    pixels[row, column - length // 2 : column + length // 2 + 1] = counts
    result = Detector(calibration, track=track).detect(pixels)
    assert (result.occupied == frame.occupied).all()
    assert "cosmic_ray" in result.flags and "poor_fit" not in result.flags
    assert np.abs(result.shift).max() < 0.1


@pytest.mark.parametrize("calibration", SCENES)
@pytest.mark.parametrize("times", [2, 5])
def test_a_bright_atom_is_not_taken_for_a_cosmic_ray(calibration, times):
    frame = shots(calibration, 1)[0]
    site, _ = inner_empty_site(calibration, frame)
    extra = times * calibration.site_brightness * (np.arange(len(frame.occupied)) == site)
    light = np.random.default_rng(0).poisson(atom_light(calibration, extra))
    result = Detector(calibration).detect(frame.pixels + calibration.camera.gain * light)
    assert result.occupied[site] and "cosmic_ray" not in result.flags


def test_a_masked_pixel_is_ignored_wherever_the_array_has_moved():
    calibration = tweezers()
    frame = Simulator(calibration).frame(shift=(0.8, 0.8))
    _, pixel = inner_empty_site(calibration, frame)
    masked = calibration.replace(
        pixels={"origin": (0, 0), "shape": calibration.camera.shape, "masked": [pixel]}
    )
    frame.pixels[tuple(pixel)] = 60_000
    result = Detector(masked, track=True).detect(frame.pixels)
    assert (result.occupied == frame.occupied).all() and not result.flags


@pytest.mark.parametrize(("calibration", "ceiling"), [(tweezers(), 126), (lattice(spacing=3), 200)])
def test_saturated_pixels_are_flagged_and_do_not_dim_the_atoms(calibration, ceiling):
    frame = shots(calibration, 1)[0]
    clipped, told = frame.pixels.clip(None, ceiling), calibration.camera.replace(saturation=ceiling)
    result, unaware = (
        Detector(calibration.replace(camera=told)).detect(clipped),
        Detector(calibration).detect(clipped),
    )
    assert result.flags == ("saturated",) and (result.occupied == frame.occupied).all()
    lost = [np.mean((frame.brightness - each.brightness)[frame.occupied]) for each in (result, unaware)]
    assert abs(lost[0]) < 0.4 * lost[1]


def test_the_top_of_an_integer_dtype_counts_as_saturated():
    calibration = tweezers(brightness=1000)
    assert (
        "saturated"
        in Detector(calibration).detect(shots(calibration, 1)[0].pixels.clip(0, 255).astype("u1")).flags
    )


OFF_CENTRE = listed(tweezers(shape=[300, 260]))


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("calibration", [tweezers(degrees=9), lattice(spacing=3, degrees=20), OFF_CENTRE])
@pytest.mark.parametrize("axes", [0, 1])
def test_a_flipped_frame_is_a_poor_fit_and_teaches_the_tracker_nothing(calibration, axes, track):
    detector, frame = Detector(calibration, track=track), shots(calibration, 1)[0]
    assert "poor_fit" in detector.detect(np.flip(frame.pixels, axes)).flags
    result = detector.detect(frame.pixels)
    assert not result.flags and (result.occupied == frame.occupied).all()


def test_an_empty_frame_is_no_poor_fit_in_a_large_frame():
    detector, simulator = Detector(OFF_CENTRE), Simulator(OFF_CENTRE)
    assert [detector.detect(simulator.frame(False).pixels).flags for _ in range(20)] == [()] * 20


@pytest.mark.parametrize("calibration", [tweezers(), lattice()])
@pytest.mark.parametrize("method", ["mikado", "refined"])
@pytest.mark.parametrize("level", [0, 1000, 1e11])
def test_a_constant_frame_is_a_poor_fit_with_finite_numbers(calibration, method, level):
    result = Detector(calibration, method, track=True).detect(np.full(calibration.camera.shape, level))
    assert "poor_fit" in result.flags
    assert np.isfinite([*result.brightness, *result.probability, *result.shift, result.misfit]).all()
