"""Live changes to a real service, with frames flowing."""

import contextlib
import io
import threading
import zipfile

import numpy as np
import pytest

from mikado import Calibration, Simulator
from mikado_client import RequestRefused, ResultsMissed, ResultSubscriber, ServiceUnavailable
from patterns import CALIBRATION, REVERSED, picture, shows
from processes import Service, mikado, until


@pytest.fixture(scope="module")
def lab(files):
    with Service(files[0]) as service:
        yield service, service.publisher(), service.subscriber(), service.controller()


@contextlib.contextmanager
def flowing(camera, results):
    """Frames flow during the block. Afterwards the list holds their results, each checked."""
    done, sent, answers = threading.Event(), [], []

    def send():
        sent.append(camera.send(picture(len(sent)), len(sent)))

    def run():
        while not done.wait(0.01):
            send()

    results.forget()
    for _ in range(5):
        send()
        answers.append(results.receive(60))
    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield answers
    finally:
        done.set()
        thread.join()
    send()
    answers += [results.receive(60) for _ in sent[5:]]
    assert all(result.shot == n and shows(result, n) for n, result in enumerate(answers))


def command(service, *arguments):
    done = mikado(*arguments, "--control", service.control)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_bad_calibration_is_refused_and_the_old_one_stays(lab):
    _, camera, results, control = lab
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("mikado_calibration.npy", bytes(257 << 20))
    elsewhere = CALIBRATION.replace(lattice=CALIBRATION.lattice.replace(origin=(6.5, 8.2)))
    with flowing(camera, results) as answers:
        for bad, words in (bomb.getvalue(), "unpacks to more"), (elsewhere, "explains them poorly"):
            with pytest.raises(RequestRefused, match=words):
                control.load(bad)
    camera.send(picture(0))
    results.receive(60)
    until(lambda: control.preview().result.shot is None)
    for words, where in ("no camera", {"camera": "typo"}), ("no image label", {"image": 1}):
        with pytest.raises(RequestRefused, match=words):
            control.switch("default", **where)
    assert {result.calibration for result in answers} == {CALIBRATION.identity}


def test_changes_lose_no_frame_and_outlive_a_kill(lab, files):
    service, camera, results, control = lab
    with flowing(camera, results) as answers:
        assert "standing by" in command(service, "calibrations", "load", files[1], "--name", "other")
        command(service, "calibrations", "switch", "other")
        command(service, "method", "binning")
    uses = [(result.calibration, result.fields["method"]) for result in answers]
    assert (uses[0], uses[-1]) == ((CALIBRATION.identity, "mikado"), (REVERSED.identity, "binning"))
    with pytest.raises(RequestRefused, match="in use"):
        control.remove("other")

    with ResultSubscriber(service.results, silence=1) as impatient:
        impatient.wait_for_service(60)
        service.kill()
        with pytest.raises(ServiceUnavailable, match="fallen silent"):
            impatient.wait_for("never", timeout=None)
    service.start()
    camera.wait_for_service(60)
    # Wait until the subscriber has heard the new service, or the result could be published before it listens.
    with pytest.raises(ResultsMissed, match="restarted"):
        results.receive(60)
    camera.send(picture(1))
    result = results.receive(60)
    assert (result.calibration, result.fields["method"]) == uses[-1] and "RESTORED" in service.log


def test_a_refit_follows_the_light_and_keeps_the_site_numbers(lab, tmp_path):
    service, camera, results, control = lab
    old = Calibration.from_bytes(control.fetch())
    dimmer = Simulator(old.replace(signal=old.signal.replace(brightness=300)), seed=1)
    for number in range(150):
        camera.send(dimmer.frame(shift=(0.3, 0)).pixels, f"dim {number}")
    until(lambda: control.preview().result.shot == "dim 149")
    command(service, "calibrations", "refit", "--last", "150")
    command(service, "calibrations", "save", "-o", tmp_path / "new.npz")
    new, truth = Calibration.load(tmp_path / "new.npz"), dimmer.frame(shift=(0.3, 0))
    np.testing.assert_allclose(new.sites, old.sites + np.array([0.3, 0]), atol=0.15)
    camera.send(truth.pixels, "refitted")
    result = results.wait_for("refitted")
    assert result.calibration == new.identity and np.array_equal(result.occupied, truth.occupied)
    assert control.describe(old.identity)["identity"] == old.identity
