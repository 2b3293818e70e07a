"""Calibrations with a layout, made without a fit."""

import numpy as np

from mikado import Layout
from mikado.calibration.layout import LayoutMap
from mikado.model.geometry import SiteList


def with_layout(calibration, names, order=slice(None), unit="um", **columns):
    """Its sites in another `order`, in a layout whose x is half the column, and whose y runs upwards."""
    sites = calibration.sites[order]
    coefficients = np.r_[[[0, 0], [0, 2], [-2, 0]], np.zeros((7, 2))]
    layout_map = LayoutMap(
        centre=(0, 0), radius=1, coefficients=coefficients, covariance=np.eye(10), reach=1e3, scatter=0
    )
    layout = Layout(layout_map.to_layout(sites), names, unit, columns)
    listed = SiteList(positions=sites)
    return calibration.replace(lattice=None, site_list=listed, layout=layout, layout_map=layout_map)
