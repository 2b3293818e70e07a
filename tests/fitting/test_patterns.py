"""What the pattern of the other sites says about a place."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from fit_scenes import converged
from lab_frames import Lab, grid, ring
from mikado import calibrate
from mikado.fitting import moves
from mikado.fitting.outline import at_their_cells, fits_in
from mikado.fitting.posterior import crowding_price
from mikado.fitting.start.regular import on_their_lattice

SQUARE = grid(5, 5, 6, degrees=20)


def test_a_site_that_has_wandered_from_its_cell_is_off_the_pattern():
    cells, sites = grid(5, 5, 1), SQUARE + np.random.default_rng(0).normal(0, 0.3, SQUARE.shape)
    sites[2] += 3, 1
    cells[20] = np.nan
    assert np.flatnonzero(~at_their_cells(sites, cells)).tolist() == [2, 20]


def test_a_wandered_site_pays_the_price_of_one_off_the_pattern():
    lab = Lab(SQUARE)
    fit = converged(lab.shots(40)[0], lab.sites, lab.hwhm)
    assert fit.priors.on_grid and not crowding_price(fit).any()
    beside_the_edge = fit.sites[[2]] + [-2.5, 0]
    wandered = moves.relisted(
        fit, np.arange(25), beside_the_edge, fit.typical / 2, pattern=np.array([[-1.0, 2]])
    )
    assert np.flatnonzero(crowding_price(wandered)).tolist() == [25]


@pytest.mark.parametrize(
    ("pattern", "gap"),
    [
        (SQUARE, 12),
        (SQUARE, 2),
        (SQUARE, 0),
        (grid(5, 5, 6, 0, 60), 12),
        (ring(12, 6), 3),
        (grid(1, 9, 6), 4),
    ],
    ids=["inside", "edge", "corner", "triangular", "ring", "chain"],
)
def test_a_site_that_was_taken_out_fits_in_again(pattern, gap):
    assert fits_in(np.delete(pattern, gap, 0), pattern[[gap]], on_grid=True).all()


def test_places_beside_and_between_the_sites_do_not_fit_in():
    sites = grid(5, 5, 6)
    beyond_an_edge, middle_of_a_cell, between_two_of_the_edge = (-6, 12), (9, 9), (-5.2, 9)
    assert not fits_in(sites, np.array([beyond_an_edge, middle_of_a_cell]), on_grid=True).any()
    assert not fits_in(sites, np.array([between_two_of_the_edge]), on_grid=False).any()


@pytest.mark.parametrize("between", [90, 60])
@pytest.mark.parametrize("seed", range(3))
def test_a_rough_list_gives_its_lattice_and_keeps_the_sites_beside_it(seed, between):
    rng, lattice = np.random.default_rng(seed), grid(8, 8, 3, 10 + 20 * seed, between)
    inner = np.flatnonzero(cKDTree(lattice).query_ball_point(lattice, 3.1, return_length=True) > 4)
    rough = np.delete(lattice, rng.choice(inner, 8, replace=False), 0)
    apart = np.array([[90.0, 90], [90, 100]])
    sites, cells = on_their_lattice(np.r_[rough + rng.normal(0, 0.25, rough.shape), apart], hwhm=2)
    assert len(sites) == 66
    assert cKDTree(sites).query(lattice)[0].max() < 0.4
    assert sites[np.isnan(cells[:, 0])] == pytest.approx(apart)


def test_a_list_of_random_places_gives_no_lattice():
    assert on_their_lattice(np.random.default_rng(0).uniform(0, 30, (100, 2)), hwhm=2) is None


def test_pairs_of_traps_are_not_filled_up_to_the_lattice_that_they_lie_on():
    rows, columns = np.indices((5, 12)).reshape(2, -1)
    assert on_their_lattice(3.0 * np.c_[rows, columns][columns % 4 < 2], hwhm=2) is None


@pytest.mark.parametrize(("filling_in_the_gap", "is_lit"), [(1, True), (0, False)])
def test_a_gap_is_suspect_only_if_it_holds_light(filling_in_the_gap, is_lit):
    lab = Lab(SQUARE, filling=np.where(np.arange(25) == 12, filling_in_the_gap, 0.9))
    fit = converged(lab.shots(60)[0], np.delete(lab.sites, 12, 0), lab.hwhm)
    assert moves.lit_gaps(fit) == pytest.approx(lab.sites[[12] * is_lit], abs=0.3)


@pytest.mark.slow
def test_the_vignetted_corners_of_a_dim_and_nearly_full_array_keep_their_sites():
    pattern = grid(8, 8, 7, degrees=2)
    radius = np.hypot(*(pattern - pattern.mean(0)).T)
    brightness = 30 * (1 - 0.5 * (radius / radius.max()) ** 2)
    camera = {"electron_multiplying": True, "gain": 40, "read_noise": 0.15, "background": 0.1}
    lab = Lab(pattern, hwhm=1.2, brightness=brightness, filling=0.9, **camera)
    counts = [len(calibrate(lab.shots(200, seed)[0]).sites) for seed in range(4)]
    assert counts == [64] * 4


def test_a_spot_that_varies_like_an_atom_with_no_two_levels_is_left_out_with_a_doubt():
    lab, rng = Lab(ring(12, 7), brightness=60.0), np.random.default_rng(0)
    frames = lab.shots(200)[0].astype(float)
    rows, columns = np.indices(lab.shape) - np.array([5.0, 6.0])[:, None, None]
    spot = lab.profile(rows, columns) / lab.profile(rows, columns).sum()
    frames += lab.gain * rng.poisson(rng.normal(60, 22, (200, 1, 1)).clip(0) * spot)
    calibration = calibrate(frames)
    assert len(calibration.sites) == 12
    assert "hidden_sites" in calibration.fit.warnings
