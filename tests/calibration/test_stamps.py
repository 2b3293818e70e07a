import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from mikado.model.psf import Psf, stamps

PROFILES = {
    "gaussian": lambda radius: 0.5 ** (radius**2),
    "airy": lambda radius: (2 * special.j1(1.61634 * radius) / (1.61634 * radius)) ** 2,
}
OFFSETS = st.tuples(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))


@given(kind=st.sampled_from(list(PROFILES)), hwhm=st.floats(0.7, 2.5), offset=OFFSETS)
def test_stamps_are_the_profile_integrated_over_each_pixel(kind, hwhm, offset):
    psf = Psf(kind=kind, hwhm=hwhm)
    side = 2 * psf.reach + 1
    fine = (np.arange(side * 12) + 0.5) / 12 - side / 2
    radius = np.hypot(fine[:, None] - offset[0], fine - offset[1]).clip(1e-9) / hwhm
    expected = PROFILES[kind](radius).reshape(side, 12, side, 12).sum((1, 3))
    found = stamps(psf, np.array([offset]))[0]
    assert found == pytest.approx(expected / expected.sum(), abs=0.004 * found.max())


@given(offset=OFFSETS, oversampling=st.integers(2, 5))
def test_a_measured_psf_is_interpolated_the_right_way_round(offset, oversampling):
    def lopsided(rows, columns):
        return np.exp(-((rows - 0.4) ** 2) / 2 - columns**2 / 4 + rows * columns / 5)

    axis = np.arange(-8 * oversampling, 8 * oversampling + 1) / oversampling
    psf = Psf(kind="measured", hwhm=1.4, samples=lopsided(axis[:, None], axis), oversampling=oversampling)
    expected = lopsided(np.arange(-8, 9)[:, None] - offset[0], np.arange(-8, 9) - offset[1])
    assert stamps(psf, np.array([offset]))[0] == pytest.approx(expected / expected.sum(), abs=2e-4)
