"""The inside of the fit, for frames whose sites are known."""

import numpy as np

from mikado.fitting.data import Data
from mikado.fitting.rounds import converge
from mikado.fitting.sample import take_sample
from mikado.fitting.selection import likeliest, with_pattern
from mikado.fitting.shape import gaussian_psf
from mikado.fitting.start.first import Guess
from mikado.fitting.start.scene import Scene


def no_tick():
    """In place of the progress bar."""


def scene_of(frames):
    _, rows, columns = frames.shape
    return Scene(Data.of(take_sample(frames, np.s_[0:rows, 0:columns], shrink=False), None))


def converged(frames, sites, hwhm):
    """The hypothesis that the rounds reach with just these sites."""
    starts = Guess(scene_of(frames), gaussian_psf(hwhm), sites).alternatives()
    return converge(with_pattern(likeliest([converge(start, no_tick) for start in starts]), no_tick), no_tick)
