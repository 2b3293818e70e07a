import numpy as np
import pytest

from lab_frames import Lab, grid, ring
from mikado import Detector, calibrate


@pytest.mark.parametrize("seed", range(6))
def test_a_random_grid_gives_back_its_truth(seed):
    rng = np.random.default_rng(seed)
    hwhm, multiplying = rng.uniform(0.9, 2), seed % 2
    size = tuple(rng.integers(4, 7, 2).tolist())
    lab = Lab(
        grid(*size, hwhm * rng.uniform(3.5, 5.5), rng.uniform(-20, 20), rng.uniform(75, 105)),
        hwhm=hwhm,
        psf=["gaussian", "airy", "winged"][seed % 3],
        ellipticity=rng.uniform(1, 1.3),
        brightness=rng.uniform(200, 400),
        filling=rng.uniform(0.3, 0.7),
        gain=rng.uniform(1, 50),
        electron_multiplying=multiplying,
    )
    calibration = calibrate(lab.shots(60, seed)[0], gain=lab.gain)
    assert calibration.lattice_shape == size
    assert np.abs(calibration.sites - lab.sites).max() < 0.15
    assert calibration.psf.hwhm == pytest.approx(hwhm, rel=0.12)
    assert calibration.signal.brightness == pytest.approx(lab.brightness, rel=0.17)
    assert calibration.camera.excess_noise == pytest.approx(1 + multiplying, rel=0.15)
    assert calibration.fit.filling.mean() == pytest.approx(lab.filling, abs=0.05)
    assert calibration.fit.doubts == ()
    assert lab.wrong(Detector(calibration)) < 0.003


@pytest.mark.parametrize(
    "pattern",
    [np.zeros((1, 2)), ring(12, 7), ring(16, 3.7), np.c_[np.arange(7) * 1.3, [0, 7, 16, 23, 34, 41, 50]]],
    ids=["single trap", "ring", "tight ring", "uneven line"],
)
def test_other_patterns_are_numbered_as_documented(pattern):
    lab = Lab(pattern, brightness=300)
    calibration = calibrate(lab.shots(150)[0])
    assert calibration.sites == pytest.approx(lab.sites, abs=0.2)
    assert lab.wrong(Detector(calibration)) == 0


def test_sites_that_seldom_load_or_never_empty_are_found():
    filling = np.full(16, 0.5)
    filling[[0, 5, 10]] = 0.03, 0.02, 1
    lab = Lab(grid(4, 4, 7, 10), filling=filling)
    assert calibrate(lab.shots(200)[0]).sites == pytest.approx(lab.sites, abs=0.3)


@pytest.mark.parametrize("seed", range(2))
def test_close_and_mostly_full_traps_are_not_taken_for_ghosts(seed):
    pattern = grid(5, 7, 4.8) + np.random.default_rng(seed).uniform(-0.55, 0.55, (35, 2))
    lab = Lab(pattern, psf="winged", filling=0.85)
    calibration = calibrate(lab.shots(60, seed)[0], lattice=False)
    assert len(calibration.sites) == 35
    assert lab.furthest(calibration) < 0.4


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_in_a_gap_of_a_close_grid_does_not_become_a_dim_trap(seed):
    lab = Lab(np.delete(grid(6, 6, 4.5, 8), [8, 16, 21, 25], 0), psf="winged", filling=0.75)
    assert len(calibrate(lab.shots(50, seed)[0], lattice=True).sites) == 32


def test_a_corner_beside_gaps_is_kept():
    lab = Lab(np.delete(grid(6, 6, 4.5, 8), [1, 6], 0))
    assert len(calibrate(lab.shots(50)[0], lattice=True).sites) == 34


