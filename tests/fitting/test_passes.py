import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from mikado.fitting import passes
from mikado.fitting.deviance import Exposures

shapes = st.tuples(st.integers(1, 3), st.integers(1, 20), st.integers(1, 40))


@settings(deadline=None)
@given(shapes, st.integers(0, 25), st.sampled_from(["f4", "f8"]))
def test_the_separable_filter_is_scipys(shape, reach, dtype):
    rng = np.random.default_rng(reach)
    images, line = rng.normal(size=shape).astype(dtype), rng.random(2 * reach + 1)
    expected = ndimage.correlate(images, np.outer(line, line)[None], mode="constant")
    np.testing.assert_allclose(passes.separable(images, line), expected, atol=1e-4, strict=True)
    np.testing.assert_allclose(passes.separable(images[0].T, line), expected[0].T, atol=1e-4)


@settings(deadline=None)
@given(shapes, st.integers(0, 100))
def test_the_residual_limits_wild_pixels_and_leaves_out_clipped_ones_below_the_model(shape, seed):
    rng, (frames, rows, columns) = np.random.default_rng(seed), shape
    sizes = shape, shape, shape[1:], (frames, rows), (frames, columns), frames, shape[1:], shape[1:]
    images, light, baseline, by_row, by_column, flicker, scatter, limit = (
        rng.integers(-3, 4, size).astype("f4") for size in sizes
    )
    exposures = Exposures(images, np.zeros((frames, 2), np.int64), 1 + flicker, by_row, by_column)
    rest = passes.residual(exposures, 2.0, light, baseline, scatter, limit + 3)
    model = light + baseline + by_row[..., None] + by_column[:, None] + flicker[:, None, None] * scatter
    expected = (images - model).clip(-limit - 3, limit + 3) * ~((images >= 2) & (images < model))
    np.testing.assert_array_equal(rest, expected, strict=True)
