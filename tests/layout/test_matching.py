"""A layout is laid on spots in the one right way, or else refused. No frames are needed for that."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_frames import grid, ring
from mikado import CalibrationError, Layout
from mikado.calibration.layout import in_words
from mikado.fitting.layout.mapping import first_map, map_of, refined_map
from mikado.fitting.layout.matching import best_match, only_placement, refuse_mismatch, traps_of
from mikado.fitting.layout.orientation import Orientation

UPRIGHT = np.array([[0, 1.0], [-1, 0]])  # x to the right, and y up


def scattered(count, seed):
    """At least 0.6 apart."""
    rng = np.random.default_rng(seed)
    cells = grid(*[int(np.sqrt(2 * count)) + 1] * 2, 1.4)
    return rng.permutation(cells)[:count] + rng.uniform(-0.4, 0.4, (count, 2))


def axes_of(degrees, mirrored=False, pixels=7.0):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return pixels * np.diag([1, -1 if mirrored else 1]) @ [[cosine, sine], [-sine, cosine]] @ UPRIGHT


def bent(sites, pixels):
    """With a pincushion of so many pixels at the corners."""
    field = sites - sites.mean(0)
    field /= np.hypot(*field.T).max()
    return sites + pixels * field * np.square(field).sum(1, keepdims=True)


def matched(points, spots, orientation=None):
    """The map, from the spots in any order and with noise."""
    rng, layout, stated = np.random.default_rng(0), Layout(points), Orientation.parse(orientation)
    spots = rng.permutation(spots) + rng.normal(0, 0.05, spots.shape)
    match = refuse_mismatch(best_match(traps_of(layout), spots), len(points), len(spots))
    return map_of(layout, spots, only_placement(match, stated), stated)


@settings(max_examples=25)
@given(st.integers(12, 80), st.floats(0, 360), st.booleans(), st.floats(-3, 3), st.integers(0, 999))
def test_any_angle_scale_and_mirror_is_found_despite_a_dark_trap_and_a_stray(
    count, degrees, mirrored, decades, seed
):
    every = scattered(count, seed)
    sites, points = every @ axes_of(degrees, mirrored) + 200, (every[1:] + 80) * 10**decades
    layout_map = matched(points, sites[:-1])
    assert layout_map.to_camera(points) == pytest.approx(sites[1:], abs=0.25)
    assert layout_map.to_layout(layout_map.to_camera(points)) == pytest.approx(points)


SYMMETRIC = {
    "square": grid(6, 6, 1),
    "oblong": grid(3, 8, 1),
    "triangular": grid(5, 5, 1, between=60),
    "ring": ring(14, 1),
    "chain": grid(1, 9, 1)[:, ::-1],
    "two traps": np.array([[0, 0], [1.0, 0]]),
}


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_layout_is_never_guessed(name, mirrored):
    points, axes = SYMMETRIC[name], axes_of(33, mirrored)
    with pytest.raises(CalibrationError, match=r"symmetric.*--orientation"):
        matched(points, points @ axes)
    assert matched(points, points @ axes, in_words(axes)).to_camera(points) == pytest.approx(
        points @ axes, abs=0.2
    )


def test_a_dark_trap_does_not_break_a_symmetry():
    points = grid(5, 6, 1)
    with pytest.raises(CalibrationError, match="symmetric"):
        matched(points, (points @ axes_of(0))[2:])


def test_a_gap_in_the_layout_does():
    points = np.delete(grid(5, 6, 1), [1, 8], 0)
    assert in_words(matched(points, points @ axes_of(90, True)).axes) == "up,right"
    with pytest.raises(CalibrationError, match="contradicts the frames, where x and y point up,right"):
        matched(points, points @ axes_of(90, True), "right,up")


def test_a_grid_with_a_dark_edge_could_lie_in_two_places():
    points = grid(6, 5, 1)
    with pytest.raises(CalibrationError, match="several places"):
        matched(points, (points @ axes_of(0))[5:], "right,up")


def test_words_do_not_choose_between_two_diagonal_ways():
    points = grid(5, 5, 1)
    with pytest.raises(CalibrationError, match=r"does not single out.*45,135"):
        matched(points, points @ axes_of(45), "right,up")


@pytest.mark.parametrize("name", SYMMETRIC)
def test_each_orientation_that_a_refusal_offers_is_taken(name):
    points = SYMMETRIC[name]
    spots = points @ axes_of(2)
    with pytest.raises(CalibrationError) as refusal:
        matched(points, spots)
    offered = re.findall(r"(?:--orientation|or) (\w+,\w+)", str(refusal.value))
    assert len({in_words(matched(points, spots, each).axes) for each in offered}) == len(offered) >= 4


@pytest.mark.parametrize("text", ["up", "up,down", "north,east", "0,10", 90])
def test_an_orientation_needs_two_directions(text):
    with pytest.raises(CalibrationError, match="such as right,up"):
        Orientation.parse(text)


@pytest.mark.parametrize("count", [8, 30, 100])
@pytest.mark.parametrize("seed", range(3))
def test_another_holograms_layout_is_refused(count, seed):
    with pytest.raises(CalibrationError, match="do not match"):
        matched(scattered(count, seed), scattered(count, seed + 50) @ axes_of(20))


def test_the_axes_may_have_different_scales():
    points = scattered(40, 1)
    sites = points * [1, 1.7] @ axes_of(70)
    assert matched(points, sites).to_camera(points) == pytest.approx(sites, abs=0.15)


@pytest.mark.parametrize("pixels", [0, 3])
def test_the_map_bends_only_if_the_spots_do(pixels):
    points = scattered(200, 2)
    sites = bent(points @ axes_of(10), pixels)
    layout_map = matched(points, sites)
    assert layout_map.distorted == bool(pixels)
    assert layout_map.to_camera(points) == pytest.approx(sites, abs=0.1)
    assert layout_map.to_layout(sites) == pytest.approx(points, abs=0.02)


def test_a_small_hologram_moves_the_map_and_keeps_its_distortion():
    points = grid(15, 15, 1)
    sites = bent(points @ axes_of(0), 2)
    middle = np.hypot(*(points - 7).T) < 2
    layout_map = refined_map(first_map(points, sites, axes_of(0), True), points[middle], sites[middle] + 0.7)
    assert layout_map.to_camera(points) == pytest.approx(sites + 0.7, abs=0.1)
