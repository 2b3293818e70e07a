"""The process that `Builder` starts. It does one task at low priority, and ends with the service."""

import contextlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import msgpack
import numpy as np
import psutil

import mikado
from mikado.arrays import Array
from mikado.contract.wire import Frame
from mikado.contract.wire.crops import Crop
from mikado.contract.wire.layouts import read_layout_fields
from mikado_server.service.calibrations.builder import LENGTH_BYTES, Progress


class _Frames:
    """Cropped ones are made whole one at a time, since all at once they could fill the memory."""

    def __init__(self, source: IO[bytes], layouts: list[Any]) -> None:
        self._frames = []
        for dtype, shape, crop in layouts:
            pixels = np.empty(shape, dtype)
            pixels.ravel()[:] = np.frombuffer(source.read(pixels.nbytes), dtype)
            self._frames.append(Frame(pixels, crop=crop and Crop.checked(tuple(crop[0]), crop[1])))

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[Array]:
        return (frame.whole() for frame in self._frames)


def _build(job: dict[str, Any], frames: _Frames, progress: Progress) -> dict[str, Any]:
    prepared = []
    for data in job["calibrations"]:
        calibration = mikado.Calibration.from_bytes(data)
        if frames:
            calibration = mikado.calibrate(frames, like=calibration, images=job["images"])
        mikado.Detector(calibration, job["method"], **job["options"])
        prepared.append(calibration.to_bytes())
    return {"calibrations": prepared}


def _learn(job: dict[str, Any], frames: _Frames, progress: Progress) -> dict[str, Any]:
    from mikado.calibration.summary import summary
    from mikado.fitting.pipeline import fit
    from mikado.fitting.report import write_report

    roi = job["roi"] and (slice(*job["roi"][:2]), slice(*job["roi"][2:]))
    fitted = fit(
        frames,
        lattice=job["lattice"],
        spacing=job["spacing"],
        roi=roi,
        gain=job["gain"],
        images=job["images"],
        names=job["names"] or None,
        layout=job["layout"] and mikado.Layout(**read_layout_fields(job["layout"])),
        orientation=job["orientation"],
        progress=lambda stage, share: progress(stage, 0.85 * share),
    )
    camera = fitted.calibration.camera.replace(binning=job["binning"], region=job["region"])
    calibration = fitted.calibration.replace(camera=camera)
    progress("Drawing the report", 0.85)
    with tempfile.TemporaryDirectory() as folder:
        write_report(fitted._replace(calibration=calibration), Path(folder, "report.png"), job["title"])
        report = Path(folder, "report.png").read_bytes()
    progress("Preparing the detector", 0.95)
    mikado.Detector(calibration, job["method"], **job["options"])
    return {"calibration": calibration.to_bytes(), "report": report, "summary": summary(calibration)}


def _end_with(service: psutil.Process) -> None:
    with contextlib.suppress(psutil.Error):
        service.wait()
    os._exit(1)


def _work(source: IO[bytes], sink: IO[bytes]) -> None:
    def say(message: dict[str, Any]) -> None:
        packed = msgpack.packb(message)
        sink.writelines([len(packed).to_bytes(LENGTH_BYTES), packed])
        sink.flush()

    order = msgpack.unpackb(source.read(int.from_bytes(source.read(LENGTH_BYTES))))
    frames = _Frames(source, order["frames"])
    task = {"build": _build, "learn": _learn}[order["task"]]
    try:
        say(task(order["job"], frames, lambda stage, share: say({"stage": stage, "share": float(share)})))
    except mikado.MikadoError as error:
        say({"error": str(error)})
    except Exception as error:
        say({"error": f"preparing the change failed with {error!r:.200}. Please report this."})


if __name__ == "__main__":
    _me = psutil.Process()
    with contextlib.suppress(psutil.Error):
        _me.nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", None) or min(19, _me.nice() + 5))
    threading.Thread(target=_end_with, args=[psutil.Process(int(sys.argv[1]))], daemon=True).start()
    _replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for the reply
    _work(sys.stdin.buffer, _replies)
