import numpy as np
import pytest

from lab_frames import Lab, grid, ring
from mikado import MikadoError, calibrate

GRID = grid(4, 4, 7)


@pytest.mark.parametrize(
    ("lab", "count", "cause"),
    [
        (Lab(GRID, filling=0), 60, "no atoms"),
        (
            Lab(GRID, filling=0, electron_multiplying=True, gain=60, read_noise=0.1, background=0.03),
            60,
            "no atoms",
        ),
        (Lab(GRID, filling=0, read_noise=0, background=0), 20, "no atoms"),
        (Lab(GRID, gain=40, offset=10, dtype="uint8"), 40, "saturated"),
        (Lab(grid(3, 3, 16), psf="ring", hwhm=5, brightness=900), 60, "defocused"),
        (Lab(ring(12, 7)), 8, "too few frames"),
        (Lab(GRID), 1, "too few frames"),
        (Lab(GRID), 0, "too few frames"),
    ],
)
def test_frames_that_allow_no_fit_are_refused_with_the_cause(lab, count, cause):
    with pytest.raises(MikadoError, match=cause):
        calibrate(lab.shots(max(count, 1))[0][:count])


def test_clipping_below_the_types_maximum_is_seen():
    with pytest.raises(MikadoError, match="saturated"):
        calibrate(Lab(GRID, gain=600).shots(40)[0].clip(0, 4095))


@pytest.mark.slow
def test_a_gas_without_sites_is_refused():
    lab = Lab(np.random.default_rng(0).uniform(0, 40, (1500, 2)), filling=0.012)
    with pytest.raises(MikadoError, match=r"(can|cannot) be told apart|unexplained"):
        calibrate(lab.shots(40)[0])


def test_a_gain_that_contradicts_the_noise_is_doubted():
    assert "does not suit --gain" in calibrate(Lab(GRID).shots(40)[0], gain=40).fit.doubts[0]


NOISE = np.random.default_rng(0).normal(size=(20, 30, 30))


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [
        (iter(NOISE), {}, "read more than once"),
        ([NOISE[0], NOISE[1, 1:]], {}, "one camera setting"),
        (np.where(NOISE > 3, np.nan, NOISE), {}, "NaN"),
        (NOISE.astype(complex), {}, "real numbers"),
        (NOISE, {"roi": np.s_[0:40, 0:10]}, "does not fit"),
        (NOISE, {"roi": (0, 10, 0, 10)}, "two slices"),
        (NOISE, {"spacing": -1}, "positive"),
        (NOISE, {"gain": np.nan}, "positive"),
        (NOISE, {"dark": NOISE[:, 1:]}, "dark frames have shape"),
        (NOISE, {"sites": [[5, 50]]}, "outside"),
        (NOISE, {"sites": [[5, 5], [5, 5]]}, "more than once"),
        (NOISE, {"sites": [[5, 5], [5]]}, "pairs"),
    ],
)
def test_bad_arguments_are_named(frames, options, cause):
    with pytest.raises(MikadoError, match=cause):
        calibrate(frames, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_spots_far_wider_than_their_spacing_are_refused_or_doubted_for_the_focus(seed):
    try:
        said = " ".join(calibrate(Lab(GRID, hwhm=8, margin=22).shots(60, seed=seed)[0]).fit.doubts)
    except MikadoError as refusal:
        said = str(refusal)
    assert "focus" in said or "as if some were missed" in said
