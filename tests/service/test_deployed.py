"""Services set up as in a lab: several cameras, counted images, keys, systemd."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
import zmq.auth

from mikado import MikadoError
from mikado_client import Control, FramePublisher, ResultSubscriber, ServiceUnavailable
from patterns import CALIBRATION, REVERSED, picture, shows
from processes import PATIENCE, Service, free_endpoint, mikado, until


def test_calibrations_follow_the_camera_and_the_counted_image(files):
    side = free_endpoint()
    flags = ["-c", f"a={files[0]}", "-c", f"b={files[1]}", "--route", "top:1=b", "--route", "side=b"]
    flags += ["--frames", f"side={side}", "--images-per-shot", 2, "--shot-pause", 0]
    with Service(None, *flags, frames=f"top={free_endpoint()}") as service, FramePublisher(side) as second:
        top, results = service.publisher(), service.subscriber()
        second.wait_for_service(PATIENCE)
        service.controller().resync(40, camera="top")
        top.send(picture(0))
        until(lambda: service.controller().status()["sequence"])
        assert mikado("resync", "--shot", "41", "--control", service.control).returncode == 0
        top.send(picture(1))
        top.send(picture(2))
        second.send(picture(3))
        found = [
            results.wait_for(41, image, camera=name) for name, image in [("side", 0), ("top", 1), ("top", 0)]
        ]
        assert [result.calibration for result in found] == [REVERSED.identity] * 2 + [CALIBRATION.identity]
        assert shows(found[0], 3) and shows(found[1], 2) and shows(found[2], 1)
        assert found[2].fields["bad_shot"] == 40
        with pytest.raises(MikadoError, match="camera="):
            results.wait_for(41)


def test_under_overload_each_frame_is_answered_and_the_newest_is_served(files, tmp_path):
    # Even on standby, a large calibration makes the subscriber change to a socket with a shorter queue.
    camera, lattice = (
        CALIBRATION.camera.replace(shape=(310, 310)),
        CALIBRATION.lattice.replace(shape=(60, 60)),
    )
    CALIBRATION.replace(camera=camera, lattice=lattice).save(tmp_path / "large.npz")
    with Service(files[0], "-c", tmp_path / "large.npz", "--policy", "newest") as service:
        camera, results = service.publisher(), service.subscriber()
        process = psutil.Process(service.process.pid)
        process.suspend()
        for number in range(300):
            camera.send(picture(number), number)
        process.resume()
        answers = []
        until(lambda: answers.extend(results.poll(1)) or len(answers) >= 300)
        assert [result.shot for result in answers] == list(range(300)) and shows(answers[-1], 299)
        assert {result.status for result in answers} == {"ok", "skipped"}
        service.stop()
        assert service.log.count("skipped") == 1


def test_only_clients_with_an_allowed_key_get_in(files, tmp_path):
    def keys(*arguments):
        return mikado("keys", *arguments, cwd=tmp_path)

    assert keys("new", "lab").returncode == 0 and "exists" in keys("new", "lab").stderr
    assert keys("add", "lab", "sequencer").returncode == keys("add", "lab", "guest").returncode == 0
    ours, guest = tmp_path / "sequencer-keys", tmp_path / "guest-keys"
    assert zmq.auth.load_certificate(ours / "client.key_secret")[0].decode() in keys("list", "lab").stdout
    assert os.name == "nt" or (ours / "client.key_secret").stat().st_mode & 0o077 == 0

    with Service(files[0], "--keys", tmp_path / "lab", keys=ours) as service:
        assert keys("revoke", "lab", "guest").returncode == 0
        control, results = service.controller(), service.subscriber()
        for folder, words in (None, "needs a key"), (guest, "does not allow"):
            flags = ["--keys", folder] if folder else []
            assert words in mikado("doctor", "--control", service.control, *flags).stdout
            with (
                Control(service.control, timeout=0.3, keys=folder) as other,
                pytest.raises(ServiceUnavailable),
            ):
                other.status()
            with FramePublisher(service.frames, keys=folder) as camera:
                assert "no allowed key" in until(lambda: control.status()["cameras"][0]["problem"])
                with ResultSubscriber(service.results, keys=folder) as eavesdropper:
                    assert not eavesdropper.poll(0.6) and not eavesdropper.alive and not camera.connected
        service.publisher().send(picture(1))
        assert shows(results.receive(60), 1)


@pytest.mark.skipif(sys.platform != "linux", reason="systemd, and limits on file size")
def test_under_systemd_a_full_disk_is_an_alarm_and_fails_the_stop(files, tmp_path):
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"{folder}/notify")
        manager.settimeout(60)
        flags = "--record", tmp_path / "results.sqlite", "--record-frames", 100
        with Service(files[0], *flags, env={"NOTIFY_SOCKET": f"{folder}/notify"}) as service:
            assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            camera, results = service.publisher(), service.subscriber()
            psutil.Process(service.process.pid).rlimit(psutil.RLIMIT_FSIZE, (200_000, 200_000))

            def alarms():
                camera.send(picture(2))
                assert shows(results.receive(60), 2)
                return results.heartbeat["alarms"]

            assert "record" in until(alarms)[0]
            assert "ALARM" in mikado("status", "--control", service.control).stdout and alarms()
            service.process.send_signal(signal.SIGINT)
            assert service.process.wait(60) == 1 and "missing from the recording" in service.log
            assert "ALARM" in service.log and "Traceback" not in service.log


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--fast"]])
def test_a_short_soak_accounts_for_every_frame(mode):
    script = Path(__file__).parents[2] / "benchmarks" / "soak.py"
    done = subprocess.run(
        [sys.executable, script, "--frames=4000", "--rounds=1", *mode], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    figures = json.loads(done.stdout)
    assert figures["ok"] > 1000 and figures["reported_lost"] > 0 and figures["refused"] > 0
    assert figures["counted"]["handed_out"] > 100 and figures["counted"]["recorded_doubtful"] > 0
