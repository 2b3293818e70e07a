import subprocess
import sys
import threading
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_scene import shots
from mikado import FrameError
from mikado.contract.wire.frames import EstimatedNumber
from mikado_client.integrations import micromanager_frames, pylablib_frames
from mikado_client.integrations.stamps import StampedNumbers
from peers import need_module
from processes import until


@pytest.fixture
def core(monkeypatch):
    """Micro-Manager's own DemoCamera."""
    need_module("pymmcore_plus"), need_module("mm_test_adapters")
    monkeypatch.setenv("PYMM_LOG_FILE", "0")
    monkeypatch.setenv("PYMM_SIGNALS_BACKEND", "psygnal")
    from pymmcore_plus import CMMCorePlus

    core = CMMCorePlus()
    core.loadSystemConfiguration()
    core.setExposure(1)
    yield core
    core.stopSequenceAcquisition()
    core.unloadAllDevices()


@pytest.fixture
def ring_camera():
    need_module("pylablib")
    from pylablib_camera import RingCamera

    return RingCamera


def test_micromanager_frames_count_up_and_the_camera_stops_afterwards(core):
    core.setROI(4, 2, 48, 40)
    with closing(micromanager_frames(core)) as source:
        frames = list(islice(source, 5))
    assert [(n, p.shape, p.dtype) for n, p in frames] == [(n, (40, 48), np.uint16) for n in range(5)]
    assert not core.isSequenceRunning()


def test_an_overrun_of_micromanagers_buffer_shows_in_the_numbers(core):
    core.setCircularBufferMemoryFootprint(2)  # four frames
    with closing(micromanager_frames(core)) as source:
        first, _ = next(source)

        def overrun():
            try:
                return int(core.getLastImageAndMD()[1]["ImageNumber"]) > first + 10
            except IndexError:
                return False

        until(overrun)
        assert next(source)[0] > first + 5


class OlderCore:
    """Counts from 0 again when an overrun empties its buffer, as pymmcore 12.2 does."""

    def __init__(self, core):
        self._core = core

    def __getattr__(self, name):
        return getattr(self._core, name)

    def popNextImageAndMD(self):
        pixels, metadata = self._core.popNextImageAndMD()
        return pixels, {**metadata, "ImageNumber": str(int(metadata["ImageNumber"]) % 3)}


def test_numbers_that_start_again_leave_a_gap_that_is_marked_as_a_guess(core):
    core.startSequenceAcquisition(5, 0, True)
    numbers = [number for number, _ in micromanager_frames(OlderCore(core))]
    assert numbers[:3] == [0, 1, 2] and numbers[3] > 3 and numbers[4] == numbers[3] + 1
    assert [isinstance(number, EstimatedNumber) for number in numbers] == [False] * 3 + [True, False]


def test_a_sequence_that_the_lab_started_is_read_to_its_end(core):
    core.startSequenceAcquisition(7, 0, True)
    assert [n for n, _ in micromanager_frames(core)] == list(range(7))


def test_a_sequence_that_stops_on_an_overrun_is_an_error(core):
    core.setCircularBufferMemoryFootprint(2)
    core.setExposure(50)
    core.startSequenceAcquisition(10_000, 0, True)
    source = micromanager_frames(core)
    next(source)
    until(lambda: not core.isSequenceRunning())
    with pytest.raises(FrameError, match="overflowed"):
        list(source)


def test_a_colour_camera_is_refused(core):
    core.setProperty("Camera", "PixelType", "32bitRGB")
    with pytest.raises(FrameError, match="monochrome"):
        next(micromanager_frames(core))


