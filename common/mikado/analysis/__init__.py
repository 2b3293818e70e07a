"""From occupancies to what a lab publishes: error rates, scans and correlations. See docs/analysis.md.

Names load on first use, so that the clients can share the statistics without SciPy or xarray.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mikado.analysis.data.netcdf import save_results
    from mikado.analysis.data.opening import collect_results, open_results
    from mikado.analysis.error_rates.measurement import fidelity
    from mikado.analysis.many_body.statistics import correlation, radial_profile
    from mikado.analysis.many_body.strings import bit_strings
    from mikado.analysis.outcomes import save_outcomes
    from mikado.analysis.report import Report
    from mikado.analysis.scans.scan import scan
    from mikado.analysis.uniformity.site_statistics import site_statistics

__all__ = [
    "Report",
    "bit_strings",
    "collect_results",
    "correlation",
    "fidelity",
    "open_results",
    "radial_profile",
    "save_outcomes",
    "save_results",
    "scan",
    "site_statistics",
]

_HOMES = {
    "Report": "report",
    "bit_strings": "many_body.strings",
    "collect_results": "data.opening",
    "correlation": "many_body.statistics",
    "fidelity": "error_rates.measurement",
    "open_results": "data.opening",
    "radial_profile": "many_body.statistics",
    "save_outcomes": "outcomes",
    "save_results": "data.netcdf",
    "scan": "scans.scan",
    "site_statistics": "uniformity.site_statistics",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """For completion with the Tab key, which would not see names that have yet to load."""
    return sorted({*globals(), *__all__})
