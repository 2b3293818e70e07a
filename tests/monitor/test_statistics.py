import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mikado import MikadoError
from mikado.analysis.shares import share
from mikado_client.statistics import Histogram, SiteStatistics
from mikado_client.statistics.trends import Trends

EDGES = np.linspace(-100, 300, 257)


def histogram(values, threshold=50.0):
    return Histogram(EDGES, np.histogram(values, EDGES)[0], threshold)


def detection(brightness, probability=None, threshold=50.0):
    brightness = np.asarray(brightness, np.float32)
    occupied = brightness > threshold
    probability = occupied.astype(np.float32) if probability is None else np.float32(probability)
    return SimpleNamespace(
        occupied=occupied, brightness=brightness, probability=probability, threshold=threshold
    )


@pytest.mark.parametrize(("filling", "width"), [(0.6, 15), (0.6, 25), (0.05, 18), (0.95, 18)])
def test_fidelity_of_gaussian_peaks_matches_the_true_errors(filling, width):
    rng = np.random.default_rng(0)
    filled = rng.random(400_000) < filling
    values = rng.normal(100 * filled, width)
    peaks = histogram(values).peaks()
    assert 1 - peaks.fidelity == pytest.approx(np.mean((values > 50) != filled), rel=0.2)
    assert peaks.filled.weight == pytest.approx(filling, abs=0.01)
    assert (peaks.empty.centre, peaks.filled.centre) == pytest.approx((0, 100), abs=3)


def test_traps_with_several_atoms_spoil_neither_the_peaks_nor_the_brightness_of_one():
    rng, statistics = np.random.default_rng(0), SiteStatistics(np.full(500, 100.0), most_atoms=3)
    atoms = rng.choice(4, (100, 500), p=[0.37, 0.37, 0.19, 0.07])
    for occupation in atoms:
        found = detection(rng.normal(100 * occupation, 10))
        statistics.add(SimpleNamespace(**vars(found), occupation=occupation))
    tally = statistics.total
    filled = tally.histogram().merged(2).peaks().filled
    assert (filled.centre, filled.right, filled.weight) == pytest.approx((100, 10, 0.37), rel=0.1)
    assert tally.histogram().outside == 0
    np.testing.assert_allclose(tally.site_brightness, 100, rtol=0.04)
    assert tally.loading().value == pytest.approx((atoms > 0).mean())


def test_fidelity_of_lopsided_peaks_matches_the_true_errors():
    rng = np.random.default_rng(1)
    filled = rng.random(200_000) < 0.5
    values = rng.gamma(np.where(filled, 16, 4), 8) - 32  # as behind an EM register
    peaks = histogram(values, 38).peaks()
    assert 1 - peaks.fidelity == pytest.approx(np.mean((values > 38) != filled), rel=0.3)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: [],
        lambda rng: np.zeros(1000),
        lambda rng: rng.normal(0, 25, 50_000),
        lambda rng: rng.normal(100, 25, 50_000),
        lambda rng: rng.normal(50, 30, 50_000),
        lambda rng: rng.normal(50, 30, 100),
        lambda rng: rng.exponential(20, 50_000),
    ],
    ids=["nothing", "constant", "all empty", "all filled", "merged", "merged, few", "long tail"],
)
def test_no_fidelity_is_claimed_without_two_peaks(draw):
    assert histogram(draw(np.random.default_rng(2))).peaks() is None


@given(arrays(int, 256, elements=st.integers(0, 10**9)), st.floats(-150, 350))
def test_any_counts_give_a_possible_fidelity_or_none(counts, threshold):
    peaks = Histogram(EDGES, counts, threshold).peaks()
    assert peaks is None or 0 <= peaks.fidelity <= 1


@given(st.integers(1, 10_000).flatmap(lambda n: st.tuples(st.integers(0, n), st.just(n))))
def test_error_bars_are_wilsons(counts):
    expected = stats.binomtest(*counts).proportion_ci(stats.norm.cdf(1) - stats.norm.cdf(-1), "wilson")
    assert share(*counts)[1:] == pytest.approx(tuple(expected), abs=1e-9)


def test_a_share_of_no_trials_is_unknown():
    assert np.isnan(share(0, 0)).all()


