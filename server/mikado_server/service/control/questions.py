"""The control requests that are answered at once. No I/O."""

from typing import Any

from mikado import Calibration
from mikado.contract.images import image_name
from mikado.contract.wire.layouts import layout_fields
from mikado.contract.wire.packing import Buffer, unpack
from mikado.errors import MikadoError
from mikado_server.service.calibrations.candidates import Candidate
from mikado_server.service.calibrations.setup import Entry
from mikado_server.service.control import requests
from mikado_server.service.shared import Shared

Reply = tuple[dict[str, Any], list[Buffer]]  # the map, and any further parts


def answer(shared: Shared, request: requests.Question) -> Reply:
    match request:
        case requests.Status():
            return shared.status(), []
        case requests.Describe():
            return _describe(_find(shared, request.calibration), shared.setup.names), []
        case requests.Fetch():
            entry = _find(shared, request.calibration)
            return {"name": entry.name, "identity": entry.identity}, [entry.data]
        case requests.Results():
            return _results(shared, request)
        case requests.Preview():
            return _preview(shared, request)
        case requests.Report():
            return report(shared.candidate(request.identity))


def report(candidate: Candidate) -> Reply:
    return candidate.fields(), [candidate.report, candidate.data]


def _find(shared: Shared, wanted: str | None) -> Entry:
    setup = shared.setup
    if wanted not in setup.entries:
        for entry in *setup.held, *reversed(shared.retired.copy()):
            if wanted and wanted in (entry.identity, entry.layout):
                return entry
    return setup.named(wanted)


def _describe(entry: Entry, given_names: tuple[str, ...]) -> dict[str, Any]:
    calibration, cells = entry.calibration, entry.calibration.cells
    names = entry.image_names or given_names
    return {
        "name": entry.name,
        "identity": entry.identity,
        "sites": calibration.sites.astype("<f8").tobytes(),
        "cells": None if cells is None else cells.astype("<i4").tobytes(),
        "names": calibration.names,
        "layout": calibration.layout and layout_fields(calibration.layout) | {"identity": entry.layout},
        "predicted": entry.predicted_from is not None,
        "strays": (calibration.strays.positions.astype("<f8").tobytes() if calibration.strays else b""),
        "lattice_shape": calibration.lattice_shape,
        "frame_shape": entry.shape,
        "brightness": calibration.signal.brightness,
        "error_rate": _error_rate(calibration),
        "image_names": names,
        "images_differ": entry.images_differ,
        "images": [
            {"image": image, "name": image_name(image, names), "kind": kind}
            | _describe_image(calibration.for_image(image))
            for image, kind in enumerate(calibration.image_kinds)
            if kind is not None
        ],
    }


def _describe_image(own: Calibration) -> dict[str, Any]:
    return {
        "brightness": own.signal.brightness,
        "error_rate": _error_rate(own),
        "background": own.is_background,
    }


def _error_rate(calibration: Calibration) -> float | None:
    """As the fit predicts it."""
    return calibration.fit.error_rate if calibration.fit else None


def _results(shared: Shared, request: requests.Results) -> Reply:
    if request.run not in (None, shared.run):
        raise MikadoError("the service has restarted since, and holds no results of that run.")
    history, after = shared.history, request.after
    if request.within is not None:
        after = max(after, history.older_than(request.within))
    last = history.last
    first, batch = history.after(after)
    reply: dict[str, Any] = {"run": shared.run, "sequence": last, "after": after, "first": first}
    if request.notes is not None:
        # Read after the results, so that none of them comes without the notes before it.
        reply["notes"] = count = shared.notes.last
        first_note, notes = shared.notes.after(request.notes)
        reply["missed_notes"] = notes
        if notes and first_note + len(notes) <= count:
            del batch[max(0, unpack(notes[-1])["sequence"] - first + 1) :]
    return reply, list(batch)


def _preview(shared: Shared, request: requests.Preview) -> Reply:
    image = shared.setup.image_number(request.camera, request.image)
    for seen in shared.recent.newest_first():
        if seen.sequence <= (request.after or 0):
            break
        if (
            request.sequence in (None, seen.sequence)
            and request.camera in (None, seen.camera)
            and image in (None, seen.image or 0)
        ):
            pixels = seen.frame.whole()
            return {"dtype": pixels.dtype.str, "shape": pixels.shape}, [seen.result, pixels.data]
    return {}, []
