"""From the camera's send to the consumer's receive: the service beside a bare ZeroMQ relay, in one run.

    python benchmarks/latency.py [--frames 3000] [--changes]

The frame is 100 x 100 uint16 with 10 x 10 resolved sites. The relay is a Python process that passes each
message from a SUB to a PUB. Exits with 1 if the service's median is over three times the relay's.

With --changes, it times 10,000 crowded sites at 20 Hz instead, before and during each kind of live change,
and exits with 1 if a frame is late or lost.
"""

import argparse
import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgpack
import numpy as np
import zmq

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from mikado import Calibration, Simulator
from processes import PATIENCE, Service, free_endpoint, interpreter

BOUND = 3.0
TURNS = 20  # the routes take turns, so that a busy spell slows them alike
WARM_UP = 3  # frames of each turn that are not counted
RELAYED, DETECTED = "bare relay", "relay that detects"
RELAY = """
import sys, zmq
source, sink = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUB)
sink.bind(sys.argv[2])
source.subscribe(b"")
source.connect(sys.argv[1])
while True:
    sink.send_multipart(source.recv_multipart())
"""
# The least that a service could do: no checks, labels, history or control socket.
DETECTOR = """
import sys, msgpack, numpy, zmq
from mikado import Calibration, Detector
source, sink = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUB)
sink.bind(sys.argv[2])
detector = Detector(Calibration.load(sys.argv[3]))
source.subscribe(b"")
source.connect(sys.argv[1])
while True:
    topic, header, pixels = source.recv(), msgpack.unpackb(source.recv()), source.recv()
    found = detector.detect(numpy.ndarray(header["shape"], header["dtype"], pixels))
    sink.send_multipart([topic, msgpack.packb(header | {"occupied": found.occupied.tobytes()})])
"""
SCENE = {
    "camera": {"shape": [100, 100], "offset": 100, "gain": 1, "read_noise": 1},
    "lattice": {"origin": [9.5, 9.5], "vectors": [[9, 0], [0, 9]], "shape": [10, 10]},
    "psf": {"kind": "gaussian", "hwhm": 1.5},
    "signal": {"brightness": 300},
}


def bare_route(stack, source, sink, topic):
    """A round trip through nothing but pyzmq and msgpack at both ends."""
    context = stack.enter_context(zmq.Context())
    camera, consumer = (stack.enter_context(context.socket(kind)) for kind in (zmq.XPUB, zmq.SUB))
    camera.linger = consumer.linger = 0
    camera.rcvtimeo = consumer.rcvtimeo = 1000 * PATIENCE
    camera.bind(source)
    consumer.subscribe(topic)
    consumer.connect(sink)
    camera.recv()
    time.sleep(1)

    def trip(pixels, number):
        header = {"v": 1, "dtype": "<u2", "shape": pixels.shape, "frame": number, "shot": number, "image": 0}
        camera.send_multipart([b"frame", msgpack.packb(header), pixels])
        return msgpack.unpackb(consumer.recv_multipart()[1])

    return trip


def client_route(service, copy=True, crop=False, low_latency=False):
    publisher, subscriber = service.publisher(crop=crop), service.subscriber(low_latency=low_latency)

    def trip(pixels, number):
        publisher.send(pixels, number, 0, copy=copy)
        return subscriber.wait_for(number).fields

    return trip


def script_route(stack, script, *arguments):
    ends = free_endpoint(), free_endpoint()
    process = stack.enter_context(subprocess.Popen([sys.executable, "-c", script, *ends, *arguments]))
    stack.callback(process.kill)
    return bare_route(stack, *ends, b"frame")


SMALL_ROUTES = {
    DETECTED: None,
    "plain sockets": None,
    "`mikado_client`": {},
    "low-latency mode": {"low_latency": True},
}


