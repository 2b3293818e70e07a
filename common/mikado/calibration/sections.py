"""What a fit adds to the image model: how to decide, and what it learnt about itself."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mikado.limits import MAX_PSF_REACH
from mikado.model.fields import Count, Number, Points, Section, Values


class Decision(Section):
    """The real distribution of a site's score: its estimated brightness over its expected one."""

    threshold: Number = Field(gt=0, lt=1, description="score above which a site is filled")
    scores: Values = Field(description="increasing scores")
    log_odds: Values = Field(description="log odds that a site is filled, at each score")
    filling: Number | None = Field(None, gt=0, lt=1, description="at which the odds hold; else fit.filling")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 2 <= len(self.scores) == len(self.log_odds) or (np.diff(self.scores) <= 0).any():
            raise ValueError("scores should increase, and log_odds should have one value for each")
        return self


class PixelFilter(Decision):
    """A score for resolved sites that is learnt from the real noise, and its distribution."""

    knots: Values = Field(description="photoelectrons at which the response to a pixel may bend")
    weights: Values = Field(description="of the features listed in docs/method.md, and a constant")
    likelihood_weight: Number = Field(0.0, description="of the site's log-likelihood ratio")

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if len(self.knots) > 16 or len(self.weights) != 4 * (len(self.knots) + 2) + 1:
            raise ValueError("weights do not match knots. Fit the calibration again")
        return self


class BoxSum(Decision):
    """A score for resolved sites that is the plain sum of a square of pixels, and its distribution."""

    reach: Count = Field(le=MAX_PSF_REACH, description="pixels from the square's middle to its edge")
    zero: Number = Field(description="photoelectrons above the background in an empty site's square")
    share: Number = Field(gt=0, description="an atom's light in the square, over its brightness")


class Strays(Section):
    """Traps that the layout does not list. Their atoms are modelled, and left out of every result."""

    positions: Points = Field(description="row and column of each")
    brightness: Values = Field(description="photoelectrons per atom at each")
    filling: Values = Field(description="share of frames in which each was filled")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < len(self.positions) == len(self.brightness) == len(self.filling):
            raise ValueError("brightness and filling should have one value for each of the positions")
        return self


class Fit(Section):
    """What the fit learnt about the experiment and about itself."""

    frames: Count = Field(description="frames that were fitted")
    drift: Number = Field(ge=0, description="pixels rms that the sites move from one frame to the next")
    filling: Values = Field(description="share of frames in which each site was filled")
    misfit_limit: Number = Field(gt=0, description="misfit above which a frame is flagged as a poor fit")
    error_rate: Number = Field(ge=0, le=1, description="predicted share of wrong sites")
    doubts: tuple[str, ...] = Field((), description="reasons not to trust the fit")
    notes: tuple[str, ...] = Field((), description="what else the user should know")
    warnings: tuple[str, ...] = Field((), description="the code of each doubt, then of each note that warns")
    score: Literal["linear", "likelihood", "filter", "sum", "mikado"] | None = Field(
        None, description="what decides resolved sites; mikado where crowded ones follow the model"
    )
    clusters: Literal["mikado", "likelihood"] | None = Field(
        None, description="what decides large clusters. Without it, any crowding leaves all sites to mikado"
    )
    valley_share: Number | None = Field(
        None, gt=0, description="share of the scores that lay between the peaks, if it is notable"
    )
    final_threshold: Number | None = Field(
        None, gt=0, lt=1, description="of mikado's steps, in atoms. Without it, the paper's 0.4"
    )
    shift_range: tuple[Number, Number] | None = Field(
        None, description="how far the shifts reached on each axis"
    )
    centre_scatter: Number | None = Field(
        None, gt=0, description="pixels rms by which the atoms' centre strayed among the sites, on each axis"
    )
