import re

import numpy as np
import pytest
from scipy.spatial import cKDTree

from lab_frames import Lab, grid
from mikado import CalibrationError, Detector, calibrate


@pytest.mark.parametrize("seed", range(4))
def test_an_unresolved_lattice_is_found_without_a_hint(seed):
    rng = np.random.default_rng(seed)
    hwhm, between = rng.uniform(1.6, 2), [90, 60, 78, 90][seed]
    lab = Lab(
        grid(16, 18, hwhm * rng.uniform(1.4, 1.8), rng.uniform(0, 180), between, [1, 1, 1.2, 1.5][seed]),
        hwhm=hwhm,
        psf=["gaussian", "airy"][seed % 2],
        brightness=rng.uniform(500, 900),
        filling=rng.uniform(0.3, 0.7),
        gain=rng.uniform(1, 20),
    )
    calibration = calibrate(lab.shots(30, seed)[0])
    assert sorted(calibration.lattice.shape) == [16, 18]
    assert lab.furthest(calibration) < 0.1
    assert calibration.camera.gain == pytest.approx(lab.gain, rel=0.08)
    assert calibration.fit.doubts == ()
    assert lab.wrong(Detector(calibration), 10) < 0.003


@pytest.mark.slow
def test_the_higher_final_threshold_makes_fewer_errors_on_a_tight_lattice():
    lab = Lab(grid(20, 20, 2.3, degrees=8), hwhm=2, brightness=700, filling=0.6)
    calibration = calibrate(lab.shots(60)[0])
    as_in_the_paper, higher = (
        lab.wrong(Detector(calibration.replace(fit=calibration.fit.replace(final_threshold=each))), 3000)
        for each in (None, 0.45)
    )
    assert higher < as_in_the_paper


def test_three_frames_of_a_sparse_cloud_with_a_jumping_phase_are_enough():
    pattern = grid(26, 26, 3.6, 11, 60)
    filling = 0.35 * np.exp(-((pattern - pattern.mean(0)) ** 2).sum(1) / (2 * 20**2))
    lab = Lab(pattern, hwhm=1.9, brightness=400, jitter=2, filling=filling)
    frames, filled = lab.shots(3)
    calibration = calibrate(frames)
    assert cKDTree(calibration.sites).query(calibration.sites, 2)[0][:, 1] == pytest.approx(3.6, rel=0.01)
    assert calibration.fit.drift >= 0.3
    detector = Detector(calibration)
    assert [detector.detect(frame).occupied.sum() for frame in frames] == pytest.approx(filled.sum(1), abs=3)


def test_noise_that_passes_for_atoms_does_not_widen_a_dim_array():
    camera = {"electron_multiplying": True, "gain": 60, "read_noise": 0.2, "background": 0.7}
    lab = Lab(grid(8, 9, 5.4, 28), hwhm=1.2, psf="airy", brightness=28, **camera)
    assert len(calibrate(lab.shots(200)[0], lattice=True).sites) == 72


def test_a_wrong_spacing_is_refused_with_the_right_one():
    frames = Lab(grid(16, 16, 3), hwhm=1.8, brightness=600).shots(20)[0]
    with pytest.raises(CalibrationError, match=r"near 9 px, but one with (3\.0|2\.9)"):
        calibrate(frames, spacing=9)


def test_like_follows_a_crowded_array_that_moved_by_more_than_a_spacing():
    lab = Lab(grid(14, 14, 2.8, 20), hwhm=1.8, brightness=600)
    old = calibrate(lab.shots(24)[0])
    new = calibrate(lab.shots(24, seed=1, shift=(3.4, -1.1))[0], like=old)
    assert new.sites == pytest.approx(old.sites + np.array([3.4, -1.1]), abs=0.1)
    assert np.array_equal(new.cells, old.cells)
    assert "Check their numbers" in new.fit.doubts[0]


@pytest.mark.parametrize("roi", [np.s_[:118, 400:680], np.s_[:118, :]], ids=["cloud", "whole width"])
@pytest.mark.slow
def test_the_real_triangular_microscope_has_two_clear_peaks(real_data, roi):
    with np.load(real_data / "lattice-triangular.npz") as data:
        frames = data["frames"]
    calibration = calibrate(frames, roi=roi)
    detector = Detector(calibration)
    scores = np.array([detector.detect(frame).brightness for frame in frames]) / calibration.site_brightness
    valley, peak = (np.sum(np.abs(scores - middle) < 0.1) for middle in (0.5, 1))
    assert peak > 5 * valley
    assert calibration.fit.doubts == ()


@pytest.mark.slow
def test_the_real_square_microscope_s_haze_gives_a_doubt_and_no_refusal(real_data):
    with np.load(real_data / "lattice-square.npz") as data:
        calibration = calibrate(data["frames"], lattice=True, spacing=3)
    assert "crowded_spread" in calibration.fit.warnings
    assert calibration.site_brightness.min() > 0.15 * calibration.site_brightness.max()


@pytest.mark.slow
def test_the_real_triangular_microscope_s_readout_seam_is_doubted(real_data):
    with np.load(real_data / "lattice-triangular.npz") as data:
        (doubt,) = calibrate(data["frames"]).fit.doubts
    top, bottom = map(int, re.search(r"rows (\d+) to (\d+).*--roi", doubt).groups())
    assert 100 < top <= 122 <= bottom  # the seam starts at row 120
