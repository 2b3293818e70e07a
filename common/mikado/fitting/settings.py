"""Every threshold by which the fit decides, warns or refuses, each with its reason.

A nat is one unit of the natural logarithm of a probability. A half width is the PSF's HWHM, and a spacing is
the usual distance between neighbouring sites. A score is a site's light in units of one atom's.
"""

# The objective.
FALSE_ALARM = 0.001
"""The prior probability of one more site, or of an optional part of the model. It costs 7 nats."""
OUTLIER = 18.0
"""A reading that costs more nats than this (six standard deviations) is treated as an outlier."""
ODD_SITES = 0.03
"""The prior share of sites with a filling, brightness or position of their own, unlike the others'."""
ODD_BRIGHTNESS = 0.7
"""The rms of the log brightness of those odd sites: a factor of two."""
PEERS = 50
"""At most so many sites count as evidence of a filling. Even if all are always full, the next need not be."""
SMOOTH_FILLING = 2.5
"""Spacings over which the filling is taken to vary. A cloud's rim is about that wide."""
WIDEST_SPACING = 8.0
"""The largest spacing that is assumed, in half widths. Sparser arrays, and single sites, use this value."""
COEFFICIENT_COST = 3.0
"""Nats for each coefficient of a trend over the array: it is known to about a twentieth of its range."""
BAND_COST = 3.0
"""Nats for each band of the background's spectrum whose power is fitted."""
NO_POWER = 1e-3
"""The power of a band that shows none, over the noise's. Rounding errors must not count as structure."""
SMOOTH_BASELINE = 10.0
"""With few frames, the background's shortest wavelength, in spacings. Finer structure counts as atoms."""
LONE_PIXEL = 6.0
"""Standard deviations from its neighbours at which a pixel has an offset of its own."""
UNFITTED_COST = 30.0
"""Nats for a new site's position, and its brightness, until an update has worked out the true, lower cost."""
PSF_FREEDOM, KIND_FREEDOM, FIELD_FREEDOM = (0.2, 0.06), (0.3, 0.04), (0.05, 0.03)
"""The prior rms of the PSF's rings and lumps, over its height.

The three pairs are for the PSF itself, for the difference between two kinds of site, and for its variation
over the field.
"""
SPREADS = 0.02, 0.5
"""The range of the relative spread of an atom's brightness.

The model's own errors give the lower limit, and beyond the upper one the labels are unreliable.
"""
FIRST_SPREAD = 0.1
"""The least spread while the fit is in its first rounds, since an unfinished model is no more exact."""
FAINTEST_ATOM = 0.05
"""The least amplitude of a site that counts as filled."""
MOST_FLICKER = 0.5
"""The largest flicker that a calibration can store."""
LEAST_READ_NOISE = 0.05
"""The least read noise, in photoelectrons. Without any, one photon on a dark pixel would prove an atom."""
LEAST_SLOPE = 0.02
"""The least variance per count of light, over the read noise. Below it, rounding spoils the deviance."""
SMOOTH_NOISE = 6.0
"""Half widths over which the read noise of a region is averaged, at most."""
LEAST_EMPTY_NOISE = 0.02
"""The least variance of an empty site's score, as a share of the site's mean variance."""
PEAK_TAILS = 6
"""Degrees of freedom of Student's t above a peak of scores: real peaks have long tails."""
LEAST_REAL_SHARE = 0.25
"""The least share of an expected variance that is taken as real, since other values are divided by it."""

# The PSF.
LEAST_STAMP_REACH = 5
"""Pixels. A narrow PSF's wings are those of the sensor, and do not shrink with it."""
FINEST_KNOTS = 0.8
"""A PSF narrower than this half width, in pixels, gets no closer knots. The pixels show no finer detail."""
PSF_CORE = 2.4
"""Standard deviations within which a PSF is like a Gaussian. An Airy pattern's first zero lies beyond."""
SITES_FOR_KINDS = 3
"""The fewest sites that are tested for two kinds. Any two sites would form two kinds."""
DISTINCT_TERM = 0.05
"""A term of the PSF's variation is dropped below this share of the strongest, as no site constrains it."""
FURTHEST_TERM = 4.0
"""Such a term is clipped at so many standard deviations, so that it is not extrapolated to seldom filled
sites.
"""

