"""Warnings on what a reader leaves out or has to assume. They go to the log, by default standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache

_log = logging.getLogger("mikado.files")
_held: ContextVar[list[str] | None] = ContextVar("held remarks", default=None)


def remark(message: str) -> None:
    if (held := _held.get()) is None:
        _log.warning("%s", message)
    else:
        held.append(message)


def remark_once(message: str) -> None:
    """For what may hold for thousands of files, or for a file that is read again and again."""
    if _held.get() is None:
        _remark_if_new(message)
    else:
        remark(message)


_remark_if_new = lru_cache(maxsize=1024)(remark)
forget_remarks = _remark_if_new.cache_clear


@contextmanager
def holding_remarks() -> Iterator[list[str]]:
    """Collect the remarks instead of logging them, since a file may be opened on another computer."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
