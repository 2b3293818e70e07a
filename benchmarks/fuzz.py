"""Coverage-guided fuzzing of what the service reads from the network, with atheris.

    python benchmarks/fuzz.py frames|requests|calibrations [libFuzzer options, such as -max_total_time=60]

A crash is written to the current folder.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

with atheris.instrument_imports(
    include=["mikado.contract.wire", "mikado.settings", "mikado.calibration", "mikado_server"]
):
    import mikado.calibration
    from mikado import MikadoError
    from mikado.contract import wire
    from mikado_server.service.control import questions, requests
    from mikado_server.service.shots import frame_numbers

from mikado_server.service.calibrations.setup import Entry, Setup
from mikado_server.service.config import load_config
from mikado_server.service.shared import Shared
from mikado_server.service.status.logs import FaultLog
from patterns import CALIBRATION, REVERSED, TOML

BREAK = b"\xfe|"  # between the parts of a message

SHARED = Shared(
    load_config(None, {"calibrations": {"a": "unread"}, "images_per_shot": 2, "shot_pause": 1}),
    Setup({"a": Entry("a", CALIBRATION)}, {(None, None): "a"}, "mikado", {}),
    FaultLog(),
)
NUMBERS = frame_numbers.FrameNumbers()


def frames(data):
    """Any message decodes, and its labels can be counted and sent on in a result."""
    frame, fields = wire.decode_frame([memoryview(part) for part in data.split(BREAK)]), {}
    assert (frame.pixels is None) != (frame.reason is None)
    assert frame.pixels is None or (frame.pixels.ndim == 2 and frame.pixels.dtype.kind in "iuf")
    NUMBERS.note(frame, fields)
    SHARED.counter("camera").label(frame, fields, 0.0, 0.0)
    msgpack.packb([fields, frame.reason, frame.frame, frame.shot, frame.camera, frame.publisher, frame.tag])


def control(data):
    """Any request is answered, or refused with a `MikadoError`."""
    with contextlib.suppress(MikadoError):
        request = requests.parse(data)
        if isinstance(request, requests.Question):
            wire.pack(questions.answer(SHARED, request)[0])


def calibrations(data):
    """The second part of a load request is a calibration, or is refused with a `MikadoError`."""
    with contextlib.suppress(MikadoError):
        assert mikado.calibration.Calibration.from_bytes(data).identity


def frame_seeds():
    pixels = np.ones((2, 3), "<u2")
    labels = {"frame": 1, "shot": "a", "image": 0, "camera": "c", "publisher": "p", "first": 0, "sent": 1.5}
    foreign = json.dumps({"dtype": "uint16", "shape": [2, 3], "msg": "pi", "frame": 1}).encode()
    yield BREAK.join(wire.encode_frame(pixels, binning=(1, 1), region=(0, 0), **labels))
    yield BREAK.join(wire.encode_frame(pixels, frame=2**62))
    yield BREAK.join([foreign, pixels.tobytes()])
    yield BREAK.join([b"topic", foreign, pixels.tobytes()])


def request_seeds():
    samples = {"options": {"steps": 3, "threshold": 0.5}, "method": "binning", "force": True, "use": True}
    samples |= dict.fromkeys(["name", "calibration", "camera"], "a") | {"run": None}
    for name, kind in requests.KINDS.items():
        yield wire.pack({"request": name} | {key: samples.get(key, 1) for key in kind.model_fields})


TARGETS = {
    "frames": (frames, frame_seeds),
    "requests": (control, request_seeds),
    "calibrations": (calibrations, lambda: [TOML.encode(), REVERSED.to_bytes()]),
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(__doc__)
    target, seeds = TARGETS[sys.argv[1]]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, "-seed=1", "-max_total_time=60", *sys.argv[2:]], target)
        atheris.Fuzz()
