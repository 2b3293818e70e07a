"""The messages between cameras, the service and consumers: pure code, on NumPy and msgpack alone.

docs/protocol.md is the specification.
"""

from mikado.contract.wire.endpoints import CONTROL_ENDPOINT, FRAMES_ENDPOINT, RESULTS_ENDPOINT
from mikado.contract.wire.frames import Frame, decode_frame, encode_frame
from mikado.contract.wire.packing import VERSION, Label, ProtocolError, pack, unpack
from mikado.contract.wire.results import DOUBTFUL_LABELS, Result, ResultError

__all__ = [
    "CONTROL_ENDPOINT",
    "DOUBTFUL_LABELS",
    "FRAMES_ENDPOINT",
    "RESULTS_ENDPOINT",
    "VERSION",
    "Frame",
    "Label",
    "ProtocolError",
    "Result",
    "ResultError",
    "decode_frame",
    "encode_frame",
    "pack",
    "unpack",
]
