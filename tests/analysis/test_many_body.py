import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analysis_scenes import dataset
from mikado import MikadoError
from mikado.analysis import bit_strings, correlation, radial_profile
from mikado.model.numbering import grid_cells


def test_bit_strings_follow_the_order_of_the_sites_and_skip_masked_shots():
    readings = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1], [np.nan] * 3])[:, None]
    report = bit_strings(dataset(readings), [2, 0])
    assert report.table()[["bits", "count"]].values.tolist() == [["01", 2], ["10", 1]]
    assert [label.get_text() for label in report.plot().axes[0].get_xticklabels()] == ["01", "10"]


@settings(max_examples=15)
@given(st.integers(1, 4), st.integers(2, 5), st.integers(0, 1000))
def test_the_correlation_is_the_mean_covariance_of_the_pairs(rows, columns, seed):
    rng = np.random.default_rng(seed)
    atoms = rng.random((70, rows * columns)) < rng.random((70, 1))
    sites = rng.permutation(rows * columns)[: max(2, rows * columns - 2)]
    cells, covariance = np.column_stack(np.divmod(sites, columns)), np.cov(atoms[:, sites].T)
    for row in correlation(dataset(atoms[:, None], columns), sites, reach=3).table().itertuples():
        pairs = (cells[:, None] - cells == (row.di, row.dj)).all(2)
        assert row.pairs == pairs.sum()
        assert row.correlation == pytest.approx(
            covariance[pairs].mean() if row.pairs else np.nan, nan_ok=True
        )


def test_a_checkerboard_alternates():
    board = np.indices((6, 6)).sum(0).ravel() % 2
    report = correlation(dataset((board ^ np.arange(200)[:, None] % 2)[:, None], 6))
    assert report.data["correlation"].sel(di=1, dj=[0, 1]).values == pytest.approx([-0.25, 0.25], abs=0.002)
    assert len(report.plot().axes) == 3


def test_the_profile_finds_the_clouds_centre_and_edge():
    radii = np.hypot(*(np.indices((21, 21)).reshape(2, -1).T - (8, 11)).T)
    report = radial_profile(dataset(np.tile(radii < 5, (3, 1, 1)), 21))
    assert report.data.attrs["centre"] == pytest.approx([40, 55])
    assert report.data["filling"].values[:7].tolist() == [1, 1, 1, 1, 1, 0, 0]
    assert report.plot().axes[0].get_ylabel() == "filling"


def test_too_few_shots_and_unknown_positions_are_refused():
    data = dataset(np.ones((2, 1, 4)), 2)
    with pytest.raises(MikadoError, match="it takes 3"):
        correlation(data)
    with pytest.raises(MikadoError, match="--calibration"):
        radial_profile(data.drop_vars(["row", "column"]))


@given(st.floats(-3.1, 3.1), st.sampled_from([60, 75, 90]), st.floats(1, 1.5), st.integers(0, 1000))
def test_a_grid_is_found_in_positions_alone(turn, angle, stretch, seed):
    rng, angles = np.random.default_rng(seed), turn + np.radians([0, angle])
    vectors = 4 * np.column_stack([np.cos(angles), np.sin(angles)]) * [[1], [stretch]]
    positions = rng.permutation(np.indices((12, 9)).reshape(2, -1).T)[5:] @ vectors
    cells = np.column_stack([grid_cells(positions + rng.normal(0, 0.05, positions.shape)), np.ones(103)])
    basis = np.linalg.lstsq(cells, positions, rcond=None)[0]
    assert cells @ basis == pytest.approx(positions, abs=1e-6)
    assert abs(np.linalg.det(basis[:2])) == pytest.approx(abs(np.linalg.det(vectors)))


def test_scattered_sites_have_no_grid():
    assert grid_cells(np.random.default_rng(0).uniform(0, 100, (40, 2))) is None
