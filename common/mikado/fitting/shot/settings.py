"""The thresholds by which the images of a shot are told apart and taught, each with its reason."""

FRAMES_TO_COMPARE = 64
"""Of each image. They show its light and its background to about a percent."""

# The first glance, which only guesses what to fit first.
GLANCE_BLUR = 1.0
"""Pixels. It evens out single photons, and leaves the narrowest atoms their height."""
LIT = 0.5
"""Of an image's brightest light, from which a pixel counts as an atom's."""
SAME_HEIGHT = 1.35
"""The factor within which the brightest readings of two like images agree, full or sparse."""
MOSTLY = 0.5
"""Of an image's lit pixels that have to agree with another's."""
GROUPS_TO_TRY = 3
"""Of images that look alike, for a sound main fit. If so many have none, dimmer ones will not either."""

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
"""Of the other image's, from which a difference in the light has to be confirmed by a fit."""
FRAMES_FOR_A_SCATTER = 4
"""With fewer, their own scatter does not say how far one frame may stray."""
USUAL_SCATTER = 0.07
"""What is then assumed: of the light, the misfit and the background, as in a lab with some flicker."""

# Frames without labels.
LONGEST_SHOT = 12
"""Images, up to which frames are searched for an exposure that repeats."""
PLAINLY_OTHER_LIGHT = 0.25
"""The relative difference from which one fit for both is a doubt. Less only widens the atoms' spread."""
PLAINLY_OTHER_MISFIT = 0.5
"""The same for the misfit, which a background of another strength changes."""
NEXT_TO_NO_ATOMS = 0.1
"""Of the fullest image's. So few may be false ones, which say nothing about the light."""
HIDDEN_ATOMS = 0.2
"""How much more the empty sites' scores scatter where atoms below the threshold are among them."""

# Teaching.
STEADY_ATOMS = 2.5
"""The signal-to-noise ratio from which light that never leaves the sites can be told from none."""
BRIGHT_SITES = 0.9
"""The quantile of the sites' mean light that stands for the filled part of a sorted array."""
ABOVE_SPECKLE = 4.0
"""Times the depth of the darkest sites, which stray light would give as readily as bright ones."""
FAINTEST_ATOMS = 0.005
"""The sites' mean light, in the teacher's atoms, that errors of the teacher's own background can leave."""
LEAST_LIGHT = 1e-3
"""Of the teacher's. An image with less has no atoms that could be read."""
UNLISTED_SPOT = 1.5
"""Half widths from every site, from which light in the residual is another site's and no misread atom."""
UNLISTED_LIGHT = 0.3
"""The covariance of its pixels over their noise, from which such light is more than chance's few photons."""
OWN_PSF = 0.01
"""Nats an atom that an image's own PSF has to gain over the teacher's. Less changes no label."""
OWN_PLACES = 0.05
"""Half widths rms from the teacher's sites, below which an image keeps those."""
WIDER_SPREAD = 1.5
"""Times the teacher's, from which crowded atoms are taken to lie on other sites than its."""
MUCH_DIMMER = 0.5
"""Of the light in the calibration given with --like, below which that one teaches the frames."""

# The sites.
SAME_SITE = 0.35
"""Spacings within which two images' sites can be one. Half a cell away they are two."""
SELDOM_LIT = 0.15
"""Of the mean light of a site in use, below which a site's atoms may be false, or another species'."""
FEW_SHARED = 0.1
"""The share of two images' sites that they may have in common and still show two species."""
INTERLEAVED = 1.1
"""Spacings from the nearest site of one image, within which another's lie among them and not beside."""
CLEAR_OF_A_NEIGHBOUR = 4.0
"""Half widths from which a further site does not disturb one that an image shows."""
