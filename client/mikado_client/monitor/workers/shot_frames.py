"""The frames of the shot on screen, pulled from the service."""

from mikado_client import Control, Preview
from mikado_client.monitor.data.recent_shots import Shot


class ShotFrames:
    def __init__(self) -> None:
        self.shot: Shot | None = None
        self.frames: dict[int | None, Preview] = {}
        """By image. Those that the service no longer holds are left out."""

    def fetch(self, control: Control, shot: Shot) -> None:
        if shot == self.shot:
            return
        held = {(frame.result.run, frame.result.sequence): frame for frame in self.frames.values()}
        frames = {}
        for image, sequence in shot.sequences.items():
            if sequence is not None:
                frame = held.get((shot.run, sequence)) or control.preview(sequence=sequence)
                if frame and frame.result.run == shot.run:  # else the service has restarted since
                    frames[image] = frame
        self.shot, self.frames = shot, frames
