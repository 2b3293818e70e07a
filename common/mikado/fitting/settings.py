"""Every threshold by which the fit decides, warns or refuses, each with its reason."""

# The test of `selection`.
FALSE_ALARM = 0.001
"""The chance, in one calibration, that noise alone adds a site, or adds a given part of the model."""
NEGLIGIBLE = 0.03
"""A part that changes the variance of a site's score by less than this share only costs time."""
LEAST_MULTIPLICATION = 0.02
"""Nats a pixel that an EM register has to gain. Noisy pixels and the model's errors make smaller tails."""
LEAST_VARIATION = 0.003
"""Nats an atom that a varying PSF has to gain. They come from the corners, and so do the errors."""

# Sites.
SURE_AMPLITUDE = 0.6
"""The share of a site's brightness from which a frame counts as evidence of an atom there."""
SURE_HOLE = 0.2
"""The share below which it counts as evidence of none."""
DIMMEST_SITE = 0.2, 0.45
"""Of the usual brightness. Below, errors of the PSF pass for atoms, and on a crowded lattice even light."""
FAINTEST_SPOT = 0.15
"""Of the usual variance, from which an overlapping site is proposed. The PSF's errors give fainter ones."""
LEAST_SIGNAL_TO_NOISE = 4.0
"""An empty site's brightness is held this far above its noise, or the noise would pass for its atoms."""
CROSSTALK = 0.04
"""The chance that an atom is put on a site that overlaps its own completely. It goes as overlap²."""
SAME_SITE = 0.9
"""Half widths within which two sites are one: no label could tell them apart."""
LIKE_ITS_PEERS = 0.35
"""How far a spot that never goes dark may be from the other sites' brightness, and count as an atom."""
FULL = 0.8
"""The filling above which a site may have too few holes to show that it is a trap."""
SOME_HOLES = 3.0
"""Nats for holes at a full site that its pattern or its peers speak for. Noise gives them once in 100."""
SOUND_START = 0.5
"""The share of the sites that must pass before more are proposed. False ones bend the PSF into spots."""
EVIDENT_GAPS = 0.2
"""Gaps for each site, up to which they are missing from a pattern. A honeycomb has one for every two."""
CLOUD_MARGIN = 2.5
"""Spacings of lattice kept around a cloud, whose outskirts differ from shot to shot."""
CLOUD_RIM = 0.45
"""An array whose rim is filled less than this, relative to its inside, is a cloud."""
DISTINCT_KINDS = 1.15
"""The least ratio of widths between two kinds of site. Less is left to the PSF's variation."""
RARER_KIND = 0.1
"""The least share of the sites that makes a kind. Fewer are traps with a fault of their own."""

# Frames.
MANY_FRAMES = 16
"""From here on, each pixel and each site has statistics of its own."""
FEWEST_EMPTY = 5
"""Frames in which a site has to be empty for the background beneath it to be measured, not interpolated."""
ATOMS_FOR_A_LEVEL = 3
"""A frame needs more to part what its atoms share, such as the light level, from their own spread."""
BLANK_NOISE = 0.2
"""A frame with less than this share of the usual noise did not come from the same camera setting."""
DAMAGED_LEVEL = 12.0
"""Standard deviations by which a frame's dark level may stray before it is left out."""
NOISY_PIXEL = 25.0
"""Times the usual variance, from which a pixel is masked."""

# When to stop.
SETTLED = 0.005
"""The share of the labels, and of the brightness, that may still change in the last round."""
SITE_SETTLED = 0.03
"""The share of the frames by which any one site's count of atoms may still change."""
MOST_ROUNDS = 16
"""Once the sites are fixed. A site under bright stray light takes about ten to find its baseline."""
LARGE_ARRAY = 50
"""Sites from which a lattice that explains the frames is no coincidence. Fewer fit on many a fine one."""
ATOMS_SEEN = 7.0
"""Standard deviations of shared variance from which the frames hold something like atoms."""
ATOMS_CLEAR = 35.0
"""Those from which it also gives their width, so that no other part of the frame need be surveyed."""

