"""Counted labels, parameters and a camera's region, through a real service to subscribers and exports."""

import asyncio
import csv
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from mikado import Calibration, MikadoError
from mikado.contract.wire import Frame
from mikado_client import (
    AsyncResultSubscriber,
    FramePublisher,
    Notice,
    RequestRefused,
    ResultError,
    ResultsMissed,
    ResultSubscriber,
    ResultTimeout,
)
from mikado_server.service.calibrations.setup import Entry
from mikado_server.service.shots.saved_facts import SavedFacts
from patterns import CALIBRATION, TOML, picture, shows
from processes import PATIENCE, Service, mikado, until
from proxy import Proxy


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A service that counts two images a shot by resyncs alone, with a calibration that names no region."""
    folder = tmp_path_factory.mktemp("labels")
    (folder / "cal.toml").write_text(TOML.replace("binning = [1, 1]\nregion = [8, 16]\n", ""), "utf-8")
    flags = "--images-per-shot", 2, "--shot-pause", 0, "--record", folder / "results.sqlite"
    # The monotonic clock of Windows, whose ticks must not hide the order of events.
    coarse = "import time; time.monotonic = lambda now=time.monotonic: now() * 64 // 1 / 64"
    (folder / "sitecustomize.py").write_text(coarse, "utf-8")
    with Service(folder / "cal.toml", *flags, env={"PYTHONPATH": str(folder)}) as service:
        service.folder = folder
        yield service


@pytest.fixture
def parties(lab):
    with FramePublisher(lab.frames) as camera, lab.subscriber() as results, lab.controller() as control:
        camera.wait_for_service(PATIENCE)
        yield camera, results, control


def is_of(result, number):
    result.calibration = CALIBRATION.identity
    return shows(result, number)


def send(camera, control, *numbers, **labels):
    """Return once the service has answered."""
    before = control.status()["sequence"]
    for number in numbers:
        camera.send(picture(number), **labels)
    until(lambda: control.status()["sequence"] == before + len(numbers))


def exported(lab, suffix, sequence):
    """Once the recording has reached that result."""
    output = lab.folder / f"out{suffix}"

    def rows():
        assert mikado("export", lab.folder / "results.sqlite", "-o", lab.folder / "out.csv").returncode == 0
        with (lab.folder / "out.csv").open(newline="", encoding="utf-8-sig") as file:
            found = {int(row["sequence"]): row for row in csv.DictReader(file)}
        return sequence in found and found

    found = until(rows)
    if suffix != ".csv":
        assert mikado("export", lab.folder / "results.sqlite", "-o", output).returncode == 0
    return found if suffix == ".csv" else output


def test_a_stray_never_answers_for_the_shot_of_a_later_resync(lab, parties):
    camera, results, control = parties
    control.resync(20)
    send(camera, control, 0, 1)
    assert is_of(results.wait_for(20, 1), 1)
    send(camera, control, 99)
    control.resync(21)
    with pytest.raises(ResultTimeout):
        results.wait_for(21, 0, timeout=0)
    send(camera, control, 2, 3)
    first = results.wait_for(21, 0, timeout=0)
    assert is_of(first, 2) and is_of(results.wait_for(21, 1), 3)
    rows = exported(lab, ".csv", first.sequence + 1)
    assert [rows[first.sequence + k]["flags"] for k in (-1, 0)] == ["doubtful_labels", ""]


@pytest.mark.parametrize("silently", [False, True])
def test_nor_does_it_when_the_note_of_the_resync_is_held_up(lab, parties, silently):
    camera, _, control = parties
    with Proxy(lab.results) as link, ResultSubscriber(link.endpoint, silence=60) as results:
        results.wait_for_service(PATIENCE)
        control.resync(30)
        send(camera, control, 0, 1, 98, 99)
        assert is_of(results.wait_for(30, 0), 0)
        link.cut(silently)
        control.resync(31)
        send(camera, control, 2, 3)
        link.heal()
        assert is_of(results.wait_for(31, 0, timeout=60), 2)


def test_a_consumer_that_has_taken_a_shot_is_told_when_it_is_withdrawn(parties):
    camera, results, control = parties
    control.resync(40)
    send(camera, control, 0)
    taken = results.receive(60)
    control.resync(41)
    with pytest.raises(
        ResultsMissed, match=f"results {taken.sequence} to {taken.sequence} may be mislabelled"
    ):
        results.receive(60)


@pytest.mark.parametrize("counter, flags", [((1, 65535), ()), (None, ("doubtful_labels",))])
def test_a_wrap_inside_a_shot_swaps_no_images(lab, counter, flags):
    with FramePublisher(lab.frames, counter=counter) as camera, lab.subscriber() as results:
        camera.wait_for_service(PATIENCE)
        lab.controller().resync(0)
        for index, number in enumerate([65533, 65534, 65535, 1, 2]):
            camera.send(picture(index), frame=number)
        found = []
        until(lambda: found.extend(r for r in results.poll(1) if not isinstance(r, Notice)) or found[4:])
    assert [(r.shot, r.image) for r in found] == [divmod(index, 2) for index in range(5)]
    assert [r.flags for r in found[1:]] == [()] * 2 + [flags] * 2
    assert "doubtful_labels" not in found[0].flags


def test_parameters_reach_subscribers_the_recording_and_both_exports(lab, parties):
    camera, results, control = parties
    control.announce("p", {"detuning": -18.063000001, "note": "=1+1"}, anew=True)
    send(camera, control, 0, shot="p", image=0, parameters={"repeat": np.int64(3)})
    send(camera, control, 1, shot="p", image=1)
    first = results.wait_for("p", 0)
    assert first.parameters == {"detuning": -18.063000001, "note": "=1+1", "repeat": 3}
    control.annotate(first, {"locked": True})
    with pytest.raises(RequestRefused, match="has 'locked' already"):
        control.annotate("p", {"locked": False})
    send(camera, control, 2, shot="p", image=0)  # the label again, with no parameters
    items = []
    until(lambda: items.extend(results.poll(1)) or getattr(items[-1], "sequence", 0) == first.sequence + 2)
    second, notice, again = items[-3:]
    assert second.parameters == first.parameters | {"locked": True} and again.parameters == {}
    assert (notice.kind, notice.sequences) == ("parameters", (first.sequence, second.sequence))

    rows = exported(lab, ".csv", again.sequence)
    cells = [[v for k, v in rows[r.sequence].items() if k.startswith("parameter:")] for r in (first, again)]
    assert cells == [["-18.063000001", "'=1+1", "3", "1"], ["nan", "", "nan", "nan"]]
    with h5py.File(exported(lab, ".h5", again.sequence)) as file:
        (table,) = file["ok"].values()
        np.testing.assert_array_equal(table["parameters/detuning"][-3:], [-18.063000001] * 2 + [np.nan])
        assert list(table["parameters/note"].asstr()[-3:]) == ["=1+1", "=1+1", ""]
        assert len(table["parameters/locked"]) == len(table["shot"]) and file.attrs["mikado_export"] == 2


def test_counted_shots_take_their_announcements_in_asyncio_too(lab, parties):
    camera, _, control = parties

    async def scan():
        async with AsyncResultSubscriber(lab.results, silence=60) as results:
            await results.wait_for_service(PATIENCE)
            control.resync(0)
            for shot in range(3):
                control.announce(shot, {"x": shot / 2}, anew=shot == 0)
            send(camera, control, *range(6))
            return await asyncio.gather(*(results.wait_for(shot, 1) for shot in range(3)))

    assert [result.parameters["x"] for result in asyncio.run(scan())] == [0, 0.5, 1]


def test_a_time_out_names_what_nearly_matches(parties):
    camera, results, control = parties
    send(camera, control, 0, shot=62, image=1)
    for labels, words in [
        ({"shot": "062", "image": 1}, "shot 62 came from camera 'camera'"),
        ({"shot": 62, "camera": "Camera"}, r"none came from a camera 'Camera', only from \['camera'\]"),
        ({"shot": 62}, r"came with the images \[1\]"),
        ({"shot": 63}, r"0.3 s. (Check the camera|Note that the publisher)"),
    ]:
        with pytest.raises(ResultTimeout, match=words):
            results.wait_for(**labels, timeout=0.3)
    results.wait_for(62, 1)
    with pytest.raises(ResultTimeout, match="handed out once"):
        results.wait_for(62, 1, timeout=0)


def test_the_region_and_the_sequencers_numbering_outlive_a_restart(lab):
    def answer(pixels, shot=None, **geometry):
        with FramePublisher(lab.frames, **geometry) as camera, lab.subscriber() as results:
            camera.wait_for_service(PATIENCE)
            camera.send(pixels, shot, None if shot is None else 0)
            return results.wait_for(shot or 0, timeout=60)

    with pytest.raises(ResultError, match="poor_fit"):  # and so this region is not learnt
        answer(np.fliplr(picture(0)), "r", region=(0, 0))
    assert answer(picture(0), "r", region=(8, 16), binning=(1, 1)).ok
    with pytest.raises(ResultError, match=r"binning is \[2, 2\], but was \[1, 1\]"):
        answer(picture(0), "r", region=(8, 16), binning=(2, 2))
    lab.controller().resync(7)
    lab.kill()
    lab.start()
    with pytest.raises(ResultError, match="Resync before"):
        answer(picture(0))
    with pytest.raises(ResultError, match=r"region is \[8, 21\], but was \[8, 16\]"):
        answer(picture(0), "r", region=(8, 21))
    lab.controller().load(Calibration.load(lab.folder / "cal.toml"), force=True)
    assert answer(picture(0), "r", region=(8, 21)).ok


def test_what_version_1_remembered_is_read_unless_fresh(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures/service/remembered-v1.json", tmp_path))
    entry, moved = Entry("a", CALIBRATION), Frame(region=(0, 0))
    entry.identity = "0123456789abcdef"
    with pytest.raises(MikadoError, match=r"was \[8, 16\]"):
        SavedFacts(path).check(entry, "top", moved)
    assert SavedFacts(path).is_numbered("top") and not SavedFacts(path).is_numbered("side")
    SavedFacts(path, fresh=True).save()
    SavedFacts(path).check(entry, "top", moved)
    path.write_text("{", "utf-8")
    with pytest.raises(MikadoError, match="--fresh"):
        SavedFacts(path)
