"""Spreading charge and several atoms in a trap, from frames to a calibration; and unusual frames."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lab_frames import Lab, grid
from mikado import CalibrationError, Detector, calibrate

TWEEZERS = Lab(grid(5, 5, 7, 3), hwhm=1.2, brightness=200, spread=0.05, margin=8.3)
CROWDED = Lab(grid(5, 5, 3, 3), hwhm=1.6, brightness=600, spread=0.05, margin=8.3)
EMCCD = replace(TWEEZERS, brightness=60, electron_multiplying=True, gain=40, read_noise=0.15)


def shots(lab, count, seed=0, trail=0.0, blur=0.0, more_atoms=()):
    """Frames, and each site's number of atoms. `more_atoms` are the fillings of further loadings on top."""
    ideal = replace(lab, gain=1, offset=0, read_noise=0, dtype="float64")
    electrons, filled = ideal.shots(count, [seed, 0])
    atoms = filled.astype(int)
    for number, filling in enumerate(more_atoms, 1):
        light, filled = replace(ideal, filling=filling, background=0).shots(count, [seed, number])
        electrons, atoms = electrons + light, atoms + filled
    for axis in 1, 2:
        electrons = ndimage.convolve1d(electrons, [blur, 1 - 2 * blur, blur], axis)
    electrons = ndimage.convolve1d(electrons, [max(-trail, 0), 1 - abs(trail), max(trail, 0)], 2)
    noise = np.random.default_rng(seed).normal(0, lab.read_noise, electrons.shape)
    return np.rint(lab.offset + lab.gain * (electrons + noise)).astype(np.uint16), atoms


def miscounted(calibration, frames, atoms):
    detector = Detector(calibration)
    return np.mean([detector.detect(frame).occupation for frame in frames] != atoms)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "lab",
    [TWEEZERS, CROWDED, EMCCD, replace(TWEEZERS, spread=0.25), replace(TWEEZERS, psf="winged")],
    ids=["tweezers", "crowded", "emccd", "wide spread", "wide wings"],
)
def test_neither_part_is_found_where_there_is_none(lab, seed):
    calibration = calibrate(shots(lab, 120, seed)[0])
    assert len(calibration.sites) == 25
    assert (calibration.charge, calibration.occupation, calibration.fit.warnings) == (None, None, ())


@pytest.mark.parametrize(("trail", "blur"), [(0.2, 0), (-0.2, 0), (0, 0.08), (0.15, 0.06)])
@pytest.mark.parametrize("lab", [TWEEZERS, EMCCD], ids=["cmos", "emccd"])
def test_spreading_charge_is_measured_and_kept_apart_from_the_optics(lab, trail, blur):
    calibration = calibrate(shots(lab, 200, trail=trail, blur=blur)[0])
    assert calibration.charge is not None
    assert calibration.charge.trail == pytest.approx(trail, abs=0.05)
    assert calibration.charge.blur == pytest.approx(blur, abs=0.025)
    # A trail that was taken for the optics would move the sites along the row by its share of a pixel.
    assert calibration.sites == pytest.approx(lab.sites, abs=0.1)
    assert (calibration.occupation, calibration.fit.warnings) == (None, ())
    assert miscounted(calibration, *shots(lab, 60, 1, trail, blur)) < 0.005


@pytest.mark.parametrize("more_atoms", [(0.1,), (0.4,), (0.3, 0.3)], ids=["few pairs", "pairs", "triples"])
def test_several_atoms_in_resolved_traps_are_counted(more_atoms):
    frames, atoms = shots(TWEEZERS, 150, more_atoms=more_atoms)
    calibration = calibrate(frames, gain=TWEEZERS.gain)
    assert calibration.occupation is not None
    chances = np.bincount(atoms.ravel())[1:] / np.count_nonzero(atoms)
    assert calibration.occupation.chances[: len(chances)] == pytest.approx(chances, abs=0.02)
    assert calibration.site_brightness == pytest.approx(TWEEZERS.brightness, rel=0.06)
    assert (calibration.charge, calibration.signal.scatter, calibration.fit.warnings) == (None, 0, ())
    assert miscounted(calibration, *shots(TWEEZERS, 60, 1, more_atoms=more_atoms)) < 0.01


def test_a_trap_that_often_holds_a_pair_is_no_brighter_than_the_others():
    often = np.arange(25) % 3 == 0
    calibration = calibrate(shots(TWEEZERS, 150, more_atoms=[0.4 * often])[0])
    brightness = calibration.site_brightness
    assert brightness[often].mean() == pytest.approx(brightness[~often].mean(), rel=0.03)


def test_a_trap_that_is_twice_as_bright_holds_no_pair():
    lab = replace(TWEEZERS, brightness=np.where(np.arange(25) % 6, 200, 400))
    calibration = calibrate(shots(lab, 150)[0], gain=lab.gain)
    assert calibration.site_brightness == pytest.approx(lab.brightness, rel=0.06)
    assert (calibration.occupation, calibration.fit.warnings) == (None, ())


@pytest.mark.parametrize("given", [pytest.param(False, marks=pytest.mark.slow), True], ids=["found", "given"])
def test_pairs_among_crowded_sites_are_warned_of(given):
    frames = shots(CROWDED, 200, more_atoms=[0.2])[0]
    calibration = calibrate(frames, sites=CROWDED.sites if given else None)
    assert "several_atoms" in calibration.fit.warnings
    assert any("two atoms" in doubt for doubt in calibration.fit.doubts)


@pytest.fixture(scope="module")
def older():
    return calibrate(TWEEZERS.shots(100)[0])


@pytest.mark.parametrize("seed", range(6))
def test_a_refit_to_empty_frames_says_that_there_are_no_atoms(older, seed):
    with pytest.raises(CalibrationError, match=r"(no|too few) atoms"):
        calibrate(replace(TWEEZERS, filling=0).shots(80, seed)[0], like=older)


def test_corners_that_software_has_zeroed_cost_no_site_and_no_label():
    rows, columns = np.indices(TWEEZERS.shape) - TWEEZERS.sites.mean(0)[:, None, None]
    kept = np.hypot(rows, columns) < 25
    assert 0.1 < np.mean(~kept) < 0.4
    calibration = calibrate(shots(TWEEZERS, 100)[0] * kept)
    assert calibration.sites == pytest.approx(TWEEZERS.sites, abs=0.1)
    assert calibration.fit.doubts == ()
    frames, atoms = shots(TWEEZERS, 40, 1)
    assert miscounted(calibration, frames * kept, atoms) == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("margin", [3.3, 10.3], ids=["tight crop", "wide crop"])
def test_one_ion_that_is_always_bright_is_calibrated_with_dark_frames(margin, seed):
    lab = replace(EMCCD, pattern=np.zeros((1, 2)), margin=margin, background=0.05)
    bright, dark = (replace(lab, filling=filling).shots(300, [seed, filling])[0] for filling in (1, 0))
    calibration = calibrate(bright, dark=dark)
    assert calibration.sites == pytest.approx(lab.sites, abs=0.2)
    assert calibration.fit.doubts == ()
    assert lab.wrong(Detector(calibration), 300) < 0.01
