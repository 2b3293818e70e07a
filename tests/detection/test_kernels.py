"""Each compiled kernel beside its plain NumPy twin."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from detection_scenes import lattice, listed, shots, tweezers
from mikado import Detector
from mikado.cache import scratch
from mikado.detection.frame_fit import FrameFitter
from mikado.detection.image import pixels
from mikado.detection.image.canvas import Canvas
from mikado.detection.methods import box_sum, search_kernels
from mikado.detection.methods.likelihood import Likelihood
from mikado.detection.methods.search import Search
from mikado.detection.solver import couplings, regions, sweeps
from mikado.kernels import lanes
from mikado.model import camera
from mikado.model.lattice import Grid
from mikado.model.matrix import MeasurementMatrix


def dense_matrix(canvas, shift=(0, 0)):
    """M at the positions that the table rounds to."""
    rounded = np.rint(canvas.calibration.sites * canvas.phases) / canvas.phases
    # A hair further, so that half-pixel positions pick the same central pixel as the table.
    moved = listed(canvas.calibration, rounded + 1e-9)
    return (
        MeasurementMatrix.exact(moved, canvas.window, np.divide(shift, canvas.phases)).to_sparse().toarray()
    )


def on_window(canvas, image):
    return image.reshape(canvas.shape)[canvas.inside].ravel()


def noisy_pixels(calibration):
    shape = calibration.camera.shape
    noise = np.random.default_rng(0).uniform(0.5, 6, shape)
    return calibration.replace(
        pixels={"origin": (0, 0), "shape": shape, "read_noise": noise, "masked": [[20, 20]]}
    )


@given(
    hwhm=st.floats(0.6, 3.5),
    degrees=st.floats(0, 90),
    margin=st.integers(0, 12),
    shift=st.tuples(st.integers(-30, 30), st.integers(-30, 30)),
)
def test_projection_and_rendering_are_the_measurement_matrix(hwhm, degrees, margin, shift):
    with scratch():
        canvas = Canvas(lattice(3, 4.1, hwhm, degrees=degrees, margin=margin), 2)
    matrix, random = dense_matrix(canvas, shift), np.random.default_rng(0)
    frame = random.uniform(100, 300, canvas.calibration.camera.shape)
    canvas.load(frame)
    projected = np.empty(9, np.float32)
    canvas.project(shift, canvas.planes.light, projected)
    assert projected == pytest.approx(matrix.T @ canvas.window.photoelectrons(frame).ravel(), rel=1e-4)
    brightness = random.choice([0, 300, 500], 9).astype(np.float32)
    canvas.render(shift, brightness)
    assert on_window(canvas, canvas.planes.model) == pytest.approx(matrix @ brightness, abs=1e-3)


def test_gram_matrix_is_the_weighted_product():
    canvas = Canvas(noisy_pixels(lattice(8, degrees=17, margin=2)), 0)
    matrix = dense_matrix(canvas)
    expected = matrix.T @ (on_window(canvas, canvas.planes.weight)[:, None] * matrix)
    assert canvas.gram(1e-4).toarray() == pytest.approx(expected, abs=2e-4 * expected.max())


def test_misfit_and_reweighting_use_the_papers_noise_covariance():
    calibration = noisy_pixels(lattice(8, margin=5, excess_noise=2))
    canvas, frame = Canvas(calibration, 0), shots(calibration, 1)[0]
    canvas.load(frame.pixels)
    canvas.render((0, 0), frame.brightness.astype(np.float32))
    model, seen = on_window(canvas, canvas.planes.model), on_window(canvas, canvas.planes.weight) > 0
    residual = canvas.window.photoelectrons(frame.pixels).ravel() - model
    variance = canvas.window.floor.ravel() + 2 * model
    assert pixels.measure(canvas.planes, canvas.planes.runs, 0)[0] == pytest.approx(
        (residual**2 / variance)[seen].sum(), rel=1e-3
    )
    pixels.reweight(canvas.planes, 0.0)
    assert on_window(canvas, canvas.planes.work) == pytest.approx(seen * residual / variance, abs=1e-3)


@pytest.mark.parametrize("charge", [{"trail": 0.2}, {"trail": -0.1, "blur": 0.1}])
def test_the_canvas_holds_the_photoelectrons_with_the_charge_put_back(charge):
    calibration = tweezers().replace(charge=charge)
    canvas, frame = Canvas(calibration, 0), shots(calibration, 1)[0].pixels
    canvas.load(frame)
    light, usable = canvas.photoelectrons()
    assert light[usable] == pytest.approx(canvas.window.photoelectrons(frame)[usable], abs=1e-3)


def fit_one_frame(calibration):
    fitter, frame = FrameFitter(calibration, None, None, track=False), shots(calibration, 1)[0].pixels
    return fitter, fitter.fit(frame), fitter.canvas.window.photoelectrons(frame)


def test_box_sums_are_those_of_squares_around_the_sites():
    calibration = listed(tweezers(), np.array([[20.2, 19.7], [33.4, 41.1]]))
    fitter, fit, light = fit_one_frame(calibration)
    sums = box_sum.sums(fitter, fit, 2)
    for site, (row, column) in enumerate(
        np.rint(calibration.sites).astype(int) - fitter.canvas.window.origin
    ):
        for reach in range(3):
            square = light[row - reach : row + reach + 1, column - reach : column + reach + 1].ravel()
            by_colour = sorted([square[::2].sum(), square[1::2].sum()])
            assert sorted(sums[site, reach]) == pytest.approx(by_colour, abs=1e-3)


def test_likelihood_ratios_are_those_of_the_cameras_density():
    calibration = listed(tweezers(gain=40, read_noise=0.15, excess_noise=2), np.array([[20, 20], [40, 41]]))
    calibration = calibration.replace(signal={"brightness": 20, "background": 0.3})
    fitter = FrameFitter(calibration, None, None, track=False)
    likelihood, frame = Likelihood(fitter), shots(calibration, 1, filling=1)[0].pixels
    fit, amplitudes = fitter.fit(frame), np.array([0.5, 1.0])
    found = likelihood.by_amplitude(fit, np.arange(2), fit.estimate.probability, amplitudes).sum(1)
    readings = fitter.canvas.window.photoelectrons(frame).ravel() + 0.3
    for site, stamp in enumerate(dense_matrix(fitter.canvas).T):
        bright = stamp > 0.012 * stamp.max()
        empty, *filled = (
            np.trace(camera.log_density(readings[bright], 0.3 + 20 * amplitude * stamp[bright], 0.15, 2))
            for amplitude in (0, *amplitudes)
        )
        assert found[site] == pytest.approx(filled - empty, rel=0.02, abs=0.2)


def test_a_regions_filling_counts_its_chosen_sites_and_ten_at_the_usual_filling():
    random = np.random.default_rng(0)
    where = regions.divide(random.uniform(0, 99, (300, 2)))
    atoms, chosen = random.random(300).astype(np.float32), random.random(300) < 0.3
    expected = (np.bincount(where, atoms * chosen) + 10 * 0.8) / (np.bincount(where, chosen) + 10)
    assert regions.fillings(regions.Members.of(where, chosen), atoms, 0.8) == pytest.approx(expected)


def test_unconstrained_brightnesses_regain_the_pull_that_neighbours_took():
    constrained, conditional, lean, found = np.random.default_rng(0).random((4, 30), np.float32)
    sweeps.unconstrain(constrained, conditional, lean, 0.4, found)
    assert found == pytest.approx(constrained + (conditional - lean - constrained) / 0.4, abs=1e-5)


SCATTERED = np.random.default_rng(0).uniform(10, 36, (70, 2))


@pytest.mark.parametrize(
    ("calibration", "kind"),
    [
        (lattice(12), couplings.STENCIL),
        (lattice(12, degrees=25, between=60), couplings.STENCIL),
        (
            listed(lattice(12), np.random.default_rng(0).permutation(lattice(12).sites)[:120]),
            couplings.STENCIL,
        ),
        (lattice(12, margin=0), couplings.DIAGONALS),
        (noisy_pixels(lattice(12)), couplings.DIAGONALS),
        (listed(lattice(12), SCATTERED), couplings.LISTED),
        (tweezers(spacing=5.5), couplings.LISTED),
    ],
)
def test_sweeps_converge_to_the_dense_non_negative_solution(calibration, kind):
    fitter = Detector(calibration)._kinds[0]._fitter
    solver, operators, slots = fitter.solver, fitter.solver.operators, fitter.solver._slots
    layout = operators.couplings
    assert layout.kind == kind
    fitter.canvas.load(shots(calibration, 1)[0].pixels)
    solver.solve((0, 0), 1.0, lambda *_: None)
    sweeps.classify(slots, 1.0, 0.01, 0.1, 0.7)
    sweeps.relax(layout, slots, 2000, 1.5)
    sweeps.read_out(layout, slots, solver.constrained, solver.conditional)

    gain, target = slots.gain[layout.slots].astype(float), slots.target[layout.slots]
    kept = gain > 0
    system = fitter.canvas.gram(operators.tolerance).toarray()[kept][:, kept].astype(float)
    np.fill_diagonal(system, 1 / gain[kept])
    root = np.linalg.cholesky(system)
    expected = optimize.nnls(root.T, np.linalg.solve(root, target[kept] / gain[kept]))[0]
    # A stencil averages over the rounding of the sites' positions.
    slack = 0.1 if kind == couplings.STENCIL and calibration.sites[1, 0] % 0.5 > 1e-6 else 1e-3
    assert solver.constrained[kept] == pytest.approx(expected, abs=slack * calibration.signal.brightness)
    assert not solver.constrained[~kept].any()


def test_first_step_from_the_cached_factors_is_the_wiener_estimate():
    calibration = lattice(12)
    fitter = Detector(calibration)._kinds[0]._fitter
    operators, matrix, frame = fitter.solver.operators, dense_matrix(fitter.canvas), shots(calibration, 1)[0]
    data, gram = matrix.T @ fitter.canvas.window.photoelectrons(frame.pixels).ravel(), matrix.T @ matrix
    half = np.full(144, 250.0)
    prior = np.diag((1 + gram @ half) / (0.255 * 500**2))
    expected = half + np.linalg.solve(gram + prior, data - gram @ half)
    found = np.empty(144, np.float32)
    sweeps.first_step(
        operators.factors, operators.half_lit, operators.mean, 1.0, data.astype(np.float32), found
    )
    assert np.std(found - expected) < 0.03 * 500


def test_a_patchs_energy_is_the_difference_of_the_dense_energies():
    calibration = lattice(8)
    fitter, frame = Detector(calibration)._kinds[0]._fitter, shots(calibration, 1)[0]
    search, mean = Search(fitter, 1, None), fitter.solver.operators.mean
    problem = search._linearize(fitter.fit(frame.pixels), fitter.labeller.lit / mean, mean)
    gram = np.diag(problem.diagonal.astype(float))
    np.add.at(gram, (np.repeat(np.arange(64), np.diff(problem.starts)), problem.others), problem.values)

    def energy(filled):
        system = gram[filled][:, filled] + problem.stiffness * np.eye(filled.sum())
        pull = problem.data[filled] + problem.stiffness
        return (problem.stiffness / 2 + problem.cost[filled]).sum() - pull @ np.linalg.solve(system, pull) / 2

    wrong = frame.occupied ^ np.isin(np.arange(64), [27, 28, 36])
    runs, gaps = search._runs, np.empty(64, np.float32)
    runs.x[:], runs.x[:, 5] = wrong[:, None], frame.occupied
    search_kernels.settle(problem, runs, search._pattern["order"], 200)
    assert search_kernels.fuse(problem, runs, gaps) == 1
    assert gaps[27] == pytest.approx(energy(wrong) - energy(frame.occupied), rel=1e-3)
    assert ((runs.x[:, 0] > 0) == frame.occupied).all()


@given(degrees=st.floats(0, 180), between=st.floats(50, 130), seed=st.integers(0, 99))
def test_a_shuffled_list_with_holes_is_recognised_as_its_lattice(degrees, between, seed):
    calibration, random = lattice(12, degrees=degrees, between=between), np.random.default_rng(seed)
    positions = random.permutation(calibration.sites)[:135] + random.normal(0, 0.02, (135, 2))
    grid = Grid.of(listed(calibration, positions))
    assert np.abs(grid.origin + grid.cells @ grid.vectors - positions).max() < 0.1
    assert abs(np.linalg.det(grid.vectors)) == pytest.approx(
        abs(np.linalg.det(calibration.lattice.vectors)), rel=0.01
    )


def test_scattered_sites_and_lines_have_no_lattice():
    assert Grid.of(listed(lattice(12), SCATTERED)) is None
    assert Grid.of(listed(lattice(12), np.linspace((5, 5), (40, 30), 12))) is None


@numba.njit
def logarithms(values):
    lanes.store(values, 0, lanes.log(lanes.load(values, 0)))
    return values


@settings(deadline=None)
@given(st.lists(st.floats(2.0**-100, 2.0**100, width=32), min_size=lanes.WIDTH, max_size=lanes.WIDTH))
def test_the_logarithm_of_a_vector(values):
    assert logarithms(np.array(values, np.float32)) == pytest.approx(np.log(values), rel=1e-6, abs=1e-7)
