"""`mikado status` and `mikado watch`."""

import json
import sys
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mikado.contract.wire.endpoints import CONTROL_ENDPOINT, RESULTS_ENDPOINT
from mikado_server.commands.service_options import ControlOption, KeysOption, ResultsOption

if TYPE_CHECKING:
    from mikado_client import Result

Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]


def show(line: str, error: bool = False) -> None:
    """Print text from the wire, which must not steer the terminal or overtax its code page."""
    stream = sys.stderr if error else sys.stdout
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    print(text.encode(stream.encoding, "backslashreplace").decode(stream.encoding), file=stream, flush=True)


def calibration_lines(state: dict[str, Any]) -> list[str]:
    """One line for each loaded calibration, with what it is used for."""
    lines = []
    for each in state["calibrations"]:
        uses = [
            " ".join(f"{key} {route[key]}" for key in ("camera", "image") if route[key] is not None)
            or "default"
            for route in state["routes"]
            if route["calibration"] == each["name"]
        ]
        rows, columns = each["frame_shape"]
        lines.append(
            f"{each['name']}  {each['identity']}  {each['sites']:,} sites in {rows} x {columns} pixels  "
            f"({', '.join(uses) or 'standing by'})"
            + (f"  images {','.join(each['image_names'])}" if each.get("image_names") else "")
            + (f"  layout {each['layout']}" if each.get("layout") else "")
            + (", not refitted yet" if each.get("predicted") else "")
            + (f"  saved as {each['file']}" if each.get("file") else "")
        )
    return lines or ["none yet"]


def show_calibrations(state: dict[str, Any]) -> None:
    for line in calibration_lines(state):
        show(line)
    for alarm in state["alarms"]:
        show(f"ALARM: {alarm}", error=True)


def method_line(state: dict[str, Any]) -> str:
    return ", ".join([state["method"], *(f"{key} = {value}" for key, value in state["options"].items())])


def status(control: ControlOption = CONTROL_ENDPOINT, keys: KeysOption = None, as_json: Json = False) -> None:
    """Say what a running service is doing."""
    from mikado_client import Control
    from mikado_client.learning import describe_learning

    with Control(control, keys=keys) as service:
        state = service.status()
    if as_json:
        print(json.dumps(state))
        return
    counts, latency, age = state["counts"], state["latency_ms"], state["last_frame_age"]
    rows = [("service", f"version {state['version']}, up {timedelta(seconds=round(state['uptime']))}")]
    for camera in state["cameras"]:
        link = "connected" if camera["connected"] else camera["problem"] or "no publisher"
        rows.append(("camera", f"{camera['name']} at {camera['endpoint']}: {link}"))
    rows += [("calibration", line) for line in calibration_lines(state)]
    if learning := describe_learning(state):
        rows.append(("learning", learning))
    rows.append(("method", f"{method_line(state)}; policy {state['policy']}"))
    if state["changed_live"]:
        rows.append(("changed", "while running: `mikado serve --fresh` goes back to what it is given"))
    pace = "" if age is None else f", {state['rate']:.1f} a second, the last {age:.1f} s ago"
    rows.append(("frames", f"{counts['received']:,} received, {counts['lost']:,} lost{pace}"))
    kinds = "ok", "refused", "skipped", "failed", "late", "flagged"
    rows.append(("results", ", ".join(f"{counts[kind]:,} {kind}" for kind in kinds)))
    if flags := [f"{count:,} {flag}" for flag, count in state["flags"].items() if count]:
        rows.append(("flags", ", ".join(flags)))
    if latency:
        figures = f"median {latency['median']:.2f} ms, slowest {latency['max']:.2f} ms"
        rows.append(("latency", f"recently {figures}; budget {state['budget_ms']:g} ms"))
    if state["last_refusal"]:
        rows.append(("last refusal", f"{state['last_refusal_age']:.0f} s ago: {state['last_refusal']}"))
    rows += [(key, state[key]) for key in ("recording", "changing") if state[key]]
    rows += [("ALARM", alarm) for alarm in state["alarms"]]
    for title, text in rows:
        show(f"{title:<13}{text}")


def watch(
    results: ResultsOption = RESULTS_ENDPOINT,
    control: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="Only if the service's own address leads elsewhere."),
    ] = None,
    keys: KeysOption = None,
    as_json: Json = False,
    count: Annotated[int | None, typer.Option(min=1, help="End after this many results.")] = None,
) -> None:
    """Print each result as it comes. Gaps and restarts go to standard error."""
    from mikado_client import Notice, ResultSubscriber

    with ResultSubscriber(results, control, keys=keys) as subscriber:
        alive, printed = None, 0
        while True:
            if subscriber.alive != alive:
                alive = subscriber.alive
                show(f"{'watching' if alive else 'waiting for'} the service at {results}", error=True)
            for item in subscriber.poll(0.1):
                if isinstance(item, Notice):
                    show(item.message, error=True)
                    continue
                if as_json:
                    print(_json(item), flush=True)
                else:
                    show(_line(item))
                printed += 1
                if printed == count:
                    return


def _line(result: "Result") -> str:
    start = f"{datetime.fromtimestamp(result.time):%H:%M:%S}  {result.camera}  {result.name}"
    if result.image_name:
        start += f" ({result.image_name})"
    if not result.ok:
        return f"{start}: {result.status.upper()}: {result.reason}"
    marks = "".join(f"  {mark.upper()}" for mark in (*result.flags, *["late"] * result.late))
    marks += "".join(f"  {name}={value!r}" for name, value in result.parameters.items())
    atoms, sites = int(result.occupation.sum()), f"{len(result.occupied)} sites"
    if atoms > result.atoms:
        sites = f"{result.atoms} of {sites}"
    return f"{start}: {atoms} atoms in {sites}, {result.total_ms:.1f} ms{marks}"


def _json(result: "Result") -> str:
    fields = {key: value for key, value in result.fields.items() if not isinstance(value, bytes)}
    if result.ok:
        fields["occupied"] = result.occupied.astype(int).tolist()
        fields["occupation"] = result.occupation.tolist()
        fields["brightness"] = result.brightness.astype(float).round(2).tolist()
        fields["probability"] = result.probability.astype(float).round(6).tolist()
    return json.dumps(fields)
