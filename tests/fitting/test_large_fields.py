"""The fit tile by tile, on small fields and with little room."""

import tempfile

import numpy as np
import pytest

from lab_frames import Lab, grid
from mikado import CalibrationError, Detector, calibrate
from mikado.fitting import sample
from mikado.fitting.large import tiling

RNG = np.random.default_rng(0)
TWEEZERS = Lab(
    grid(12, 14, 9, degrees=1) + RNG.normal(0, 0.3, (168, 2)), brightness=RNG.normal(100, 15, 168).clip(60)
)
FRAMES = 80


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr(sample, "MAX_SAMPLE_PIXELS", FRAMES * 80**2)


@pytest.fixture(scope="module")
def shots():
    return TWEEZERS.shots(FRAMES)


@pytest.mark.parametrize("size", [(50, 50), (81, 500), (300, 7), (257, 263)])
def test_the_cores_of_the_tiles_cover_the_field_once(size):
    covered = np.zeros(size, int)
    for tile in tiling.tiles_over(np.array(size), FRAMES, 10):
        covered[tile.box][tile.own] += 1
        assert covered[tile.box].size <= 80**2
    assert (covered == 1).all()


def test_every_frame_counts_and_each_trap_keeps_its_own_place_and_brightness(shots):
    shares = []
    calibration = calibrate(shots[0], progress=lambda _, share: shares.append(share))
    assert (calibration.fit.frames, calibration.fit.warnings) == (FRAMES, ())
    assert np.sqrt(np.mean((calibration.sites - TWEEZERS.sites) ** 2)) < 0.06
    assert np.std(np.log(calibration.site_brightness / TWEEZERS.brightness)) < 0.04
    assert calibration.fit.drift < 0.05
    assert TWEEZERS.wrong(Detector(calibration)) < 0.003
    assert shares == sorted(shares) and len(set(shares)) > 10 and shares[-1] == 1


@pytest.mark.slow
def test_the_result_is_the_same_on_any_number_of_cores(shots, monkeypatch):
    identities = set()
    for threads in "1", "3":
        monkeypatch.setenv("MIKADO_THREADS", threads)
        identities.add(calibrate(shots[0]).identity)
    assert len(identities) == 1


@pytest.mark.slow
def test_given_sites_labels_dark_frames_and_an_older_calibration_keep_their_order(shots):
    (frames, labels), order = shots, np.random.default_rng(1).permutation(168)
    dark = Lab(TWEEZERS.pattern, filling=0, background=0).shots(40, seed=1)[0]
    first = calibrate(frames, sites=TWEEZERS.sites[order].round(), dark=dark)
    moved = TWEEZERS.shots(FRAMES, seed=2, shift=(1.5, -2))[0]
    for calibration, shift in (
        (first, 0),
        (calibrate(frames, labels=labels[:, order]), 0),
        (calibrate(moved, like=first), (1.5, -2)),
    ):
        assert np.abs(calibration.sites - shift - TWEEZERS.sites[order]).max() < 0.3
        assert calibration.fit.frames == FRAMES


@pytest.mark.slow
def test_a_crowded_lattice_with_a_jumping_phase_is_stitched_without_a_seam():
    lab = Lab(grid(36, 40, 3, degrees=8), hwhm=1.8, brightness=400, jitter=0.4)
    calibration = calibrate(lab.shots(FRAMES)[0])
    assert (len(calibration.sites), calibration.fit.frames) == (1440, FRAMES)
    assert lab.wrong(Detector(calibration), 10) < 0.002


def test_a_full_disk_is_named_with_the_cure(shots, monkeypatch):
    class Full:
        def write(self, _):
            raise OSError(28, "No space left on device")

        def close(self):
            pass

    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    with pytest.raises(CalibrationError, match=r"No space left.*TMPDIR"):
        calibrate(shots[0])
