"""Files that appear whole or not at all."""

import os
import stat
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mikado.errors import MikadoError

_SHARING_VIOLATION = 32
_PAUSES = 0.01, 0.03, 0.1, 0.3, 0.6  # seconds, for a virus scanner or an indexer to let go of a file


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that becomes `path` if the block succeeds.

    What can be known to fail is refused before the block runs.
    """
    target = Path(path)
    with _scratch_for(target) as scratch:
        yield scratch
        _patiently(lambda: scratch.replace(target))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `replacing` would raise after the work. Nothing is changed."""
    with _scratch_for(Path(path)):
        pass


@contextmanager
def _scratch_for(target: Path) -> Iterator[Path]:
    scratch = target.parent / f".{uuid.uuid4().hex[:12]}.part{target.suffix}"
    try:
        if target.is_dir():
            raise MikadoError(f"cannot write {target}: it is a folder. Give the name of a file.")
        scratch.touch()
        _patiently(lambda: _claim(target))
        yield scratch
    except OSError as error:
        if error.filename is not None and Path(error.filename) not in (scratch, target):
            raise
        raise MikadoError(f"cannot write {target}: {_cause_and_cure(target, error)}") from error
    finally:
        with suppress(OSError):  # it has become the target, or was never made
            scratch.unlink()


def _claim(target: Path) -> None:
    """Windows replaces no file that is open anywhere, or read-only. Opening it exclusively tells."""
    if sys.platform == "win32":
        import _winapi

        with suppress(FileNotFoundError):
            if not target.stat().st_mode & stat.S_IWRITE:  # a privileged user may open it all the same
                raise PermissionError("read-only")
            handle = _winapi.CreateFile(str(target), _winapi.GENERIC_WRITE, 0, 0, _winapi.OPEN_EXISTING, 0, 0)
            _winapi.CloseHandle(handle)


def _patiently(action: Callable[[], object]) -> None:
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            action()
            return
        time.sleep(pause)
    action()


def _cause_and_cure(target: Path, error: OSError) -> str:
    try:
        _claim(target)  # a failed replacement says only "access is denied"
    except OSError as refusal:
        if getattr(refusal, "winerror", None) == _SHARING_VIOLATION:
            return "it is open in another program. Close it there, or give another name."
        if isinstance(refusal, PermissionError):
            return "it is read-only. Allow writing to it, or give another name."
    cause = str(error.strerror or error).rstrip(".")
    return f"{cause}. Choose a file in an existing, writable folder with free space."
