"""An ARTIQ controller: `python -m mikado_client.integrations.artiq`.

`Controller` is plain Python, and is tested against the service. `main` hands it to sipyco, and is not.
"""

import argparse
from typing import Any, cast

from mikado.contract.wire import RESULTS_ENDPOINT, Label, Result
from mikado.contract.wire.endpoints import as_seen_from
from mikado_client import Control, ResultSubscriber

__all__ = ["Controller"]

_DEFAULT_PORT = 3290
_PATIENCE = 5.0  # seconds


class Controller:
    """What an experiment may call. Arguments and answers are types that a kernel's RPC can carry.

    sipyco lists the methods by the `__name__` of each annotation, which `None`, `int | str`, postponed
    annotations and, on Python 3.8, `Any` and `List[bool]` lack.
    """

    def __init__(self, subscriber: ResultSubscriber, keys: str = "", control: str = "") -> None:
        """`control` is the service's address for requests, by default the one that it announces."""
        self._subscriber, self._keys, self._control = subscriber, keys, control

    def ping(self) -> bool:
        """ARTIQ's controller manager restarts a controller that does not answer this."""
        return True

    def begin(self, timeout: float = 5.0) -> object:
        """Check that the service is there, and forget earlier experiments, whose shot labels may recur."""
        self._subscriber.wait_for_service(timeout)
        self._subscriber.forget()
        return None

    def occupied(self, shot: object, image: object = 0, timeout: float = 1.0, camera: str = "") -> list:  # type: ignore[type-arg]
        """One truth value per site. `shot` and `image` are numbers or texts.

        A failed or missing result raises. `camera` is needed only where the service has several.
        """
        return list(self._result(shot, image, timeout, camera).occupied.tolist())

    def occupation(self, shot: object, image: object = 0, timeout: float = 1.0, camera: str = "") -> list:  # type: ignore[type-arg]
        """As `occupied`, with each site's number of atoms. A result is handed out once, to either."""
        return list(self._result(shot, image, timeout, camera).occupation.tolist())

    def set_layout(self, layout: object, name: str = "", orientation: str = "") -> list:  # type: ignore[type-arg]
        """Read a new hologram's traps from the next shot on. Returns their names, in the sites' order.

        `layout` is a file on the controller's computer, or as for `Control.set_layout`. `name` is needed only
        where the calibrations in use have different layouts.
        """
        with self._connect() as control:
            status = control.set_layout(cast(Any, layout), name or None, orientation=orientation or None)
            return list(control.describe(name or status["routes"][0]["calibration"])["names"])

    def describe(self, name: str = "") -> dict:  # type: ignore[type-arg]
        """As `Control.describe`. Its `layout` has the traps' `points` in the lab's unit, and their zones."""
        with self._connect() as control:
            return control.describe(name or None)

    def _connect(self) -> Control:
        self._subscriber.wait_for_service(_PATIENCE)
        assert self._subscriber.heartbeat
        announced = as_seen_from(self._subscriber.heartbeat["control"], self._subscriber.endpoint)
        return Control(self._control or announced, keys=self._keys or None)

    def _result(self, shot: object, image: object, timeout: float, camera: str) -> Result:
        return self._subscriber.wait_for(
            cast(Label, shot), cast(Label, image), timeout=timeout, camera=camera or None
        )


def main() -> None:
    try:
        from sipyco import common_args
        from sipyco.pc_rpc import simple_server_loop
    except ImportError:
        raise SystemExit("mikado: sipyco is missing. Run this in ARTIQ's Python environment.") from None

    parser = argparse.ArgumentParser(description="Hand a mikado service's occupancies to ARTIQ experiments.")
    parser.add_argument("--results", default=RESULTS_ENDPOINT, help="the service's results address")
    parser.add_argument("--control", help="its control address, if the one that it announces leads elsewhere")
    parser.add_argument("--keys", help="the folder of this client's CURVE keys")
    common_args.simple_network_args(parser, _DEFAULT_PORT)
    common_args.verbosity_args(parser)
    arguments = parser.parse_args()
    common_args.init_logger_from_args(arguments)
    with ResultSubscriber(arguments.results, arguments.control, keys=arguments.keys) as subscriber:
        address = common_args.bind_address_from_args(arguments)
        controller = Controller(subscriber, arguments.keys or "", arguments.control or "")
        simple_server_loop({"mikado": controller}, address, arguments.port)


if __name__ == "__main__":
    main()
