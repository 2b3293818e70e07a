"""The clients with no service."""

import subprocess
import sys

import numpy as np
import pytest
import zmq

from mikado import MikadoError
from mikado.contract.wire import decode_frame
from mikado_client import Control, FramePublisher, ResultSubscriber, ServiceUnavailable
from processes import free_endpoint, until


def test_importing_the_clients_loads_nothing_heavy():
    code = "import sys, mikado_client; print({'scipy', 'numba', 'PyQt6', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_each_client_says_that_no_service_is_there():
    with (
        FramePublisher(free_endpoint()) as camera,
        ResultSubscriber(free_endpoint()) as results,
        Control(free_endpoint(), timeout=0.05) as control,
    ):
        assert [camera.send(np.ones((2, 2))) for _ in range(3)] == [0, 1, 2]
        waits = lambda: camera.wait_for_service(0.05), lambda: results.wait_for(1, timeout=0.05)
        for wait in *waits, control.status, control.status, control.refit:
            with pytest.raises(ServiceUnavailable, match="mikado serve"):
                wait()
        assert results.poll() == [] and not results.alive


def test_a_publisher_refuses_a_busy_port_and_an_open_one():
    with FramePublisher(free_endpoint()) as first, pytest.raises(MikadoError, match="other publisher"):
        FramePublisher(first.endpoint)
    with pytest.raises(MikadoError, match="keys"):
        FramePublisher("tcp://camera.invalid:5555")
    with pytest.raises(MikadoError, match="closed"):
        first.send(np.ones((2, 2)))


def test_a_stalled_reader_neither_blocks_the_driver_nor_fills_its_memory():
    pixels, numbers = np.zeros((1024, 1024), np.uint8), []
    with FramePublisher(free_endpoint(), queue_mb=4) as camera, zmq.Context() as context:
        with context.socket(zmq.SUB) as reader:
            reader.rcvhwm, reader.linger = 1, 0
            reader.subscribe(b"")
            reader.connect(camera.endpoint)
            camera.wait_for_service(60)
            for _ in range(200):
                camera.send(pixels)
                assert camera.connected  # Windows may not let a port that was closed be bound again

            def caught_up():
                while reader.poll(100):
                    numbers.append(decode_frame(reader.recv_multipart()).frame)
                camera.send(pixels)
                return numbers and numbers[-1] >= 200

            until(caught_up)
        assert numbers[:4] == [0, 1, 2, 3] and len(numbers) < 100


def test_frames_sent_just_before_the_program_ends_still_leave():
    endpoint = free_endpoint()
    code = f"""if True:
        import numpy, mikado_client
        camera = mikado_client.FramePublisher({endpoint!r})
        camera.wait_for_service()
        for shot in range(20):
            camera.send(numpy.zeros((1000, 1000)), shot)
    """
    with zmq.Context() as context, context.socket(zmq.SUB) as reader:
        reader.rcvtimeo, reader.linger = 60_000, 0
        reader.subscribe(b"")
        reader.connect(endpoint)
        subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
        assert [decode_frame(reader.recv_multipart()).shot for _ in range(20)] == list(range(20))