# Parts that are real, but would only cost the detector time.
NEGLIGIBLE = 0.03
"""A change is ignored below this share of the quantity: a score's variance, a half width or a spread."""
LIKE_AN_ATOM = 0.2
"""Offsets of the frame, its rows or its columns may mimic at most this share of an atom's signal."""
MOST_SHOT_NOISE = 1.5
"""The shot noise of fitted scattered light may be at most this many times the pixels' measured variance."""
MOST_SCATTERED = 1.5
"""The scattered light over all stray light, at most. The flicker may be underestimated, so it is over 1."""
LEAST_MULTIPLICATION = 0.02
"""Nats per pixel needed to accept an EM register. Noisy pixels and the model's errors give less."""
LEAST_SPREADING = 0.05
"""Charge spreading is modelled if it correlates neighbouring pixels by this much.

Less hardly affects a score.
"""
LEAST_VARIATION = 0.003
"""Nats per atom needed to accept a varying PSF. It is low, since both gain and errors lie in the corners."""

# The steps.
STEP_SHARES = 1.0, 0.5, 0.2
"""The fractions of a Gauss-Newton step that are tried in turn."""
LONGEST_STEP = 0.5
"""The longest step, in half widths or in log brightness. The linearised image holds no further."""
NO_GAIN = 0.001
"""If a step loses fewer nats per atom than this, the fit is at its maximum, and no shorter step is tried."""
CLEAR_LABEL = 8.0
"""A site keeps its label without an exact calculation if the parabolic estimate favours it by these nats."""
TELLING_REACH = 2.5
"""A site's label is read from the pixels within so many half widths, plus one. The wings add little."""
PRIOR_SHIFT = 0.15
"""The most that the prior filling may shift mikado's threshold at a crowded site, in atoms."""
SETTLED = 0.004
"""The fit has converged once a round gains fewer nats per atom. A brightness 1 % off costs about as much."""
FEW_ATOMS = 500
"""Added to the number of atoms for that test, so that a small array too stops at a gain of about 2 nats."""
WAKING = 20.0
"""A skipped update is run again once the others have gained this many times the limit of convergence."""
MOST_ROUNDS = 12
"""The most rounds of updates. A site under bright stray light takes about ten to find its baseline."""
START_ROUNDS = 8
"""Rounds before a start is judged. It needs several, since its estimate of the noise is far off at first."""
TRIAL_ROUNDS = 4
"""Rounds before a move is judged."""
MOST_PASSES = 24
"""The most batches of moves. Each batch may make many moves, in different places."""
SAME_NOISE = 0.1
"""The noise has converged once the variance under an atom changes by less than this share."""
RESTING = 0.25
"""An update is skipped once it gains less than this share of the limit of convergence."""
MOVES_APART = 2.8
"""Half widths between moves that are tried together. The gains of nearer ones could not be told apart."""
SITES_FOR_AN_ANCHOR = 0.25
"""A tile's lattice guides its neighbours only if it has at least this share of the pilot tile's sites."""
COUNTED_TWICE = 1.2
"""Tiles overlap, so the sum of their sites may exceed the true number by this factor."""

