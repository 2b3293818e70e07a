"""Every threshold by which the fit decides, warns or refuses, each with its reason."""

# The objective.
FALSE_ALARM = 0.001
"""The prior chance of one more site, or of an optional part of the model. Each has to gain its 7 nats."""
OUTLIER = 18.0
"""Nats, or six standard deviations, from which a reading counts as a cosmic ray's or a blinking pixel's."""
ODD_SITES = 0.03
"""The prior share of sites with a filling, brightness or position of their own, unlike the others'."""
ODD_BRIGHTNESS = 0.7
"""The rms of such a site's log brightness: a factor of two."""
PEERS = 50
"""Sites that vouch for a filling. Even if all were always full, the next one need not be."""
SMOOTH_FILLING = 2.5
"""Spacings over which the filling is taken to vary. A cloud's rim is about that wide."""
WIDEST_SPACING = 8.0
"""Half widths that stand for the spacing of sites that lie further apart, or of a single one."""
COEFFICIENT_COST = 3.0
"""Nats for each coefficient of a trend over the array: it is known to about a twentieth of its range."""
BAND_COST = 3.0
"""The same for the power in one band of the background's spectrum."""
NO_POWER = 1e-3
"""Of the noise's: the power in a band that shows none. Rounding must not count as structure."""
SMOOTH_BASELINE = 10.0
"""Spacings: the shortest wavelength of the background where the frames are few. Finer light is the atoms'."""
LONE_PIXEL = 6.0
"""Standard deviations from its neighbours at which a pixel has an offset of its own."""
UNFITTED_COST = 30.0
"""Nats for a new site's position, and its brightness, until an update has worked out the true, lower cost."""
PSF_FREEDOM, KIND_FREEDOM, FIELD_FREEDOM = (0.2, 0.06), (0.3, 0.04), (0.05, 0.03)
"""Prior rms of rings and of lumps over the PSF's height: its own, between two kinds, and over the field."""
SPREADS = 0.02, 0.5
"""The range of an atom's spread. No model is better than the first, and beyond the second no label holds."""
FIRST_SPREAD = 0.1
"""A model that is still being fitted is no better than this."""
FAINTEST_ATOM = 0.05
"""The least amplitude of a site that counts as filled."""
MOST_FLICKER = 0.5
"""The most that a calibration can hold."""
LEAST_READ_NOISE = 0.05
"""Photoelectrons. Without any, one photon on a dark pixel would prove an atom."""
LEAST_SLOPE = 0.02
"""Of the read noise: the least shot noise of one count. Below, the deviance is lost in rounding."""
SMOOTH_NOISE = 6.0
"""Half widths over which the read noise of a region is averaged, at most."""

# Parts that are real, but would only cost the detector time.
NEGLIGIBLE = 0.03
"""The share of a site's score's variance, or of a half width or a spread, below which a change is none."""
LIKE_AN_ATOM = 0.2
"""The share of an atom's signal that offsets of the frame, its rows or its columns may be able to take up."""
MOST_SHOT_NOISE = 1.5
"""Times the pixels' variance that scattered light may imply. Both are measured only roughly."""
LEAST_MULTIPLICATION = 0.02
"""Nats a pixel that an EM register has to gain. Noisy pixels and the model's errors make smaller tails."""
LEAST_SPREADING = 0.05
"""The correlation of neighbours' shot noise from which charge is put back. Less hardly affects a score."""
LEAST_VARIATION = 0.003
"""Nats an atom that a varying PSF has to gain. They come from the corners, and so do the errors."""

# The steps.
STEP_SHARES = 1.0, 0.5, 0.2
"""Of a Gauss-Newton step, that are tried in turn."""
LONGEST_STEP = 0.5
"""Half widths, or of a log brightness. A linear model of the image holds no further."""
NO_GAIN = 0.001
"""Nats an atom. A step that loses less has set out from the top, but for the rounding of the tables."""
CLEAR_LABEL = 8.0
"""Nats by a parabola from which a site keeps its label without an exact look."""
TELLING_REACH = 2.5
"""Half widths from a site, and a pixel more, within which its label is read. The wings add little."""
PRIOR_SHIFT = 0.15
"""The most that a crowded site's filling may move mikado's threshold, in atoms."""
SETTLED = 0.004
"""Nats an atom that the last round may gain. A site's brightness that is 1 % off costs about as much."""
FEW_ATOMS = 500
"""Counted on top for that, so that a few sites too stop at a couple of nats."""
WAKING = 20.0
"""Times that, which the other updates have to gain before one that had settled is run again."""
MOST_ROUNDS = 12
"""A site under bright stray light takes about ten to find its baseline."""
START_ROUNDS = 8
"""After which a start is judged. Its noise is far off at first."""
TRIAL_ROUNDS = 4
"""After which a move is judged."""
MOST_PASSES = 24
"""Of moves. Each pass may make many, in different places."""
SAME_NOISE = 0.1
"""The relative change in the variance under an atom below which the labels need no new look."""