def test_pylablibs_numbers_stay_with_their_frames_through_an_overrun(ring_camera):
    camera, (known, _) = ring_camera(), shots(16)
    camera.set_frame_format("array")
    camera.setup_acquisition(nframes=4)
    camera.trigger(2)
    with closing(pylablib_frames(camera)) as source:
        frames = list(islice(source, 2))
        camera.trigger(9)
        frames += islice(source, 4)
    assert [n for n, _ in frames] == [0, 1, 7, 8, 9, 10]
    assert all(np.array_equal(pixels, known[n]) for n, pixels in frames)
    assert not camera.acquisition_in_progress()


@pytest.mark.parametrize(
    ("stamps", "expected", "guessed"),
    [
        ([1, 2, 4, 5], [0, 1, 3, 4], []),
        ([65534, 65535, 0, 1], [0, 1, 2, 3], []),
        ([65534, 65535, 1, 2], [0, 1, 3, 4], [3]),
        ([2**31 - 1, -(2**31), 2 - 2**31], [0, 1, 3], []),
        ([700, 701, 0, 1], [0, 1, 2, 3], [2]),
        ([0, 0, 0], [0, 1, 2], []),
        ([None, None], [0, 1], []),
    ],
)
def test_a_frame_that_never_reached_pylablib_leaves_a_gap(stamps, expected, guessed, caplog):
    need_module("pylablib")
    from pylablib_camera import StampingCamera

    camera = StampingCamera(stamps)
    camera.set_frame_info_format("dict", include_fields=["frame_index"])
    numbers = [number for number, _ in pylablib_frames(camera)]
    assert numbers == expected
    assert [number for number in numbers if isinstance(number, EstimatedNumber)] == guessed
    assert caplog.text.count("does not stamp") == (None in stamps)


@given(st.integers(0, 2**16), st.lists(st.tuples(st.integers(0, 50), st.integers(0, 500)), max_size=30))
def test_losses_before_and_in_the_driver_each_count_once(stamp, losses):
    numbers, arrived, taken = StampedNumbers(), 0, 0
    assert numbers.of(arrived, stamp % 2**16) == 0
    for on_the_way, overrun in losses:
        arrived, taken = arrived + 1 + overrun, taken + 1 + overrun + on_the_way
        assert numbers.of(arrived, (stamp + taken) % 2**16) == taken


def test_a_frame_that_never_reached_micromanager_leaves_a_gap(core):
    class Pvcam(OlderCore):
        def popNextImageAndMD(self):
            pixels, metadata = self._core.popNextImageAndMD()
            return pixels, {**metadata, "PVCAM-FrameNr": "1245"[int(metadata["ImageNumber"])]}

    core.startSequenceAcquisition(4, 0, True)
    assert [number for number, _ in micromanager_frames(Pvcam(core))] == [0, 1, 3, 4]


def test_a_closed_shutter_is_warned_of(ring_camera, caplog):
    camera = ring_camera(ends_at=1)
    camera.get_shutter = lambda: "closed"
    camera.trigger()
    assert len(list(pylablib_frames(camera))) == 1
    assert "shutter=open" in caplog.text


def test_a_resting_pylablib_camera_is_waited_for_until_stopped(ring_camera):
    camera, stop = ring_camera(), threading.Event()
    camera.start_acquisition()
    source = pylablib_frames(camera, stop=stop)
    threading.Timer(0.3, camera.trigger).start()
    assert next(source)[0] == 0
    threading.Timer(0.3, stop.set).start()
    assert list(source) == []
    assert camera.acquisition_in_progress()  # it was the lab's to stop


def test_the_last_frames_of_a_pylablib_acquisition_are_not_left_behind(ring_camera):
    camera = ring_camera(ends_at=3)
    camera.trigger(3)
    assert [n for n, _ in pylablib_frames(camera)] == [0, 1, 2]


def test_importing_the_integrations_loads_no_heavy_or_lab_package():
    code = "import sys, mikado_client.integrations.artiq; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    heavy = {"h5py", "scipy", "numba", "PyQt6", "lyse", "pylablib", "pymmcore_plus", "sipyco"}
    assert heavy.isdisjoint(loaded.split())