@pytest.mark.parametrize("lattice", [None, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_small_array_of_overlapping_spots_is_found_whole(seed, lattice):
    rng = np.random.default_rng(seed)
    pattern = grid(4, 5, 1.3 * rng.uniform(1.7, 2.1), rng.uniform(-40, 40), [90, 60][seed % 2])
    lab = Lab(pattern, hwhm=1.3, brightness=450, filling=rng.uniform(0.3, 0.7))
    calibration = calibrate(lab.shots(80, seed)[0], lattice=lattice)
    assert len(calibration.sites) == 20
    assert lab.furthest(calibration) < 0.5
    assert calibration.fit.warnings == ()


def test_shots_that_failed_to_load_do_not_make_full_traps_look_like_lobes():
    lab = Lab(grid(4, 5, 7), filling=0.95)
    frames = np.concatenate([lab.shots(60)[0], Lab(lab.pattern, filling=0).shots(40)[0]])
    assert calibrate(np.random.default_rng(0).permutation(frames)).sites == pytest.approx(lab.sites, abs=0.2)


def test_each_site_gets_its_own_brightness():
    lab = Lab(grid(1, 8, 9), brightness=np.linspace(90, 300, 8))
    calibration = calibrate(lab.shots(100)[0], gain=lab.gain)
    assert calibration.site_brightness == pytest.approx(lab.brightness, rel=0.08)
    assert calibration.signal.spread == pytest.approx(lab.spread, abs=0.03)


@pytest.mark.parametrize(
    "camera",
    [
        {"gain": 1, "offset": 1, "read_noise": 0.6, "background": 0.05, "dtype": "uint8"},
        {"gain": 1e-6, "offset": 0, "dtype": "float64"},
        {"gain": 1, "offset": 0, "read_noise": 0, "background": 0, "dtype": "float32"},
    ],
    ids=["8 bits", "tiny floats", "noiseless"],
)
def test_any_number_type_gives_the_gain(camera):
    lab = Lab(grid(4, 4, 7), **camera)
    calibration = calibrate(lab.shots(60)[0])
    assert calibration.camera.gain == pytest.approx(lab.gain, rel=0.15)
    assert any("gain x excess noise" in note for note in calibration.fit.notes)
    assert lab.wrong(Detector(calibration)) == 0


@pytest.mark.parametrize("seed", range(4))
def test_hot_pixels_cosmic_rays_and_stray_light_are_not_sites(seed):
    lab, rng = Lab(grid(4, 4, 7), margin=18), np.random.default_rng(seed)
    frames = lab.shots(80)[0]
    frames[:, 22, 29] += 3000
    frames[rng.random(80) < 0.3, 50, 9] += 200
    for frame in frames[::4]:
        row, column = rng.integers(50, size=2)
        frame[row : row + 2, column : column + 3] += 4000
    rows, columns = np.indices(lab.shape)
    stray = 25 * np.exp(-((rows - 6) ** 2 + (columns - 8) ** 2) / 12) * rng.normal(1, 0.2, (80, 1, 1))
    calibration = calibrate(frames + 4 * rng.poisson(stray))
    assert calibration.sites == pytest.approx(lab.sites, abs=0.15)
    assert [22, 29] in calibration.pixels.masked.tolist()


def test_dark_frames_with_a_few_atoms_give_each_pixels_offset_and_the_background():
    lab = Lab(grid(4, 4, 7), background=2)
    pattern = np.random.default_rng(2).normal(0, 6, lab.shape)
    dark = Lab(lab.pattern, background=0, filling=0.03).shots(80, seed=5)[0]
    calibration = calibrate(lab.shots(60)[0] + pattern, dark=dark + pattern, gain=lab.gain)
    (top, left), (height, width) = calibration.pixels.origin, calibration.pixels.shape
    truth = lab.offset + pattern[top : top + height, left : left + width]
    assert np.sqrt(np.mean((calibration.pixels.offset - truth) ** 2)) < 1
    assert calibration.signal.background == pytest.approx(2, rel=0.1)
    assert calibration.camera.read_noise == pytest.approx(lab.read_noise, rel=0.15)


def test_atoms_lost_during_the_exposure_lower_the_threshold():
    steady, lossy = (calibrate(Lab(grid(5, 5, 7), lost=lost).shots(120)[0]) for lost in (0, 0.12))
    assert lossy.decision.threshold < 0.25 < steady.decision.threshold
    assert lossy.fit.error_rate > 0.002 > steady.fit.error_rate


def test_the_predicted_error_rate_holds_on_a_dim_emccd():
    lab = Lab(
        grid(6, 6, 8), brightness=20, electron_multiplying=True, gain=70, read_noise=0.06, background=0.04
    )
    calibration = calibrate(lab.shots(150)[0])
    assert calibration.fit.error_rate == pytest.approx(lab.wrong(Detector(calibration), 2000), rel=0.4)


def test_drift_is_measured_and_does_not_blur_the_psf():
    lab = Lab(grid(5, 5, 7), drift=0.1)
    calibration = calibrate(lab.shots(120)[0])
    assert calibration.fit.drift == pytest.approx(0.1, rel=0.4)
    assert calibration.psf.hwhm == pytest.approx(lab.hwhm, rel=0.03)


def test_few_atoms_give_a_parametric_psf_and_a_doubt():
    calibration = calibrate(Lab(np.zeros((1, 2))).shots(40)[0])
    assert calibration.psf.kind != "measured"
    assert "rests on only" in calibration.fit.doubts[0]


def test_the_misfit_limit_passes_empty_frames_and_stops_flipped_ones():
    lab = Lab(grid(4, 5, 7, 14))
    frames = lab.shots(60)[0]
    detector = Detector(calibrate(frames))
    good = [*lab.shots(30, seed=1)[0], *Lab(lab.pattern, filling=0.02).shots(10)[0]]
    assert not any("poor_fit" in detector.detect(frame).flags for frame in good)
    assert "poor_fit" in detector.detect(frames[0, ::-1]).flags


def test_dim_atoms_that_pass_for_holes_do_not_raise_the_background():
    lab = Lab(
        grid(8, 8, 7), brightness=20, electron_multiplying=True, gain=70, read_noise=0.1, background=0.05
    )
    detector, (frames, filled) = Detector(calibrate(lab.shots(200)[0]), track=False), lab.shots(200, seed=1)
    brightness = np.array([detector.detect(frame).brightness for frame in frames])
    assert abs(brightness[~filled].mean()) < 0.008 * brightness[filled].mean()


@pytest.mark.parametrize(("first", "count"), [(0, 300), (530, 50), (800, 100)])
@pytest.mark.slow
def test_a_real_dim_camera_that_blurs_photons_gets_each_site_once(real_data, first, count):
    calibration = calibrate(np.load(real_data / "tweezers-emccd.npz")["frames"][first : first + count])
    assert (len(calibration.sites), calibration.fit.warnings) == (100, ())


@pytest.mark.slow
def test_too_few_real_dim_frames_give_the_right_sites_or_a_doubt(real_data):
    calibration = calibrate(np.load(real_data / "tweezers-emccd.npz")["frames"][600:640])
    assert len(calibration.sites) == 100 or calibration.fit.doubts


@pytest.mark.slow
def test_a_real_camera_s_wandering_offset_is_not_taken_for_scattered_light(real_data):
    calibration = calibrate(np.load(real_data / "tweezers-emccd.npz")["frames"][:150])
    assert calibration.signal.scatter < 0.5  # the dark pixels' noise is that of 0.02 photoelectrons


def test_a_few_traps_that_are_nearly_always_full_are_read_at_those_odds():
    lab = Lab(grid(2, 4, 7), hwhm=1.3, brightness=22, filling=0.92, read_noise=1.0)
    calibration = calibrate(lab.shots(400)[0])
    at_moderate_odds = calibration.replace(fit=calibration.fit.replace(filling=np.full(8, 0.7)))
    assert lab.wrong(Detector(calibration), 1500) < 0.9 * lab.wrong(Detector(at_moderate_odds), 1500)


@pytest.mark.slow
def test_the_dim_atoms_of_a_real_trap_are_not_lost_to_a_narrow_spread(real_data):
    frames = np.load(real_data / "tweezers-two.npz")["frames"]
    detector = Detector(calibrate(frames[:1000]))
    occupied = np.array([detector.detect(frame).occupied for frame in frames])
    assert (occupied[1::2] & ~occupied[::2]).sum() <= 22  # no atom arrives between a shot's two images


@pytest.mark.slow
def test_a_real_dim_ion_is_read_as_well_as_by_a_threshold_whichever_frames_are_fitted(real_data):
    data = np.load(real_data / "ion-single-emccd.npz")
    frames = np.concatenate([data["bright_10ms"], data["dark_10ms"]])
    for seed in range(4):
        order = np.random.default_rng(seed).permutation(len(frames))
        detector = Detector(calibrate(frames[order[:1000]]))
        bright = np.array([detector.detect(frame).occupied.any() for frame in frames[order]])
        assert np.mean(bright != (order < len(data["bright_10ms"]))) < 0.065, seed
