"""Cropped frames, frames sent with no copy, and low-latency mode, through a real service."""

import asyncio
import contextlib
import gc

import numpy as np
import pytest
import zmq

from mikado import Calibration, Detector, MikadoError, Simulator, calibrate, read_frames
from mikado.contract.result import METHODS
from mikado.contract.wire import decode_frame, pack
from mikado.contract.wire.crops import CROP, Box, Crop
from mikado.detection.detector import boxes_read
from mikado_client import AsyncResultSubscriber, FramePublisher, ResultError
from mikado_server.service.frames.collecting import Collector
from processes import Service, free_endpoint, until

SHAPE = 500, 700


def array_at(row, column):
    return Calibration.from_dict(
        {
            "camera": {"shape": SHAPE, "offset": 100, "gain": 2, "read_noise": 1},
            "lattice": {"origin": [row, column], "vectors": [[8, 0], [0, 8]], "shape": [5, 6]},
            "psf": {"kind": "gaussian", "hwhm": 1.4},
            "signal": {"brightness": 300},
        }
    )


def shots(calibration, count, seed=0):
    simulator = Simulator(calibration, seed)
    return [simulator.frame().pixels.round().astype(np.uint16) for _ in range(count)]


HERE, THERE = array_at(60.3, 90.6), array_at(230, 330)


@pytest.fixture(scope="module")
def frames():
    return shots(HERE, 60)


@pytest.fixture(scope="module")
def fitted(frames):
    return calibrate(frames, roi=np.s_[20:130, 50:170])


class Lab:
    def __init__(self, service, **options):
        self.service, self.camera = service, service.publisher(crop=True)
        self.results = service.subscriber(accept=["poor_fit"], **options)

    def shoot(self, frame):
        self.camera.send(frame)
        return self.results.receive(60)

    def until_cropped(self, frame, cropped=True):
        until(lambda: ("cropped" in self.shoot(frame).fields) == cropped)


@contextlib.contextmanager
def lab_with(calibration, folder, *flags):
    calibration.save(folder / "cal.npz")
    with Service(folder / "cal.npz", *flags) as service:
        yield Lab(service)


@pytest.mark.parametrize("method", METHODS)
def test_no_pixel_outside_the_boxes_changes_an_answer(fitted, frames, method):
    whole, cropped = Detector(fitted, method), Detector(fitted, method)
    crop, seen = Crop.holding(SHAPE, boxes_read(cropped)), set()
    assert crop.size < 0.1 * np.prod(SHAPE)
    moved = [np.roll(frame, 8, 1) for frame in frames[5:15]]
    for frame in *frames[:5], *moved, frames[0][::-1], frames[1][:, ::-1]:
        junk = np.random.default_rng(0).integers(0, 60_000, SHAPE).astype(np.uint16)
        ours = cropped.detect(crop.paste(np.frombuffer(crop.cut(frame), np.uint16), junk))
        np.testing.assert_equal(vars(ours), vars(whole.detect(frame)))
        seen.update(ours.flags)
    assert {"region_moved", "flipped"} <= seen


def test_cropped_frames_give_the_answers_previews_and_refit_of_whole_ones(frames, tmp_path):
    with lab_with(HERE, tmp_path) as lab:
        lab.until_cropped(frames[0])
        detector, control = Detector(HERE), lab.service.controller()
        for frame in frames:
            result = lab.shoot(frame)
            assert result.fields["cropped"]
            np.testing.assert_array_equal(result.brightness, detector.detect(frame).brightness)
        preview, near = control.preview().pixels, np.s_[40:110, 70:150]
        assert preview.shape == SHAPE
        np.testing.assert_array_equal(preview[near], frames[-1][near])
        assert "flipped" in lab.shoot(frames[0][::-1]).flags

        for frame in frames:
            lab.shoot(frame)
        control.refit(frames=len(frames))
        refitted = calibrate(frames, like=HERE)
        np.testing.assert_allclose(Calibration.from_bytes(control.fetch()).sites, refitted.sites, atol=1e-3)


@pytest.mark.slow
def test_no_frame_is_lost_to_a_calibration_that_needs_another_part(tmp_path):
    both = np.maximum(shots(HERE, 1)[0], shots(THERE, 1)[0])
    with lab_with(HERE, tmp_path) as lab:
        lab.until_cropped(both)
        for _ in range(5):
            lab.shoot(both)
        control = lab.service.controller()
        with pytest.raises(MikadoError, match=r"another part.*Whole ones are asked for"):
            control.load(THERE)
        lab.until_cropped(both, False)
        control.load(HERE, force=True)
        lab.until_cropped(both)

        control.load(THERE, force=True)
        result = lab.shoot(both)
        assert (result.calibration, result.fields["cropped"]) == (THERE.identity, True)
        np.testing.assert_array_equal(result.brightness, Detector(THERE).detect(both).brightness)

        with pytest.raises(MikadoError, match="a new fit needs the whole view"):
            control.learn()
        lab.until_cropped(both, False)


