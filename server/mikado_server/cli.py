"""The `mikado` command. Command modules import heavy libraries inside their functions, to start fast."""

import errno
import io
import os
import signal
import stat
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from mikado.errors import MikadoError

# Command, and the module of `commands` that holds a function or a Typer group of that name.
_COMMANDS = {
    "demo": "demo.command",
    "calibrate": "offline.calibrate",
    "show": "offline.calibrate",
    "detect": "offline.detect",
    "sites": "analysis.sites",
    "fidelity": "analysis.fidelity",
    "scan": "analysis.scan",
    "outcomes": "analysis.outcomes",
    "bitstrings": "analysis.many_body",
    "correlation": "analysis.many_body",
    "profile": "analysis.many_body",
    "serve": "service.serve",
    "monitor": "service.monitor",
    "status": "service.observe",
    "watch": "service.observe",
    "doctor": "service.doctor",
    "calibrations": "service.live",
    "method": "service.live",
    "resync": "service.live",
    "keys": "service.keys",
    "replay": "sources.replay",
    "simulate": "sources.simulate",
    "camera": "sources.camera",
    "export": "offline.export",
    "plan": "offline.plan",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("mikado-atoms"))
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Find which sites of a tweezer array or an optical lattice hold an atom."""


def _application(wanted: str | None) -> typer.Typer:
    application = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    application.callback()(_root)
    for name in [wanted] if wanted in _COMMANDS else _COMMANDS:
        command = getattr(import_module(f"mikado_server.commands.{_COMMANDS[name]}"), name)
        if isinstance(command, typer.Typer):
            application.add_typer(command, name=name)
        else:
            application.command(name)(command)
    return application


def _fail(message: str, status: int) -> NoReturn:
    print(f"mikado: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(status)


def _reader_has_gone(error: Exception) -> bool:
    """As after `| head`. Windows calls a write to a closed pipe an invalid argument."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def main() -> None:
    """Run one command. The user's mistakes come out as one line. SIGTERM and Ctrl-Break act as Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected output is in the computer's code page, which cannot hold every name. Each line goes out
        # at once, so that a log is current and a closed pipe shows here and not as Python ends.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    arguments = sys.argv[1:] or ["--help"]
    try:
        sys.exit(_application(arguments[0])(arguments, prog_name="mikado", standalone_mode=False))
    except MikadoError as error:
        _fail(str(error), 1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)
    except Exception as error:
        if _reader_has_gone(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for Python's last flush
        elif hasattr(error, "format_message"):  # Typer's usage errors have no public base class
            _fail(f"{error.format_message()} See --help.", 2)
        else:
            raise
