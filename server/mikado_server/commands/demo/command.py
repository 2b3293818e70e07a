"""`mikado demo`."""

from typing import Annotated

import typer

from mikado.errors import MikadoError

_SECONDS, _SECONDS_WITH_MONITOR = 8, 30


def demo(
    seconds: Annotated[
        int | None,
        typer.Option(min=1, max=86_400, help="How long to run. [default: 8, or 30 with the monitor]"),
    ] = None,
    monitor: Annotated[
        bool | None,
        typer.Option(help="Open the monitor. [default: where there is a screen and the gui extra]"),
    ] = None,
) -> None:
    """Calibrate on simulated frames, run the service through a scan, and compare with the truth."""
    from mikado_client.monitor.requirements import has_screen, what_is_missing

    missing = None
    if monitor or (monitor is None and has_screen()):
        missing = what_is_missing()
        if missing and monitor:
            raise MikadoError(missing)
        monitor = not missing
    if missing:
        print(f"Running without a window: {missing}\n", flush=True)

    from mikado_server.commands.demo.consumer import run_demo

    run_demo(seconds or (_SECONDS_WITH_MONITOR if monitor else _SECONDS), bool(monitor))
