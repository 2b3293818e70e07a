"""`mikado keys`: CURVE keys for the service, and its list of allowed clients."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from mikado.contract.wire.keys import CLIENT_SECRET, CLIENTS, SERVICE_PUBLIC, SERVICE_SECRET, read_key
from mikado.errors import MikadoError
from mikado_server.commands.service.observe import show

keys = typer.Typer(help="Make the keys that a service needs to listen beyond this computer.")

Folder = Annotated[Path, typer.Argument(help="The service's folder of keys.")]
Client = Annotated[str, typer.Argument(help="A name for the client, such as sequencer.")]


@keys.command()
def new(folder: Folder) -> None:
    """Make the service's keys."""
    import zmq

    public, secret = zmq.curve_keypair()
    _write({folder / SERVICE_SECRET: (public, secret), folder / SERVICE_PUBLIC: (public, None)})
    show(
        f"Start the service with --keys {folder}, and allow each client with `mikado keys add {folder} NAME`."
    )


@keys.command()
def add(
    folder: Folder,
    name: Client,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="For the client. [default: NAME-keys]"),
    ] = None,
) -> None:
    """Allow a new client, and write the folder that it needs. A running service admits it at once."""
    import zmq

    allowed, output = _listed(folder, name), output or Path(f"{name}-keys")
    public, secret = zmq.curve_keypair()
    service = read_key(folder / SERVICE_PUBLIC)
    _write(
        {
            allowed: (public, None),
            output / CLIENT_SECRET: (public, secret),
            output / SERVICE_PUBLIC: (service, None),
        }
    )
    show(f"Move {output} to the client's computer, and give it as --keys or keys=. It holds a secret.")


@keys.command("list")
def list_(folder: Folder) -> None:
    """List the allowed clients."""
    read_key(folder / SERVICE_PUBLIC)
    for path in sorted((folder / CLIENTS).glob("*.key")):
        show(f"{path.stem}  {read_key(path).decode()}")


@keys.command()
def revoke(folder: Folder, name: Client) -> None:
    """Take a client off the list."""
    try:
        _listed(folder, name).unlink()
    except OSError as error:
        raise MikadoError(
            f"cannot revoke {name!r}: {error.strerror}. See `mikado keys list {folder}`."
        ) from None
    show(f"{name} can no longer connect. Restart the service to end the connections that it has.")


def _listed(folder: Path, name: str) -> Path:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise MikadoError(f"{name!r} cannot name a client. Use letters, digits, dots and hyphens.")
    return folder / CLIENTS / f"{name}.key"


def _write(files: dict[Path, tuple[bytes, bytes | None]]) -> None:
    """All the files or none, never over an existing one. Secrets are private from the start."""
    written = []
    try:
        for path, (public, secret) in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o644)
            written.append(path)
            with os.fdopen(descriptor, "wb") as file:
                file.write(b'metadata\ncurve\n    public-key = "%s"\n' % public)
                if secret:
                    file.write(b'    secret-key = "%s"\n' % secret)
    except OSError as error:
        for each in written:
            each.unlink()
        raise MikadoError(
            f"cannot write {error.filename or path}: {error.strerror}. Choose another name or folder."
        ) from None
