"""Each optional part of the image model: typed, simulated, stored, and found again with no labels."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_frames import Lab, grid
from mikado import Calibration, CalibrationError, Detector, Simulator, calibrate
from mikado.calibration import storage
from mikado.calibration.summary import summary
from mikado.model import camera
from mikado.model.psf import stamps

CHESSBOARD = np.indices((6, 6)).sum(0).ravel() % 2


def typed(**parts):
    sections = {
        "camera": {"shape": [58, 60], "offset": 100.0, "gain": 4.0, "read_noise": 1.0},
        "lattice": {"origin": [10.2, 10.4], "vectors": [[7.1, 0.2], [-0.2, 7.1]], "shape": [6, 6]},
        "psf": {"kind": "gaussian", "hwhm": 1.2},
        "signal": {"brightness": 60.0, "spread": 0.05, "background": 0.2},
    }
    return Calibration.from_dict(
        {name: sections.get(name, {}) | parts.get(name, {}) for name in sections | parts}
    )


def fitted(truth, frames=120):
    simulator = Simulator(truth, filling=0.5)
    calibration = calibrate(np.array([simulator.frame().pixels for _ in range(frames)]), gain=4)
    assert calibration.sites == pytest.approx(truth.sites, abs=0.2)
    assert calibration.fit.warnings == ()
    return calibration


def errors(detector, truth, frames=150):
    simulator = Simulator(truth, seed=1, filling=0.5)
    shots = [simulator.frame() for _ in range(frames)]
    return sum((detector.detect(shot.pixels).occupied != shot.occupied).sum() for shot in shots)


def test_a_plain_apparatus_gets_no_optional_part():
    assert "Model" not in summary(fitted(typed()))


@pytest.mark.parametrize(
    ("section", "values", "words"),
    [
        ("camera", {"row_noise": 0.6}, "row noise"),
        ("camera", {"column_noise": 0.6}, "column noise"),
        ("camera", {"offset_noise": 0.5}, "offset noise"),
        ("signal", {"flicker": 0.12, "scatter": 1.5}, "scattered light"),
        ("signal", {"loss": 0.1, "brightness": 200.0}, "loss in the exposure"),
    ],
)
def test_a_part_is_found_with_its_size_and_named(section, values, words):
    calibration = fitted(typed(**{section: values}))
    for name, value in values.items():
        assert getattr(getattr(calibration, section), name) == pytest.approx(value, rel=0.3)
    assert words in summary(calibration)["Model"]


def test_two_species_are_told_apart():
    calibration = fitted(typed(kinds={"site_kind": CHESSBOARD, "hwhm": [1.0, 1.6], "brightness": [60, 130]}))
    assert calibration.site_kinds.tolist() == CHESSBOARD.tolist()
    assert calibration.kinds.hwhm == pytest.approx([1.0, 1.6], rel=0.12)


def test_distortion_and_a_psf_that_widens_outwards_are_followed():
    calibration = fitted(
        typed(lattice={"distortion": 1.0}, psf={"widening": 0.4}, signal={"brightness": 150.0})
    )
    variants, site_variant, _ = calibration.optics
    corner, middle = (stamps(variants[site_variant[site]], np.zeros((1, 2))).max() for site in (0, 14))
    assert corner / middle == pytest.approx(1 / 1.35**2, rel=0.2)


def test_a_typed_part_lowers_the_errors_on_frames_that_have_it():
    truth = typed(camera={"row_noise": 1.5}, signal={"brightness": 40.0})
    assert errors(Detector(truth), truth) < errors(Detector(typed(signal={"brightness": 40.0})), truth) / 3


def test_on_a_dim_emccd_the_likelihood_decides_unless_a_threshold_is_given():
    lab = Lab(
        grid(8, 8, 7),
        hwhm=1.2,
        brightness=16,
        electron_multiplying=True,
        gain=40,
        read_noise=0.1,
        background=0.03,
    )
    calibration = calibrate(lab.shots(120)[0])
    assert (calibration.fit.score, calibration.camera.excess_noise) == ("likelihood", 2)
    linear = Detector(calibration, threshold=calibration.decision.threshold)
    assert lab.wrong(Detector(calibration), 200) < 0.6 * lab.wrong(linear, 200)


@pytest.mark.parametrize("spacing", [2.0, 7.0], ids=["crowded", "resolved"])
@pytest.mark.parametrize("method", ["mikado", "refined", "prior", "posterior", "deconvolution", "binning"])
def test_every_method_honours_a_threshold(method, spacing):
    truth = typed(lattice={"vectors": [[spacing, 0], [0, spacing]]}, signal={"brightness": 3000.0})
    dim = truth.replace(signal=truth.signal.replace(brightness=1800.0, spread=0))
    frame = Simulator(dim).frame(np.isin(np.arange(36), [7, 10, 25, 28])).pixels
    low, high = (Detector(truth, method, threshold=level).detect(frame) for level in (0.1, 0.9))
    assert low.occupied[[7, 10, 25, 28]].all()
    assert not high.occupied.any()
    assert high.threshold == pytest.approx(0.9 * 3000)


@settings(max_examples=15, deadline=None)
@given(st.floats(0, 20), st.floats(0.1, 3), st.sampled_from([1, 1.5, 2]))
def test_a_pixels_density_has_the_cameras_mean_and_variance(light, read_noise, excess):
    readings = np.linspace(-20, 110, 13_001)
    density = np.exp(camera.log_density(readings, np.array([light]), read_noise, excess)[:, 0])
    density = (density - camera.OUTLIER_DENSITY) * 0.01
    assert [density.sum(), density @ readings] == pytest.approx([1, light], abs=0.03, rel=0.01)
    assert density @ (readings - light) ** 2 == pytest.approx(
        read_noise**2 + excess * light, rel=0.03, abs=0.03
    )


def test_only_a_calibration_with_a_new_part_is_stored_as_version_2():
    assert '"version": 1' in storage.flatten(typed())[0]
    assert '"version": 2' in storage.flatten(typed(camera={"row_noise": 0.1}))[0]


def test_stored_calibrations_of_version_2_load_and_detect():
    truth, calibration = (
        Calibration.load(Path(__file__).parents[1] / "fixtures" / f"calibration-v2.{kind}")
        for kind in ("toml", "npz")
    )
    assert (truth.identity, calibration.identity) == ("7d2e85c9dcff1ac3", "d4775081ca50c632")
    assert calibration.site_kinds.tolist() == truth.site_kinds.tolist()
    assert errors(Detector(calibration), truth) < 0.01 * 150 * 36


def test_a_stored_lattice_of_version_2_keeps_how_it_jumps():
    calibration = Calibration.load(Path(__file__).parents[1] / "fixtures" / "calibration-v2-jumping.npz")
    assert calibration.identity == "90ecc917d608c4cc"
    assert calibration.fit.centre_scatter == pytest.approx(0.781, abs=1e-3)
    assert calibration.fit.shift_range == pytest.approx((0.693, 0.630), abs=1e-3)
    assert (
        Lab(grid(10, 10, 3, 10), hwhm=2, brightness=400, jitter=0.4).wrong(Detector(calibration), 20) < 0.01
    )


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"kinds": {"site_kind": [0, 1], "hwhm": [1, 2]}}, "one per site: 36"),
        ({"kinds": {"site_kind": CHESSBOARD, "hwhm": [1]}}, "numbers from 0 to 0"),
        ({"camera": {"column_read_noise": [1, 2]}}, "60 values"),
        ({"signal": {"flicker": 10}}, "flicker"),
    ],
)
def test_a_mistyped_part_is_named(parts, cause):
    with pytest.raises(CalibrationError, match=cause):
        typed(**parts)