# Warnings, and refusals.
UNEXPLAINED = 0.03, 0.18
"""Shares of the atoms' signal left in the residual: a sound fit leaves under 1 %."""
ATOMS = 50, 8
"""Atoms in all frames. Fewer measure the brightness to no better than a few percent."""
FEWEST_COUNTS = 6
"""An atom's light, in the camera's smallest steps. Less may be single photons that software has smeared."""
ATOMS_ON_A_LATTICE = 100
"""In a few frames, fewer do not fix a lattice, its PSF and the background at once."""
ATOMS_PER_SITE = 6
"""With fewer at most sites, some site has probably shown none."""
CLIPPED_ATOMS = 0.03, 0.3
"""Shares of the atoms whose brightest pixel saturates."""
CLIPPED_PIXELS = 0.1, 0.35
"""Shares of the bright pixels that saturate, at which that explains a failed fit, or rules any out."""
VALLEY = 1.5, 1.25
"""The lower peak of the histogram over the lowest point between the peaks."""
ERRORS_PER_RARER = 0.12
"""Errors per atom, or per hole where those are rarer."""
HOPELESS_ERROR_RATE = 0.15
"""Beyond this the fit's own labels, from which it learns, are too wrong."""
PATCH = 12
"""Sites that are looked at together for a failure in one part of the array, such as a readout seam."""
BETWEEN_PEAKS = 0.15, 4
"""The share of a patch's scores between the peaks, and its ratio to the array's, from which it fails."""
PATCH_CHANCE = 1e-9
"""That a sound patch has as many. It is small, since all frames may show the same atoms."""
HOLLOW_PSF = 0.7
"""The PSF's centre over its highest value, below which it is a ring."""
WIDENED_PSF = 1.3, 2.0
"""Ratios of the half width to that of the calibration given with --like."""
CROWDED_SPREAD = 0.25
"""With overlapping sites, a wider spread lets a bright atom pass for two dim ones."""
HIDING_SPREAD = 0.16
"""Among overlapping sites on no lattice, a wider spread can take up the light of sites that were missed."""
ATOMS_TO_PIN_A_SHIFT = 12
"""In a frame. Fewer overlapping atoms than this, if they may move, can stand in for those of other sites."""
GAIN_MISMATCH = 0.6, 3.5
"""The range of excess noise factors that a given gain may imply: 1 to 2, with room for blurred photons."""
MOVED = 0.4
"""Spacings by which given sites may have moved before their numbers are in doubt."""
LABELS_AGREE = 0.3
"""The least correlation between given labels and a site's light. Labels of other frames have none."""
PSF_EVIDENCE = 4000
"""The atoms' summed squared signal-to-noise ratio that a measured PSF needs."""
LEAST_DRIFT = 0.02
"""Pixels rms a frame that tracking allows: an array that has rested so far may yet move."""

# The decision.
NEGLIGIBLE_ERRORS = 3e-5
"""Below this error rate, no score is worth more time than the linear one takes."""
CLEARLY = 2.0
"""Standard errors from which one score is known to be worse than another."""
FILTER_LEEWAY = 1.1
"""The learnt filter's predicted errors over the linear score's, up to which it is kept: they run high."""
AS_MODELLED = 1.5
"""The factor by which the model and a histogram may disagree, on a score's errors or on how many crowded
sites lie between the peaks. A histogram's fit is itself no better."""
LEAST_LOSS = 0.006
"""A smaller share of atoms between the peaks is as well explained by the peaks' own tails."""
EVEN_FILLING = 0.3, 0.7
"""The range of fillings at which the odds are set, so that a fit on sorted arrays serves random ones."""
FEWEST_HOLES = 50
"""Empty sites in all frames. Fewer do not show the shape of the empty peak, so dark frames have to."""
THRESHOLDS = 0.1, 0.9
"""The range of a threshold, in atoms. One beyond it would come from a peak that the frames do not have."""
AS_FEW_ERRORS = 0.3
"""Expected wrong labels in all frames, within which two thresholds are equally good."""
SHALLOWEST_VALLEY = 1.1
"""The lower peak over the bottom of the valley. Below this, a histogram may as well have one peak."""
PULL_TO_VALLEY = (SHALLOWEST_VALLEY, 1.5, 3, 6), (0, 0.5, 0.5, 0)
"""Depths of the valley between the peaks, and how far the threshold moves to its bottom at each. How tails
that overlap much share the scores is a guess, but where the valley lies is a fact."""
SUREST_ODDS = 14.0
"""Log odds beyond which no sample of frames can vouch."""
MISFIT_DEVIATIONS = 5
"""Standard deviations above the misfit of 95 % of the fitted frames, from which a frame is a poor fit."""
MISFIT_GROWTH = 0.5
"""How much more of the unexplained misfit a fuller frame may have."""
MISFIT_MARGIN = 1.1
"""The limit over the misfit of 99 % of the fitted frames, for a camera whose misfits have a long tail."""
LEAST_MISFIT_LIMIT = 1.15
"""A lower limit would flag changes that are too small to cost a label."""
FEWEST_TO_LEARN = 500
"""Empty sites, and as many filled ones, for the thirty weights of the learnt filter."""
MOST_JOINT = 200
"""Sites in large clusters up to which their doubtful labels are weighed by the likelihood too. That takes
several times as long as mikado, which a lattice cannot spare and a chain or a ring can."""
ENOUGH_ERRORS = 25
"""Expected wrong labels, from which their sum gives the error rate to about a tenth."""
