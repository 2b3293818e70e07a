"""One real service, which every test here leaves able to serve."""

import asyncio
import contextlib
import json
import subprocess
import sys
import time
import urllib.request

import msgpack
import numpy as np
import pytest
import zmq

from doc_examples import DOCS, python_blocks
from mikado import Calibration, Detector
from mikado.contract import wire
from mikado.recording import Recording
from mikado_client import (
    AsyncResultSubscriber,
    Control,
    FramePublisher,
    RequestRefused,
    ResultError,
    ResultsMissed,
    ResultSubscriber,
    ResultTimeout,
)
from patterns import CALIBRATION, picture, shows
from peers import need_module
from processes import MIKADO, PATIENCE, Service, free_endpoint, mikado, until
from proxy import Proxy


@pytest.fixture(scope="module")
def service(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    settings = f"max_frame_mb = 1\nhistory_mb = 1\nrecord = 'results.sqlite'\nmetrics = '{free_endpoint()}'"
    (folder / "service.toml").write_text(settings, "utf-8")
    with Service(files[0], folder / "service.toml") as service:
        service.folder, service.metrics = folder, settings.split("tcp:")[1].strip("'")
        yield service


@pytest.fixture
def camera(service):
    with FramePublisher(service.frames) as camera:
        camera.wait_for_service(PATIENCE)
        yield camera


@contextlib.contextmanager
def subscribed(*addresses, **options):
    with ResultSubscriber(*addresses, silence=60, **options) as subscriber:
        subscriber.wait_for_service(PATIENCE)
        yield subscriber


@pytest.fixture
def results(service):
    with subscribed(service.results) as subscriber:
        yield subscriber


@contextlib.contextmanager
def bare(kind):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo = 0, 1000 * PATIENCE
        yield socket


@pytest.fixture
def raw(service):
    with bare(zmq.XPUB) as socket:
        socket.xpub_verbose = True
        socket.bind(service.frames)
        socket.recv()
        yield socket


def settle(service, number):
    """Wait until the service has answered the shot of that label, without reading a subscriber."""
    with Control(service.control, timeout=60) as control:
        until(lambda: (seen := control.preview()) and seen.result.shot == number)


def test_the_answer_is_the_detectors_own_with_its_labels(camera, results):
    buffer = np.asfortranarray(picture(1))
    number = camera.send(buffer, np.str_("scan é"), np.int64(2))
    buffer[:] = 0  # the driver takes its buffer back at once
    result, expected = results.wait_for("scan é", 2), Detector(CALIBRATION).detect(picture(1))
    assert (result.frame, result.calibration, result.flags) == (number, CALIBRATION.identity, ())
    np.testing.assert_array_equal(result.grid(), expected.occupied.reshape(6, 6))
    np.testing.assert_allclose(result.brightness, expected.brightness, atol=1e-2)
    assert 0 < result.detect_ms < result.total_ms and result.atoms == expected.occupied.sum()


def test_a_plain_pub_and_a_bare_sub_need_no_extra_keys(service):
    with bare(zmq.PUB) as camera, bare(zmq.SUB) as consumer:
        camera.bind(service.frames)
        consumer.subscribe(b"result")
        consumer.connect(service.results)
        header = msgpack.packb({"v": 1, "dtype": ">f8", "shape": [36, 40], "frame": 0})
        until(
            lambda: camera.send_multipart([b"frame", header, picture(2).astype(">f8")]) or consumer.poll(200)
        )
        assert shows(wire.Result(msgpack.unpackb(consumer.recv_multipart()[1])), 2)


def test_each_bad_frame_gets_its_reason_and_the_next_is_served(raw, results):
    good, header = picture(3), {"v": 1, "dtype": "<u2", "shape": [36, 40], "shot": "bad"}
    bad = {
        "shape is .40, 36.": wire.encode_frame(good.T, shot="bad"),
        "binning is .2, 2.": wire.encode_frame(good[::2, ::2], shot="bad", binning=(2, 2)),
        "region is .0, 0.": wire.encode_frame(good, shot="bad", region=(0, 0)),
        "NaN": wire.encode_frame(good * np.nan, shot="bad"),
        "length": [b"frame", msgpack.packb(header), b"123"],
        "dtype": [b"frame", msgpack.packb(header | {"dtype": "rgb"}), good],
        "not a frame": [b"hello"],
    }
    for words, parts in bad.items():
        raw.send_multipart(parts)
        raw.send_multipart(wire.encode_frame(good))
        with pytest.raises(ResultError, match=words):
            results.receive(60)
        assert shows(results.receive(60), 3)


def test_an_oversized_message_is_reported_and_the_link_comes_back(raw, results):
    raw.send_multipart(wire.encode_frame(np.zeros((1000, 1000))))
    with pytest.raises(ResultError, match="over the limit of 1 MiB"):
        results.receive(60)
    while raw.recv() != b"\x01":
        pass
    raw.send_multipart(wire.encode_frame(picture(4)))
    assert shows(results.receive(60), 4)


def test_a_flipped_frame_raises_unless_poor_fits_are_accepted(service, camera, results):
    with subscribed(service.results, accept=["poor_fit"]) as lenient:
        camera.send(np.fliplr(picture(5)), "flipped")
        with pytest.raises(ResultError, match="poor_fit"):
            results.wait_for("flipped")
        assert "poor_fit" in lenient.wait_for("flipped").flags


@pytest.mark.parametrize("topic", [[], [b"andor"]])
def test_the_send_array_recipe_works_with_no_flag(raw, results, topic):
    for part in topic:
        raw.send(part, zmq.SNDMORE)
    raw.send_json({"dtype": str(picture(6).dtype), "shape": picture(6).shape}, zmq.SNDMORE)
    raw.send(picture(6))
    result = results.receive(60)
    assert shows(result, 6) and result.frame is None
    assert result.fields.get("tag") == ("andor" if topic else None)
    raw.send_pyobj(picture(6))
    with pytest.raises(ResultError, match="pickle"):
        results.receive(60)


def test_the_real_imagezmq_works_with_no_flag(service, results):
    need_module("imagezmq")
    import imagezmq

    with imagezmq.ImageSender(service.frames, REQ_REP=False) as sender:
        result = until(lambda: sender.send_image("lab-pi", picture(7)) or results.poll(0.2))[0]
        assert shows(result, 7) and result.fields["tag"] == "lab-pi"
        sender.send_jpg("lab-pi", b"\xff\xd8\xff\xe0")
        with pytest.raises(ResultError, match="JPEG"):
            while True:
                results.receive(60)


def test_lost_frames_raise_once_and_the_stream_goes_on(camera, results):
    for number in 10, 13:
        camera.send(picture(number), frame=number)
    assert shows(results.receive(60), 10)
    with pytest.raises(ResultsMissed, match="11 to 12"):
        next(results)
    assert (result := next(results)).lost == 2 and shows(result, 13)


def test_a_result_past_the_budget_is_late(raw, results):
    raw.send_multipart(wire.encode_frame(picture(0), sent=time.time() - 0.2))
    assert results.receive(60).late


def test_waiting_never_returns_an_older_shot_of_the_same_label(service, camera, results):
    for number, shot in enumerate(["a", "b", "a", "c", "d"]):
        camera.send(picture(number), shot)
    settle(service, "d")
    results.wait_for_service()
    assert shows(results.wait_for("d"), 4)
    for shot in "d", "c":
        with pytest.raises(ResultTimeout):
            results.wait_for(shot, timeout=0.1)
    camera.send(picture(5), "e")
    settle(service, "e")
    results.forget()
    with subscribed(service.results) as newcomer:
        for subscriber in results, newcomer:
            with pytest.raises(ResultTimeout):
                subscriber.wait_for("e", timeout=0.1)
        camera.send(picture(6), "e")
        assert shows(results.wait_for("e"), 6) and shows(newcomer.wait_for("e"), 6)


@pytest.mark.parametrize("silently", [False, True])
def test_results_missed_over_a_cut_link_are_fetched(service, camera, silently):
    with Proxy(service.results) as link, subscribed(link.endpoint) as results:
        link.cut(silently)
        for number in range(50):
            camera.send(picture(number), f"{silently}{number}")
        settle(service, f"{silently}49")
        link.heal()
        assert all(shows(results.receive(60), number) for number in range(50))


def test_a_gap_longer_than_the_history_is_reported(service, camera):
    with Proxy(service.results) as link, subscribed(link.endpoint) as results:
        link.cut()
        for number in range(2000):
            camera.send(picture(number), number)
        settle(service, 1999)
        link.heal()
        with pytest.raises(ResultsMissed, match="history_mb") as raised:
            results.receive(60)
        missed = int(str(raised.value).split()[0])
        assert [results.receive(60).shot for _ in range(2000 - missed)] == list(range(missed, 2000))


def test_a_subscriber_that_connects_late_gets_what_came_since_it_was_made(service, camera):
    camera.send(picture(0), "before")
    settle(service, "before")
    with Proxy(service.results) as link:
        link.cut()
        with ResultSubscriber(link.endpoint, silence=60) as results:
            camera.send(picture(1), "after")
            settle(service, "after")
            link.heal()
            assert results.receive(60).shot == "after"


def test_asyncio_tasks_wait_together_and_survive_cancelling(service, camera):
    async def main():
        async with AsyncResultSubscriber(service.results, silence=60) as results:
            await results.wait_for_service(PATIENCE)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(results.receive(), 0.05)
            waits = [asyncio.create_task(results.wait_for(*labels)) for labels in [(2, 0), (1, 1), (1, 0)]]
            for number, labels in enumerate([(1, 0), (1, 1), (2, 0), (3, 0)]):
                camera.send(picture(number), *labels)
            settle(service, 3)
            return [*reversed(await asyncio.gather(*waits)), await anext(results)]

    assert [shows(result, number) for number, result in enumerate(asyncio.run(main()))] == [True] * 4


def test_a_preview_is_the_raw_frame_of_its_result(service, camera, results):
    control = service.controller()
    camera.send(picture(20), "shown", 0)
    camera.send(picture(21), "shown", 1)
    first, second = results.wait_for("shown", 0), results.wait_for("shown", 1)
    settle(service, "shown")
    assert until(lambda: control.preview(after=first.sequence)).result.fields == second.fields
    for preview in control.preview(image=0), control.preview(sequence=first.sequence):
        np.testing.assert_array_equal(preview.pixels, picture(20))
    assert control.preview(after=second.sequence) is None


def test_a_calibration_is_described_and_fetched(service):
    control = service.controller()
    described = control.describe(CALIBRATION.identity)
    np.testing.assert_array_equal(described["sites"], CALIBRATION.sites)
    assert described["lattice_shape"] == [6, 6]
    assert Calibration.from_bytes(control.fetch("default")).identity == CALIBRATION.identity
    with pytest.raises(RequestRefused, match="Choose among"):
        control.describe("other")


def test_bad_requests_are_refused_and_no_path_is_opened(service, files):
    load = wire.pack({"request": "load", "path": str(files[1]), "calibration": str(files[1])})
    with bare(zmq.REQ) as socket:
        socket.connect(service.control)
        for request, words in (b"", "msgpack"), (wire.pack({"request": "x"}), "unknown"), (load, "no path"):
            socket.send(request)
            assert words in msgpack.unpackb(socket.recv())["error"]


def test_results_are_recorded_and_counted_in_the_metrics(service, camera, results):
    camera.send(picture(0), "recorded")
    result = results.wait_for("recorded")

    def recorded():
        with Recording(service.folder / "results.sqlite") as recording:
            return len(recording) == result.sequence and recording.calibration_ids()

    assert list(until(recorded)) == [CALIBRATION.identity]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http:{service.metrics}") as page:
        lines = page.read().decode().splitlines()
    assert f"mikado_frames_received_total {float(result.sequence)}" in lines
    assert 'mikado_alarm{source="recording"} 0.0' in lines


def test_status_and_watch_print_what_happens(service, camera):
    command = [*MIKADO, "watch", "--results", service.results, "--count", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(command, **pipes) as lines,
        subprocess.Popen([*command, "--json"], **pipes) as objects,
    ):
        for watcher in lines, objects:
            while "watching" not in watcher.stderr.readline():
                assert watcher.poll() is None
        camera.send(picture(8), "\x1b[2J")
        camera.send(picture(8).T, 9)
        text, (good, bad) = lines.stdout.read(), map(json.loads, objects.stdout)
    assert "\x1b" not in text and f"{good['atoms']} atoms" in text and "shot 9: REFUSED" in text
    assert sum(good["occupied"]) == good["atoms"] and "occupied" not in bad
    status = mikado("status", "--control", service.control).stdout
    assert CALIBRATION.identity in status and "shape is [40, 36]" in status


def test_the_doctor_names_each_fault(service, results):
    def diagnosis(*frames, control=service.control):
        for frame in frames:
            camera.send(frame)
            until(lambda: [item for item in results.poll(1) if isinstance(item, wire.Result)])
        done = mikado("doctor", "--control", control, "--seconds", "0")
        problems = [line for line in done.stdout.splitlines() if line.startswith("PROBLEM")]
        assert done.returncode == bool(problems)
        return " ".join(problems)

    assert "no service listens" in diagnosis(control=free_endpoint())
    until(lambda: not service.controller().status()["cameras"][0]["connected"])
    assert "no publisher" in diagnosis()
    with FramePublisher(service.frames) as camera:
        camera.wait_for_service(PATIENCE)
        assert "no longer fits" in diagnosis(*[np.fliplr(picture(0))] * 20)
        assert diagnosis(*[picture(0)] * 20) == ""
        assert "shape is [40, 36]" in diagnosis(picture(0).T)


def test_a_second_service_on_the_same_ports_fails_in_one_line(service, files):
    addresses = "--frames", free_endpoint(), "--results", service.results, "--control", service.control
    done = mikado("serve", "-c", files[0], *addresses)
    assert done.returncode == 1 and "--results a free port" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize("page", ["clients.md", "protocol.md"])
def test_the_manuals_examples_run(service, page, tmp_path):
    code = "\n".join(python_blocks(page, "a running service"))
    for default, ours in zip(
        ("5555", "5556", "5557"), (service.frames, service.results, service.control), strict=True
    ):
        code = code.replace(f"tcp://127.0.0.1:{default}", ours)
    np.save(tmp_path / "frame.npy", picture(9))
    code = f"import numpy\nframe = numpy.load('frame.npy')\n{code}"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    assert f"{Detector(CALIBRATION).detect(picture(9)).occupied.sum()} atoms" in done.stdout


def test_the_protocol_page_lists_every_key(service, camera, results):
    camera.send(picture(0), "keys")
    control, page = service.controller(), (DOCS / "protocol.md").read_text("utf-8")
    keys = {
        *results.wait_for("keys").fields,
        *control.status(),
        *control.status()["counts"],
        *control.describe(),
    }
    assert {key for key in keys if f"`{key}`" not in page} == set()
