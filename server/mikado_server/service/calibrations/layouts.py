"""A new hologram's calibration, made with no frames, and the way back to an earlier one's."""

from dataclasses import replace

import numpy as np

from mikado import Calibration, Layout, MikadoError
from mikado.contract.wire.layouts import read_layout_fields
from mikado.contract.wire.packing import unpack_map
from mikado.files.layout import layout_from_bytes
from mikado.fitting.layout.hologram import for_layout
from mikado.limits import MAX_LAYOUT_BYTES
from mikado_server.service.calibrations.setup import Entry, LayoutCache, Setup, layout_identity
from mikado_server.service.control import requests


def received_layout(data: bytes, file: str | None) -> Layout:
    """From a request's second part: the content of the `file` of that name, or else a packed map."""
    if file is not None:
        return layout_from_bytes(data, file)
    if not data:
        raise MikadoError("the request needs the layout as a second part. The service opens no path.")
    return Layout(**read_layout_fields(unpack_map(data, "the layout", MAX_LAYOUT_BYTES)))


def with_layout(before: Setup, request: requests.SetLayout, layout: Layout) -> Setup:
    """The setup for a new hologram. Each calibration keeps its name, and so its routes."""
    entries, caches = dict(before.entries), dict(before.layouts)
    for name in _concerned(before, request.name):
        cache = caches.get(name) or LayoutCache.starting_with(entries[name])
        entry = _entry_for(cache, layout, request)
        # A first layout only names the sites that were fitted. It is as good a basis as they were.
        is_first = cache.basis.layout is None
        entries[name], caches[name] = (
            entry,
            LayoutCache.starting_with(entry) if is_first else cache.using(entry),
        )
    return replace(before, entries=entries, layouts=caches)


def _concerned(setup: Setup, name: str | None) -> list[str]:
    """All the calibrations in use change together, or a shot's images would be read with two layouts."""
    in_use = list(dict.fromkeys(setup.routes.values()))
    if name is not None or not in_use:
        return [setup.named(name).name]
    layouts = {setup.entries[each].layout for each in in_use}
    if len(in_use) > 1 and (len(layouts) > 1 or None in layouts):
        raise MikadoError(
            f"the calibrations {in_use} are in use, and do not share one layout. "
            "Say which this layout is for, with --name or name=."
        )
    return in_use


def _entry_for(cache: LayoutCache, layout: Layout, request: requests.SetLayout) -> Entry:
    basis = cache.basis
    if basis.calibration.layout and not layout.unit:
        layout = layout.replace(unit=basis.calibration.layout.unit)  # as it is cached
    cached = None if request.anew else cache.find(layout_identity(layout))
    if cached and request.orientation:
        for_layout(cached.calibration, layout, request.orientation)  # refuses one that contradicts the map
    if cached:
        return cached
    # Always from a fit, never from another prediction, so that errors cannot add up over many holograms.
    calibration = for_layout(basis.calibration, layout, request.orientation)
    if (doubts := _new_doubts(calibration, basis.calibration)) and not request.force:
        raise MikadoError(
            f"the new layout's calibration is doubtful: {' '.join(doubts)} Nothing has changed. "
            "To use it until a refit, force it."
        )
    fitted = basis.calibration.layout
    has_new_traps = fitted is not None and not np.array_equal(layout.points, fitted.points)
    return Entry(basis.name, calibration, predicted_from=basis.identity if has_new_traps else None)


def _new_doubts(new: Calibration, basis: Calibration) -> list[str]:
    """Those of the basis have been accepted already."""
    accepted = basis.fit.doubts if basis.fit else ()
    return [doubt for doubt in (new.fit.doubts if new.fit else ()) if doubt not in accepted]
