"""The thresholds for telling the images of a shot apart and for fitting dim ones, each with its reason.

A "teacher" is the calibration of a brighter image, whose sites and PSF a dim image takes over.
"""

FRAMES_TO_COMPARE = 64
"""Frames of each image that are compared. They show its light and its background to about a percent."""

# The first glance, which only guesses what to fit first.
GLANCE_BLUR = 1.0
"""Pixels. It evens out single photons, and leaves the narrowest atoms their height."""
LIT = 0.5
"""A pixel counts as an atom's above this share of the image's brightest light."""
SAME_HEIGHT = 1.35
"""The factor within which the brightest readings of two like images agree, full or sparse."""
MOSTLY = 0.5
"""The share of an image's lit pixels that have to agree with another image's."""
GROUPS_TO_TRY = 3
"""The most groups of similar images that are tried for the main fit. If all fail, dimmer ones will too."""

# Whether two images are alike. A difference has to be both real and large enough to cost labels.
SURELY_DIFFERENT = 4.0
"""Standard errors. Among dozens of comparisons, chance should give none."""
SAME_LIGHT = 0.12
"""The relative difference in the atoms' light that one threshold and one tracker serve."""
SAME_BACKGROUND = 0.05
"""In atoms: what the backgrounds may differ by at the sites."""
SAME_MISFIT = 0.2
"""The relative difference in the misfit. Fuller frames have a little more of it than emptier ones."""
FAR_FEWER_ATOMS = 0.5
"""If an image has under this share of the other's atoms, a difference in light is confirmed by a fit."""
FRAMES_FOR_A_SCATTER = 4
"""The frames that are needed to measure their own scatter."""
USUAL_SCATTER = 0.07
"""With fewer, the scatter assumed for the light, the misfit and the background: that of some flicker."""

# Frames without labels.
LONGEST_SHOT = 12
"""The longest period, in frames, at which unlabelled frames are searched for a repeating exposure."""
PLAINLY_OTHER_LIGHT = 0.25
"""A relative difference in the light that earns a warning. A smaller one only widens the atoms' spread."""
PLAINLY_OTHER_MISFIT = 0.5
"""The same for the misfit, which a background of another strength changes."""
NEXT_TO_NO_ATOMS = 0.1
"""An image with under this share of the fullest one's atoms may have only false ones. It is ignored."""
HIDDEN_ATOMS = 0.2
"""How much more the empty sites' scores scatter where atoms below the threshold are among them."""

# Teaching.
STEADY_ATOMS = 2.5
"""The signal-to-noise ratio needed to accept atoms at sites that are never empty."""
BRIGHT_SITES = 0.9
"""The quantile of the sites' mean light that stands for the filled part of a sorted array."""
ABOVE_SPECKLE = 4.0
"""The brightest sites must rise this many times as far as the darkest ones dip. Speckle does both alike."""
FAINTEST_ATOMS = 0.005
"""A mean light at the sites below this, in the teacher's atoms, may be an error of its background."""
LEAST_LIGHT = 1e-3
"""The least brightness, over the teacher's. An image with less has no atoms that could be read."""
UNLISTED_SPOT = 1.5
"""Light in the residual at over so many half widths from every site is a missed site, not a misread atom."""
UNLISTED_LIGHT = 0.3
"""Such light counts if its pixels' covariance exceeds this share of their noise. A few photons give less."""
OWN_PSF = 0.01
"""Nats per atom that an image's own PSF has to gain over the teacher's. Less changes no label."""
OWN_PLACES = 0.05
"""An image keeps the teacher's sites if its own differ by less than so many half widths rms."""
WIDER_SPREAD = 1.5
"""If crowded atoms' spread is this many times the teacher's, they are taken to lie on other sites."""
MUCH_DIMMER = 0.5
"""Frames with under this share of the light of the calibration given with --like are taught by that one."""

# The sites.
SAME_SITE = 0.35
"""Spacings within which two images' sites can be one. Half a cell away they are two."""
SELDOM_LIT = 0.15
"""A site with under this share of a typical site's mean light may show false atoms, or another species."""
FEW_SHARED = 0.1
"""The share of two images' sites that they may have in common and still show two species."""
INTERLEAVED = 1.1
"""Two images' sites are interleaved if one's typically lie within so many spacings of the other's."""
CLEAR_OF_A_NEIGHBOUR = 4.0
"""Half widths from which a further site does not disturb one that an image shows."""