# Sites.
SURE_AMPLITUDE = 0.6
"""The share of a usual atom's brightness from which light in a gap of the pattern proposes a site."""
DIMMEST_SITE = 0.2
"""The dimmest site, over the brightest whose stamp covers it. Dimmer ones may be errors in that one's PSF."""
MODEL_ERROR = 0.08
"""The share of a site's signal, in nats, that a false site on its flank can gain from errors of the PSF."""
WINGS = 5.5
"""The reach of the PSF during the fit, in half widths. Within it, a false site can gain in that way."""
HEAVY_TAILS = 0.08
"""Nats per frame that a false site beside the array can gain, as real noise has longer tails than the
model's.
"""
STRAY_EVENTS = 2
"""So many of a site's best frames are not counted as evidence for it, since they may be cosmic rays."""
FAINTEST_SPOT = 0.15
"""A spot in the residual counts as a missed site from this share of a typical site's variance.

Errors of the PSF give fainter spots.
"""
SAME_SITE = 0.9
"""Half widths within which two sites are one: no label could tell them apart."""
NEAR_A_MOVE = 4.0
"""The change of the objective within so many half widths of a move is credited to that move."""
WEAK_SITE = 0.25
"""Dropping a site is tried if it adds less to the objective than this share of what a typical one does."""
FEW_MOVES = 0.25
"""With fewer moves per site than this, the PSF and the other shared parts are not refitted to judge them."""
UNUSUALLY_CLOSE = 0.75
"""Merging two overlapping sites is tried if they are closer than this share of the usual spacing."""
IN_STEP = 0.4
"""The correlation of two neighbours' labels, of either sign, from which merging them is tried."""
WANDERING = 0.2
"""Half widths rms by which a site's light moves along one line, from which splitting it is tried."""
LIKE_ITS_PEERS = 0.35
"""A site counts as like its neighbours if its brightness differs from theirs by less than this share."""
NEAREST_PEERS = 8
"""The neighbours whose median brightness it is compared with: one ring, in which a few may be odd."""
SPOTLESS_SHARE = 0.99
"""The baseline counts as smooth if this share of it has no spots. A spot at a site is then an atom."""
IRREGULAR = 0.15
"""How far a site of a grid may lie from its place, in spacings."""
SITES_FOR_A_PATTERN = 4
"""The fewest sites in which a pattern is looked for. Any three lie on some lattice."""
INNER_SITE = 0.75
"""This quantile of the sites' numbers of neighbours is taken as the number for a site inside the array."""
LEAST_REGULAR = 0.6
"""The share of the sites that must be evenly spaced to form a grid. One odd site also spoils a neighbour."""
EVIDENT_GAPS = 0.2
"""Up to so many gaps per site, they are missing sites of a grid. A honeycomb has one for every two."""
CLOUD_MARGIN = 2.5
"""Spacings of lattice kept around a cloud, whose outskirts differ from shot to shot."""
CLOUD_RIM = 0.45
"""An array whose rim is filled less than this, relative to its inside, is a cloud."""
NEARLY_A_BOX = 0.85
"""An uncertain outline is completed to a rectangle if it covers this share of that rectangle."""
DISTINCT_KINDS = 1.15
"""The least ratio of widths between two kinds of site. Less is left to the PSF's variation."""
RARER_KIND = 0.1
"""The least share of the sites that makes a kind. Fewer are traps with a fault of their own."""
SITES_PER_MODE = 4
"""The sites needed for each term by which the PSF may vary over the field."""
COUNTABLE = 0.25
"""The width of one atom's peak, in atoms, up to which those of two and of three stand apart from it."""
SEVERAL_ATOMS = 1.6
"""The score from which a site's light is nearer that of two atoms."""
SPLIT_APART = 1.6
"""Half widths between the two halves of a split site. Traps further apart would have shown as two spots."""
ALWAYS_CLOSE = 1.2
"""Half widths within which merging is tried at any spacing, since the whole array may have been split."""
SITES_FOR_A_POOR_SHOT = 10
"""With more sites than this, the mean filling of each shot is removed before two sites' labels are compared.

Fewer sites may all be lobes of one atom.
"""
SITES_FOR_A_MAJORITY = 8
"""A grid among only some of the sites needs more of them than this. Fewer form one by chance."""
SITES_FOR_A_CLOUD = 10
"""The fewest sites that can be a cloud. Fewer have no inside to compare with their rim."""
RIM_DEPTH = 0.7
"""Spacings inside the outline that count as its rim: the outermost row, and not the next."""
NEAR_A_SITE = 0.03
"""A pixel is near a site where the PSF exceeds this share of its height. The model's errors show there."""
LIT = 0.02
"""A pixel counts as lit by the atoms above this share of the highest mean light."""

