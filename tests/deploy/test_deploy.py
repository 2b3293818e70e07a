import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path
from xml.etree import ElementTree

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lab_scene import shots, small_array
from mikado_client import FramePublisher, ResultSubscriber
from mikado_server.service.config import Config, load_config
from peers import need_program
from processes import MIKADO, PATIENCE, Service, free_endpoint, mikado

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="systemd runs on Linux")


def text(name):
    return (DEPLOY / name).read_text("utf-8")


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture
def installed(tmp_path):
    """The folder that the manual has the configuration and a calibration copied to."""
    shutil.copy(DEPLOY / "mikado.toml", tmp_path)
    small_array().save(tmp_path / "cal.npz")
    return tmp_path


def test_the_configuration_states_the_defaults(installed):
    assert load_config(installed / "mikado.toml") == Config(calibrations={"main": installed / "cal.npz"})


def test_the_configuration_shows_every_setting_and_all_can_be_switched_on(tmp_path):
    everything = re.sub(r"^#(?=\S)", "", text("mikado.toml"), flags=re.M)
    in_place_of_calibrations = {"learn", "layout", "orientation"}
    assert tomllib.loads(everything).keys() == Config.model_fields.keys() - in_place_of_calibrations
    assert all(f"`{key} = " in everything for key in in_place_of_calibrations)
    (tmp_path / "mikado.toml").write_text(everything, "utf-8")
    assert load_config(tmp_path / "mikado.toml").routes[0].calibration == "second"


@linux_only
def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    unit = tmp_path / "mikado.service"
    unit.write_text(text("mikado.service").replace("/opt/mikado/bin/mikado", sys.executable))
    status, output = run(need_program("systemd-analyze"), "verify", unit)
    assert (status, [line for line in output.splitlines() if "mikado" in line]) == (0, [])


@linux_only
def test_the_units_command_reports_ready_feeds_the_watchdog_and_stops_cleanly(installed):
    (command,) = re.findall(r"^ExecStart=(.*)", text("mikado.service"), re.M)
    arguments = [word.replace("/etc/mikado", str(installed)) for word in shlex.split(command)[1:]]
    frames, results = free_endpoint(), free_endpoint()
    arguments += ["--frames", frames, "--results", results, "--control", free_endpoint()]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # a name of the kernel's choosing
        manager.settimeout(PATIENCE)
        environment = os.environ | {"NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}

        def hear(word):
            assert any(word in manager.recv(4096).decode().split() for _ in range(1000))

        with subprocess.Popen([*MIKADO, *arguments], env=environment) as service:
            try:
                hear("READY=1")
                with FramePublisher(frames) as camera, ResultSubscriber(results, silence=60) as answers:
                    camera.wait_for_service(60), answers.wait_for_service(60)
                    (pixels,), (truth,) = shots(1)
                    camera.send(pixels, 1)
                    assert (answers.wait_for(1, timeout=60).occupied == truth).all()
                hear("WATCHDOG=1"), hear("WATCHDOG=1")
                service.terminate()
                assert service.wait(60) == 0
            finally:
                service.kill()


def test_the_windows_service_starts_a_valid_command(installed):
    arguments = ElementTree.parse(DEPLOY / "mikado-winsw.xml").findtext("arguments")
    words = shlex.split(arguments.replace("%BASE%\\", f"{installed.as_posix()}/"))
    assert run(sys.executable, *words, "--check")[0] == 0


def test_the_dockerfile_copies_every_package_and_starts_a_valid_command(installed):
    dockerfile = text("Dockerfile")
    copied = {name for line in re.findall(r"^COPY (\w.*)", dockerfile, re.M) for name in line.split()[:-1]}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == {"pyproject.toml", project["project"]["readme"], *(p.split("/")[0] for p in packages)}
    words = re.findall(r'"(.*?)"', re.search(r"^CMD .*", dockerfile, re.M)[0])
    assert mikado(*(word.replace("/etc/mikado", str(installed)) for word in words), "--check").returncode == 0


def test_promtool_accepts_the_rules_and_each_fires_when_it_should():
    promtool, cases = need_program("promtool"), Path(__file__).with_name("alert_cases.yml")
    for arguments in ("check", "config", DEPLOY / "prometheus.yml"), ("test", "rules", cases):
        status, output = run(promtool, *arguments)
        assert status == 0, output
    alerts = set(re.findall(r"alert: (\w+)", text("alerts.yml")))
    assert alerts == set(re.findall(r'alertname="(\w+)"', cases.read_text("utf-8")))


def test_the_rules_use_series_that_the_service_has_from_its_start(installed):
    """A counter that first appears at 1 would hide that event from `increase`."""
    address = free_endpoint().removeprefix("tcp://")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with (
        Service(installed / "cal.npz", "--metrics", address),
        opener.open(f"http://{address}/metrics") as page,
    ):
        families = list(text_string_to_metric_families(page.read().decode()))
    samples = [sample for family in families for sample in family.samples]
    cases = Path(__file__).with_name("alert_cases.yml").read_text("utf-8")
    used = set(re.findall(r'(mikado_\w+)(?:\{(\w+)!?="(\w+)")?', text("alerts.yml") + cases))
    assert len(used) > 10
    for name, label, value in used:
        found = [sample.labels for sample in samples if sample.name == name]
        if label:
            found = [labels for labels in found if labels[label] == value or label == "camera"]
        assert found, (name, label, value)
