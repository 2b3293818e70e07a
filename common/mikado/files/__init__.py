"""Frames from the files that labs save. See docs/reference.md.

Importing this package needs only NumPy: each format's library loads when a file asks for it.
"""

from mikado.files.frames import Frames, LabelledFrame, read_frames

__all__ = ["Frames", "LabelledFrame", "read_frames"]
