"""`mikado doctor`: follows a frame's way, and says where it ends."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from mikado.contract.result import describe_changes
from mikado.contract.wire.endpoints import CONTROL_ENDPOINT, as_seen_from, full_endpoint
from mikado_server.commands.service.observe import show
from mikado_server.commands.service_options import ControlOption, KeysOption

OK, NOTE, PROBLEM = "ok", "note", "PROBLEM"
Finding = tuple[str, str]

_PATIENCE = 5.0  # seconds
_OFTEN_POOR = 0.25  # of the last results


def doctor(
    control: ControlOption = CONTROL_ENDPOINT,
    results: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="The address that your consumer uses, to test it.")
    ] = None,
    keys: KeysOption = None,
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="How long to watch for frames.")] = 2.0,
) -> None:
    """Say why no results arrive, or why they cannot be trusted. Exits with 1 if something is wrong."""
    healthy = True
    for level, text in _examine(full_endpoint(control), results and full_endpoint(results), keys, seconds):
        show(f"{level:<9}{text}")
        healthy &= level != PROBLEM
    raise typer.Exit(0 if healthy else 1)


def _examine(control: str, results: str | None, keys: Path | None, seconds: float) -> Iterator[Finding]:
    from mikado_client import Control, ResultSubscriber, ServiceUnavailable

    if trouble := _handshake(control, keys):
        yield PROBLEM, trouble
        return
    with Control(control, timeout=_PATIENCE, keys=keys) as service:
        try:
            before = service.status()
        except ServiceUnavailable:
            yield PROBLEM, f"{control} is open but silent. A service may be warming up: see its log."
            return
        yield OK, f"the service answers at {control}."
        results = results or as_seen_from(before["results"], control)
        with ResultSubscriber(results, control, keys=keys) as subscriber:
            try:
                subscriber.wait_for_service(_PATIENCE)
            except ServiceUnavailable:
                yield (
                    PROBLEM,
                    f"no heartbeat comes from {results}. The service publishes on {before['results']}.",
                )
            else:
                if (subscriber.heartbeat or {}).get("run") == before["run"]:
                    yield OK, f"it publishes on {results}."
                else:
                    yield (
                        PROBLEM,
                        f"{results} is another service's. This one publishes on {before['results']}.",
                    )
        time.sleep(seconds)
        yield from _judge(before, service.status())


def _handshake(endpoint: str, keys: Path | None) -> str | None:
    """Why no connection to the control socket comes about, if none does."""
    import zmq
    from zmq.utils.monitor import recv_monitor_message

    from mikado_client.sockets import Deadline, connect, open_socket

    seen, deadline = 0, Deadline(_PATIENCE)
    ends = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED
    with open_socket(zmq.REQ, keys) as socket, socket.get_monitor_socket() as monitor:
        connect(socket, endpoint)
        while not (seen & ends or deadline.passed):
            if monitor.poll(deadline.next_wait_ms):
                seen |= recv_monitor_message(monitor)["event"]
        socket.disable_monitor()
    if seen & zmq.EVENT_HANDSHAKE_SUCCEEDED:
        return None
    if not seen & zmq.EVENT_CONNECTED:
        return (
            f"no service listens at {endpoint}. Start `mikado serve`, or check the address and the firewall."
        )
    if seen & zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return "wrong key: the service does not allow this client's. Make one with `mikado keys add`."
    if not seen & zmq.EVENT_DISCONNECTED:
        return f"{endpoint} is open but does not shake hands. A service may be warming up: see its log."
    if keys:
        return f"wrong key: {keys} is for another service, or the one at {endpoint} runs without keys."
    return f"the service at {endpoint} needs a key (give --keys), or that is not its control socket."


def _judge(before: dict[str, Any], now: dict[str, Any]) -> Iterator[Finding]:
    from mikado_client.learning import describe_learning

    for camera in now["cameras"]:
        where = f"{camera['endpoint']} ({camera['name']})"
        if camera["connected"]:
            yield OK, f"a publisher is connected at {where}."
        elif camera["problem"]:
            yield PROBLEM, f"no link to {where}: {camera['problem']}"
        else:
            yield (
                PROBLEM,
                f"no publisher at {where}. Start the camera's program, and have it bind that address.",
            )
    if learning := describe_learning(now):
        yield (PROBLEM, f"there is no calibration yet. {learning}") if now["learning"] else (NOTE, learning)
    counts = now["counts"]
    new = {key: count - before["counts"][key] for key, count in counts.items()}
    if not counts["received"]:
        if any(camera["connected"] for camera in now["cameras"]):
            yield PROBLEM, "no frame has come yet. Check that the camera is acquiring, and is triggered."
    else:
        pace = (
            f"{now['rate']:.1f} a second"
            if new["received"]
            else f"the last {now['last_frame_age']:.0f} s ago"
        )
        yield OK if new["received"] else NOTE, f"{counts['received']:,} frames have come, {pace}."
    if now["last_refusal"]:
        current = now["last_status"] in ("refused", "failed") or new["refused"] or new["failed"]
        when = (
            "frames are being refused" if current else f"one was refused {now['last_refusal_age']:.0f} s ago"
        )
        yield PROBLEM if current else NOTE, f"{when}: {now['last_refusal']}"
    yield from _judge_the_answers(now)
    for flag, text in (
        (
            "repeated_frame",
            "had the pixels of the frame before. Unless that is a replay, the camera is stuck.",
        ),
        ("drift_limit", "were at the limit of tracking. Run `mikado calibrations refit`."),
    ):
        if count := now["flags"].get(flag):
            yield NOTE, f"{count:,} results {text}"
    for key, text in (
        ("lost", "frames were lost on the way. Check the network, and the camera's frame numbers."),
        ("skipped", "frames were skipped. Slow the camera, or choose a faster method."),
        ("late", f"results were past the budget of {now['budget_ms']:g} ms."),
        ("bad_shots", "shots had the wrong number of images. Check the triggers, and --shot-pause."),
    ):
        if counts[key]:
            yield PROBLEM if new[key] else NOTE, f"{counts[key]:,} {text}"
    for flag, text in (
        ("ambiguous_shift", "the array moved by nearly half a spacing. Run `mikado calibrations refit`."),
        ("doubtful_labels", "the count of images slipped. Run `mikado resync` between two shots."),
    ):
        if count := now["flags"][flag]:
            yield PROBLEM if count > before["flags"][flag] else NOTE, f"{count:,} results were {flag}: {text}"
    if now["changed_live"]:
        yield NOTE, "the calibrations or the method were changed live, and may differ from the files."
    for alarm in now["alarms"]:
        yield PROBLEM, alarm


def _judge_the_answers(now: dict[str, Any]) -> Iterator[Finding]:
    changed = now.get("changes", {})
    # One image of a long shot can be harmed, and yet be a small share of the frames.
    harmed = {name for name, changes in changed.items() if "errors" in changes}
    if poor := now["poor_fit_share"] >= _OFTEN_POOR or (harmed and now["poor_fit_share"]):
        share = f"the calibration no longer fits {now['poor_fit_share']:.0%} of the last frames."
        yield PROBLEM, f"{share} Undo what has changed, or run `mikado calibrations refit`."
    elif now["counts"]["ok"]:
        yield OK, "the calibration fits the last frames."
    for name, rate in now.get("error_rates", {}).items():
        if name not in harmed and not poor:
            yield OK, f"calibration {name!r} misreads about {rate:.2%} of the sites."
    for name, changes in changed.items():
        yield PROBLEM if poor else NOTE, f"compared with calibration {name!r}, {describe_changes(changes)}."
