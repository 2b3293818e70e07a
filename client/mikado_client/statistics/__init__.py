"""The monitor's statistics in plain NumPy, for notebooks too. See docs/monitor.md."""

from mikado.analysis.shares import Share
from mikado_client.statistics.peaks import Histogram, Peaks
from mikado_client.statistics.shots import ShotStatistics
from mikado_client.statistics.sites import SiteStatistics, Tally
from mikado_client.statistics.trends import TrendPoints

__all__ = [
    "Histogram",
    "Peaks",
    "Share",
    "ShotStatistics",
    "SiteStatistics",
    "Tally",
    "TrendPoints",
]
