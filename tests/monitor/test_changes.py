"""The window while its service starts, stops and changes."""

import socket
import subprocess

import numpy as np
import pytest

from lab_scene import deep_traps, small_array
from mikado import Simulator
from mikado.contract.result import FILLED, UNKNOWN
from mikado_server.commands.demo import scene
from monitor_needs import need_qt
from processes import MIKADO, OWN_CONSOLE, PATIENCE, Service, free_endpoint, mikado, press_ctrl_c

need_qt()

from PyQt6.QtWidgets import QFileDialog, QMessageBox  # noqa: E402

BUTTON = QMessageBox.StandardButton


def answer(user, button):
    box = user.dialog(QMessageBox)
    text = box.text()
    user.click(box.button(button))
    return text


def choose_calibration(user, path):
    user.pick(user.window.controls.calibration, "Load…")
    dialog = user.dialog(QFileDialog)
    dialog.focusWidget().setText(str(path))
    dialog.accept()


def test_sites_with_several_atoms_are_numbered_and_spoil_no_figure(open_window, start_lab, tmp_path):
    deep_traps().save(tmp_path / "deep.npz")
    with Service(tmp_path / "deep.npz") as service:
        user, lab = open_window(service.results), start_lab(service)
        lab.simulator = Simulator(deep_traps(), seed=1)
        *_, (frame,) = [lab.shoot() for _ in range(100)]
        figures = user.counted(100)
        user.sees(frame)
        assert figures.histogram.outside == 0
        assert figures.peaks.filled.centre == pytest.approx(600, rel=0.05)
        assert user.strip.marks.occupation.tolist() == frame.occupation.tolist()
        atoms = user.window.headline.atoms
        # Both at once: the headline may still be of an earlier frame that had as many atoms.
        expected = str(frame.occupation.sum()), f"atoms in {frame.occupied.sum()} of 20 sites"
        user.wait(lambda: (atoms.value.text(), atoms.caption.text()) == expected)


def test_it_opens_before_the_service_and_survives_its_restart_with_other_sites(
    calibration_file, open_window, start_lab, tmp_path
):
    results = free_endpoint()
    user = open_window(results, wait=False)
    assert results in user.read("Waiting for the service")
    with Service(calibration_file, results=results) as service:
        assert service.frames in user.read("Waiting for frames")
        lab = start_lab(service)
        user.read("Detecting well", lab.shoot)
        user.click(user.strip.widget.viewport(), user.on_screen(*small_array().sites[19]))
        user.wait(lambda: user.window.histogram.figures.sites == (19,))

        service.kill()
        user.read("Service lost")
        assert user.window.veil.isVisible() and "No service" in user.window.status.connection.text()

        small_array(2, 3).save(tmp_path / "six.npz")
        service.flags, service.control = ["-c", tmp_path / "six.npz"], free_endpoint()
        service.start()
        lab.simulator = Simulator(small_array(2, 3))
        user.wait(lambda: user.window.histogram.caption.text().startswith("All 6 sites"), lab.shoot)
        (frame,) = lab.shoot()
        user.sees(frame)
        assert user.strip.marks.labels.tolist() == frame.occupied.tolist()


@pytest.mark.slow
def test_a_calibration_is_loaded_or_refitted_only_after_a_confirmation(
    calibration_file, open_window, start_lab, tmp_path
):
    six = small_array(2, 3)
    six.save(tmp_path / "six.npz")
    (tmp_path / "bad.toml").write_text("[camera]\nshape = '<b>wide</b>'\n", "utf-8")
    with Service(calibration_file) as service:
        lab, control, user = start_lab(service), service.controller(), open_window(service.results)
        choose_calibration(user, tmp_path / "bad.toml")
        answer(user, BUTTON.Yes)
        assert "shape" in answer(user, BUTTON.Ok)
        choose_calibration(user, tmp_path / "six.npz")
        assert "six.npz" in answer(user, BUTTON.Cancel)
        user.pick(user.window.controls.calibration, "Refit…")
        answer(user, BUTTON.Cancel)
        assert not user.window.menu_actions._running
        assert control.status()["changing"] is None
        assert control.describe()["identity"] == small_array().identity

        choose_calibration(user, tmp_path / "six.npz")
        answer(user, BUTTON.Yes)
        user.wait(lambda: user.window.status.message.text() == "Loaded six.npz.")
        lab.simulator = Simulator(six)
        for _ in range(200):
            lab.shoot()
        assert len(user.counted(200).array) == 6

        user.pick(user.window.controls.calibration, "Refit…")
        answer(user, BUTTON.Yes)
        user.wait(
            lambda: user.window.status.message.text().startswith(
                ("Refitted", "Refitting the calibration failed")
            )
        )
        lab.shoot()
        refitted = user.counted(1).array.calibration
        assert refitted.fit and np.abs(refitted.sites - six.sites).max() < 0.2


def test_a_crowded_frame_step_by_step_over_an_encrypted_link(open_window, start_lab, tmp_path):
    keys, ours = tmp_path / "service", tmp_path / "monitor"
    mikado("keys", "new", keys, check=True)
    mikado("keys", "add", keys, "monitor", "-o", ours, check=True)
    scene.calibration().save(tmp_path / "crowded.npz")
    with Service(tmp_path / "crowded.npz", "--keys", keys, "--steps", 6, keys=ours) as service:
        stranger = open_window(service.results, wait=False)
        lab, user = start_lab(service), open_window(service.results, keys=ours)
        (frame,) = lab.send(next(scene.frames()))
        result = user.sees(frame).result
        assert "--keys" in stranger.read("Waiting for the service")
        doubtful = np.abs(result.probability - 0.5) <= 0.45
        assert ((user.strip.marks.labels == UNKNOWN) == doubtful).all()

        steps = user.window.panels.steps
        user.open_tab("Step by step")
        user.wait(lambda: "Pause" in steps.notice)
        user.press(user.window.controls.pause)
        tiles = user.wait(lambda: steps.tiles)
        gaps = [high - low for low, high in (tile.thresholds for tile in tiles)]
        assert gaps == pytest.approx(np.linspace(500, 0, 6), abs=1)
        assert tiles[-1].counts[FILLED].sum() == pytest.approx(result.atoms, abs=2)
        unknown = tiles[0].counts[UNKNOWN].sum()
        assert unknown > 300 and not tiles[-1].counts[UNKNOWN].any()
        user.click(steps, steps.place(0).center().toPoint())
        user.wait(lambda: (user.strip.marks.labels == UNKNOWN).sum() == unknown)


def test_a_silent_control_socket_is_reported_and_the_buttons_still_work(lab, open_window):
    user = open_window(lab.service.results, control=free_endpoint())
    assert "could not be fetched" in user.read("No calibration", lab.shoot)
    user.wait(lambda: "uncounted" in user.window.status.counts["uncounted"].text())
    user.press(user.window.controls.pause)
    user.read("Paused")


def test_the_command_ends_cleanly_on_ctrl_c(tmp_path, monkeypatch):
    monkeypatch.setenv("MIKADO_STATE", str(tmp_path))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        command = [
            *MIKADO,
            "monitor",
            "--results",
            str(listener.getsockname()[1]),
            "--control",
            free_endpoint(),
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **OWN_CONSOLE) as process:
            try:
                listener.accept()[0].close()  # it listens once its window is up
                press_ctrl_c(process)
                complaints = process.communicate(timeout=PATIENCE)[1]
            finally:
                process.kill()
    assert process.returncode == 0 and "Traceback" not in complaints
    assert (tmp_path / "monitor.json").exists()
