"""From the statistics to what the views draw."""

import numpy as np

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Choice, Details, Figures, Order, Panel, Tile, View
from mikado_client.statistics import ShotStatistics, Tally, TrendPoints
from mikado_client.statistics.shots import Source, Stream
from mikado_client.statistics.sorting import Target

_TILE_MARGINS = 0.5, 1.0  # atoms' worth of brightness that a tile shows below none, and above the most


class Reader:
    """Reads one source's statistics as the user chose."""

    def __init__(self, statistics: ShotStatistics, source: Source, array: SiteArray, choice: Choice) -> None:
        self._source, self._array, self._choice = source, array, choice
        self._streams = statistics.streams
        self._stream = self._later = statistics.streams[source]
        self._sites = array.counted(choice.sites)
        self._selected = choice.sites if self._sites is choice.sites else ()
        self._is_first = not source.image or Source(source.camera, source.image - 1) not in statistics.streams
        # A shot's first image has no survival of its own: show that of its atoms into the next.
        if source.image is not None and self._is_first:
            following = statistics.streams.get(Source(source.camera, source.image + 1))
            if following and following.trends.site_count == len(array):
                self._later = following

    def _tally(self, stream: Stream) -> Tally:
        return stream.sites.total if self._choice.since_reset else stream.sites.recent

    def figures(self) -> Figures:
        tally, sites, latest = self._tally(self._stream), self._sites, self._stream.latest
        histogram = tally.histogram(sites)
        return Figures(
            source=self._source,
            array=self._array,
            latest=latest,
            sequences=tuple(self._stream.sequences),
            frames=tally.frames,
            sites=self._selected,
            histogram=histogram,
            peaks=histogram.peaks(),
            predicted_error_rate=tally.predicted_error_rate(sites),
            loading=tally.loading(sites),
            survival=self._tally(self._later).survival(sites),
            survival_image=self._later.latest.image,
            is_first_image=self._is_first,
        )

    def details(self, target: Target | None = None) -> Details:
        view, panel = self._choice.view, self._choice.panel
        site_map = (view, self._array, self._site_values(view)) if view.is_map else None
        if panel is Panel.TRENDS:
            trends = (stream.trends.points(self._sites) for stream in (self._stream, self._later))
            return Details(next(trends), next(trends), self._target_trends(target), site_map=site_map)
        return Details(tiles=self._tiles() if panel is Panel.SITES else (), site_map=site_map)

    def _target_trends(self, target: Target | None) -> TrendPoints | None:
        if target is None:
            return None
        return self._streams[Source(self._source.camera, target.image)].trends.points(target.sites)

    def _site_values(self, view: View) -> Array:
        if view is View.SURVIVAL:
            return 100 * self._tally(self._later).site_survival
        tally = self._tally(self._stream)
        return 100 * tally.site_loading if view is View.LOADING else tally.site_brightness

    def _tiles(self) -> tuple[Tile, ...]:
        tally, ranks = self._tally(self._stream), self._choice.ranks
        loading, errors = tally.site_loading, tally.site_errors
        if self._choice.order is Order.WORST:
            order = tally.worst_sites()
        else:
            order = np.argsort(loading * (self._choice.order is Order.EMPTIEST), kind="stable")
        order = order[self._array.is_shown[order]]
        page = order[ranks.start : ranks.stop].tolist()
        # The site selected last is shown wherever it ranks.
        if self._selected and self._selected[-1] not in page:
            page = [self._selected[-1], *page][: len(ranks)]
        tiles = []
        for site in page:
            histogram = tally.histogram(site)
            histogram = histogram.merged(max(1, len(histogram.counts) // 64))
            atom = self._array.site_brightness[site]
            scores = histogram.centres / atom
            below, above = _TILE_MARGINS
            shown = np.flatnonzero((scores > -below) & (scores < self._array.most_atoms + above))
            counts = np.zeros((3, len(shown)), int)
            labels = np.where(histogram.centres[shown] > histogram.threshold, FILLED, EMPTY)
            counts[labels, np.arange(len(shown))] = histogram.counts[shown]
            note = f"{wording.error_rate(errors[site])} wrong"
            if self._choice.order is Order.EMPTIEST:
                note = f"{wording.percent(loading[site], 1)} filled"
            edges = histogram.edges[shown[0] : shown[-1] + 2]
            tiles.append(
                Tile(site, self._array.title(site), note, atom, edges, counts, (histogram.threshold,))
            )
        return tuple(tiles)
