"""Readiness and watchdog messages for systemd (sd_notify). Elsewhere they go nowhere."""

import contextlib
import os
import socket
import sys


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address or sys.platform == "win32":
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
