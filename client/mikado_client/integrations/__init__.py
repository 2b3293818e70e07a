"""Bridges to the software that labs already run. See docs/clients.md.

Importing this package imports none of that software.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mikado_client.integrations.cameras import micromanager_frames, pylablib_frames

if TYPE_CHECKING:
    from mikado_client.integrations.folder import watch_folder
    from mikado_client.integrations.labscript import detect_shot

__all__ = ["detect_shot", "micromanager_frames", "pylablib_frames", "watch_folder"]

_OF_THE_FULL_INSTALL = {"watch_folder": "folder", "detect_shot": "labscript"}


def __getattr__(name: str) -> object:
    if name not in _OF_THE_FULL_INSTALL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not find_spec(module := f"{__name__}.{_OF_THE_FULL_INSTALL[name]}"):
        raise ImportError(f"{name} is not part of mikado-atoms-client. Install mikado-atoms.")
    return getattr(import_module(module), name)