def measure(count, calibration=None, routes=SMALL_ROUTES):
    """Milliseconds of each round trip, by route, and of its detection. A route is options of the clients."""
    calibration = calibration or Calibration.from_dict(SCENE)
    simulator = Simulator(calibration)
    frames = [simulator.frame().pixels.round().astype(np.uint16) for _ in range(min(50, count // TURNS))]
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "cal.npz")
        calibration.save(path)
        trips, spinning = {RELAYED: script_route(stack, RELAY)}, {}
        for name, options in routes.items():
            if name == DETECTED:
                trips[name] = script_route(stack, DETECTOR, path)
                continue
            spins = bool(options and options.get("low_latency"))
            service = stack.enter_context(Service(path, *["--low-latency"] * spins))
            bare = service.frames, service.results, b"result"
            trips[name] = bare_route(stack, *bare) if options is None else client_route(service, **options)
            if spins:  # it would take a core from the others in their turns
                spinning[name] = interpreter(service.process)
                stack.callback(spinning[name].resume)
        times, detections = ({name: [] for name in trips} for _ in range(2))
        numbers = {name: itertools.count() for name in trips}
        for turn in range(-1, TURNS):
            for name, trip in trips.items():
                for other, process in spinning.items():
                    (process.resume if other == name else process.suspend)()
                for step in range(-WARM_UP, count // TURNS):
                    number, start = next(numbers[name]), time.perf_counter()
                    answer = trip(frames[step % len(frames)], number)
                    if min(turn, step) >= 0:
                        times[name].append(1e3 * (time.perf_counter() - start))
                        detections[name].append(answer.get("detect_ms", 0))
                    assert answer["shot"] == number and answer.get("status", "ok") == "ok"
                    time.sleep(0.001)  # a camera's frames come one at a time
    return times, detections


def during_changes():
    """Print the latency while each change is made, and count the late frames. A lost one raises."""
    lattice = {"origin": [9, 9], "vectors": [[2.5, 0], [0, 2.5]], "shape": [100, 100]}
    camera, light = SCENE["camera"] | {"shape": [267, 267]}, {"brightness": 500}
    calibration = Calibration.from_dict(
        {"camera": camera, "lattice": lattice, "psf": {"kind": "gaussian", "hwhm": 2}, "signal": light}
    )
    simulator, faults = Simulator(calibration), 0
    frames = itertools.cycle([simulator.frame().pixels.round().astype(np.uint16) for _ in range(60)])
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as worker:
        calibration.save(Path(folder, "cal.npz"))
        with Service(Path(folder, "cal.npz"), env={"MIKADO_CACHE": folder}) as service:
            publisher, subscriber, control = service.publisher(), service.subscriber(), service.controller()
            dimmer = calibration.replace(signal=calibration.signal.replace(brightness=490))
            changes = {
                "no change": lambda: time.sleep(5),
                "load": lambda: control.load(dimmer),
                "method": lambda: control.set_method("mikado", steps=12),
                "refit": lambda: control.refit(frames=20),
            }
            for name, change in changes.items():
                start, under_way, results = time.perf_counter(), worker.submit(change), []
                while not under_way.done():
                    time.sleep(0.05)
                    publisher.send(next(frames))
                    results.append(subscriber.receive(60))
                under_way.result()
                times, late = [r.total_ms for r in results], sum(r.late for r in results)
                faults += late
                print(
                    f"{name:<10}{time.perf_counter() - start:5.1f} s, {len(times)} frames: median "
                    f"{np.median(times):.1f} ms, slowest {max(times):.1f} ms, {late} late"
                )
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=3000)
    parser.add_argument("--changes", action="store_true")
    arguments = parser.parse_args()
    if arguments.changes:
        return int(during_changes() > 0)
    times, detections = measure(arguments.frames)
    ratios = {name: np.median(each) / np.median(times[RELAYED]) for name, each in times.items()}
    for name, each in times.items():
        median, slow = np.quantile(each, [0.5, 0.99])
        print(
            f"{name:<20}median {median:.3f} ms, 99 % {slow:.3f} ms, {ratios[name]:.2f} x the relay; "
            f"detection {np.median(detections[name]):.3f} ms"
        )
    return int(max(ratios.values()) > BOUND)


if __name__ == "__main__":
    sys.exit(main())
