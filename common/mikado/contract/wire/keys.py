"""CURVE key files, in ZeroMQ's certificate format, and the folders that hold them.

The service's folder has service.key, service.key_secret and clients/NAME.key for each allowed client.
A client's folder has service.key and client.key_secret.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Union

from mikado.errors import MikadoError

SERVICE_PUBLIC, SERVICE_SECRET = "service.key", "service.key_secret"
CLIENT_SECRET, CLIENTS = "client.key_secret", "clients"

Folder = Union[str, "os.PathLike[str]"]

_MAX_BYTES = 16 * 1024
_Z85 = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def read_key(path: Path, kind: str = "public") -> bytes:
    """The "public" or "secret" key in a file, as 40 Z85 characters."""
    cure = (
        "Give the folder that `mikado keys new` (for the service) or `mikado keys add` (for a client) made."
    )
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES)
    except OSError as error:
        raise MikadoError(f"cannot read {path}: {error.strerror}. {cure}") from None
    # A key is printable ASCII, so dropping every other byte undoes whatever encoding an editor saved it in.
    text = re.sub(rb"[^ -~\t\r\n]", b"", data).decode().replace("\r", "\n")
    match = re.search(rf'^\s*{kind}-key\s*=\s*"({_Z85})"', text, re.MULTILINE)
    if not match:
        raise MikadoError(f"{path} holds no {kind} key. {cure}")
    return match[1].encode()
