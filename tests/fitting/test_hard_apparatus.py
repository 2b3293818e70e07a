import importlib
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

from lab_frames import Lab, grid
from mikado import CalibrationError, Detector, calibrate
from mikado.files.labels import read_labels


@pytest.fixture
def try_apparatus(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("apparatus").try_apparatus


@pytest.mark.parametrize(
    ("seeds", "filling", "least_right"),
    [(range(24), None, 22), (range(30, 40), 0.9, 9)],
    ids=["any filling", "seldom empty"],
)
@pytest.mark.slow
def test_most_random_apparatus_get_every_site_and_none_is_silently_wrong(
    seeds, filling, least_right, try_apparatus
):
    outcomes = [try_apparatus(seed, filling) for seed in seeds]
    right = [each for each in outcomes if each.verdict == "right"]
    assert [each for each in outcomes if each.verdict == "wrong"] == []
    assert len(right) >= least_right, [each for each in outcomes if each not in right]
    assert sum(each.errors for each in right) <= 1.25 * sum(each.informed for each in right) + 10


def test_a_sorted_array_gives_a_calibration_for_random_loadings():
    calibration = calibrate(Lab(grid(6, 6, 7), brightness=70, filling=0.99).shots(150)[0])
    assert (len(calibration.sites), calibration.fit.warnings) == (36, ())
    assert Lab(grid(6, 6, 7), brightness=70).wrong(Detector(calibration)) < 0.003


def test_a_target_zone_that_is_never_empty_keeps_its_sites_beside_a_reservoir():
    pattern = np.r_[grid(6, 6, 7), grid(3, 3, 10) + np.array([5, 50])]
    lab = Lab(pattern, filling=np.r_[np.full(36, 0.85), np.ones(9)])
    calibration = calibrate(lab.shots(60)[0])
    assert len(calibration.sites) == 45
    assert cKDTree(calibration.sites).query(lab.sites)[0].max() < 0.3


@pytest.mark.parametrize("filling", [0.55, 0.9])
@pytest.mark.slow
def test_speckle_as_bright_as_the_atoms_neither_adds_sites_nor_hides_any(filling):
    lab, rng = Lab(grid(8, 8, 7), hwhm=1.2, brightness=70, filling=filling), np.random.default_rng(0)
    speckle = ndimage.gaussian_filter(rng.normal(size=lab.shape), 3) ** 2
    frames = lab.shots(200)[0] + lab.gain * rng.poisson(2.5 * speckle / speckle.mean(), (200, *lab.shape))
    calibration = calibrate(frames)
    assert calibration.sites == pytest.approx(lab.sites, abs=0.3)
    assert calibration.fit.warnings == ()


def with_flickering_speckle(lab, count, seed, photons=2.0):
    """Frames with scattered light that flickers with the atoms' own, and the mean of that speckle."""
    rng = np.random.default_rng(seed)
    speckle = ndimage.gaussian_filter(rng.normal(size=lab.shape), 3) ** 2
    speckle *= photons / speckle.mean()
    levels, filled = rng.lognormal(0, 0.09, (count, 1, 1)), rng.random((count, len(lab.sites))) < lab.filling
    places, shares = lab._stamps((0, 0))
    atoms = [
        np.bincount(places.ravel(), (shares * each[:, None, None]).ravel(), speckle.size) for each in filled
    ]
    light = levels * (lab.brightness * np.reshape(atoms, (count, *lab.shape)) + speckle) + lab.background
    return lab.offset + lab.gain * (rng.poisson(light) + rng.normal(0, lab.read_noise, light.shape)), speckle


@pytest.mark.slow
def test_flickering_speckle_keeps_its_peaks_and_makes_no_sites():
    lab, right = Lab(grid(6, 6, 8), brightness=70, filling=0.4, read_noise=0.35), 0
    for seed in range(4):
        frames, speckle = with_flickering_speckle(lab, 200, seed)
        calibration = calibrate(frames)
        right += len(calibration.sites) == 36 and not calibration.fit.doubts
        assert calibration.fit.score != "sum"  # its one threshold fails at the sites on the speckle
        pixels = calibration.pixels
        true = speckle[*map(slice, pixels.origin, np.add(pixels.origin, pixels.shape))]
        peaks = true > np.quantile(true, 0.99)
        counts = calibration.camera.gain * pixels.scatter[peaks].mean()
        assert counts == pytest.approx(lab.gain * true[peaks].mean(), rel=0.2)
    assert right >= 3


@pytest.mark.slow
def test_a_dim_trap_of_a_nearly_full_array_is_no_stray_light_where_there_is_none():
    pattern = grid(6, 6, 7) + np.random.default_rng(0).uniform(-1.3, 1.3, (36, 2))
    lab = Lab(
        pattern, hwhm=1.0, brightness=np.where(np.arange(36) == 5, 14, 36), filling=0.92, read_noise=1.0
    )
    assert [len(calibrate(lab.shots(200, seed)[0]).sites) for seed in range(5)] == [36] * 5


@pytest.mark.slow
def test_the_centres_of_a_crowded_and_nearly_full_honeycomb_are_no_sites():
    cells = np.indices((9, 9)).reshape(2, -1).T
    pattern = 3.4 * cells[(cells[:, 0] - cells[:, 1]) % 3 > 0] @ [[0.75**0.5, 0.5], [0, 1]]
    lab = Lab(pattern, hwhm=1.8, brightness=70, filling=0.9, read_noise=0.35)
    assert [len(calibrate(lab.shots(200, seed)[0]).sites) for seed in range(2)] == [len(pattern)] * 2


def test_ions_that_are_always_bright_need_dark_frames():
    lab = Lab(grid(1, 5, 6), filling=1, spread=0.03)
    frames, dark = lab.shots(60)[0], Lab(lab.pattern, filling=0).shots(40, seed=1)[0]
    with pytest.raises(CalibrationError, match="--dark"):
        calibrate(frames)
    calibration = calibrate(frames, dark=dark)
    assert calibration.fit.warnings == ()
    assert Lab(lab.pattern).wrong(Detector(calibration)) == 0


def test_dead_traps_of_a_crowded_array_are_left_out_with_a_warning():
    alive = ~np.isin(np.arange(100), [23, 56, 57])
    lab = Lab(grid(10, 10, 3, 2), hwhm=2, brightness=300, filling=0.9 * alive)
    calibration = calibrate(lab.shots(100)[0])
    assert calibration.sites == pytest.approx(lab.sites[alive], abs=0.15)
    assert (calibration.fit.warnings, calibration.fit.doubts) == (("grid_gaps",), ())


def test_a_nearly_full_cloud_with_a_jumping_phase_is_followed():
    pattern = grid(24, 24, 2.8, 30)
    filling = 0.95 / (1 + np.exp((np.hypot(*(pattern - pattern.mean(0)).T) - 25) / 1.2))
    lab = Lab(pattern, hwhm=1.9, brightness=400, filling=filling, jitter=0.4)
    loadings, seen_filled = lab.shots(40)
    detector = Detector(calibration := calibrate(loadings))
    assert calibration.camera.gain == pytest.approx(lab.gain, rel=0.05)
    assert 0.1 < calibration.fit.centre_scatter < 0.6
    # Any site beside an atom that was seen may hold one later.
    beside = cKDTree(lab.sites[seen_filled.any(0)]).query(lab.sites)[0] < 3
    assert cKDTree(calibration.sites).query(lab.sites[beside])[0].max() < 0.5
    frames, filled = Lab(pattern, hwhm=1.9, brightness=400, filling=filling).shots(10, 1, (0.7, -0.5))
    for frame, atoms in zip(frames, filled, strict=True):
        found = detector.detect(frame)
        seen = detector.calibration.sites[found.occupied] + found.shift
        assert len(seen) == pytest.approx(atoms.sum(), abs=2)
        assert np.mean(cKDTree(seen).query(lab.sites[atoms] + (0.7, -0.5))[0] < 0.3) > 0.99


def test_one_frame_of_a_large_array_is_enough():
    lab = Lab(grid(16, 16, 5, 7), brightness=300)
    calibration = calibrate(lab.shots(1)[0])
    assert calibration.lattice_shape == (16, 16)
    assert len(calibration.sites) == 256
    assert lab.wrong(Detector(calibration), 5) < 0.02


def test_blank_and_damaged_frames_are_left_out_and_counted():
    lab = Lab(grid(4, 4, 7), dtype="float32")
    frames = lab.shots(60)[0]
    frames[3], frames[17, 20:], frames[40, 5, 5] = 0, 0, np.nan
    calibration = calibrate(frames)
    assert (calibration.fit.frames, calibration.fit.warnings) == (57, ("frames_left_out",))
    assert "3 blank or damaged frames" in calibration.fit.notes[0]
    assert lab.wrong(Detector(calibration)) == 0


def test_a_noisy_column_and_a_blinking_pixel_do_not_join_a_single_trap():
    lab, rng = (
        Lab(np.zeros((1, 2)), hwhm=1, brightness=50, electron_multiplying=True, read_noise=0.3),
        np.random.default_rng(0),
    )
    frames = lab.shots(400)[0].astype(float)
    frames[:, :, :2] += 4 * rng.gamma(rng.poisson(2, (400, lab.shape[0], 2)))
    frames[rng.random(400) < 0.2, 4, 20] += 60
    assert calibrate(frames).sites == pytest.approx(lab.sites, abs=0.2)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_single_photons_that_were_smeared_are_not_trusted_as_atoms(seed):
    rng = np.random.default_rng(seed)
    rates = np.where(rng.random((8, 8)) < 0.1, 0.4, 0.02)
    try:
        said = " ".join(calibrate(rng.poisson(rates, (300, 8, 8)).repeat(2, 1).repeat(2, 2)).fit.doubts)
    except CalibrationError as refusal:
        said = str(refusal)
    assert re.search("stray photons|too dim|no atoms", said), said


LAB = Lab(grid(4, 4, 6), brightness=30)


def test_labels_number_the_sites_and_give_the_error_rate():
    frames, filled = LAB.shots(150)
    order = np.random.default_rng(0).permutation(16)
    calibration = calibrate(frames, labels=filled[:, order])
    assert calibration.sites == pytest.approx(LAB.sites[order], abs=0.4)
    assert calibration.fit.error_rate == pytest.approx(LAB.wrong(Detector(calibration), 200), rel=0.5)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda labels: labels[1:], "one row for each of the 40 frames"),
        (lambda labels: labels.T, "one row for each"),
        (lambda labels: labels * 2, "only 1 for an atom"),
        (lambda labels: ~labels, "do not follow"),
        (lambda labels: np.roll(labels, 1, 0), "do not follow"),
    ],
)
def test_labels_of_other_frames_are_refused(spoil, cause):
    frames, filled = LAB.shots(40)
    with pytest.raises(CalibrationError, match=cause):
        calibrate(frames, sites=LAB.sites, labels=spoil(filled))


