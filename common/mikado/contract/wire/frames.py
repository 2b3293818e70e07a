"""Frame messages: this project's own, and those of pyzmq's `send_array` recipe and of imagezmq."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.contract.images import is_name
from mikado.contract.wire.crops import Crop
from mikado.contract.wire.packing import (
    MAX_HEADER_BYTES,
    MAX_LABEL_LENGTH,
    VERSION,
    Buffer,
    Label,
    ProtocolError,
    as_short_text,
    pack,
    shown,
    unpack_map,
    wrong_version,
)
from mikado.contract.wire.parameters import Parameters, as_parameters
from mikado.errors import FrameError

FRAME = b"frame"

# A table, because `np.dtype` would also parse objects, records and worse.
_DTYPES = {
    name: np.dtype(name)
    for code in ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8")
    for name in (f"<{code}", f">{code}", code, np.dtype(code).str, np.dtype(code).name)
}


@dataclass(eq=False)
class Frame:
    """A decoded message. An unusable one has a reason and its legible labels, but no pixels."""

    pixels: Array | None = None
    reason: str | None = None
    frame: int | None = None
    shot: Label | None = None
    image: int | None = None
    camera: str | None = None
    publisher: str | None = None
    first: int | None = None
    sent: float | None = None
    binning: tuple[int, int] | None = None
    region: tuple[int, int] | None = None
    tag: str | None = None  # the topic of a foreign message, or imagezmq's `msg`
    counter: tuple[int, int] | None = None  # the lowest and the highest number of a counter that wraps
    estimated: bool | None = None  # frames were lost before this one, and its number is a guess
    parameters: Parameters | None = None
    may_crop: bool | None = None  # its publisher takes requests for a crop
    crop: Crop | None = None  # then `pixels` is flat, and holds these boxes alone
    image_name: str | None = None  # sent in place of the image's number, which the service then looks up
    image_assumed: bool | None = None  # its source tells no images apart, so `image` is 0 for want of better

    @property
    def shape(self) -> tuple[int, int]:
        assert self.pixels is not None
        return self.crop.shape if self.crop else (len(self.pixels), self.pixels.shape[1])

    def whole(self) -> Array:
        """The pixels in the frame's own coordinates."""
        assert self.pixels is not None
        return self.crop.whole(self.pixels) if self.crop else self.pixels


class EstimatedNumber(int):
    """A frame's number after a loss of unknown length. `FramePublisher.send` passes that on."""


class AssumedImage(int):
    """The image 0 of a file that says nothing of its shots. `FramePublisher.send` passes that on."""


def _count(value: Any) -> int | None:
    if type(value) is float and value.is_integer():  # MATLAB and LabVIEW count in doubles
        value = int(value)
    return value if type(value) is int and 0 <= value < 2**63 else None


def as_label(value: Any) -> Label | None:
    """A shot's label, or None if `value` cannot be one."""
    if type(value) is float and value.is_integer():
        value = int(value)
    return value if type(value) is int and -(2**63) <= value < 2**63 else as_short_text(value)


def _image(value: Any) -> Label | None:
    return value if type(value) is str and is_name(value) else _count(value)


def _seconds(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and 0 <= value < 1e11 else None


def _pair(value: Any) -> tuple[int, int] | None:
    if type(value) not in (list, tuple) or len(value) != 2:
        return None
    rows, columns = _count(value[0]), _count(value[1])
    return None if rows is None or columns is None else (rows, columns)


def _span(value: Any) -> tuple[int, int] | None:
    pair = _pair(value)
    return pair if pair and pair[0] < pair[1] else None


_COUNT = _count, "a whole number from 0"
_TEXT = as_short_text, f"text of at most {MAX_LABEL_LENGTH} characters"
_PAIR = _pair, "two whole numbers, [rows, columns]"
_TRUTH = (lambda value: value if type(value) is bool else None), "true or false"
_LABELS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "frame": _COUNT,
    "shot": (as_label, f"a whole number or {_TEXT[1]}"),
    "image": (_image, f"{_COUNT[1]}, or an image's name"),
    "camera": _TEXT,
    "publisher": _TEXT,
    "first": _COUNT,
    "sent": (_seconds, "seconds since 1970"),
    "binning": _PAIR,
    "region": _PAIR,
    "counter": (_span, "the counter's lowest and highest number, such as [1, 65535]"),
    "estimated": _TRUTH,
    "image_assumed": _TRUTH,
    "may_crop": _TRUTH,
}