@given(arrays(np.float32, st.tuples(st.integers(1, 20), st.just(3)), elements=st.floats(width=32)))
def test_the_window_equals_a_fresh_count_of_its_frames(rows):
    rolling, fresh = SiteStatistics([80, 100, 120], window=4), SiteStatistics([80, 100, 120])
    frames = [(detection(row, [0.1, 0.5, 0.999]), row[::-1] > 0) for row in rows]
    for frame in frames:
        rolling.add(*frame)
    for frame in frames[-4:]:
        fresh.add(*frame)
    assert rolling.total.frames == len(rows)
    for sites in (None, 1, [0, 2]):
        ours, theirs = rolling.recent.histogram(sites), fresh.total.histogram(sites)
        assert (ours.counts.tolist(), ours.outside) == (theirs.counts.tolist(), theirs.outside)
    assert ours.counts.sum() + ours.outside == 2 * min(4, len(rows))
    for name in ("site_loading", "site_survival", "site_brightness", "site_errors"):
        np.testing.assert_array_equal(getattr(rolling.recent, name), getattr(fresh.total, name))


def test_maps_give_each_sites_loading_survival_and_brightness():
    statistics = SiteStatistics([100, 100, 100])
    statistics.add(detection([90, 0, 0]), before=[True, True, False])
    statistics.add(detection([110, 130, 0]), before=[True, True, False])
    tally = statistics.total
    np.testing.assert_array_equal(tally.site_loading, [1, 0.5, 0])
    np.testing.assert_array_equal(tally.site_survival, [1, 0.5, np.nan])
    np.testing.assert_allclose(tally.site_brightness, [100, 130, np.nan], rtol=1e-3)
    assert (tally.loading().value, tally.survival().value, tally.survival([1]).value) == (0.5, 0.75, 0.5)


def test_one_site_is_shown_in_its_own_photoelectrons_and_all_in_the_average_sites():
    statistics = SiteStatistics([50, 150])
    statistics.add(detection([50, 150], threshold=40))
    for sites, peak, threshold in ((0, 50, 20), (1, 150, 60), (None, 100, 40)):
        shown = statistics.total.histogram(sites)
        assert shown.centres[shown.counts > 0] == pytest.approx([peak], rel=0.02)
        assert shown.threshold == pytest.approx(threshold)


def test_doubtful_sites_come_first_then_dark_and_dim_ones():
    statistics = SiteStatistics(np.full(4, 100))
    statistics.add(detection([120, 80, 60, 0], [1, 1, 0.8, 0]))
    assert statistics.total.worst_sites().tolist() == [2, 3, 1, 0]
    assert statistics.total.predicted_error_rate() == pytest.approx(0.05, rel=1e-3)
    assert statistics.total.foreseen_errors() == statistics.total.predicted_error_rate()


def test_a_shorter_window_forgets_at_once():
    statistics = SiteStatistics([100])
    for brightness in (100, 100, 0):
        statistics.add(detection([brightness]))
    statistics.window = 1
    assert (statistics.recent.loading().value, statistics.total.frames) == (0, 3)


def test_mistakes_are_refused_and_nothing_is_counted():
    statistics = SiteStatistics([100, 100])
    with pytest.raises(MikadoError, match="calibration changes"):
        statistics.add(detection([100]))
    with pytest.raises(MikadoError, match="calibration changes"):
        statistics.add(detection([100, 0]), before=[True])
    with pytest.raises(MikadoError, match="1 to 10,000"):
        statistics.window = 0
    with pytest.raises(MikadoError, match="per site"):
        SiteStatistics(100)
    assert statistics.total.frames == 0


@pytest.mark.parametrize("sites", [None, [3, 9]])
def test_trends_group_the_last_frames(sites):
    rng = np.random.default_rng(3)
    before = rng.random((6000, 11)) < 0.6
    after = before & (rng.random(before.shape) < 0.9)
    trends = Trends(11)
    assert trends.points() is None
    for n in range(6000):
        trends.add(n, after[n], before[n], shift=(n, -n), latency=500 if n == 5990 else 1)
    points = trends.points(sites)
    assert points.frames.sum() == 5000 and len(points.time) <= 41 and points.time[-1] == 5999
    last = np.s_[-points.frames[-1] :, sites or slice(None)]
    assert points.loading.value[-1] == pytest.approx(after[last].mean())
    assert points.survival.value[-1] == pytest.approx(after[last].sum() / before[last].sum())
    assert points.most_atoms[-1] == after[last].sum(1).max()
    assert points.shift[-1] == pytest.approx(np.array([1, -1]) * np.arange(6000)[last[0]].mean())
    assert points.worst_latency[-2:].tolist() == [1, 500]


def test_statistics_load_neither_qt_nor_scipy():
    code = "import sys, mikado_client.statistics; print({'PyQt6', 'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