# Sites.
SURE_AMPLITUDE = 0.6
"""The share of a usual atom's brightness from which light in a gap of the pattern proposes a site."""
DIMMEST_SITE = 0.2
"""Of the brightest site whose stamp covers it. Below, errors of that one's PSF pass for atoms."""
MODEL_ERROR = 0.08
"""Of a site's signal, in nats, which another on its flank can gain because no two atoms look quite alike."""
WINGS = 5.5
"""Half widths within which that holds, as far as the fitted PSF reaches."""
HEAVY_TAILS = 0.08
"""Nats a frame that a site beside the array can gain from noise with longer tails than the model's."""
STRAY_EVENTS = 2
"""Frames that do not count for a site: its best ones."""
FAINTEST_SPOT = 0.15
"""Of the usual variance, from which an overlapping site is proposed. The PSF's errors give fainter ones."""
SAME_SITE = 0.9
"""Half widths within which two sites are one: no label could tell them apart."""
NEAR_A_MOVE = 4.0
"""Half widths within which the objective's change is put down to a move."""
WEAK_SITE = 0.25
"""Of the usual site's nats, below which dropping a site is tried."""
FEW_MOVES = 0.25
"""Moves for each site, below which they leave the PSF and all else that the sites share as it is."""
UNUSUALLY_CLOSE = 0.75
"""Of the usual spacing, below which merging two overlapping sites is tried."""
IN_STEP = 0.4
"""The correlation of two neighbours' labels, of either sign, from which merging them is tried."""
WANDERING = 0.2
"""Half widths rms by which a site's light moves along one line, from which splitting it is tried."""
LIKE_ITS_PEERS = 0.35
"""How far a site may be from the usual brightness, and still have the others speak for it."""
SPOTLESS_SHARE = 0.99
"""Of the baseline, that has to be free of spots for one at a site to be an atom's."""
IRREGULAR = 0.15
"""Of the spacing: how far a site of a grid may be from its place."""
SITES_FOR_A_PATTERN = 4
"""Any three lie on some lattice."""
INNER_SITE = 0.75
"""The quantile of the sites' numbers of neighbours that stands for one inside the array."""
LEAST_REGULAR = 0.6
"""Of the sites, for them to count as a grid: each site off it may spoil a neighbour's distance too."""
EVIDENT_GAPS = 0.2
"""Gaps for each site, up to which they are missing from a pattern. A honeycomb has one for every two."""
CLOUD_MARGIN = 2.5
"""Spacings of lattice kept around a cloud, whose outskirts differ from shot to shot."""
CLOUD_RIM = 0.45
"""An array whose rim is filled less than this, relative to its inside, is a cloud."""
NEARLY_A_BOX = 0.85
"""Of a rectangle's cells. If a few frames have filled an outline of that many, the array is the rectangle."""
DISTINCT_KINDS = 1.15
"""The least ratio of widths between two kinds of site. Less is left to the PSF's variation."""
RARER_KIND = 0.1
"""The least share of the sites that makes a kind. Fewer are traps with a fault of their own."""
SITES_PER_MODE = 4
"""That a PSF needs for each way in which it may vary over the field."""
COUNTABLE = 0.25
"""The width of one atom's peak, in atoms, up to which those of two and of three stand apart from it."""
SEVERAL_ATOMS = 1.6
"""The score from which a site's light is nearer that of two atoms."""

# Frames.
MANY_FRAMES = 16
"""From here on, each pixel and each site has statistics of its own."""
FEWEST_EMPTY = 5
"""Frames in which a site has to be empty, and filled, for its labels to be compared with its light."""
ATOMS_FOR_A_LEVEL = 3
"""A frame needs more to part what its atoms share, such as the light level, from their own spread."""
BLANK_NOISE = 0.2
"""A frame with less than this share of the usual noise did not come from the same camera setting."""
DAMAGED_LEVEL = 12.0
"""Standard deviations by which a frame's dark level may stray before it is left out."""
COUNTER_AT_REST = 0.2
"""The share of readings at the lowest value from which a camera counts photons. Read noise gives fewer."""
NOISY_PIXEL = 25.0
"""Times the usual variance, from which a pixel is masked."""

