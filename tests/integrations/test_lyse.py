import json
import math
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from doc_examples import python_blocks
from lab_scene import shots, small_array
from peers import need_module
from processes import free_endpoint, until

ROOT = Path(__file__).parents[2]
FRAMES, TRUTH = shots(4)


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    """A labscript profile whose lock server is ours, on loopback."""
    need_module("lyse")
    from labscript_profile import hostname

    folder, port = tmp_path_factory.mktemp("labscript"), free_endpoint().rpartition(":")[2]
    (folder / "labconfig").mkdir()
    (folder / "labconfig" / f"{hostname()}.ini").write_text(
        f"[paths]\nshared_drive = {folder}\n[servers]\nzlock = 127.0.0.1\n[ports]\nzlock = {port}\n"
        "[security]\nallow_insecure = True\n"
    )
    command = [sys.executable, "-m", "zprocess.zlock", "--bind-address", "127.0.0.1", "--port", port]
    with subprocess.Popen([*command, "--silent"], stdout=subprocess.DEVNULL) as server:
        try:
            until(lambda: listens(int(port)))
            yield folder
        finally:
            server.kill()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def shot_file(path, images, failed=False):
    with h5py.File(path, "a") as file:
        file.attrs["sequence_id"] = "20260301T143000_loading"
        file.require_group("globals")
        for name, pixels in images.items():
            file[f"images/{name}"] = pixels
        file["images/side"].attrs["failed_shot"] = failed
    return path


def in_lyse(profile, routine, *files):
    small_array().save(routine.with_name("cal.npz"))
    command = [sys.executable, Path(__file__).with_name("in_lyse.py"), profile, routine, *files]
    return subprocess.run(command, capture_output=True, text=True, timeout=500)


def read_back(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture
def routine(tmp_path):
    return Path(shutil.copy(ROOT / "examples" / "lyse_routine.py", tmp_path))


def test_lyse_reads_back_what_the_example_routine_saves(profile, routine, tmp_path):
    pair = {"side/atoms/first": FRAMES[0], "side/atoms/second": FRAMES[1], "top/mot/frame": np.ones((9, 9))}
    files = [shot_file(tmp_path / "0.h5", pair), shot_file(tmp_path / "1.h5", {"side/atoms/all": FRAMES[2:]})]
    first, second = read_back(in_lyse(profile, routine, *files))
    places = (first, "first"), (first, "second"), (second, "all_0"), (second, "all_1")
    for (shot, image), truth in zip(places, TRUTH, strict=True):
        name = f"side_atoms_{image}"
        assert shot["arrays"][f"{name}_occupied"] == shot["table"][f"{name}_occupied"] == truth.tolist()
        assert shot["arrays"][f"{name}_occupation"] == shot["table"][f"{name}_occupation"] == truth.tolist()
        assert (np.array(shot["arrays"][f"{name}_brightness"]) > 300).tolist() == truth.tolist()
        assert shot["table"][f"{name}_atoms"] == truth.sum()
        assert shot["table"][f"{name}_calibration"] == small_array().identity
        assert shot["shown"] == sorted(shot["table"])


def test_a_shot_that_cannot_be_trusted_gives_nan_and_leaves_no_older_answer(profile, tmp_path):
    (block,) = (block for block in python_blocks("clients.md") if "lyse" in block)
    routine = tmp_path / "atoms.py"
    routine.write_text(block, "utf-8")
    images = {"side/atoms/first": FRAMES[0], "side/atoms/second": np.zeros(0, "u2")}
    short = shot_file(tmp_path / "short.h5", images, failed=True)
    moved = shot_file(tmp_path / "moved.h5", {"side/atoms/first": np.roll(FRAMES[0], (4, 4), (0, 1))})
    with h5py.File(short, "a") as file:
        file["results/atoms/side_atoms_first_occupied"] = TRUTH[1]
    answers = read_back(in_lyse(profile, routine, short, moved))
    for shot, flag in zip(answers, ["doubtful_labels", "poor_fit"], strict=True):
        assert flag in shot["table"]["side_atoms_first_flags"]
        assert math.isnan(shot["table"]["side_atoms_first_atoms"])
        assert math.isnan(shot["table"]["side_atoms_first_occupied"])
        assert shot["arrays"] == {}
    assert math.isnan(answers[0]["table"]["side_atoms_second_atoms"])
    assert answers[0]["table"]["side_atoms_second_flags"] == "doubtful_labels"


@pytest.mark.parametrize(
    ("images", "words"),
    [
        ({"side/dark/first": FRAMES[0]}, "no image that matches 'side/atoms/*'. It has side/dark/first"),
        ({"side/atoms/a": FRAMES[0], "side/atoms/b": FRAMES[0, :30]}, "side_atoms_b of"),
    ],
)
def test_wrong_images_are_named_and_nothing_is_saved(profile, routine, tmp_path, images, words):
    path = shot_file(tmp_path / "0.h5", images)
    assert words in in_lyse(profile, routine, path).stderr
    with h5py.File(path) as file:
        assert not file["results/lyse_routine"].attrs


def test_each_exposure_gets_its_own_images_calibration(profile, tmp_path):
    long, short = small_array(), small_array().replace(signal={"brightness": 100.0})
    long.with_images([long, short], ()).save(tmp_path / "whole.npz")
    dim, atoms = shots(1, calibration=short)
    routine = tmp_path / "atoms.py"
    routine.write_text(
        "import lyse\nfrom mikado import FrameError\nfrom mikado_client.integrations import detect_shot\n"
        "run = lyse.Run(lyse.path)\n"
        "try:\n"
        "    detect_shot(run, 'whole.npz', 'side/atoms/after')\n"
        "    detect_shot(run, 'whole.npz', 'side/atoms/before')\n"
        "except FrameError as error:\n"
        "    run.save_result('error', str(error))\n"
    )
    path = shot_file(tmp_path / "0.h5", {"side/atoms/before": FRAMES[0], "side/atoms/after": dim[0]})
    with h5py.File(path, "a") as file:
        columns = [("t", float), ("name", "S8"), ("frametype", "S8")]
        file["devices/side/EXPOSURES"] = np.array([(1, "atoms", "before"), (2, "atoms", "after")], columns)
    lone = shot_file(tmp_path / "1.h5", {"side/atoms/after": dim[0]})
    shot, refused = read_back(in_lyse(profile, routine, path, lone))
    assert shot["table"]["side_atoms_before_occupied"] == TRUTH[0].tolist()
    assert shot["table"]["side_atoms_after_occupied"] == atoms[0].tolist()
    assert "for shots of 2 images that differ" in refused["table"]["error"]


def test_the_detections_come_in_the_order_of_exposure(profile, tmp_path):
    routine = tmp_path / "atoms.py"
    routine.write_text(
        "import lyse\nfrom pathlib import Path\nfrom mikado_client.integrations import detect_shot\n"
        "run = lyse.Run(lyse.path)\n"
        "run.save_result('order', ' '.join(detect_shot(run, Path(__file__).with_name('cal.npz'))))\n"
    )
    path = shot_file(tmp_path / "0.h5", {"side/atoms/before": FRAMES[0], "side/atoms/after": FRAMES[1]})
    with h5py.File(path, "a") as file:
        columns = [("t", float), ("name", "S8"), ("frametype", "S8")]
        file["devices/side/EXPOSURES"] = np.array([(1, "atoms", "before"), (2, "atoms", "after")], columns)
    (shot,) = read_back(in_lyse(profile, routine, path))
    assert shot["table"]["order"] == "side_atoms_before side_atoms_after"