# Frames.
MANY_FRAMES = 16
"""From so many frames on, each pixel's and each site's own statistics are estimated."""
FEWEST_EMPTY = 5
"""Frames in which a site has to be empty, and filled, for its labels to be compared with its light."""
ATOMS_FOR_A_LEVEL = 3
"""A frame needs more atoms than this to tell a common factor, like the light level, from their own spread."""
BLANK_NOISE = 0.2
"""A frame with less than this share of the usual noise did not come from the same camera setting."""
DAMAGED_LEVEL = 12.0
"""Standard deviations by which a frame's dark level may stray before it is left out."""
COUNTER_AT_REST = 0.2
"""The share of readings at the lowest value from which a camera counts photons. Read noise gives fewer."""
NOISY_PIXEL = 25.0
"""A pixel is masked if its variance is this many times the usual one."""
DAMAGED_SHARE = 0.25
"""Damaged frames are left out only up to this share of all frames. More of them cannot be an accident."""
FLAT_ROWS = 0.05, 0.7
"""A frame is partly blank if over the first share of its rows are constant, while the second share of all
frames have no constant row.
"""
CLIPPED_FROM_BELOW = 0.005, 0.4
"""The camera clips from below if the share of readings at the lowest value lies in this range.

Fewer do no harm, and more are a photon counter's.
"""
STEPS_OF_NOISE = 2.5
"""The read noise must span so many digital steps, for a pile at the lowest value to be its clipped tail."""
PILED_UP = 1.5
"""Where the camera clips, the lowest value occurs at least this many times as often as the next one."""
NEAR_THE_TOP = 0.01
"""To find saturation, the readings at the top are compared with those within this share of the range below
it.
"""
STUCK = 0.9
"""The share of the frames from which a saturated pixel is stuck, and not overexposed."""
FRAMES_TO_CLIP_AGAIN = 10
"""From so many frames on, saturation counts only where it recurs. With fewer, even an atom's need not."""
DARK_LEVEL = 0.4
"""The quantile of a pixel's dark frames that is taken for its level at first. Stray atoms only ever add."""
AROUND_A_STRAY_ATOM = 7
"""Pixels: the side of the square that is left out around an atom in a dark frame."""

# Quantiles of the pixels, which stand for a level of light before there is a model.
GAPS_BETWEEN_ATOMS = 0.002
"""The dark level, in single frames. Even a lattice that fills the frame leaves a few gaps with no light."""
DARKEST_PIXELS = 0.02
"""The dark level, in a smoothed image, whose noise is small."""
UNLIT_PIXELS = 0.05
"""The dark level, in a noisier image. A lower quantile would show its noise, or dead pixels."""
DIM_PIXELS = 0.1
"""A rough dark level, which only has to lie well below the atoms."""
DARKER_PIXELS = 0.3
"""Enough pixels to measure the noise on, and few enough to lie between the atoms."""
BRIGHT_PIXELS = 0.95
"""The level under the atoms, even in a sparse array."""
TOPS_OF_ATOMS = 0.997
"""The atoms' peaks in one frame. A cosmic ray's track alone has too few pixels to reach this quantile."""
BRIGHTEST_ATOMS = 0.999
"""The brightest atoms, in the image of each pixel's highest reading."""

# The survey: the width of an atom, before any site is known.
LEAST_NOISE = 0.05
"""The least variance of a pixel, as a share of the mean. A photon counter's dark pixels have none."""
PIXELS_FOR_FLICKER = 400
"""With so many lit pixels, a frame's overall brightness measures its light level, and not its loading."""
HOT_IN_THE_MEAN = 3.0
"""A pixel of the mean image is hot if it is this many times as high as the highest spot."""
NOISIER_THAN_NEIGHBOURS = 1.5
"""A pixel is weighted down if its variance is this many times that of its noisier neighbours."""
PIXELS_IN_STEP = 0.15, 2.5
"""A pixel shows light if its correlation with its neighbours exceeds this, and so many standard errors."""
FEWEST_LAGS = 6
"""The fewest lags of the autocovariance to which its three parameters are fitted."""
TELLING_LAGS = 4.0, 4.5
"""The autocovariance is fitted up to so many half widths, and at least so many pixels."""
NARROWER_THAN_AN_OUTLINE = 0.7
"""If the differences between frames give less than this share of the width that whole frames give, the latter
measured the array's outline, and not an atom.
"""
CLEAREST_SPOT = 8.4
"""The clearest spot needs so many standard deviations to prove atoms.

It is the best of many, so this is high.
"""

