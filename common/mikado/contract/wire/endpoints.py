"""ZeroMQ addresses, as text."""

from __future__ import annotations

import ipaddress
import re

from mikado.errors import MikadoError

FRAMES_ENDPOINT = "tcp://127.0.0.1:5555"
RESULTS_ENDPOINT = "tcp://127.0.0.1:5556"
CONTROL_ENDPOINT = "tcp://127.0.0.1:5557"

_TCP = re.compile(r"(?:tcp://)?(?:([\w.*-]+|\[[0-9A-Fa-f:.]+\]):)?([0-9]{1,5})", re.ASCII)


def full_endpoint(text: str) -> str:
    """Complete `5555` or `lab-pc:5555` to a ZeroMQ address, or say what is wrong with it."""
    text = str(text).strip()
    if text.startswith("ipc://"):
        return text
    match = _TCP.fullmatch(text)
    if not match or not 0 < int(match[2]) < 65536:
        raise MikadoError(f"{text[:80]!r} is not an address. Write it like tcp://127.0.0.1:5555.")
    host = "127.0.0.1" if match[1] in (None, "localhost") else match[1]
    return f"tcp://{host}:{int(match[2])}"


def host_and_port(endpoint: str) -> tuple[str, int]:
    """The two halves of a full TCP address."""
    host, _, port = endpoint.replace("tcp://", "", 1).rpartition(":")
    return host.strip("[]"), int(port)


def is_local(endpoint: str) -> bool:
    """Whether only this computer can reach a full address."""
    if endpoint.startswith("ipc://"):
        return True
    try:
        return ipaddress.ip_address(host_and_port(endpoint)[0]).is_loopback
    except ValueError:
        return False


def as_seen_from(bound: str, known: str) -> str:
    """Where to reach a service's `bound` address, given one that is `known` to lead to the same service."""
    if not bound.startswith("tcp://") or not known.startswith("tcp://"):
        return bound
    return f"{known.rpartition(':')[0]}:{host_and_port(bound)[1]}"
