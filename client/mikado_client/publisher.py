"""The camera's end of the wire."""

from __future__ import annotations

import atexit
import math
import secrets
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import zmq
import zmq.utils.garbage  # now, so that its exit handler runs after ours: queued frames crash without it
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.contract.fast_kinetics import Strips
from mikado.contract.images import Image
from mikado.contract.wire import FRAMES_ENDPOINT, Label, pack
from mikado.contract.wire.crops import CROP, Crop
from mikado.contract.wire.endpoints import full_endpoint, is_local
from mikado.contract.wire.frames import (
    FRAME,
    AssumedImage,
    EstimatedNumber,
    as_plane,
    checked_labels,
    frame_header,
)
from mikado.contract.wire.keys import Folder
from mikado.errors import FrameError, MikadoError
from mikado_client.arguments import check_positive
from mikado_client.backlog import MOST_FRAMES, Backlog
from mikado_client.errors import ServiceUnavailable
from mikado_client.sockets import MORE, Closing, Deadline, Socket, is_readable, open_socket

# The backlog is shared, so a subscriber that has taken nothing for this long is cut off to free it.
_STALLED_MS = 20_000


class FramePublisher(Closing):
    """Sends frames to the service, from any thread, and never holds the driver up.

    Frames sent while no service listens, or past `queue_mb` of backlog, are dropped. The service reports
    them as lost, by their numbers. `binning` and `region` are checked against the calibration's, and
    against those of earlier frames. `counter` is the lowest and highest number of a camera that wraps.
    With `crop`, only the pixels that the service asks for are sent. `fast_kinetics` cuts each picture into
    that many images, from the top down. "4x100:up" stands for four of 100 rows, from the bottom up.
    """

    def __init__(
        self,
        endpoint: str = FRAMES_ENDPOINT,
        *,
        camera: str | None = None,
        binning: tuple[int, int] | None = None,
        region: tuple[int, int] | None = None,
        keys: Folder | None = None,
        insecure: bool = False,
        queue_mb: float = 256,
        counter: tuple[int, int] | None = None,
        crop: bool = False,
        fast_kinetics: int | str | None = None,
    ) -> None:
        self.endpoint = full_endpoint(endpoint)
        check_positive("queue_mb", queue_mb, "megabytes")
        if not (is_local(self.endpoint) or keys or insecure):
            raise MikadoError(
                f"{self.endpoint} is open to other computers. Give keys (see `mikado keys`), "
                "or say insecure to let anyone on the network read the frames."
            )
        labels = {"camera": camera, "binning": binning, "region": region, "counter": counter}
        self._labels = checked_labels({**labels, "publisher": secrets.token_hex(6), "may_crop": crop or None})
        self._strips = None if fast_kinetics is None else Strips.parse(fast_kinetics)
        if self._strips and counter is not None:
            lowest, highest = self._labels["counter"]
            self._labels["counter"] = lowest * self._strips.images, (highest + 1) * self._strips.images - 1
        self._crops = bool(crop)
        self._backlog = Backlog(queue_mb * 2**20)
        self._first: int | None = None
        self._next = 0
        self._lock = threading.Lock()
        self._subscriptions = 0
        self._requests: dict[bytes, Crop | None] = {}
        self._bind(keys)
        atexit.register(self.close)

    def __repr__(self) -> str:
        state = "closed" if self._socket.closed else f"next frame {self._next}"
        return f"<FramePublisher on {self.endpoint}: {state}>"

    def _bind(self, keys: Folder | None) -> None:
        # A context of its own, since only ending a context waits for queued frames and frees the port.
        self._context: zmq.Context[Socket] = zmq.Context()
        try:
            self._socket = open_socket(zmq.XPUB, keys, self._context)
            self._socket.ipv6, self._socket.sndhwm = "[" in self.endpoint, MOST_FRAMES
            if sys.platform == "linux":  # elsewhere the option is not about a peer that stops reading
                self._socket.tcp_maxrt = _STALLED_MS
            self._socket.bind(self.endpoint)
        except (zmq.ZMQError, MikadoError) as error:
            self._context.destroy(0)
            if isinstance(error, MikadoError):
                raise
            raise MikadoError(
                f"cannot publish frames on {self.endpoint}: {zmq.strerror(error.errno or 0)}. "
                "Stop the other publisher, or choose a free port of this computer."
            ) from None

    @property
    def connected(self) -> bool:
        """Whether a service is subscribed."""
        with self._lock:
            self._check_open()
            self._read_subscriptions()
            return self._subscriptions > 0

    def _read_subscriptions(self) -> None:
        while is_readable(self._socket):
            message = self._socket.recv()
            added, topic = message[:1] == b"\x01", message[1:]
            if not (self._crops and topic.startswith(CROP)):
                self._subscriptions += 1 if added else -1
            elif added:
                self._requests[topic] = Crop.from_request(topic)
            else:
                self._requests.pop(topic, None)

    def wait_for_service(self, timeout: float | None = None) -> None:
        """Return once a service has subscribed, which it does when it is ready for frames."""
        deadline = Deadline(timeout)
        while not self.connected:
            if deadline.passed:
                raise ServiceUnavailable(
                    f"no service subscribed to {self.endpoint} within {timeout:g} s. "
                    f"Start `mikado serve --frames {self.endpoint}`, or run `mikado doctor`."
                )
            time.sleep(0.005)

    def send(
        self,
        pixels: ArrayLike,
        shot: Label | None = None,
        image: Image | None = None,
        *,
        frame: int | None = None,
        parameters: Mapping[str, Any] | None = None,
        copy: bool = True,
    ) -> int:
        """Send a 2-D array, and return its number. `frame` passes on the camera's own number.

        `image` is a number from 0, or a name that the service knows.
        `parameters` are named numbers and texts. They hold for this image and the later ones of its shot.
        With `copy=False`, the array must stay as it is until `wait_until_sent` has returned.

        With `fast_kinetics`, `frame` counts the camera's pictures, and `image` those within a shot. Picture p
        of n images goes out as the frames from p * n on, and the first one's number is returned.
        """
        with self._lock:
            self._check_open()
            number = self._next if frame is None else frame
            estimated = isinstance(number, EstimatedNumber) or None
            number = int(number) if estimated else number
            first = number if self._first is None else self._first
            array = as_plane(pixels)
            labels = {"frame": number, "shot": shot, "image": image, "first": first, "estimated": estimated}
            if isinstance(image, AssumedImage):
                labels.update(image=int(image), image_assumed=None if self._strips else True)
            header = frame_header(array, labels, parameters)
            header.update(self._labels, sent=time.time())
            frames = _cut(header, array, self._strips) if self._strips else [(header, array)]
            for each in frames:
                self._queue(*each, copy)
            self._first, self._next = first, int(number) + 1
            return int(frames[0][0]["frame"])

    def _queue(self, header: dict[str, Any], array: Array, copy: bool) -> None:
        crop = self._crop_for(array) if self._crops else None
        if not self._backlog.has_room((crop or array).size * array.itemsize):
            return
        if crop:
            header["crop"], body = crop.boxes, self._backlog.add(crop.cut(array), lent=False)
        elif copy or array.nbytes < zmq.COPY_THRESHOLD or not array.flags.c_contiguous:
            body = self._backlog.add(array.tobytes(), lent=False)
        else:
            body = self._backlog.add(array.reshape(-1).view("u1").data, lent=True)
        packed = pack(header)
        self._socket.send(FRAME, MORE)
        self._socket.send(packed, MORE)
        self._socket.send(body, copy=False)

    def wait_until_sent(self, timeout: float | None = None) -> bool:
        """Wait until the arrays sent with `copy=False` may be changed again. False if the time ran out."""
        deadline = Deadline(timeout)
        with self._lock:
            waiting = self._backlog.trackers
        for tracker in waiting:
            while not tracker.done:
                if deadline.passed:
                    return False
                with suppress(zmq.NotDone):
                    tracker.wait(deadline.next_wait_ms / 1e3)
        return True

    def _crop_for(self, array: Array) -> Crop | None:
        """None unless all who ask agree on a part of such frames."""
        self._read_subscriptions()
        crops = [crop for crop in self._requests.values() if crop is None or crop.shape == array.shape]
        return crops[0] if len(crops) == 1 and crops[0] and crops[0].size < array.size else None

    def close(self, timeout: float = 2.0) -> None:
        """Give queued frames up to `timeout` seconds to leave, and free the port."""
        if not (isinstance(timeout, Real) and math.isfinite(timeout)):
            raise MikadoError(f"timeout = {timeout!r:.40}. Give a number of seconds.")
        atexit.unregister(self.close)
        with self._lock:
            self._context.destroy(int(1e3 * timeout))

    def _check_open(self) -> None:
        if self._socket.closed:
            raise MikadoError("this FramePublisher is closed. Make a new one.")


def _cut(header: dict[str, Any], picture: Array, strips: Strips) -> list[tuple[dict[str, Any], Array]]:
    """Each image's header and pixels. A lost picture then shows as so many lost frames."""
    count, picture_in_shot = strips.images, header.get("image", 0)
    if isinstance(picture_in_shot, str):
        raise FrameError(f"a picture holds {count} images, so it cannot have one's name. Leave out `image`.")
    try:
        images = [strips.cut(picture, strip) for strip in range(count)]
    except FrameError as error:
        raise FrameError(f"the camera {error}") from None
    frames = []
    for strip, image in enumerate(images):
        own = dict(header, shape=image.shape, image=picture_in_shot * count + strip)
        own.update(frame=header["frame"] * count + strip, first=header["first"] * count)
        if strip:
            own.pop("estimated", None)
        frames.append((own, image))
    return frames