# Spots.
CLEAR_SPOT = 5.0
"""Standard deviations from which a spot is proposed. Chance gives one in three million pixels."""
SURELY_LIT = 8.0
"""Standard deviations that prove light even if the noise is not Gaussian, or the best of many is taken."""
BLUR_OF_SPOTS = 0.9, 0.7
"""The blur for finding spots: this share of an atom's width, and at least so many pixels rms.

It is a little less than a matched filter's, to separate neighbours.
"""
BLUR_OF_STEADY_SPOTS = 0.8, 0.6
"""The same for the mean image, which has less noise."""
NOISE_UNDER_A_SPOT = 0.7, 0.3
"""Under an atom, most of a pixel's variance is signal.

So its ratio to a dark pixel's is clipped from below at the first value, and raised to the second, before it
counts as noise.
"""
RINGING = 0.06
"""Spots below this share of the brightest one nearby are ignored: the band-pass filter leaves such rings."""
SPOTS_APART = 1.3, 1.5
"""Half widths, or at least pixels, within which two maxima are one spot with noise on it."""
LIKE_A_TRAP = 0.4
"""A steady spot, or a step in a spot's light, may be an atom if it has this share of the expected height."""
SURROUNDINGS = 7
"""Pixels from a site within which the background under it is looked for, at most."""
DIP = 0.85
"""A spot is resolved if the mean image falls to this share of its height on the way to its neighbour."""
SPOTS_WITH_A_DIP = 0.7
"""If this share of the spots are resolved, the start from spots is tried first."""
TWINS = 0.75, 6.0
"""Two spots are lobes of one atom's image above this correlation, and so many standard errors."""
SITES_FOR_EACH_LOBE = 0.7
"""With more groups of correlated spots per spot than this, too few are correlated for the PSF to be the
cause.
"""
FURTHEST_LOBE = 8.0
"""The furthest lobe of a PSF, in half widths. Correlated spots further apart only share their loading."""

# Overlapping sites, from the covariance.
FADED = 0.02
"""A candidate place is dropped for good once its variance falls below this share of the noise's."""
WEAKEST_MODE = 1e-4
"""Eigenmodes of the pixels below this share of the strongest are dropped. The optics hardly pass them."""
DENSITY_OF_SITES = 0.1, 0.9
"""A place is near a site above this share of the highest variance.

The second is the quantile that is a site's.
"""

# The search for a lattice. A peak of strength 1 is the highest that chance gives.
FINEST_LATTICE = 1.5
"""The smallest distance between lattice planes, in pixels. A finer lattice would be aliased."""
COARSEST_LATTICE = 25.0
"""The largest distance between lattice planes, in half widths. Wider patterns are found as spots."""
FEWEST_PLANES = 4
"""The fewest lattice planes across the frame. Fewer cannot be told from the outline of a cloud."""
SPACING_TOLERANCE = 1.25
"""The factor by which --spacing may be off. It stays below √2, that of a square lattice's diagonals."""
LEAKAGE, USUAL_POWER = 0.01, 0.7
"""The share of the typical power that the window leaks everywhere, and the quantile taken as typical."""
BRAGG_NATS = 14.0
"""The height in nats that noise alone gives the highest of about a million points of a spectrum."""
ABOVE_A_STREAK = 0.3
"""A peak must exceed its surroundings in every direction by this share of that height, or it is a streak."""
WEAKEST_PEAK = 0.6
"""The least strength at which a peak is paired with others, and counts as evidence for their lattice."""
HINTED_PEAK = 0.7
"""The strength that is enough for a lattice if --spacing is given, since far fewer places are searched."""
SURE_PEAK = 1.5
"""Strengths are capped here, so that one strong peak cannot outweigh a lattice that explains several."""
LEAST_SINE = 0.4
"""The least sine of the angle between two peaks that span a lattice: 24 degrees."""
HIGHEST_ORDER = 3
"""The highest order of peak that counts for a lattice. A coarse lattice has a high order near any point."""
FRAMES_FOR_A_PHASE = 8
"""The frames that are needed to see whether the lattice's phase is steady."""
PHASE_SCATTER = 1.5
"""The lattice moves if a peak's variance in phase is this many times that in amplitude. Noise gives 1."""
STEADY_POWER = 0.6
"""The lattice is steady if a peak in the mean image keeps this share of its power in single frames."""
LIT_LEVELS = 0.1, 0.3
"""The range of the level above which a place gets lattice sites, as shares of the brightest atoms' light."""
SPECK = 0.03
"""The lattice is not extended to a lit patch smaller than this share of the largest."""
REACHING_IN = 1.5
"""Half widths outside the frame, from where a site still sends a few per cent of its light in."""

# Finding given sites again.
WIDEST_MATCH = 12.0
"""When spots are matched to sites, the spacing is taken as at most so many half widths."""
MATCH_TOLERANCE = 0.35
"""A spot matches a site within so many spacings. That is well short of half way to a neighbour."""
WELL_MATCHED = 0.7
"""Once a shift has been refined, a spot has to lie within this share of that tolerance."""
BETTER_MATCH = 0.3
"""A larger shift must match more spots than a smaller one, by this times the square root of their number."""
SPOTS_MATCHED = 0.75
"""The share of the spots or sites that have to match. A few of either may be dead or stray."""
SEARCHED_SHIFT = 0.45
"""Spacings by which sites that show no spots are moved at most. More could change their numbers."""
SEARCHED_WIDTHS = 3.0
"""Half widths beyond which an atom has next to no light to find it by."""
OUTLINE_BLUR = 0.6
"""Spacings rms that wash out the single sites of an array, and leave its outline."""
CLEAR_OUTLINE = 0.93
"""The correlation with the mean image from which an outline shows that the array has moved by whole steps."""
WORTH_A_NOTE = 0.5
"""The fit reports that the given sites have moved if they have by so many pixels."""

