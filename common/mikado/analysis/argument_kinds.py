"""What each argument of the analyses may be. A name means the same in all of them."""

from collections.abc import Iterator, Mapping

import xarray as xr

from mikado.analysis.report import Report
from mikado.calibration import Calibration
from mikado.checking import (
    IMAGE,
    IMAGE_NAMES,
    NUMBER,
    PATH,
    TRUTH,
    WHOLE,
    Expected,
    any_of,
    instance_of,
    is_image,
    is_list,
    is_none,
    is_number,
    is_numbers,
    is_pair,
    is_path,
    is_text,
    list_of,
    map_of,
    one_or_several,
)

_is_statement = any_of(is_text, instance_of(xr.DataArray))
_is_site = any_of(is_text, is_number)
_is_sites = any_of(is_text, list_of(_is_site), lambda grid: is_list(grid) and is_numbers(grid))
_is_curves = map_of(any_of(is_text, is_number), _is_sites)


def _is_model(value: object) -> bool:
    import lmfit  # only now, since it is slow to load

    return is_text(value) or callable(value) or isinstance(value, lmfit.Model)


_SITES = Expected(
    'a list of sites, such as [0, 1, "q7"] or "0-9,storage", or True or False for each site',
    _is_sites,
    lambda sites: list(sites) if isinstance(sites, Iterator) else sites,  # they are read more than once
)
_SITES_BY_IMAGE = Expected("a list of sites for each image, as in {0: [3, 4]}", map_of(is_image, _is_sites))
_STATEMENT = Expected('an expression such as "image1 & ~image2", or a Boolean DataArray', _is_statement)
_CONDITION = Expected(
    'an image\'s number, or an expression such as "image1 & ~image2"', any_of(is_image, _is_statement)
)
_FIT_VALUES = Expected('numbers by their names, as in {"centre": 1.5}', map_of(is_text, is_number))

KINDS = {
    # Opening a data set.
    "path": PATH,
    "parameters": Expected(
        "a table's file, or each parameter's values by its name, as in {\"detuning\": [...]}",
        any_of(is_path, instance_of(Mapping)),
    ),
    "camera": Expected("a camera's name, or a list of them", one_or_several(any_of(is_text, is_none))),
    "calibration": Expected(
        "a Calibration, its file or its identity, or a list of them",
        one_or_several(any_of(is_path, is_none, instance_of(Calibration))),
    ),
    "accept": Expected('a list of flags, such as ["poor_fit"]', one_or_several(is_text)),
    "join": Expected('"images" or "sites"', lambda join: is_text(join) and join in ("images", "sites")),
    "names": IMAGE_NAMES,
    # What is counted.
    "data": Expected(
        "a data set over shot, image and site, as `open_results` returns it", instance_of(xr.Dataset)
    ),
    "image": IMAGE,
    "images": Expected("an image's number or name, or a list of them", one_or_several(is_image)),
    "sites": _SITES,
    "target": _SITES,
    "filled": _SITES_BY_IMAGE,
    "empty": _SITES_BY_IMAGE,
    "event": _STATEMENT,
    "given": _STATEMENT,
    "state": _CONDITION,
    "loaded": _CONDITION,
    "survived": _CONDITION,
    "groups": Expected(
        "lists of sites such as [[0, 1], [2, 3]], or a file with a line for each",
        any_of(is_path, _is_curves, list_of(any_of(_is_site, _is_sites))),
    ),
    "curves": Expected('"site", or lists of sites by the name of their curve', any_of(is_text, _is_curves)),
    "hopping": TRUTH,
    # Scans and fits.
    "by": Expected("a parameter's name, or a list of two", one_or_several(is_text)),
    "bins": WHOLE,
    "correct": Expected(
        "the report of `fidelity`, or its JSON file", any_of(is_path, instance_of(Report, Mapping))
    ),
    "fit": Expected('a curve\'s name such as "lorentzian", a function or an `lmfit.Model`', _is_model),
    "start": _FIT_VALUES,
    "fixed": _FIT_VALUES,
    # Many-body statistics.
    "reach": WHOLE,
    "width": NUMBER,
    "centre": Expected(
        "two numbers: a row and a column in pixels",
        is_pair,
    ),
}
