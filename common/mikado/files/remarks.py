"""What a reader leaves out, or has to assume, is said on the log, which is standard error by default."""

import logging
from functools import lru_cache

_log = logging.getLogger("mikado.files")


def remark(message: str) -> None:
    _log.warning("%s", message)


@lru_cache(maxsize=1024)
def remark_once(message: str) -> None:
    """For a file of frames, which is opened again for every pass over it."""
    remark(message)
