"""One calibration for all the images of a shot: its files, and the detector that picks the image's kind."""

import json
from pathlib import Path

import numpy as np
import pytest

from mikado import Calibration, CalibrationError, Detector, FrameError, Simulator
from mikado.calibration import storage
from mikado.detection.detector import boxes_read

FIXTURES = Path(__file__).parent.parent / "fixtures"
TYPED = FIXTURES / "calibration-v3-shot.toml"


@pytest.fixture(scope="module")
def shot():
    return Calibration.load(TYPED)


@pytest.fixture(scope="module")
def detector(shot):
    return Detector(shot, track=True)


def test_a_typed_image_gives_only_what_differs(shot):
    assert shot.image_names == ("load", "state", "other_species", "state_again", "empty")
    assert shot.image_kinds == (0, 1, 2, 1, 3)
    state = shot.for_image("state")
    assert (state.signal.brightness, state.signal.spread, state.psf) == (60, 0.08, shot.psf)
    assert state is shot.for_image(3) is shot.for_image("1")
    assert [shot.for_image(k).is_background for k in range(5)] == [False] * 4 + [True]
    assert all(np.array_equal(kind.sites, shot.sites) for kind in shot.kinds_of_image)


def test_it_is_stored_whole_as_version_3(shot):
    assert Calibration.load(TYPED.with_suffix(".npz")).identity == shot.identity == "b3393d0676724f73"
    again = Calibration.from_bytes(shot.to_bytes())
    assert again == shot and again.identity == shot.identity != shot.for_image(0).identity
    assert json.loads(storage.flatten(shot)[0])["version"] == 3
    assert json.loads(storage.flatten(shot.for_image(0))[0])["version"] == 1


def test_names_alone_do_not_make_images_differ(shot):
    plain = shot.for_image(0)
    assert plain.with_images([plain, plain]) == plain
    named = plain.with_images([plain, plain], ["before", "after"])
    assert not named.images_differ
    assert named.for_image(None) == named.for_image("after") == named.for_image(7) == plain


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("like = 1", "like = 3", "earlier image"),
        ('name = "load"', "", "Name all of them"),
        ('"state_again"', '"state"', "state"),
        ("[0, 2, 4]", "[0, 2, 40]", "numbers from 0 to 19"),
        ("[0, 2, 4]", "[0, 2]", "a pair for each of the 2"),
        ("[9.5, 37.0]", "[9.5, 370.0]", "outside"),
        ("brightness = 60.0", "brightnes = 60.0", "Did you mean brightness"),
        ("psf.hwhm = 1.4", "camera.shape = [50, 50]", "differs from camera.shape"),
    ],
)
def test_mistakes_are_explained(right, wrong, message):
    with pytest.raises(CalibrationError, match=message):
        Calibration.from_bytes(TYPED.read_text("utf-8").replace(right, wrong).encode())


def test_each_frame_is_read_as_its_own_image(shot, detector):
    truth = Simulator(shot.for_image("state"), 1).frame()
    for label in 1, "state", np.int64(3):
        assert np.array_equal(detector.detect(truth.pixels, image=label).occupied, truth.occupied)
    assert not detector.detect(truth.pixels, image="load").occupied.any()


@pytest.mark.parametrize(
    ("label", "message"), [(None, "no image label"), (5, "no image 5"), ("stat", "stat"), ([1], "1")]
)
def test_a_frame_of_no_known_image_is_refused(shot, detector, label, message):
    with pytest.raises(FrameError, match=message):
        detector.detect(np.zeros(shot.camera.shape), image=label)


def test_an_image_of_some_sites_answers_for_all(shot, detector):
    pixels = Simulator(shot.for_image(2).as_shown(), 2).frame([1, 0, 1]).pixels
    found = detector.detect(pixels, image="other_species")
    assert np.flatnonzero(found.occupied).tolist() == np.flatnonzero(found.occupation).tolist() == [0, 4]
    assert found.brightness.shape == found.probability.shape == (20,)
    assert found.shift == pytest.approx([0.5, 0], abs=0.15)
    assert np.flatnonzero(detector.trace(pixels, found.shift, 2)[-1].labels).tolist() == [0, 4]
    assert set(boxes_read(Detector(shot.for_image(2), track=True))) <= set(boxes_read(detector))


def test_each_kind_has_its_own_tracking(shot, detector):
    load, state = (Simulator(shot.for_image(name), 3) for name in ("load", "state"))
    nothing = state.frame(False).pixels
    detector.reset()
    for _ in range(5):
        detector.detect(load.frame(shift=(0.6, 0)).pixels, 0)
    assert not detector.detect(nothing, 1).shift.any()
    detector.reset("state")
    assert detector.detect(load.frame(False).pixels, 0).shift[0] == pytest.approx(0.6, abs=0.1)


def test_a_fixed_prior_gives_a_site_the_same_odds_in_any_company(shot):
    dim = shot.for_image("state")
    dim = dim.replace(signal=dim.signal.replace(brightness=8.0))
    camera = Simulator(dim, 4)
    empty, full = camera.frame(False).pixels, camera.frame(True).pixels
    full[:13, :13] = empty[:13, :13]

    def first_site(calibration):
        detector = Detector(calibration)
        return [detector.detect(frame).probability[0] for frame in (empty, full)]

    alone, in_company = first_site(dim)
    assert in_company == pytest.approx(alone, rel=0.05)
    alone, in_company = first_site(dim.replace(view=None))
    assert in_company > 2 * alone