@pytest.mark.parametrize(
    "text",
    [
        "1,0,1\n0,0,1\n1,1,0\n",
        "a;b;c\r\n1;0;1\r\n0;0;1\r\n1;1;0\r\n",
        ",0,1,2\n0,1,0,1\n1,0,0,1\n2,1,1,0\n",
        "0,1,2\n1,0,1\n0,0,1\n1,1,0\n",
        "# shot, sites\n7 1 0 1\n8 0 0 1\n9 1 1 0\n",
    ],
)
def test_a_table_of_labels_reads_the_same_however_it_is_numbered(tmp_path, text):
    (tmp_path / "labels.csv").write_text(text, newline="")
    assert read_labels(tmp_path / "labels.csv").tolist() == [[1, 0, 1], [0, 0, 1], [1, 1, 0]]


@pytest.mark.slow
def test_the_dim_corners_of_a_crowded_array_keep_their_sites():
    pattern = grid(20, 20, 2.6, degrees=12)
    radius = np.hypot(*(pattern - pattern.mean(0)).T)
    lab = Lab(pattern, hwhm=2, brightness=260 * (1 - 0.5 * (radius / radius.max()) ** 2), filling=0.55)
    calibration = calibrate(lab.shots(100)[0])
    assert (len(calibration.sites), calibration.fit.warnings) == (400, ())


@pytest.mark.slow
def test_a_bright_speckle_does_not_inflate_the_gain():
    lab = Lab(grid(4, 4, 14), brightness=50, filling=0.3, read_noise=0.35, background=0.1)
    gains = [calibrate(with_flickering_speckle(lab, 200, seed)[0]).camera.gain for seed in range(3)]
    assert gains == pytest.approx([lab.gain] * 3, rel=0.08)


@pytest.mark.slow
def test_dim_pairs_that_are_nearly_always_full_are_not_taken_for_single_traps():
    pattern = np.concatenate([grid(5, 4, 7, aspect=0.9) * [1, 1.4] + [0, gap] for gap in (0, 2.8)])
    lab = Lab(pattern, brightness=45, filling=0.9, gain=40, electron_multiplying=True, read_noise=0.15)
    assert [len(calibrate(lab.shots(200, seed)[0]).sites) for seed in range(2)] == [40, 40]
