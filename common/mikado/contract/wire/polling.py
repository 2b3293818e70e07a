"""How both ends of the wire wait in low-latency mode."""

from __future__ import annotations

import gc
import os
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

T = TypeVar("T")

# Where cores are few, the thread that is to bring the message may be waiting for this one's.
_give_way: Callable[[], None] = getattr(os, "sched_yield", None) or partial(time.sleep, 0)
_YOUNG_OBJECTS = 300  # Python collects by itself at 700 or more


def spin(poll: Callable[[], T], seconds: float) -> T:
    """Call `poll` without sleeping, until it gives something or the time is over."""
    end = time.monotonic() + seconds
    while not (ready := poll()) and time.monotonic() < end:
        _give_way()
    return ready


def collect_early() -> None:
    """Collect young garbage now if that will soon be due, so that it does not fall on the next frame."""
    young, rounds, _ = gc.get_count()
    if young > _YOUNG_OBJECTS:
        gc.collect(int(rounds >= gc.get_threshold()[1]))
