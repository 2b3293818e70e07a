"""An ARTIQ controller: `python -m mikado_client.integrations.artiq`.

`Controller` is plain Python, and is tested against the service. `main` hands it to sipyco, and is not.
"""

import argparse
from typing import cast

from mikado.contract.wire import RESULTS_ENDPOINT, Label, Result
from mikado_client import ResultSubscriber

__all__ = ["Controller"]

_DEFAULT_PORT = 3290


class Controller:
    """What an experiment may call. Arguments and answers are types that a kernel's RPC can carry.

    sipyco lists the methods by the `__name__` of each annotation, which `None`, `int | str`, postponed
    annotations and, on Python 3.8, `Any` and `List[bool]` lack.
    """

    def __init__(self, subscriber: ResultSubscriber) -> None:
        self._subscriber = subscriber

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
    parser.add_argument("--keys", help="the folder of this client's CURVE keys")
    common_args.simple_network_args(parser, _DEFAULT_PORT)
    common_args.verbosity_args(parser)
    arguments = parser.parse_args()
    common_args.init_logger_from_args(arguments)
    with ResultSubscriber(arguments.results, keys=arguments.keys) as subscriber:
        address = common_args.bind_address_from_args(arguments)
        simple_server_loop({"mikado": Controller(subscriber)}, address, arguments.port)


if __name__ == "__main__":
    main()
