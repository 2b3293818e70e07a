"""`detect`, `simulate`, `show` and `calibrate` with shots whose images differ."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from mikado import Calibration, Simulator
from mikado.analysis import open_results

TYPED = Path(__file__).parent.parent / "fixtures" / "calibration-v3-shot.toml"
SHOT = Calibration.load(TYPED)
NAMES = list(SHOT.image_names)


@pytest.fixture
def truth(run):
    assert run("simulate", "-c", TYPED, "-o", "shots.npz", "--shots", 6, "--loss", 0.1).status == 0
    return dict(np.load("shots.npz"))


@pytest.fixture
def plain():
    """The files of a long and a short exposure's plain calibrations, and shots of one of each."""
    long, short = (SHOT.for_image(name) for name in ("load", "state"))
    frames = [Simulator(long.with_images([long, short]), seed).shot() for seed in range(5)]

    def write():
        long.save("long.npz")
        short.save("short.npz")
        np.save("pairs.npy", [[frame.pixels for frame in shot] for shot in frames])
        return np.array([frame.occupied for shot in frames for frame in shot])

    return write


def test_each_simulated_image_is_of_its_own_kind(truth):
    assert truth["image"].tolist() == [0, 1, 2, 3, 4] * 6
    occupied, light = (truth[name].reshape(6, 5, 20) for name in ("occupied", "brightness"))
    assert light[:, 0][occupied[:, 0]].mean() == pytest.approx(400, rel=0.05)
    assert light[:, 3][occupied[:, 3]].mean() == pytest.approx(60, rel=0.05)
    assert np.flatnonzero(occupied[:, 2].any(0)).tolist() == [0, 2, 4]
    assert not occupied[:, 4].any() and (occupied[:, 3] <= occupied[:, 1]).all()


@pytest.mark.parametrize("name", ["out.npz", "out.h5", "out.csv"])
def test_detect_reads_each_frame_as_its_image_and_passes_the_names_on(run, truth, name):
    assert run("detect", "shots.npz", "-c", TYPED, "-o", name).status == 0
    data = open_results(name)
    assert np.array_equal(data["occupied"].to_numpy().reshape(30, 20), truth["occupied"])
    fixed = [SHOT.for_image(image).fixed_prior for image in range(5)]
    assert data["image_has_fixed_prior"].to_numpy().tolist() == fixed and fixed[3] and not fixed[0]
    if name == "out.npz":
        assert np.load(name)["image_names"].tolist() == NAMES
        assert np.load(name)["background_images"].tolist() == [4]
    if name == "out.csv":
        with open(name, encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))[:5]
        assert [row["image_name"] for row in rows] == NAMES
        assert [row["background"] for row in rows] == list("00001")


def test_an_image_is_picked_by_its_name(run, truth):
    assert run("simulate", "-c", TYPED, "-o", "shots.h5", "--shots", 6, "--loss", 0.1).status == 0
    assert run("detect", "shots.h5", "-c", TYPED, "-o", "out.npz", "--image", "state").status == 0
    assert np.array_equal(np.load("out.npz")["occupied"], truth["occupied"][1::5])


def test_a_stack_that_does_not_tell_its_images_is_refused(run, truth):
    np.save("stack.npy", truth["frames"])
    done = run("detect", "stack.npy", "-c", TYPED, "-o", "out.npz")
    assert done.status and "--images-per-shot" in done.err and not Path("out.npz").exists()
    assert run("detect", "stack.npy", "-c", TYPED, "-o", "out.npz", "--images-per-shot", 5).status == 0
    assert np.array_equal(np.load("out.npz")["occupied"], truth["occupied"])


def test_a_route_gives_an_image_another_calibration(run, plain):
    occupied = plain()
    both = "-c", "long.npz", "-c", "short=short.npz", "--route", "1=short"
    assert run("detect", "pairs.npy", *both, "-o", "out.npz").status == 0
    out = np.load("out.npz")
    assert np.array_equal(out["occupied"], occupied)
    assert json.loads(out["routes"].item()) == {"1": SHOT.for_image("state").identity}
    assert run("detect", "pairs.npy", *both, "-o", "out.csv").status == 0
    assert np.array_equal(open_results("out.csv")["occupied"].to_numpy().reshape(10, 20), occupied)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-c", "short.npz"], "no route leads to"),
        (["--route", "1=short"], "a route names 'short'"),
        (["-c", "b=short.npz", "--route", "andor=b"], "--key"),
        (["-c", "b=short.npz", "--route", "1=b", "--route", ":1=b"], "two routes"),
        (["-c", "b=fewer.npz", "--route", "1=b"], "one list of sites"),
    ],
)
def test_no_calibration_and_no_route_is_dropped_in_silence(run, plain, words, message):
    plain()
    SHOT.for_image("other_species").as_shown().save("fewer.npz")
    done = run("detect", "pairs.npy", "-c", "long.npz", *words, "-o", "out.npz")
    assert done.status and message in done.err


def test_show_lists_the_images(run):
    shown = run("show", TYPED).out
    assert "Image 1   state: 60 photoelectrons" in shown and "Image 3   state_again: like image 1" in shown
    assert "3 of the sites" in shown and "empty: no atoms" in shown
    assert "Atom      60 photoelectrons" in run("show", TYPED, "--image", "state").out


def test_names_count_the_images_of_a_stack(run):
    long, short = (SHOT.for_image(name) for name in ("load", "state"))
    simulator = Simulator(long.with_images([long, short]), 1)
    np.save("stack.npy", [frame.pixels for _ in range(40) for frame in simulator.shot()])
    done = run("calibrate", "stack.npy", "-o", "cal.npz", "--names", "a,b", "--images-per-shot", 3)
    assert done.status and "--images-per-shot is 3" in done.err
    assert run("calibrate", "stack.npy", "-o", "cal.npz", "--names", "a,b", "--strict").status == 0
    assert Calibration.load("cal.npz").for_image("b").signal.brightness == pytest.approx(60, rel=0.15)
