"""A real service whose shots have several images, which differ and have names."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from lab_scene import shots, small_array
from mikado import Calibration, FrameError, MikadoError, Simulator
from mikado.analysis import open_results
from mikado.contract.wire import Frame
from mikado_client import RequestRefused, ResultError, ResultTimeout
from mikado_server.service.calibrations.material import material
from mikado_server.service.calibrations.setup import Setup
from mikado_server.service.config import load_config
from mikado_server.service.frames.recent import RecentFrames, Seen
from processes import PATIENCE, Service, mikado, until

FILE = Path(__file__).parents[1] / "fixtures" / "calibration-v3-shot.toml"
CALIBRATION = Calibration.load(FILE)
NAMES = ["load", "sorted", "state", "final"]


def exposures(calibrations, atoms, seed=0):
    """(shots, images, rows, columns) of these atoms (shots, images, sites), with a calibration an image."""
    cameras = [Simulator(each, seed + image) for image, each in enumerate(calibrations)]
    frames = [[camera.frame(own).pixels for camera, own in zip(cameras, shot, strict=True)] for shot in atoms]
    return np.rint(frames).astype(np.uint16)


def qubit_shots(count, seed=0, light=1.0):
    """Frames and atoms of shots whose third image has a seventh of the light."""
    rng = np.random.default_rng(seed)
    loaded, arranged = rng.random((2, count, 20)) < np.array([0.5, 0.7])[:, None, None]
    left = arranged & (rng.random(arranged.shape) < 0.95)
    atoms = np.stack([loaded, arranged, left & (rng.random(left.shape) < 0.5), left], 1)
    signals = ({"brightness": light * each, "spread": 0.05} for each in (600, 600, 85, 600))
    return exposures([small_array().replace(signal=signal) for signal in signals], atoms, seed), atoms


class Lab:
    def __init__(self, service, **options):
        self.service, self.camera = service, service.publisher(**options)
        self.results, self.control = service.subscriber(), service.controller()
        self._shots = itertools.count()

    def answer(self, shot, image):
        try:
            return self.results.wait_for(shot, image, timeout=PATIENCE)
        except ResultError as error:
            assert error.result, error
            return error.result

    def take(self, frames, images=None):
        """The results of one shot."""
        shot, images = next(self._shots), images or range(len(frames))
        for frame, image in zip(frames, images, strict=True):
            self.camera.send(frame, shot, image)
        return [self.answer(shot, image) for image in images]

    def errors(self, frames, atoms):
        """Wrong sites, by image."""
        results = [self.take(shot) for shot in frames]
        assert {(result.status, result.flags) for shot in results for result in shot} == {("ok", ())}
        return (np.array([[result.occupied for result in shot] for shot in results]) != atoms).sum((0, 2))

    def run(self, *arguments):
        return mikado(*arguments, "--control", self.service.control)


def test_each_frame_gets_its_own_images_calibration_by_number_or_by_name(tmp_path):
    atoms = np.random.default_rng(0).random((3, 2, 20)) < 0.5
    frames = exposures([CALIBRATION.for_image(0), CALIBRATION.for_image(1)], atoms)
    with Service(FILE, "--record", tmp_path / "run.sqlite") as service:
        lab = Lab(service, crop=True)
        for shot, images in enumerate([(0, 1), ("load", "state"), (0, "state")]):
            results = lab.take(frames[shot], images)
            assert [(each.image, each.image_name) for each in results] == [(0, "load"), (1, "state")]
            assert np.array_equal([each.occupied for each in results], atoms[shot])
        assert lab.control.preview(image="load").result.image == 0

        (unlabelled,) = lab.take(frames[0, :1], [None])
        assert unlabelled.status == "refused" and "no image label" in unlabelled.reason
        first, misspelt = lab.take(frames[0], ["load", "stat"])
        assert first.ok and "Choose among load, state" in misspelt.reason
        with pytest.raises(ResultTimeout, match=r"came with the images \['load', 'state'\]"):
            lab.results.wait_for(2, "final", timeout=0.1)

        described = lab.control.describe()
        assert described["images_differ"] and described["image_names"] == list(CALIBRATION.image_names)
        assert lab.control.status()["image_names"] == {"camera": described["image_names"]}
        images = described["images"]
        assert [each["brightness"] for each in images[:2]] == [400, 60]
        assert images[1]["kind"] == images[3]["kind"] != images[0]["kind"]
        assert [each["name"] for each in images if each["background"]] == ["empty"]

        # It fits the long image, which is the majority of the recent frames.
        long, short = CALIBRATION.for_image(0), CALIBRATION.for_image(1)
        with pytest.raises(RequestRefused, match="frames of image 1"):
            lab.control.load(long.with_images([long, None, short], ()))
        lab.control.load(CALIBRATION.for_image("state"), "short")
        routes = lab.control.switch("short", image="state")["routes"]
        assert routes[-1] == {"camera": None, "image": 1, "calibration": "short"}
        assert [each.fields["calibration_name"] for each in lab.take(frames[0])] == ["default", "short"]
    data = open_results(tmp_path / "run.sqlite")
    assert data["image_name"].values.tolist() == ["load", "state"]
    assert np.array_equal(data["occupied"][:3], atoms)


def test_a_file_that_does_not_tell_its_images_is_not_passed_off_as_the_first(tmp_path):
    (frames,) = exposures(
        [CALIBRATION.for_image(0), CALIBRATION.for_image(1)], np.eye(2, 20, dtype=bool)[None]
    )
    np.save(tmp_path / "shot.npy", frames)
    with Service(FILE) as service:
        replay = "replay", tmp_path / "shot.npy", "--frames", service.frames, "--results", service.results
        plain = mikado(*replay)
        assert "2 refused" in plain.stdout and "--images-per-shot" in plain.stderr
        assert "2 ok" in mikado(*replay, "--images-per-shot", 2).stdout


def test_counted_frames_follow_their_image_and_a_count_unlike_the_calibrations_is_named():
    atoms = np.random.default_rng(1).random((1, 2, 20)) < 0.5
    (frames,) = exposures([CALIBRATION.for_image(0), CALIBRATION.for_image(1)], atoms)
    with Service(FILE, "--images-per-shot", 2, "--shot-pause", 0) as service:
        lab = Lab(service)
        for frame in frames:
            lab.camera.send(frame)
        assert np.array_equal([lab.answer(0, name).occupied for name in ("load", "state")], atoms[0])
        assert "for shots of 5 images, but --images-per-shot is 2" in service.log


def test_a_fast_kinetics_picture_is_a_shot_that_the_service_can_count():
    frames, atoms = shots(6)
    pictures, atoms = frames.reshape(2, -1, frames.shape[2]), atoms.reshape(2, 3, -1)
    flags = "--names", "a,b,c", "--images-per-shot", 3, "--shot-pause", 0
    with Service(None, *flags) as service:
        lab = Lab(service, fast_kinetics=3)
        lab.control.load(small_array())
        lab.control.resync(17)
        assert [lab.camera.send(picture) for picture in pictures] == [0, 3]
        for shot, truth in enumerate(atoms, 17):
            assert np.array_equal([lab.results.wait_for(shot, name).occupied for name in "abc"], truth)
        lab.camera.send(pictures[0], "own", frame=3)
        assert lab.answer("own", 0).lost == 3 and np.array_equal(lab.answer("own", 2).occupied, atoms[0, 2])
        with pytest.raises(FrameError, match="not 3 equal images"):
            lab.camera.send(frames[0])


def test_routes_take_names_and_names_must_not_contradict_the_calibration():
    def routes(*given, **flags):
        calibrations = {"all": FILE, "short": FILE}
        given = [route | {"calibration": "short"} for route in given]
        return Setup.from_config(
            load_config(None, {"calibrations": calibrations, "routes": given} | flags)
        ).routes

    expected = {(None, None): "all", (None, 1): "short"}
    assert routes({"image": "state"}) == routes({"image": 1}) == routes({"camera": "state"}) == expected
    with pytest.raises(MikadoError, match="no image is called 'stat'"):
        routes({"image": "stat"})
    with pytest.raises(MikadoError, match="two routes"):
        routes({"image": "state"}, {"image": 1})
    with pytest.raises(MikadoError, match="Leave out --names"):
        routes(names="a,b")


def test_frames_whose_labels_are_in_doubt_teach_no_image():
    recent = RecentFrames(2**20)
    frames = [Seen(k, "c", k % 2, Frame(), b"", 0, doubtful=k == 7) for k in range(10)][::-1]
    recent.withdraw_labels("c", 2, 3)
    recent.withdraw_labels("another", 4, 5)
    chosen, images, (remark,) = material(recent, frames, None, needs_labels=False)
    assert [seen.sequence for seen in chosen] == [0, 1, 4, 5, 6, 8, 9] and images == [0, 1, 0, 1, 0, 0, 1]
    assert remark.startswith("3 frame(s)")
    recent.withdraw_labels("c", 0, 6)
    assert material(recent, frames, None, needs_labels=False)[:2] == (frames[::-1], None)
    assert material(recent, frames, None, needs_labels=True).images == [0, 1]
    running_on = [Seen(k, "d", 5000 + k, Frame(), b"", 0) for k in range(10)]
    assert material(recent, running_on, None, needs_labels=False).images is None


@pytest.mark.slow
def test_it_learns_and_refits_the_whole_shot_and_one_images_fit_serves_only_that():
    frames, _ = qubit_shots(70)
    with Service(None, "--learn", 4 * len(frames), "--names", ",".join(NAMES)) as service:
        lab = Lab(service)
        for shot in frames:
            lab.take(shot, NAMES)
        until(lambda: (state := lab.control.status())["routes"] or state["learning"]["problem"], PATIENCE)
        described = lab.control.describe()
        assert described["image_names"] == NAMES and described["images_differ"]
        assert [
            each["brightness"] / described["brightness"] for each in described["images"]
        ] == pytest.approx([1, 1, 85 / 600, 1], rel=0.05)
        assert lab.errors(*qubit_shots(10, seed=10)).tolist() == [0] * 4

        dimmer, _ = qubit_shots(60, seed=20, light=0.8)
        for shot in dimmer:
            lab.take(shot)
        lab.control.refit(frames=4 * len(dimmer))
        refitted = lab.control.describe()
        assert refitted["image_names"] == NAMES
        for new, old in zip(refitted["images"], described["images"], strict=True):
            assert new["brightness"] / old["brightness"] == pytest.approx(0.8, rel=0.05)
        assert lab.errors(*qubit_shots(10, seed=30, light=0.8)).tolist() == [0] * 4

        done = lab.run("calibrations", "learn", "--image", "state", "--replace", "--last", 70)
        assert done.returncode == 0 and "image 2 alone" in done.stdout, done.stdout + done.stderr
        used = [result.fields["calibration_name"] for result in lab.take(dimmer[0], NAMES)]
        assert used == ["default", "default", "state", "default"]
