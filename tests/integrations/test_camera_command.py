"""`mikado camera`, the manual's loops and the ARTIQ controller, with a real service."""

import inspect
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile

from doc_examples import python_blocks
from lab_scene import shots, small_array
from mikado_client import Result, ResultError, ServiceUnavailable
from mikado_client.integrations.artiq import Controller
from peers import need_module
from processes import MIKADO, OWN_CONSOLE, PATIENCE, Service, ask_to_end, free_endpoint, kill, mikado, until

FRAMES, TRUTH = shots(16)
ENVIRONMENT = {"PYTHONPATH": str(Path(__file__).parents[1]), "PYMM_LOG_FILE": "0"}
DEMO_CAMERA = """\
Property,Core,Initialize,0
Device,Camera,DemoCamera,DCam
Property,Core,Initialize,1
Property,Core,Camera,Camera
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    path = tmp_path_factory.mktemp("camera") / "cal.npz"
    small_array(binning=[2, 2], region=[12, 20]).save(path)
    with Service(path) as service:
        yield service


@pytest.fixture
def answers(service):
    with service.subscriber() as subscriber:
        yield subscriber


@pytest.fixture
def lab_cfg(tmp_path):
    need_module("pymmcore_plus"), need_module("mm_test_adapters")
    (tmp_path / "lab.cfg").write_text(DEMO_CAMERA)
    return tmp_path / "lab.cfg"


def camera(*arguments, frames):
    return mikado("camera", *arguments, "--frames", frames, env=os.environ | ENVIRONMENT)


def collect(answers, count):
    results = []
    until(
        lambda: results.extend(r for r in answers.poll(0.1) if isinstance(r, Result)) or len(results) >= count
    )
    return results


@contextmanager
def running(*arguments):
    with subprocess.Popen(
        [*MIKADO, *map(str, arguments)], stderr=subprocess.DEVNULL, **OWN_CONSOLE
    ) as process:
        try:
            yield process
        finally:
            kill(process)


@pytest.mark.parametrize("source", ["folder", "replay"])
def test_fast_kinetics_pictures_arrive_as_their_images(source, service, answers, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.concatenate(FRAMES[2::-1]))
    words = ["camera", "folder"] if source == "folder" else ["replay", "--results", service.results]
    with running(*words, tmp_path, "--fast-kinetics", "3:up", "--frames", service.frames):
        results = collect(answers, 3)
    assert [result.image for result in results] == [0, 1, 2] and len({each.shot for each in results}) == 1
    assert np.array_equal([result.occupied for result in results], TRUTH[:3])


def test_a_watched_folder_gives_results_by_name_and_repeats_none_after_kill_9(service, answers, tmp_path):
    command = "camera", "folder", tmp_path, "--names", "s{shot}_{image}.tif", "--frames", service.frames
    results = []
    for shot in 1, 2:
        tifffile.imwrite(tmp_path / f"s{shot}_0.tif", FRAMES[2 * shot])
        with running(*command) as process:
            results += [answers.receive(PATIENCE)]
            tifffile.imwrite(tmp_path / f"s{shot}_1.tif", FRAMES[2 * shot + 1])
            results += [answers.receive(PATIENCE)]
            if shot == 2:
                ask_to_end(process)
                assert process.wait(60) == 0
    assert [(result.shot, result.image) for result in results] == [(1, 0), (1, 1), (2, 0), (2, 1)]
    np.testing.assert_array_equal([result.occupied for result in results], TRUTH[2:6])


@pytest.mark.parametrize(("x", "status"), [(10, "ok"), (11, "refused")])
def test_micromanagers_frames_arrive_with_their_region(service, answers, lab_cfg, x, status):
    settings = "--set", "Binning=2", "--set", "Exposure=5", "--roi", x, 6, 48, 40, "--count", 5
    done = camera("micromanager", lab_cfg, *settings, frames=service.frames)
    assert done.returncode == 0, done.stderr
    assert [(result.frame, result.status) for result in collect(answers, 5)] == [
        (n, status) for n in range(5)
    ]


def test_pylablibs_frames_arrive_with_their_numbers_and_region(service, answers):
    need_module("pylablib")
    command = "pylablib", "pylablib_camera:RingCamera", "--open", "rate=100"
    done = camera(*command, "--set", "roi=(20, 116, 12, 92, 2, 2)", "--count", 10, frames=service.frames)
    assert done.returncode == 0, done.stderr
    results = collect(answers, 10)
    np.testing.assert_array_equal([result.occupied for result in results], TRUTH[:10])
    done = camera(*command, "--open", "ends_at=1", frames=service.frames)
    assert (done.returncode, "ended its acquisition" in done.stderr) == (1, True)
    assert "binning" in collect(answers, 1)[0].reason


@pytest.mark.parametrize(
    ("indexing", "words"), [("rcb", "region is [14, 20]"), ("xyt", "region is [20, 14]")]
)
def test_pylablib_states_the_region_however_it_indexes(service, answers, indexing, words):
    need_module("pylablib")
    opening = "--open", "rate=100", "--open", f"indexing={indexing}", "--set", "roi=(20, 116, 14, 94, 2, 2)"
    done = camera("pylablib", "pylablib_camera:RingCamera", *opening, "--count", 1, frames=service.frames)
    assert done.returncode == 0, done.stderr
    assert words in collect(answers, 1)[0].reason


@pytest.mark.parametrize("library", ["pymmcore_plus", "pylablib"])
def test_the_manuals_loops_send_ten_shots(service, answers, lab_cfg, library):
    need_module(library)
    (block,) = (b for b in python_blocks("clients.md") if library in b)
    opening = "from pylablib_camera import RingCamera; camera = RingCamera(rate=100)\n"
    code = (opening if library == "pylablib" else "") + block.replace("tcp://127.0.0.1:5555", service.frames)
    environment = os.environ | ENVIRONMENT
    subprocess.run(
        [sys.executable, "-c", code], cwd=lab_cfg.parent, env=environment, check=True, timeout=PATIENCE
    )
    assert [result.shot for result in collect(answers, 10)] == list(range(10))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["folder", "absent"], "absent is not a folder"),
        (["micromanager", "absent.cfg"], "does not exist"),
        (["micromanager", "LAB", "--set", "Exposur=5"], "Exposur"),
        (["micromanager", "LAB", "--set", "Exposure"], "NAME=VALUE"),
        (["pylablib", "Andor.Zyla"], "Name a class such as"),
        (["pylablib", "pathlib:Path"], "not one of pylablib's cameras"),
        (["pylablib", "pylablib_camera:RingCamera", "--set", "exposur=1"], "exposur"),
    ],
)
def test_a_mistake_gets_one_line(request, arguments, words):
    if arguments[0] == "pylablib":
        need_module("pylablib")
    arguments = [request.getfixturevalue("lab_cfg") if word == "LAB" else word for word in arguments]
    done = camera(*arguments, frames=free_endpoint())
    assert (done.returncode, done.stderr.count("\n"), words in done.stderr) == (1, 1, True), done.stderr


def test_sipyco_can_name_every_annotation_of_the_artiq_controller():
    methods = dict(inspect.getmembers(Controller(None), inspect.ismethod))
    for name in methods.keys() - {"__init__"}:
        assert all(each.__name__ for each in inspect.getfullargspec(methods[name]).annotations.values())
    assert {"begin", "occupied", "ping"} <= methods.keys()


def test_the_artiq_controller_gives_plain_lists_and_never_an_earlier_experiments(service, answers):
    controller = Controller(answers)
    with service.publisher() as publisher, service.subscriber() as witness:
        publisher.send(FRAMES[0], 0, 0)
        witness.wait_for(0, timeout=60)
        controller.begin(60)
        with pytest.raises(TimeoutError):
            controller.occupied(0, timeout=0.2)
        publisher.send(FRAMES[1], 0, 0), publisher.send(FRAMES[1, :9], 1, 0)
        occupied = controller.occupied(np.int32(0), timeout=60)  # as a kernel passes it
        assert (occupied, {type(value) for value in occupied}) == (TRUTH[1].tolist(), {bool})
        with pytest.raises(ResultError, match="refused"):
            controller.occupied(1, timeout=60)
    assert controller.ping()


def test_the_artiq_controller_names_a_camera_and_notices_a_service_that_died_meanwhile(tmp_path):
    small_array().save(tmp_path / "cal.npz")
    with Service(tmp_path / "cal.npz") as service:
        controller, witness = Controller(service.subscriber()), service.subscriber()
        controller.begin(60)
        with service.publisher(camera="side") as side:
            side.send(FRAMES[0], 0, 0), side.send(FRAMES[1], 1, 0)
            assert controller.occupation(0, timeout=60, camera="side") == TRUTH[0].astype(int).tolist()
            with pytest.raises(TimeoutError):
                controller.occupied(1, timeout=0.2, camera="top")
            side.send(FRAMES[2], 2, 0)  # its result lies unread in the controller's queue
            witness.wait_for(2, timeout=60)
        service.kill()
        with pytest.raises(ServiceUnavailable):
            controller.begin(0)
