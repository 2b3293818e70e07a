"""Fits with a layout, and new holograms without frames, on frames made without the package's code."""

from dataclasses import replace

import numpy as np
import pytest

from lab_frames import Lab, grid, ring
from mikado import Calibration, CalibrationError, Detector, Layout, calibrate

PIXELS_PER_UM = np.array([[0.3, 2.0], [-2.0, 0.3]])  # x points nearly to the right, and y up
FIELD = Lab(grid(2, 2, 50))


def lab_of(points, **changes):
    """The same camera and optics, whichever hologram is loaded."""
    lab = replace(FIELD, pattern=points, **changes)
    lab.sites, lab.shape = 37 + points @ PIXELS_PER_UM, FIELD.shape
    return lab


def wrong(detector, lab, listed=slice(None), image=0):
    """The share of wrong sites, in the layout's order, in new frames. None of these may be flagged."""
    frames, filled = lab.shots(40, seed=99)
    found = [detector.detect(frame, image) for frame in frames]
    assert not any(each.flags for each in found)
    return np.mean([each.occupied for each in found] != filled[:, listed])


def said(calibration):
    return " ".join(calibration.fit.notes)


TRAPS = np.random.default_rng(0).permutation(grid(6, 5, 4) - [10, 8])
LAYOUT = Layout(TRAPS, [f"q{number}" for number in range(30)], "um")
DEAD, GHOST = 3, [14.0, 1.0]
FILLING = np.where(np.arange(31) == DEAD, 0, 0.5)
LAB = lab_of(np.r_[TRAPS, [GHOST]], filling=FILLING)
FRAMES = LAB.shots(80)[0]
RING = Layout(ring(15, 3.7), unit="µm")


@pytest.fixture(scope="module")
def fitted():
    return Calibration.from_bytes(calibrate(FRAMES, layout=LAYOUT, orientation="right,up").to_bytes())


def test_sites_keep_the_layouts_order_with_a_dead_trap_and_without_a_stray(fitted):
    assert fitted.names == LAYOUT.names
    assert fitted.sites == pytest.approx(LAB.sites[:30], abs=0.15)
    assert fitted.strays.positions == pytest.approx(LAB.sites[30:], abs=0.2)
    assert fitted.fit.doubts == ()
    assert "No atoms were seen in q3." in said(fitted)
    assert "which the layout does not list" in said(fitted)
    assert wrong(Detector(fitted), LAB, slice(30)) == 0


def test_the_plot_gives_a_dead_trap_no_brightness(fitted):
    discs = fitted.plot().axes[0].collections[0]
    assert np.flatnonzero(np.isnan(np.ma.filled(discs.get_array(), np.nan))).tolist() == [DEAD]


def test_the_map_holds_between_the_traps_and_both_ways(fitted):
    points = np.array([[0.5, 1.5], [-7, 3]])
    assert fitted.to_camera(points) == pytest.approx(37 + points @ PIXELS_PER_UM, abs=0.1)
    assert fitted.to_layout(fitted.to_camera(points)) == pytest.approx(points)


def test_what_cannot_be_matched_is_refused():
    with pytest.raises(CalibrationError, match="symmetric"):
        calibrate(FRAMES, layout=LAYOUT)
    with pytest.raises(CalibrationError, match="do not match"):
        calibrate(FRAMES, layout=RING, orientation="right,up")
    with pytest.raises(CalibrationError, match="Give one of them"):
        calibrate(FRAMES, layout=LAYOUT, sites=LAB.sites)


def test_a_crowded_grid_is_numbered_by_its_layout():
    points = np.random.default_rng(1).permutation(grid(6, 6, 1.3) - 3)
    lab = lab_of(points, brightness=600.0)
    calibration = calibrate(lab.shots(100)[0], layout=Layout(points), orientation="right,up")
    assert calibration.sites == pytest.approx(lab.sites, abs=0.2)
    assert wrong(Detector(calibration), lab) < 0.005


def test_a_calibration_gets_a_layout_afterwards():
    blind = calibrate(FRAMES)
    with pytest.raises(CalibrationError, match="has no layout"):
        blind.to_camera([0, 0])
    named = calibrate(like=blind, layout=LAYOUT, orientation="right,up")
    assert wrong(Detector(named), LAB, slice(30)) == 0


def test_a_new_hologram_needs_no_frames_and_no_orientation(fitted):
    new, lab = calibrate(like=fitted, layout=RING), lab_of(RING.points)
    assert new.sites == pytest.approx(lab.sites, abs=0.1)
    assert "A refit measures each" in said(new)
    assert wrong(Detector(new), lab) == 0


def test_a_crowded_hologram_follows_a_resolved_one_and_back(fitted):
    points = grid(5, 5, 1.6) - 3
    crowded, lab = calibrate(like=fitted, layout=Layout(points)), lab_of(points)
    errors = wrong(Detector(crowded), lab)
    assert errors < 0.02
    assert crowded.fit.error_rate == pytest.approx(errors, abs=0.01)
    assert wrong(Detector(calibrate(like=crowded, layout=RING)), lab_of(RING.points)) == 0


def test_a_refit_measures_a_new_holograms_traps_and_keeps_its_layout(fitted):
    lab = lab_of(RING.points, brightness=np.linspace(110, 190, 15))
    refitted = calibrate(lab.shots(80)[0], like=calibrate(like=fitted, layout=RING))
    assert refitted.layout == RING
    assert refitted.site_brightness == pytest.approx(lab.brightness, rel=0.12)
    assert refitted.strays is None
    assert "A refit measures each" not in said(refitted)


def test_a_new_hologram_serves_every_image_of_the_shot():
    shots = np.stack([lab_of(TRAPS).shots(80)[0], lab_of(TRAPS, brightness=40.0).shots(80, seed=1)[0]], 1)
    detector = Detector(calibrate(like=calibrate(shots, layout=LAYOUT, orientation="right,up"), layout=RING))
    assert wrong(detector, lab_of(RING.points), image=0) == 0
    assert wrong(detector, lab_of(RING.points, brightness=40.0), image=1) < 0.03


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (Layout(RING.points, unit="MHz"), "is in MHz, and that of --like in um"),
        (Layout(RING.points * 1000), "outside the frame"),
        (Layout(RING.points / 1000), "too close to be told from it"),
    ],
)
def test_a_new_layout_in_another_unit_is_refused(fitted, layout, message):
    with pytest.raises(CalibrationError, match=message):
        calibrate(like=fitted, layout=layout)


def test_a_chain_maps_the_plane_only_with_an_orientation():
    # No symmetry turns this chain round, but its two sides look the same.
    points = np.array([[x, 0] for x in (-14, -10.5, -6, -2.5, 3, 6.5, 14)])
    frames = lab_of(points).shots(80)[0]
    chain = calibrate(frames, layout=Layout(points))
    assert chain.to_camera([1, 0]) == pytest.approx([37.3, 39], abs=0.1)
    with pytest.raises(CalibrationError, match="lie on one line"):
        calibrate(like=chain, layout=RING)
    oriented = calibrate(frames, layout=Layout(points), orientation="right,up")
    assert oriented.to_camera([0, 5]) == pytest.approx([27, 38.5], abs=0.2)
