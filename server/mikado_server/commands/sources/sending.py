"""Frames onto the wire, as `mikado replay` and `mikado simulate` send them."""

import math
import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mikado.errors import MikadoError
from mikado_server.commands.progress import SOME_FAILED, counted, progress_bar, say

if TYPE_CHECKING:
    from mikado.arrays import Array
    from mikado_client import FramePublisher, Result, ResultSubscriber

Rate = Annotated[
    float | None,
    typer.Option(
        "--rate", metavar="HZ", help="Frames a second. By default, each goes when the last has been answered."
    ),
]
Wait = Annotated[
    float | None,
    typer.Option("--wait", metavar="SECONDS", help="Give up if no service has subscribed by then."),
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Publish to other computers without keys.")]

_UNHEARD_RATE = 20.0  # frames a second
_GREETING_SECONDS = 3.0
_ANSWER_SECONDS = 120.0


def send_frames(
    frames: Iterable[tuple["Array", int | str | None, int | None]],
    total: int | None,
    *,
    endpoint: str,
    results: str,
    rate: float | None,
    wait: float | None,
    keys: Path | None,
    insecure: bool,
) -> None:
    """Wait for the service, send each frame with its shot and image, and say what became of them."""
    from mikado_client import FramePublisher, ResultSubscriber

    for flag, value in ("--rate", rate), ("--wait", wait):
        if value is not None and not 0 < value < math.inf:
            raise MikadoError(f"{flag} is {value:g}. Give a number above 0, or leave it out.")
    with ExitStack() as resources:
        publisher = resources.enter_context(FramePublisher(endpoint, keys=keys, insecure=insecure))
        _await_service(publisher, wait)
        subscriber = None
        if rate is None:
            subscriber = resources.enter_context(ResultSubscriber(results, keys=keys))
            if not _listens_to(subscriber, publisher):
                subscriber, rate = None, _UNHEARD_RATE
                say(
                    f"no answers at {results}, so sending {rate:g} frames a second. See --results and --rate."
                )
        show, statuses, reason = resources.enter_context(progress_bar()), Counter[str](), None
        due, sent = time.monotonic(), 0
        for pixels, shot, image in frames:
            if rate:
                time.sleep(max(0.0, due - time.monotonic()))
                due = max(due, time.monotonic() - 0.1) + 1 / rate  # a stall is not made up in one burst
            if not publisher.connected:
                raise _gone(sent)
            number = publisher.send(pixels, shot, image)
            if subscriber:
                result = _answer(subscriber, publisher, number, shot)
                statuses[result.status] += 1
                reason = reason or result.reason
            sent += 1
            show("Sending", sent, total)
        publisher.close(timeout=_ANSWER_SECONDS)
    answers = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    print(f"Sent {counted(sent, 'frame')}{f': {answers}' if answers else ''}.")
    if set(statuses) - {"ok"}:
        say(f"the service says: {reason}")
        raise typer.Exit(SOME_FAILED)


def _await_service(publisher: "FramePublisher", wait: float | None) -> None:
    from mikado_client import ServiceUnavailable

    try:
        publisher.wait_for_service(min(1.0, wait or 1.0))
    except ServiceUnavailable:
        if wait is None or sys.stderr.isatty():
            say(f"waiting for `mikado serve --frames {publisher.endpoint}`.")
        try:
            publisher.wait_for_service(wait and max(0.0, wait - 1.0))
        except ServiceUnavailable:
            raise MikadoError(
                f"no service came within {wait:g} s. Start `mikado serve --frames {publisher.endpoint}`."
            ) from None


def _listens_to(subscriber: "ResultSubscriber", publisher: "FramePublisher") -> bool:
    """Whether these are the results of the service that takes our frames. Hosts have many names."""
    from mikado_client import ServiceUnavailable

    try:
        subscriber.wait_for_service(_GREETING_SECONDS)
    except ServiceUnavailable:
        return False
    ports = {camera["endpoint"].rpartition(":")[2] for camera in (subscriber.heartbeat or {})["cameras"]}
    return publisher.endpoint.rpartition(":")[2] in ports


def _answer(
    subscriber: "ResultSubscriber", publisher: "FramePublisher", number: int, shot: object
) -> "Result":
    from mikado_client import Result

    deadline = time.monotonic() + _ANSWER_SECONDS
    while True:
        for item in subscriber.poll(0.1):
            # A service may label the frames that come with no labels.
            if isinstance(item, Result) and item.frame == number and shot in (None, item.shot):
                return item
        if not publisher.connected or time.monotonic() > deadline:
            raise _gone(number)


def _gone(sent: int) -> MikadoError:
    return MikadoError(f"the service went away after {sent:,} frames. Look at its log, and start it again.")