# Starts.
LARGE_ARRAY = 50
"""Sites from which a lattice that explains the frames is no coincidence. Fewer fit on many a fine one."""
SURELY_A_LATTICE = 200
"""Sites from which no start but a lattice's could find them all."""
SOUND_SPREAD = 0.13
"""Among crowded sites, a wider spread is more often a sign of wrong labels than a trait of the atoms."""
WIDER_THAN_AN_ATOM = 1.1
"""A fitted PSF's half width over that from the frames' covariance, from which it may cover several atoms."""
FEW_MISSED = 0.15
"""Of a start's sites. If it has missed more, another start is a shorter way than moves."""
BRIGHTNESS_LEAP = 1.25
"""The factor by which crowded sites' brightness is tried higher and lower. Rounds find a nearer one."""
NEARLY_FULL = 0.8
"""The filling from which the holes are too few to part the atoms' light from the background's at once."""
ATOMS_SEEN = 7.0
"""Standard deviations of shared variance from which the frames hold something like atoms."""
ATOMS_CLEAR = 35.0
"""Those from which it also gives their width, so that no other part of the frame need be surveyed."""
CLEAR_LATTICE = 3.0
"""Times the strength that chance could give, from which no other lattice is looked for."""
SITES_FOR_A_LATTICE = 20
"""Of a rough list. Fewer lie near some lattice by chance."""
BRAGG_RANGE = 0.7, 1.6
"""Cycles a spacing, between which a list's first Bragg peaks are looked for. A square lattice has 1."""
BRAGG_HEIGHT = 0.45
"""Of a perfect lattice's Bragg peak. A list reaches that if about half of its sites are in place."""
SAME_DIRECTION = 0.85
"""The cosine between two wave vectors from which they span no lattice."""
EXPLAINED = 0.01
"""The share of the atoms' signal left in the residual, below which no other start need be tried."""
SITES_FOR_A_PHASE = 36
"""With fewer, a single frame does not show where a given lattice lies."""
CLEARLY_APART = 1.2
"""Times the spacing at which sites are crowded, from which even noisy frames show each as a spot."""
SPOTS_FOR_SITES = 0.75, 0.3
"""Spots for each given site: with fewer, steady spots count too; and with fewer still, none are matched."""

# The camera.
SEEN_SLOPE = 4.0
"""Standard errors from which the variance's rise with the light gives the gain."""
SAME_GAIN = 0.1
"""The relative change up to which a refit keeps the older calibration's gain."""

# Warnings, and refusals.
UNEXPLAINED = 0.03, 0.18
"""Shares of the atoms' signal left in the residual: a sound fit leaves under 1 %."""
ATOMS = 50, 8
"""Atoms in all frames. Fewer measure the brightness to no better than a few percent."""
FEWEST_COUNTS = 6
"""An atom's light, in the camera's smallest steps. Less may be single photons that software has smeared."""
NARROWEST_PSF = 0.4
"""Pixels of half width. The pixel's own size makes a real atom's image wider, however good the lens."""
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
LOBES = 0.9
"""The correlation with a neighbour's labels from which the usual site is but a lobe of one atom's image."""
NEVER_EMPTY = 0.8
"""The share of sites that were always filled, from which the few others cannot vouch for the background."""
SINGLE_ATOMS = 0.3
"""The quantile of the filled sites' scores that stands for one atom, even if half of them hold two."""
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
ATOMS_FOR_A_PSF = 30
"""With fewer, however bright, its wings are those of a few chance loadings."""
LEAST_REACH = 2.4
"""Half widths that a stored PSF covers at least, where a Gaussian has fallen to 2 %."""
SURE_SIGNAL = 25.0
"""The signal-to-noise ratio beyond which an atom is so clear that fainter wings cannot matter."""
STEADY_SIGNAL = 0.05, 0.3
"""The least share of the atoms' mean light that counts as their signal: in many frames, and in few."""
HARMLESS = 0.04
"""Of the atoms' shot noise: the covariance of nearby pixels that even a sound fit to real atoms leaves."""
BY_CHANCE = 3.0
"""Standard errors up to which signal in the residual counts as none."""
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
HIGHER_FINAL_THRESHOLD = 0.45
"""Tried beside the paper's 0.4. Where most noise is the neighbours', both peaks are nearly equally wide."""
ENOUGH_ERRORS = 25
"""Expected wrong labels, from which their sum gives the error rate to about a tenth."""
CLEAR_OF_A_SUM = 4.0
"""Half widths beyond which a neighbour puts next to no light in a site's square."""
