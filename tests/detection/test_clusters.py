"""Arrays that are crowded only in part, and the joint decision of crowded sites."""

import itertools

import numpy as np
import pytest
from scipy import special

from detection_scenes import error_rate, fitted, lattice, listed, shots, tweezers
from mikado import Calibration, Detector
from mikado.model import camera
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window

EMCCD = {"gain": 40, "read_noise": 0.15, "excess_noise": 2}


def dim(positions, brightness=20):
    calibration = listed(tweezers(hwhm=1.2, **EMCCD), np.array(positions, float))
    return calibration.replace(signal={"brightness": brightness, "background": 0.05})


def resolved_with_one_pair():
    resolved = tweezers().sites[:40]
    return dim(resolved), dim([*resolved, [65, 30], [65, 32.2]])


def test_one_close_pair_costs_the_other_sites_nothing():
    alone, mixed = (fitted(each, 150) for each in resolved_with_one_pair())
    assert alone.fit.clusters is None and mixed.fit.clusters == "mikado"
    assert alone.fit.score == mixed.fit.score == "likelihood"
    frames = shots(mixed, 300, seed=1)
    errors = [
        sum((detector.detect(each.pixels).occupied[:40] != each.occupied[:40]).sum() for each in frames)
        for detector in (Detector(alone), Detector(mixed), Detector(mixed, "refined"))
    ]
    assert errors[0] > 10 and errors[1:] == pytest.approx([errors[0]] * 2, abs=3)


def test_a_fit_that_knew_no_clusters_keeps_mikado_at_every_site():
    mixed = fitted(resolved_with_one_pair()[1], 150)
    released = mixed.replace(fit=mixed.fit.replace(clusters=None, score="mikado"))
    detector = Detector(released, track=False)
    assert len(detector.trace(shots(mixed, 1)[0].pixels)) == 10
    assert detector.detect(shots(mixed, 1)[0].pixels).threshold == pytest.approx(0.4 * 20)


def summed_out(calibration, frame):
    """Each site's probability, with every labelling and a grid of amplitudes summed out."""
    window, count = Window.around(calibration), len(calibration.sites)
    columns = MeasurementMatrix.exact(calibration, window).to_sparse().toarray() * calibration.site_brightness
    readings = (window.photoelectrons(frame) + window.background).ravel()
    lights = np.linspace(0, 5, 400) ** 2 + 0.05
    table = camera.log_density(readings, lights, 0.15, 2)
    points, weights = np.polynomial.hermite_e.hermegauss(5)
    values, chances = np.r_[0, 1 + 0.1 * points], np.r_[1, weights / weights.sum()]
    choices = np.array(list(itertools.product(range(6), repeat=count)))
    light = values[choices] @ columns.T + 0.05
    logs = sum(np.interp(light[:, k], lights, table[k]) for k in range(len(readings)))
    return special.softmax(logs + np.log(chances[choices]).sum(1)) @ (choices > 0)


def test_a_small_cluster_gets_the_probabilities_of_the_whole_sum():
    calibration = dim([[20, 20], [20.3, 22], [22, 21.2]], brightness=14)
    fit = {"frames": 9, "drift": 0, "filling": [0.5] * 3, "misfit_limit": 9, "error_rate": 0}
    detector = Detector(calibration.replace(fit=fit | {"clusters": "mikado"}), track=False)
    frames = shots(calibration, 60, filling=0.5)
    found = np.array([detector.detect(each.pixels).probability for each in frames])
    exact = np.array([summed_out(calibration, each.pixels) for each in frames])
    assert (np.abs(exact - 0.5) < 0.4).sum() > 15
    # The detector leaves out a site's faintest pixels, where a rare photon moves the odds a little.
    assert np.abs(found - exact).mean() < 0.01
    expected_errors = [np.where(each > 0.5, 1 - exact, exact).sum() for each in (found, exact)]
    assert expected_errors[0] < 1.05 * expected_errors[1]


def test_pairs_make_far_fewer_errors_than_by_mikado():
    cells = tweezers().sites
    calibration = dim([*cells, *(cells + np.array([0, 2.3]))], brightness=30)
    frames = shots(calibration, 100)
    by_mikado = error_rate(Detector(calibration), frames)  # a hand-written calibration has validated no more
    assert error_rate(Detector(fitted(calibration, 100)), frames) < 0.5 * by_mikado


def chain(ions):
    positions = [[20.2, 12 + 2.8 * k] for k in range(ions)]
    calibration = listed(lattice(brightness=70, **EMCCD), np.array(positions))
    return calibration.replace(signal=calibration.signal.replace(background=0.05))


@pytest.mark.parametrize(
    "scene", [chain(5), chain(12), lattice(side=3, spacing=3.0, brightness=70, degrees=8)]
)
def test_few_tight_sites_know_how_often_they_are_wrong(scene):
    calibration, frames = fitted(scene, 200), shots(scene, 14_000 // len(scene.sites), seed=1)
    assert calibration.fit.clusters == "likelihood"
    detector = Detector(Calibration.from_bytes(calibration.to_bytes()))
    found = [detector.detect(each.pixels) for each in frames]
    wrong = np.mean([result.occupied != each.occupied for result, each in zip(found, frames, strict=True)])
    doubt = np.mean([np.minimum(each.probability, 1 - each.probability) for each in found])
    assert doubt == pytest.approx(wrong, rel=0.25)
    assert calibration.fit.error_rate == pytest.approx(wrong, rel=0.35)
    by_mikado = calibration.replace(fit=calibration.fit.replace(clusters="mikado"))
    assert wrong < error_rate(Detector(by_mikado), frames)


def test_a_lattice_keeps_mikado_and_the_older_format():
    assert fitted(lattice(), 20).fit.clusters is None


def test_a_wide_zone_beside_a_tight_one_is_decided_as_if_alone():
    tight, wide = lattice(side=5, spacing=2.2).sites, tweezers().sites[32:56]
    both = dim([*tight, *wide])
    both = both.replace(signal=both.signal.replace(site_brightness=[120] * 25 + [22] * 24))
    frames, alone = shots(both, 300, seed=1), Detector(fitted(dim(wide, 22), 200))
    expected = sum((alone.detect(each.pixels).occupied != each.occupied[25:]).sum() for each in frames)
    for method in "mikado", "refined":
        detector = Detector(fitted(both, 200), method)
        wrong = np.array([detector.detect(each.pixels).occupied != each.occupied for each in frames])
        assert wrong[:, 25:].sum() == pytest.approx(expected, abs=4) and wrong[:, :25].mean() < 0.003
