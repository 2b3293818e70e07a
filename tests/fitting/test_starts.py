import numpy as np
import pytest
from scipy.spatial import cKDTree

from lab_frames import Lab, grid, ring
from mikado.fitting.sample import take_sample
from mikado.fitting.shape import Shape
from mikado.fitting.start.levels import start_on_lattice
from mikado.fitting.start.overlapping import overlapping_sites
from mikado.fitting.start.scene import Scene
from mikado.fitting.updates.labels import thresholds, update_labels


def scene_of(lab, frames):
    return Scene(take_sample(lab.shots(frames)[0], np.s_[0 : lab.shape[0], 0 : lab.shape[1]]), None)


@pytest.mark.parametrize("filling", [0.15, 0.5, 0.9])
@pytest.mark.parametrize("pattern", [ring(9, 3), grid(3, 4, 3, 20, 60)], ids=["ring", "triangular"])
def test_the_covariance_shows_sites_that_the_mean_image_does_not(pattern, filling):
    lab = Lab(pattern, hwhm=2, brightness=400, filling=filling)
    scene = scene_of(lab, 200)
    found = overlapping_sites(scene.moving, scene.steady, scene.survey.hwhm)
    assert len(found) == len(lab.sites)
    assert cKDTree(found).query(lab.sites)[0].max() < 0.6


def lattice_state(lab, side):
    scene, cells = scene_of(lab, 20), np.indices((side, side)).reshape(2, -1).T
    state = scene.state(Shape.gaussian(lab.hwhm), lab.sites, cells)
    start_on_lattice(state, scene.survey.power)
    return scene, state


def test_a_dense_cloud_starts_with_its_shot_noise():
    lab = Lab(grid(16, 16, 2.7), hwhm=2, brightness=300, filling=0.95, electron_multiplying=True)
    scene, state = lattice_state(lab, 16)
    shot = 2 * 0.95 * 300 / 2.7**2 * (lab.gain / scene.sample.unit) ** 2
    assert shot < np.median(state.site_noise) < 1.5 * shot


@pytest.mark.parametrize("spacing", [2.8, 7])
def test_a_site_that_is_mostly_filled_needs_less_light_to_count(spacing):
    lab = Lab(grid(6, 6, spacing), brightness=80, filling=np.where(np.arange(36) % 2, 0.95, 0.15))
    state = lattice_state(lab, 6)[1]
    update_labels(state)
    state.labels = state.labels._replace(filled=lab.shots(20)[1])
    assert 0.2 <= thresholds(state)[1::2].max() < thresholds(state)[::2].min() <= 0.7
