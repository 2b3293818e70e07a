"""Charge in neighbouring pixels, several atoms in a trap, and clusters of sites."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from mikado import Calibration, CalibrationError, Detection, Simulator
from mikado.calibration import storage
from mikado.calibration.summary import summary
from mikado.model.charge import Charge
from mikado.model.clusters import Clusters
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window

FIXTURES = Path(__file__).parent.parent / "fixtures"
TYPED = FIXTURES / "calibration-v3.toml"
CHARGES = [Charge(trail=0.3), Charge(trail=-0.2), Charge(blur=0.15), Charge(trail=0.2, blur=0.1)]


def version(calibration):
    return json.loads(storage.flatten(calibration)[0])["version"]


def test_version_3_keeps_its_identity_and_is_written_only_when_needed():
    calibration = Calibration.load(TYPED)
    assert calibration.identity == "bbc55ad4bcc4d6d8"
    assert Calibration.load(FIXTURES / "calibration-v3.npz") == calibration
    assert version(calibration.replace(charge=None)) == version(calibration.replace(occupation=None)) == 3
    assert version(calibration.replace(charge=None, occupation=None)) == 1
    assert "15.0% of the charge trailing" in summary(calibration)["Model"]
    assert "1 to 3 atoms in a filled site (60.0%, 30.0%, 10.0%)" in summary(calibration)["Model"]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("trail = 0.15", "trail = 15", "charge.trail = 15"),
        ("[0.6, 0.3, 0.1]", "[0.3, 0.1]", "chances sum to 0.4"),
        ("[0.6, 0.3, 0.1]", "[1.0]", "2 to 8 shares"),
    ],
)
def test_mistakes_are_explained(right, wrong, message):
    with pytest.raises(CalibrationError, match=message):
        Calibration.from_bytes(TYPED.read_text("utf-8").replace(right, wrong).encode())


def test_charge_goes_where_its_keys_say():
    point = np.pad([[1.0]], 2)
    assert Charge(trail=0.3).spread(point)[2] == pytest.approx([0, 0, 0.7, 0.3, 0])
    assert Charge(trail=-0.3).spread(point)[2] == pytest.approx([0, 0.3, 0.7, 0, 0])
    profile = [0, 0.1, 0.8, 0.1, 0]
    assert Charge(blur=0.1).spread(point) == pytest.approx(np.outer(profile, profile))


@pytest.mark.parametrize("charge", CHARGES)
def test_putting_charge_back_undoes_the_spread(charge):
    images = np.random.default_rng(0).normal(size=(2, 3, 11, 13))
    assert charge.put_back(charge.spread(images)) == pytest.approx(images)
    assert charge.spread(np.full((4, 5), 3.0)) == pytest.approx(3)
    assert charge.put_back(np.full((1, 5), 3, np.float32)) == pytest.approx(3)


@pytest.mark.parametrize("charge", CHARGES)
def test_jacobian_and_noise_gain_are_those_of_the_matrix(charge):
    matrix = charge.put_back(np.eye(900).reshape(900, 30, 30)).reshape(900, 900)
    assert np.linalg.slogdet(matrix)[1] / 900 == pytest.approx(charge.log_jacobian, rel=0.05)
    assert np.square(matrix[:, 15 * 30 + 15]).sum() == pytest.approx(charge.noise_gain, rel=1e-4)


def test_a_window_restores_the_light_and_knows_its_noise():
    calibration = Calibration.load(TYPED)
    simulator, window = Simulator(calibration, filling=0), Window.whole(calibration)
    light = np.array([window.photoelectrons(simulator.frame().pixels) for _ in range(40)])
    assert light.mean() == pytest.approx(0, abs=0.01)
    assert light.var() == pytest.approx(window.floor.mean(), rel=0.04)


def test_several_atoms_are_simulated_and_a_frame_still_unpacks_to_four():
    simulator = Simulator(Calibration.load(TYPED), filling=0.5, loss=0.2)
    shots = [simulator.shot(2) for _ in range(100)]
    first, second = (np.array([shot[k].occupation for shot in shots]) for k in (0, 1))
    assert np.bincount(first.ravel()) / first.size == pytest.approx([0.5, 0.3, 0.15, 0.05], abs=0.025)
    assert second.sum() / first.sum() == pytest.approx(0.8, abs=0.03)
    _, occupied, brightness, _ = frame = shots[0][0]
    assert np.array_equal(occupied, frame.occupation > 0)
    assert brightness == pytest.approx(150.0 * frame.occupation, rel=0.12)
    for copy in pickle.loads(pickle.dumps(frame)), frame._replace(shift=np.ones(2)):
        assert np.array_equal(copy.occupation, frame.occupation)


def test_a_detections_occupation_always_agrees_with_occupied():
    plain = Detection(np.array([True, False, True]), np.zeros(3), np.zeros(3), np.zeros(2), 1.0, 1.0, ())
    assert plain.occupation.tolist() == [1, 0, 1] and plain.occupation.dtype == np.uint8
    counted = dataclasses.replace(plain, occupation=np.array([2, 0, 3]))
    assert counted.occupation.tolist() == [2, 0, 3]
    assert dataclasses.replace(counted, occupied=np.array([True, True, False])).occupation.tolist() == [
        2,
        1,
        0,
    ]


def test_sites_are_crowded_cluster_by_cluster():
    chain = [[30, 10 + 2 * k] for k in range(5)]
    positions = [[10, 10], [20, 10], [10, 30], [20, 12], *chain]
    calibration = Calibration.load(TYPED).replace(lattice=None, site_list={"positions": positions})
    window = Window.whole(calibration)
    clusters = Clusters.of(MeasurementMatrix.exact(calibration, window).gram(np.ones(window.shape)))
    assert clusters.size.tolist() == [1, 2, 1, 2, 5, 5, 5, 5, 5]
    assert clusters.members(2).tolist() == [[1, 3]]
    assert (clusters.lone.sum(), clusters.small.sum(), clusters.large.sum()) == (2, 2, 5)
