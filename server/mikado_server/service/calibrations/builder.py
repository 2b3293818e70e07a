"""The heavy half of a live change, in a child process, where it cannot hold the service's interpreter lock.

The child reads, fits and builds. That fills the disk caches, so the service's own build is quick.
"""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import msgpack

from mikado.contract.wire import Frame
from mikado.errors import MikadoError

LENGTH_BYTES = 8
_TIME_LIMIT = 840  # seconds
_CHILD = [sys.executable, "-P", "-m", "mikado_server.service.calibrations.builder_child"]

Progress = Callable[[str, float], None]


class Builder:
    """For any thread. Each call starts a child, and waits for it."""

    def __init__(self) -> None:
        self._children: set[subprocess.Popen[bytes]] = set()
        self._closed = False

    def build(
        self,
        calibrations: list[bytes],
        method: str,
        options: dict[str, Any],
        frames: Sequence[Frame] = (),
        images: list[int | None] | None = None,
    ) -> list[bytes]:
        """Check the calibrations, refit them if there are frames, and return them as .npz content.

        `images` says which image of its shot each frame is.
        """
        job = {"calibrations": calibrations, "method": method, "options": options, "images": images}
        return list(self.run("build", job, frames)["calibrations"])

    def run(
        self, task: str, job: dict[str, Any], frames: Sequence[Frame], progress: Progress | None = None
    ) -> dict[str, Any]:
        """The reply of a task of `builder_child`. An exception from `progress` ends the child."""
        arrays = [(frame.pixels, frame.crop) for frame in frames if frame.pixels is not None]
        shapes = [(pixels.dtype.str, pixels.shape, crop) for pixels, crop in arrays]
        packed = msgpack.packb({"task": task, "job": job, "frames": shapes})
        with (
            contextlib.suppress(OSError),  # the child ended early: its reply, or the lack of one, says why
            subprocess.Popen(
                [*_CHILD, str(os.getpid())],  # on Windows, its parent may be a venv's launcher
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                # Ctrl-C is for the service alone, which then ends the child.
                process_group=0,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            ) as child,
        ):
            assert child.stdin and child.stdout
            self._children.add(child)
            timer = threading.Timer(_TIME_LIMIT, child.kill)
            timer.start()
            try:
                if self._closed:
                    child.kill()
                child.stdin.writelines(
                    [len(packed).to_bytes(LENGTH_BYTES), packed, *(pixels.data for pixels, _ in arrays)]
                )
                child.stdin.flush()
                while length := int.from_bytes(child.stdout.read(LENGTH_BYTES)):
                    if len(message := child.stdout.read(length)) < length:
                        break
                    reply: dict[str, Any] = msgpack.unpackb(message)
                    if "error" in reply:
                        raise MikadoError(reply["error"])
                    if "stage" not in reply:
                        return reply
                    if progress:
                        progress(reply["stage"], reply["share"])
            finally:
                timer.cancel()
                child.kill()
                self._children.discard(child)
        if self._closed:
            raise MikadoError("the service is stopping.")
        raise MikadoError(
            f"the process that prepares changes ended early, or took over {_TIME_LIMIT} s. "
            "Check the free memory, or use fewer frames."
        )

    def close(self) -> None:
        self._closed = True
        for child in self._children.copy():
            child.kill()
