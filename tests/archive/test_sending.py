"""`mikado replay` and `mikado simulate`, against the real service."""

import subprocess

import h5py
import numpy as np
import pytest

from lab_scene import deep_traps
from mikado import read_frames
from processes import MIKADO, PATIENCE, Service, free_endpoint, mikado


@pytest.fixture(scope="module")
def service(scene):
    # This policy skips every frame that has to wait, so it shows a sender that runs ahead.
    with Service(scene.path, "--policy", "newest") as running:
        yield running


def send(run, service, count, *arguments):
    """The command's ending, and the results that a subscriber got."""
    subscriber, results = service.subscriber(), []
    ended = run(*arguments, "--frames", service.frames, "--results", service.results)
    while len(results) < count:
        items = subscriber.poll(PATIENCE)
        assert items, ended.err
        results += [item for item in items if hasattr(item, "status")]
    return ended, results


def test_replay_never_outruns_the_service(run, scene, service):
    np.save("a.npy", scene.frames[:300])
    ended, results = send(run, service, 300, "replay", "a.npy", "--images-per-shot", 2)
    assert (ended.status, ended.out) == (0, "Sent 300 frames: 300 ok.\n")
    assert [(result.shot, result.image) for result in results] == [divmod(k, 2) for k in range(300)]
    assert np.array_equal([result.occupied for result in results], scene.occupied[:300])


def test_replay_passes_on_why_the_service_refused(run, service):
    np.save("a.npy", np.ones((2, 5, 6)))
    ended, results = send(run, service, 2, "replay", "a.npy")
    assert (ended.status, ended.out) == (3, "Sent 2 frames: 2 refused.\n")
    assert results[0].reason in ended.err


def test_replay_goes_at_a_camera_s_pace_if_it_hears_no_results(run, scene, service):
    np.save("a.npy", scene.frames[:3])
    subscriber = service.subscriber()
    ended = run("replay", "a.npy", "--frames", service.frames, "--results", free_endpoint(), "--limit", 1)
    assert ended.status == 0 and "20 frames a second" in ended.err
    assert np.array_equal(subscriber.wait_for(0, timeout=PATIENCE).occupied, scene.occupied[0])


def test_replay_gives_up_on_a_service_that_does_not_come(run, scene):
    np.save("a.npy", scene.frames[:1])
    ended = run("replay", "a.npy", "--frames", free_endpoint(), "--results", free_endpoint(), "--wait", 0.1)
    assert (ended.status, ended.err.count("\n")) == (1, 1)
    assert "mikado serve --frames" in ended.err


def test_replay_waits_loops_and_notices_the_end_of_the_service_whose_recording_replays(run, scene, service):
    np.save("a.npy", scene.frames[:4])
    frames, results = free_endpoint(), free_endpoint()
    command = [*MIKADO, "replay", "a.npy", "--loop", "--images-per-shot", "2", "--frames", frames]
    with subprocess.Popen([*command, "--results", results], stderr=subprocess.PIPE, text=True) as replay:
        try:
            assert "waiting for" in replay.stderr.readline()
            flags = "--record", "day.sqlite", "--record-frames", 100
            with Service(scene.path, *flags, frames=frames, results=results) as recording:
                subscriber = recording.subscriber()
                while subscriber.receive(PATIENCE).frame < 6:
                    pass
            assert "the service went away" in replay.communicate(timeout=PATIENCE)[1]
        finally:
            replay.kill()
    _, again = send(run, service, 3, "replay", "day.sqlite", "--limit", 6, "--image", 1)
    assert [(result.shot, result.image) for result in again] == [(0, 1), (1, 1), (2, 1)]
    assert np.array_equal([result.occupied for result in again], scene.occupied[[1, 3, 1]])


def test_simulate_sends_the_frames_whose_truth_it_writes(run, scene, service):
    command = "simulate", "-c", scene.path, "--shots", 5, "--images-per-shot", 2, "--loss", 0.3, "--seed", 4
    run(*command, "-o", "truth.npz")
    _, results = send(run, service, 10, *command)
    with np.load("truth.npz") as truth:
        assert np.array_equal([result.occupied for result in results], truth["occupied"])
        assert [(r.shot, r.image) for r in results] == list(zip(truth["shot"], truth["image"], strict=True))
        assert truth["occupied"][1::2].sum() < truth["occupied"][::2].sum()


def test_simulated_files_read_back_with_no_flag_and_follow_the_seed(run, scene):
    stacks = []
    for name, seed in ("a.npz", 1), ("a.h5", 1), ("a.npy", 1), ("a.tif", 1), ("b.npz", 2):
        assert run("simulate", "-c", scene.path, "-n", 30, "--seed", seed, "-o", name).status == 0
        stacks.append(np.array(list(read_frames(name))))
    assert [np.array_equal(stack, stacks[0]) for stack in stacks] == [True, True, True, True, False]
    with h5py.File("a.h5") as file, np.load("a.npz") as saved:
        assert saved["frames"].shape == (30, 30, 36)
        assert np.array_equal(file["occupied"], saved["brightness"] > 0)


def test_the_truth_has_each_sites_number_of_atoms(run):
    deep_traps().save("deep.npz")
    assert run("simulate", "-c", "deep.npz", "-n", 10, "--seed", 1, "-o", "a.npz").status == 0
    with np.load("a.npz") as truth:
        assert (truth["mikado_simulation"], truth["occupation"].max()) == (2, 3)
        assert np.array_equal(truth["occupied"], truth["occupation"] > 0)
        np.testing.assert_allclose(truth["brightness"], 600.0 * truth["occupation"], rtol=0.25)
    assert len(read_frames("a.npz")) == 10


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o a.jpg", "ends in .npz"),
        ("-o a.npz --filling 60", "filling"),
        ("-o a.npz -n 1000000000000", "are free"),
    ],
)
def test_simulate_refuses_bad_input_and_leaves_nothing(run, scene, tmp_path, flags, cause):
    ended = run("simulate", "-c", scene.path, *flags.split())
    assert (ended.status, ended.err.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert cause in ended.err


def test_real_frames_replayed_into_the_service_give_what_detect_gives(real_data, tmp_path):
    frames, calibration = real_data / "tweezers-emccd.npz", real_data / "tweezers-emccd.toml"
    mikado("detect", frames, "-c", calibration, "-o", tmp_path / "out.npz", check=True)
    with np.load(tmp_path / "out.npz") as found, np.load(frames) as lab:
        detected, labels = found["occupied"], lab["labels"]
    with Service(calibration) as service:
        subscriber = service.subscriber(accept=["poor_fit"])
        mikado("replay", frames, "--frames", service.frames, "--results", service.results, check=True)
        served = np.array(
            [subscriber.wait_for(shot, timeout=PATIENCE).occupied for shot in range(len(labels))]
        )
    assert np.array_equal(served, detected)
    unlike = served != labels
    print(f"{unlike.mean():.2%} unlike the lab's labels; {unlike[500:].mean():.2%} from frame 500 on")
    assert unlike.mean() < 0.06