def _without_numpy(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [each.item() if isinstance(each, np.generic) else each for each in value]
    return value.tolist() if isinstance(value, (np.generic, np.ndarray)) else value


def encode_frame(pixels: ArrayLike, *, parameters: object = None, **labels: Any) -> list[bytes]:
    """The parts of a frame message. The pixels are copied, in C order; labels that are None are left out."""
    array = as_plane(pixels)
    return [FRAME, pack(frame_header(array, labels, parameters)), array.tobytes()]


def frame_header(array: Array, labels: dict[str, Any], parameters: object = None) -> dict[str, Any]:
    """Raises `FrameError`."""
    header = checked_labels(labels, parameters)
    header["dtype"], header["shape"] = array.dtype.str, array.shape
    return header


def as_plane(pixels: ArrayLike) -> Array:
    """The pixels as an array that can be sent. Raises `FrameError`."""
    array = np.asarray(pixels)
    if array.ndim != 2:
        array = array.reshape(_plane(array.shape) or array.shape)
    if array.ndim != 2 or not array.size or array.dtype.str not in _DTYPES:
        raise FrameError(
            f"a frame is a 2-D array of real numbers, not {array.dtype} of shape {array.shape}. "
            "Send monochrome images, one at a time."
        )
    return array


def checked_labels(labels: dict[str, Any], parameters: object = None) -> dict[str, Any]:
    """Their keys of a header. Raises `FrameError`."""
    header: dict[str, Any] = {}
    for key, value in labels.items():
        if value is not None:
            check, expected = _LABELS[key]
            header[key] = checked = check(value)
            if checked is None:
                header[key] = checked = check(_without_numpy(value))
            if checked is None:
                raise FrameError(f"{key} = {shown(value)} should be {expected}.")
    if parameters is not None:
        header["parameters"] = as_parameters(parameters)
    return header


def decode_frame(parts: Sequence[Buffer]) -> Frame:
    """Decode any message from a camera. It never raises, and the pixels are a view of the last part."""
    frame = Frame()
    try:
        if len(parts) == 3 and parts[0] == FRAME and not _is_json(parts[1]):
            _read_native(frame, parts[1], parts[2])
        else:
            _read_foreign(frame, parts)
    except ProtocolError as error:
        frame.reason = str(error) if not any(map(_is_pickle, parts)) else _PICKLED
    return frame


_PICKLED = (
    "the message is a pickle (send_pyobj), which is never opened because it can run any code. "
    "Send frames with mikado_client.FramePublisher or pyzmq's send_array recipe."
)


def _is_pickle(part: Buffer) -> bool:
    return len(part) > 3 and part[0] == 0x80 and 2 <= part[1] <= 5 and part[-1] == ord(".")


def _is_json(part: Buffer) -> bool:
    return part[:1] == b"{"


def _read_native(frame: Frame, packed: Buffer, data: Buffer) -> None:
    header = unpack_map(packed, "the frame's header", MAX_HEADER_BYTES)
    mistake = _read_labels(frame, header)
    if header.get("v") != VERSION:
        raise ProtocolError(wrong_version(header, "the frame's header"))
    if mistake:
        raise ProtocolError(mistake)
    if header.get("parameters") is not None:
        frame.parameters = as_parameters(header["parameters"])
    if header.get("crop") is None:
        frame.pixels = read_pixels(header, data)
    else:
        dtype, shape = _read_layout(header)
        crop = Crop.checked(shape, header["crop"])
        frame.pixels, frame.crop = _view(data, (crop.size,), dtype, header, "the crop"), crop


def _read_foreign(frame: Frame, parts: Sequence[Buffer]) -> None:
    if len(parts) not in (2, 3) or not _is_json(parts[-2]):
        if len(parts) > 1 and parts[0] == FRAME:
            _read_labels(frame, unpack_map(parts[1], "the frame's header", MAX_HEADER_BYTES))
        raise ProtocolError(
            f"a message of {len(parts)} part(s) is not a frame. Send [b'frame', msgpack header, pixels], "
            "or a JSON header with dtype and shape and then the pixels."
        )
    if len(parts[-2]) > MAX_HEADER_BYTES:
        raise ProtocolError(f"the frame's header is over the limit of {MAX_HEADER_BYTES:,} bytes. Send less.")
    try:
        header = json.loads(bytes(parts[-2]))
    except (ValueError, RecursionError):
        raise ProtocolError("the frame's header is not valid JSON. Send it with send_json.") from None
    # These headers were not written for us: a key of the same name may mean something else.
    _read_labels(frame, {key: header.get(key) for key in ("frame", "shot", "image")})
    frame.image_name = None
    topic = bytes(parts[0][:MAX_LABEL_LENGTH]).decode(errors="replace") if len(parts) == 3 else None
    frame.tag = topic or as_short_text(header.get("msg"))
    if parts[-1][:2] == b"\xff\xd8" and "dtype" not in header:
        raise ProtocolError("the frame is a JPEG, which has lost the counts. Use send_image, not send_jpg.")
    frame.pixels = read_pixels(header, parts[-1])


def _read_labels(frame: Frame, header: dict[str, Any]) -> str | None:
    """Copy the valid labels, and describe an invalid one."""
    mistake = None
    for key, value in header.items():
        if value is not None and key in _LABELS:
            check, expected = _LABELS[key]
            checked = check(value)
            if checked is None:
                mistake = f"the frame's {key} = {shown(value)} should be {expected}."
            setattr(frame, "image_name" if key == "image" and type(checked) is str else key, checked)
    return mistake


def _plane(shape: Any) -> tuple[int, int] | None:
    """Rows and columns. Drivers often add an axis of length one, for the colour or the stack."""
    if type(shape) in (list, tuple) and len(shape) == 3 and 1 in (shape[0], shape[2]):
        shape = shape[:2] if shape[2] == 1 else shape[1:]
    return _pair(shape)


def read_pixels(header: dict[str, Any], data: Buffer) -> Array:
    """View `data` as the header's dtype and shape."""
    dtype, shape = _read_layout(header)
    return _view(data, shape, dtype, header)


def _read_layout(header: dict[str, Any]) -> tuple[np.dtype[Any], tuple[int, int]]:
    name, shape = header.get("dtype"), _plane(header.get("shape"))
    dtype = _DTYPES.get(name) if type(name) is str else None
    if dtype is None:
        raise ProtocolError(
            f"the frame's dtype = {shown(name)} is unknown. Send real numbers, such as '<u2'."
        )
    if shape is None or 0 in shape:
        raise ProtocolError(
            f"the frame's shape = {shown(header.get('shape'))} should be [rows, columns]. "
            "Send monochrome images, one at a time."
        )
    return dtype, shape


def _view(
    data: Buffer, shape: tuple[int, ...], dtype: np.dtype[Any], header: dict[str, Any], what: str = ""
) -> Array:
    if len(data) != (length := math.prod(shape) * dtype.itemsize):
        raise ProtocolError(
            f"the frame's length is {len(data):,} bytes, but {what or f'shape {list(shape)}'} of "
            f"{header['dtype']} needs {length:,}. Check the dtype, and send the pixels without padding."
        )
    return np.ndarray(shape, dtype, data)
