from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from fit_scenes import converged, scene_of
from lab_frames import Lab, grid, ring
from mikado.fitting.shape import gaussian_psf
from mikado.fitting.start.first import Guess
from mikado.fitting.start.overlapping import overlapping_sites
from mikado.fitting.start.regular import on_their_lattice
from mikado.fitting.updates.labels import site_by_site


@pytest.mark.parametrize("filling", [0.15, 0.5, 0.9])
@pytest.mark.parametrize("pattern", [ring(9, 3), grid(3, 4, 3, 20, 60)], ids=["ring", "triangular"])
def test_the_covariance_shows_sites_that_the_mean_image_does_not(pattern, filling):
    lab = Lab(pattern, hwhm=2, brightness=400, filling=filling)
    scene = scene_of(lab.shots(200)[0])
    found = overlapping_sites(scene.moving, scene.steady, scene.survey.hwhm)
    assert len(found) == len(lab.sites)
    assert cKDTree(found).query(lab.sites)[0].max() < 0.6


def test_a_dense_cloud_starts_with_its_shot_noise():
    lab = Lab(grid(16, 16, 2.7), hwhm=2, brightness=300, filling=0.95, electron_multiplying=True)
    scene, cells = scene_of(lab.shots(20)[0]), np.indices((16, 16)).reshape(2, -1).T
    start = Guess(scene, gaussian_psf(lab.hwhm), lab.sites, cells).on_lattice()
    shot = 2 * 0.95 * 300 / 2.7**2 * (lab.gain / scene.sample.unit) ** 2
    at_sites = start.variance[tuple(np.rint(lab.sites).astype(int).T)]
    assert np.median(at_sites) == pytest.approx(shot, rel=0.5)


def test_a_site_that_is_mostly_filled_needs_less_light_to_count():
    mostly = np.arange(16) % 2 == 1
    lab = Lab(grid(4, 4, 7), brightness=80, filling=np.where(mostly, 0.95, 0.15))
    fit = converged(lab.shots(100)[0], lab.sites, lab.hwhm)
    # Frames without noise, in which the light of all sites rises from none to one atom's.
    shares = np.linspace(0, 1, 100, dtype=np.float32)
    light = fit.matrix.render(np.outer(shares, fit.brightness).astype(np.float32), fit.hidden.shifts)
    ramp = fit.but(data=replace(fit.data, images=(fit.baseline + light).astype(np.float32)))
    atoms = site_by_site(ramp, np.outer(shares, np.ones(16)), np.arange(100)).atoms
    thresholds = shares[atoms.argmax(0)]
    assert 0.2 < thresholds[mostly].mean() < thresholds[~mostly].mean() - 0.05 < 0.6


@pytest.mark.parametrize("missing", [0, 12], ids=["corner", "middle"])
def test_a_crowded_rectangle_gets_the_site_that_its_rough_list_lacks(missing):
    sites = grid(5, 5, 3, 20) + 20
    places, _ = on_their_lattice(np.delete(sites, missing, 0), hwhm=1.7)
    assert len(places) == 25 and cKDTree(places).query(sites)[0].max() < 0.2
