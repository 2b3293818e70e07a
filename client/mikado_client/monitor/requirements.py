"""Whether this computer can show the monitor. Where Qt cannot start it aborts, so it is tried in a child."""

import os
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec

_TRIAL = "from PyQt6.QtWidgets import QApplication; QApplication([])"
_TRIAL_SECONDS = 30  # it takes under one, but many more while a virus scanner first reads Qt
_DEBIAN = (
    "libegl1 libgl1 libglib2.0-0 libfontconfig1 libdbus-1-3 libxkbcommon-x11-0 libxcb-cursor0 "
    "libxcb-icccm4 libxcb-keysyms1 libxcb-shape0"
)


def has_screen() -> bool:
    if sys.platform in ("win32", "darwin"):
        return True
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def what_is_missing() -> str | None:
    """One line that says what to install or set, or None if the window can open."""
    if not (find_spec("PyQt6") and find_spec("pyqtgraph")):
        return 'the monitor needs the gui extra. Install it with: pip install "mikado-atoms[gui]"'
    if not has_screen() and not os.environ.get("QT_QPA_PLATFORM"):
        return (
            "the monitor needs a screen, and DISPLAY is not set. Run it on a desktop, or use `mikado watch`."
        )
    return _try_qt()


def _try_qt() -> str | None:
    # A file, not a pipe: whatever a stuck Qt has started could hold a pipe open past the time limit.
    with tempfile.TemporaryFile("w+", errors="replace") as said:
        command, nothing = [sys.executable, "-P", "-c", _TRIAL], subprocess.DEVNULL
        try:
            trial = subprocess.run(
                command, stdin=nothing, stdout=nothing, stderr=said, timeout=_TRIAL_SECONDS
            )
        except subprocess.TimeoutExpired:
            return (
                f"Qt did not start within {_TRIAL_SECONDS} s. Check that the desktop, or the remote session, "
                "answers and try again, or use `mikado watch`."
            )
        said.seek(0)
        return explain(said.read()) if trial.returncode else None


def explain(complaint: str) -> str:
    """The cause and the cure, from what Qt printed as it failed."""
    display = re.search(r"could not connect to display (\S*)", complaint)
    if display:
        return f"the monitor cannot open the screen {display[1]}. Check DISPLAY, or run it on a desktop."
    lines = [line.strip() for line in complaint.splitlines() if line.strip()] or ["it gave no reason"]
    cause = next((line for line in lines if re.match(r"\w*Error|qt\.qpa", line)), lines[-1]).rstrip(".")
    if sys.platform == "linux":
        cure = f"Install Qt's system libraries; on Debian and Ubuntu: sudo apt install {_DEBIAN}"
    else:
        cure = "Reinstall it with: pip install --force-reinstall PyQt6 PyQt6-Qt6"
    return f"Qt cannot start ({cause}). {cure}"
