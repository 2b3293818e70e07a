"""A calibration fitted from scratch to the recent frames, which waits to be activated."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mikado import Calibration, MikadoError
from mikado.atomic import replacing
from mikado_server.service.calibrations.setup import RouteKey, layout_identity


@dataclass(frozen=True, eq=False)
class Candidate:
    calibration: Calibration
    data: bytes  # the .npz file
    report: bytes  # a PNG
    summary: dict[str, str]
    frames: int
    route: RouteKey  # of the frames that it was fitted to
    remarks: tuple[str, ...]  # on the choice of frames
    report_file: str | None
    switches: int = 0  # of the setup when it was fitted

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to trust it."""
        return self.calibration.fit.doubts if self.calibration.fit else ()

    def fields(self) -> dict[str, Any]:
        """As docs/protocol.md lists them."""
        return {
            "identity": self.calibration.identity,
            "frames": self.frames,
            "camera": self.route[0],
            "image": self.route[1],
            "layout": self.calibration.layout and layout_identity(self.calibration.layout),
            "summary": self.summary,
            "warnings": self.warnings,
            "notes": self.remarks + (self.calibration.fit.notes if self.calibration.fit else ()),
            "report_file": self.report_file,
        }

    def save(self, folder: Path) -> Path:
        """Write it and its report under a name that no file has, and return the calibration's path."""
        stem = f"calibration-{time.strftime('%Y%m%d-%H%M%S')}-{self.calibration.identity[:8]}"
        while any(folder.glob(f"{stem}*")):
            stem += "-again"
        write(folder / f"{stem}-report.png", self.report)
        return write(folder / f"{stem}.npz", self.data)


def write(path: Path, data: bytes) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MikadoError(f"cannot make {path.parent}: {error.strerror}. Give --state.") from None
    with replacing(path) as scratch:
        scratch.write_bytes(data)
    return path.absolute()


def sendable(path: Path) -> str:
    """A file's name may hold bytes that are no text."""
    return str(path).encode(errors="replace").decode()