def test_a_frame_cut_too_small_is_refused_and_only_who_offers_is_asked_to_crop(frames, tmp_path):
    HERE.save(tmp_path / "cal.npz")
    with Service(tmp_path / "cal.npz") as service, zmq.Context() as context, context.socket(zmq.XPUB) as raw:
        raw.linger, raw.rcvtimeo = 0, 60_000
        raw.bind(service.frames)
        assert raw.recv() == b"\x01"
        results, crop = service.subscriber(), Crop(SHAPE, (Box(50, 80, 80, 140),))
        header = {"dtype": "<u2", "shape": SHAPE}
        raw.send_multipart([b"frame", pack(header), frames[0]])
        assert results.receive(60).ok
        assert not raw.poll(300)
        raw.send_multipart(
            [b"frame", pack(header | {"crop": crop.boxes, "may_crop": True}), crop.cut(frames[0])]
        )
        with pytest.raises(ResultError, match="cropped to another part"):
            results.receive(60)
        assert Crop.from_request(raw.recv()[1:]).covers(boxes_read(Detector(HERE)))


def test_recorded_frames_are_whole(frames, tmp_path):
    with lab_with(HERE, tmp_path, "--record", tmp_path / "r.sqlite", "--record-frames", 100) as lab:
        lab.shoot(frames[0])
        until(lambda: lab.camera.connected and lab.camera._requests)
        assert "cropped" not in lab.shoot(frames[1]).fields
    np.testing.assert_array_equal(list(read_frames(tmp_path / "r.sqlite")), frames[:2])


@contextlib.contextmanager
def bare_listener(**options):
    with (
        FramePublisher(free_endpoint(), **options) as camera,
        zmq.Context() as context,
        context.socket(zmq.SUB) as listener,
    ):
        listener.linger, listener.rcvtimeo, listener.rcvhwm = 0, 60_000, 1
        listener.subscribe(b"")
        listener.connect(camera.endpoint)
        camera.wait_for_service(60)
        yield camera, listener


@pytest.mark.parametrize("other", [CROP, CROP + b"\xc1", Crop(SHAPE, (Box(5, 9, 0, 4),)).request])
def test_frames_are_whole_unless_all_who_ask_agree(frames, other):
    with bare_listener(crop=True) as (camera, listener):

        def sent():
            camera.send(frames[0])
            return decode_frame(listener.recv_multipart())

        listener.subscribe(Crop(SHAPE, (Box(0, 4, 0, 4),)).request)
        assert until(lambda: sent().crop).size == 16
        listener.subscribe(other)
        until(lambda: sent().crop is None)
        np.testing.assert_array_equal(sent().pixels, frames[0])


def test_an_array_sent_with_no_copy_is_in_use_until_it_has_left():
    with bare_listener() as (camera, listener):
        arrays = np.arange(12, dtype=">u2")[:, None, None] * np.ones((2000, 2000), ">u2")
        for array in arrays:
            camera.send(array, copy=False)
        assert not camera.wait_until_sent(0.1)  # more than the system's buffers hold
        arrays[-1] = 99
        got = [decode_frame(listener.recv_multipart()).pixels[-1, -1] for _ in arrays]
        assert got == [*range(11), 99]
        assert camera.wait_until_sent(60)

        camera.send(arrays[1, ::2], copy=False)  # which has to be copied all the same
        np.testing.assert_array_equal(decode_frame(listener.recv_multipart()).pixels, arrays[1, ::2])


def test_low_latency_mode_answers_times_out_obeys_and_stops(frames, tmp_path):
    HERE.save(tmp_path / "cal.npz")
    with Service(tmp_path / "cal.npz", "--low-latency") as service:
        camera, results = service.publisher(), service.subscriber(low_latency=True)
        control, expected = service.controller(), Detector(HERE).detect(frames[0]).occupied
        assert control.status()["low_latency"]
        control.announce(1, {"detuning": 2})
        camera.send(frames[0], 1)
        result = results.wait_for(1, timeout=60)
        assert (result.occupied == expected).all()
        assert result.parameters == {"detuning": 2}
        with pytest.raises(TimeoutError):
            results.wait_for(2, timeout=0.2)

        async def beside_another_task():
            async with AsyncResultSubscriber(service.results, low_latency=True) as subscriber:
                await subscriber.wait_for_service(60)
                asyncio.get_running_loop().call_later(0.05, camera.send, frames[0], 3)
                return await subscriber.wait_for(3, timeout=60)

        assert (asyncio.run(beside_another_task()).occupied == expected).all()
        assert service.stop() == 0


def test_garbage_is_collected_between_frames_and_all_of_it_only_in_a_lull():
    generations = []

    def note(phase, info):
        generations.extend([info["generation"]] * (phase == "start"))

    collector = Collector(now=0)
    gc.callbacks.append(note)
    try:
        kept = [[] for _ in range(5000)]
        assert not generations
        collector.collect(now=100, last_frame=99.9)
        assert generations in ([0], [1])
        collector.collect(now=100, last_frame=90)
        collector.collect(now=101, last_frame=90)
        assert generations[1:] == [2]
        collector.collect(now=1000, last_frame=1000)
        assert generations[1:] == [2, 2]
        assert kept
    finally:
        gc.callbacks.remove(note)
        gc.enable()