# Starts.
LARGE_ARRAY = 50
"""A lattice of more sites that explains the frames is no coincidence. Fewer sites fit many a fine lattice."""
SURELY_A_LATTICE = 200
"""With so many sites, only a start from a lattice could find them all."""
SOUND_SPREAD = 0.13
"""Among crowded sites, a wider spread is more often a sign of wrong labels than a trait of the atoms."""
WIDER_THAN_AN_ATOM = 1.1
"""If the fitted PSF is this many times as wide as the frames' covariance says, it may cover several atoms."""
FEW_MISSED = 0.15
"""If a start has missed more than this share of its sites, trying another start is quicker than moves."""
BRIGHTNESS_LEAP = 1.25
"""Crowded sites are also tried brighter and dimmer by this factor. The updates find any smaller change."""
NEARLY_FULL = 0.8
"""Above this filling, empty sites are too few to tell the atoms' light from the background in one step."""
ATOMS_SEEN = 7.0
"""Standard deviations of shared variance from which the frames hold something like atoms."""
ATOMS_CLEAR = 35.0
"""From so many it also gives their width, so that no other part of the frame need be surveyed."""
CLEAR_LATTICE = 3.0
"""No other lattice is looked for once one is this many times as strong as chance could make it."""
SITES_FOR_A_LATTICE = 20
"""The fewest roughly known sites to which a lattice is fitted. Fewer lie near some lattice by chance."""
BRAGG_RANGE = 0.7, 1.6
"""Cycles a spacing, between which a list's first Bragg peaks are looked for. A square lattice has 1."""
BRAGG_HEIGHT = 0.45
"""The share of a perfect lattice's Bragg peak that a list needs. It takes about half its sites in place."""
PLACES_FOR_EACH_SITE = 1.35
"""The most lattice points per site, for a lattice through a rough list. A honeycomb has 1.5."""
SAME_DIRECTION = 0.85
"""The cosine between two wave vectors from which they span no lattice."""
EXPLAINED = 0.01
"""The share of the atoms' signal left in the residual, below which no other start need be tried."""
SITES_FOR_A_PHASE = 36
"""With fewer, a single frame does not show where a given lattice lies."""
CLEARLY_APART = 1.2
"""Times the spacing at which sites are crowded, from which even noisy frames show each as a spot."""
SPOTS_FOR_SITES = 0.75, 0.3
"""Spots per given site. Below the first, steady spots are used too. Below the second, none are matched."""

# The camera.
SEEN_SLOPE = 4.0
"""Standard errors from which the variance's rise with the light gives the gain."""
SAME_GAIN = 0.1
"""The relative change up to which a refit keeps the older calibration's gain."""
SLOPE_LEEWAY = 0.15
"""The relative uncertainty that is allowed on gain x excess noise, as the photon transfer curve gives it."""
MOST_PHOTOELECTRONS = 10_000
"""The most photoelectrons assumed in an atom's brightest pixel, where the gain has to be guessed."""
DIM_READING = 8.0
"""Only pixels dimmer than this times gain x excess noise show an EM register. Brighter ones are Gaussian."""
READINGS_FOR_A_SENSOR = 1000, 300_000
"""The fewest readings that show the camera's statistics, and the most that are used.

More would only show the model's own errors.
"""
USUAL_READ_NOISE = 0.3
"""How far a pixel's read variance may be from the median, for it to join the others' histogram."""
QUIETEST_REGION = 0.1
"""The least read variance of a region, over the dark pixels' variance. Its estimate is noisy."""
QUIETEST_PIXEL = 0.3
"""The least variance of a pixel, over its region's. A pixel quiet by chance must not get a huge weight."""
NOISE_OUTLIER = 4.0
"""In the mean for a column or for stray light, a pixel's variance is clipped at this times the expected."""
MOST_TRAIL, MOST_BLUR = 0.4, 0.15
"""The largest trail and blur, as shares of the charge. Undoing more would multiply the read noise."""

