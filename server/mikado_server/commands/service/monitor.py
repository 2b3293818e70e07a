"""`mikado monitor`."""

from typing import Annotated

import typer

from mikado.contract.wire.endpoints import RESULTS_ENDPOINT, full_endpoint
from mikado.errors import MikadoError
from mikado_server.commands.service_options import KeysOption, ResultsOption


def monitor(
    results: ResultsOption = RESULTS_ENDPOINT,
    control: Annotated[
        str | None,
        typer.Option(
            metavar="ENDPOINT",
            envvar="MIKADO_CONTROL",
            help="The service's control socket, if not where it says: behind a tunnel, for example.",
        ),
    ] = None,
    keys: KeysOption = None,
) -> None:
    """Open the live monitor: histograms, the frame, maps and trends."""
    from mikado_client.monitor.requirements import what_is_missing

    results, control = full_endpoint(results), control and full_endpoint(control)
    if missing := what_is_missing():
        raise MikadoError(missing)

    from mikado_client import Control
    from mikado_client.monitor.app import run
    from mikado_client.monitor.workers.link import Link

    Control(control or results, keys=keys).close()  # unreadable keys are refused here, in the terminal
    run(Link(results, control, keys))