# Warnings, and refusals. Where a setting has two values, the first usually warns and the second refuses.
UNEXPLAINED = 0.03, 0.18
"""Shares of the atoms' signal left in the residual: a sound fit leaves under 1 %."""
ATOMS = 50, 8
"""The fewest atoms in all frames together. Fewer measure the brightness to no better than a few percent."""
FEWEST_COUNTS = 6
"""An atom's light, in the camera's smallest steps. Less may be single photons that software has smeared."""
LEAST_SHOT_NOISE = 0.1
"""Of an atom's light, in the same steps. A smeared photon always gives the same counts, and so has none."""
NARROWEST_PSF = 0.4
"""The narrowest PSF, in pixels of half width. The pixel's own size makes any real atom's image wider."""
ATOMS_ON_A_LATTICE = 100
"""The atoms needed in a few frames, to determine a lattice, its PSF and the background at once."""
ATOMS_PER_SITE = 6
"""If most sites have shown fewer atoms than this, some site has probably shown none, and been missed."""
CLIPPED_ATOMS = 0.03, 0.3
"""Shares of the atoms whose brightest pixel saturates."""
CLIPPED_PIXELS = 0.1, 0.35
"""Shares of the bright pixels that saturate.

The first explains a fit that has failed, and the second refuses at once.
"""
VALLEY = 1.5, 1.25
"""The lower peak of the histogram over the lowest point between the peaks."""
ERRORS_PER_RARER = 0.12
"""The most errors per atom that pass without a warning, or per empty site where those are rarer."""
HOPELESS_ERROR_RATE = 0.15
"""Beyond this error rate the fit is refused: the labels that it learns from are too often wrong."""
PATCH = 12
"""Sites that are looked at together for a failure in one part of the array, such as a readout seam."""
BETWEEN_PEAKS = 0.15, 4
"""The share of a patch's scores between the peaks, and its ratio to the array's, from which it fails."""
PATCH_CHANCE = 1e-9
"""A patch fails only if chance explains it less often than this. It is small: frames may be correlated."""
HOLLOW_PSF = 0.7
"""The PSF's centre over its highest value, below which it is a ring."""
LOBES = 0.9
"""The correlation with a neighbour's labels from which the usual site is but a lobe of one atom's image."""
NEVER_EMPTY = 0.8
"""If over this share of the sites were always filled, the rest are too few to determine the background."""
SINGLE_ATOMS = 0.3
"""The quantile of the filled sites' scores that stands for one atom, even if half of them hold two."""
WIDENED_PSF = 1.3, 2.0
"""Ratios of the half width to that of the calibration given with --like."""
CROWDED_SPREAD = 0.25
"""With overlapping sites, a wider spread lets a bright atom pass for two dim ones."""
HIDING_SPREAD = 0.16
"""Among overlapping sites on no lattice, a wider spread may be hiding the light of sites that were missed."""
ATOMS_TO_PIN_A_SHIFT = 12
"""With fewer overlapping atoms in a frame, a fitted shift can make up for sites that were missed."""
GAIN_MISMATCH = 0.6, 3.5
"""The range of excess noise factors that a given gain may imply: 1 to 2, with room for blurred photons."""
MOVED = 0.4
"""Spacings by which given sites may have moved before their numbers are in doubt."""
LABELS_AGREE = 0.3
"""The least correlation between given labels and a site's light. Labels of other frames have none."""
PSF_EVIDENCE = 4000
"""The sum of the atoms' squared signal-to-noise ratios that is needed to measure the PSF."""
ATOMS_FOR_A_PSF = 30
"""The atoms needed to measure the PSF. With fewer, however bright, its wings show their chance neighbours."""
LEAST_REACH = 2.4
"""Half widths that a stored PSF covers at least, where a Gaussian has fallen to 2 %."""
SURE_SIGNAL = 25.0
"""The signal-to-noise ratio beyond which an atom is so clear that fainter wings cannot matter."""
STEADY_SIGNAL = 0.05, 0.3
"""The least share of the atoms' mean light that counts as their signal: in many frames, and in few."""
HARMLESS = 0.04
"""The covariance of nearby pixels that even a sound fit to real atoms leaves, over the atoms' shot noise."""
BY_CHANCE = 3.0
"""Standard errors up to which a value may be noise, such as signal in the residual."""
LEAST_DRIFT = 0.02
"""Pixels rms a frame that tracking allows: an array that has rested so far may yet move."""
LEAST_DRIFT_SHARE = 0.2
"""With very few atoms that limit is lowered, but to no less than this share of it."""
NEARLY_JUMPING = 0.95
"""A steady array's drift is capped at this share of the value at which the detector treats it as jumping."""
TRUSTED_SHIFTS = 0.9
"""The share of the frames that set the range of a jumping lattice. The others may be a cell off."""
ROUGH_WIDTH = 0.3
"""Pixels by which the half width in a typed calibration may be too low, as if the pixels had no size."""
SPARSEST_FILLING = 0.02
"""Errors per atom are counted at no less than this filling, or a sparse array would always be refused."""
NEAR_A_LEVEL = 0.15
"""A score within so many atoms of 0.5 counts as between the peaks, and within so many of 1 as an atom."""
LABELS_DIFFER = 0.25
"""Given labels that never change are refused if they differ from the fit's in more than this share."""

# The decision.
NEGLIGIBLE_ERRORS = 3e-5
"""Below this error rate the linear score is kept, since a slower one cannot gain enough."""
CLEARLY = 2.0
"""Standard errors from which one score is known to be worse than another."""
HIDDEN_SPREAD = 0.2
"""A further spread of the atoms' light that is tried for the likelihood. Less would hardly change a label."""
FILTER_LEEWAY = 1.1
"""The learnt filter is kept if its predicted errors, which run high, are at most this times the linear's."""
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
"""Pairs of a valley's depth and the share of the way that the threshold is moved towards its bottom.

Where the peaks overlap much, their fitted tails are uncertain, while the valley's position is measured.
"""
SUREST_ODDS = 14.0
"""Log odds are clipped here. No sample of frames is large enough to confirm higher ones."""
MISFIT_DEVIATIONS = 5
"""Standard deviations above the misfit of 95 % of the fitted frames, from which a frame is a poor fit."""
MISFIT_GROWTH = 0.5
"""The share by which the misfit's excess over 1 may grow in a fuller frame."""
MISFIT_MARGIN = 1.1
"""The limit over the misfit of 99 % of the fitted frames, for a camera whose misfits have a long tail."""
LEAST_MISFIT_LIMIT = 1.15
"""The lowest limit of the misfit. A lower one would flag changes that are too small to cause an error."""
FEWEST_TO_LEARN = 500
"""Empty sites, and as many filled ones, for the thirty weights of the learnt filter."""
MOST_JOINT = 200
"""Up to so many sites in large clusters, their uncertain labels are also tested by the likelihood.

That takes several times as long as mikado, which is affordable for a chain or a ring, but not for a lattice.
"""
HIGHER_FINAL_THRESHOLD = 0.45
"""A final threshold to try beside the paper's 0.4. It suits peaks that are nearly equally wide."""
ENOUGH_ERRORS = 25
"""Expected wrong labels, from which their sum gives the error rate to about a tenth."""
CLEAR_OF_A_SUM = 4.0
"""Half widths beyond which a neighbour puts next to no light in a site's square."""
PRIOR_FILLING = 1e-3, 0.999
"""The range of the filling when scores are compared. One odd site in a thousand is always possible."""
TAUGHT_THRESHOLDS = 0.01, 0.99
"""The range of a threshold that is learnt from given labels. It is wide, since that needs no peaks."""
MIDWAY = 0.25, 0.75
"""Amplitudes in this range count as atoms lost in the exposure. Those nearer a peak may be model errors."""
PEAK_SCORES = -1.0, 3.0
"""The range of the scores that count for a peak's first width. A cosmic ray is no part of it."""
STRAY_TAIL = 0.2
"""The mean of the extra stray light that a few empty sites get, as a share of the gap between the peaks."""
OWN_LIGHT = 0.45, 0.07
"""Below this share of the gap, a crowded site's light is mostly a neighbour's.

The second is the edge's width.
"""
TRUSTED_SCORES = 10_000
"""The smaller peak counts as at most so many scores, or errors of the peaks' shapes would overrule the
priors.
"""
USUAL_MISFITS = 0.95, 0.99
"""The quantiles of the fitted frames' misfits from which their limit is reckoned."""
LEAST_MISFIT_SCATTER = 0.01
"""The least scatter of the misfit. Frames that are all alike would otherwise give too tight a limit."""
