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
LEAST_EMPTY_NOISE = 0.02
"""Of a site's mean variance: what is left for an empty one, however much of it seems to be shot noise."""
PEAK_TAILS = 6
"""Degrees of freedom of Student's t above a peak of scores: real peaks have long tails."""
LEAST_REAL_SHARE = 0.25
"""Of an expected variance, taken as real however little is measured, since other values are divided by it."""

# The PSF.
LEAST_STAMP_REACH = 5
"""Pixels. A narrow PSF's wings are those of the sensor, and do not shrink with it."""
FINEST_KNOTS = 0.8
"""Pixels of half width, below which the spline's knots come no closer. The pixels show no finer detail."""
PSF_CORE = 2.4
"""Standard deviations within which a PSF is like a Gaussian. An Airy pattern's first zero lies beyond."""
SITES_FOR_KINDS = 3
"""Any two sites would form two kinds."""
DISTINCT_TERM = 0.05
"""Of the strongest term of a variation over the field. The sites cannot tell a weaker one from the others."""
FURTHEST_TERM = 4.0
"""Standard deviations up to which such a term is followed, out to sites that have shown few atoms."""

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
RESTING = 0.25
"""Of what a round has to gain: an update that gains less rests until then."""
MOVES_APART = 2.8
"""Half widths between moves that are tried together. Nearer ones would take each other's credit."""
SITES_FOR_AN_ANCHOR = 0.25
"""Of the pilot tile's sites, that another tile has to show before its neighbours rely on its lattice."""
COUNTED_TWICE = 1.2
"""Tiles overlap, so they may count this many times the sites that there are."""

# Sites.
SURE_AMPLITUDE = 0.6
"""The share of a usual atom's brightness from which light in a gap of the pattern proposes a site."""
DIMMEST_SITE = 0.2
"""Of the brightest site whose stamp covers it. Below, errors of that one's PSF pass for atoms."""
MODEL_ERROR = 0.08
"""Of a site's signal, in nats, which another on its flank can gain because no two atoms look quite alike."""
WINGS = 5.5
"""Half widths that the fitted PSF reaches, and within which that holds."""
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
NEAREST_PEERS = 8
"""Sites whose median is that usual brightness: a ring of neighbours, among which a few may be odd."""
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
SPLIT_APART = 1.6
"""Half widths between the two halves of a split site. Traps further apart would have shown as two spots."""
ALWAYS_CLOSE = 1.2
"""Half widths within which merging is tried at any spacing, since the whole array may have been split."""
SITES_FOR_A_POOR_SHOT = 10
"""Beyond so many, sites that empty together show a poor shot. Fewer may all be parts of one atom."""
SITES_FOR_A_MAJORITY = 8
"""A grid is looked for among some of the sites only if they are more. So few form one by chance."""
SITES_FOR_A_CLOUD = 10
"""Fewer have no inside to compare with their rim."""
RIM_DEPTH = 0.7
"""Spacings inside the outline that count as its rim: the outermost row, and not the next."""
NEAR_A_SITE = 0.03
"""Of the PSF's height: where the model's own errors show in the residual."""
LIT = 0.02
"""Of the highest mean light, from which a pixel counts as lit by the atoms."""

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
DAMAGED_SHARE = 0.25
"""Of the frames, up to which odd ones are left out. More are no accident."""
FLAT_ROWS = 0.05, 0.7
"""The share of its rows that a partly blank frame has flat, and that of the frames which must have none."""
CLIPPED_FROM_BELOW = 0.005, 0.4
"""Shares of the readings at the lowest value. Fewer do no harm, and more are a photon counter's."""
STEPS_OF_NOISE = 2.5
"""The camera's steps that read noise has to span, for a pile at the lowest value to be its clipped tail."""
PILED_UP = 1.5
"""Times the readings one step higher, that the lowest value has where it clips."""
NEAR_THE_TOP = 0.01
"""Of the range of the readings: those just below the highest, which a saturated one far outnumbers."""
STUCK = 0.9
"""The share of the frames from which a saturated pixel is stuck, and not overexposed."""
FRAMES_TO_CLIP_AGAIN = 10
"""With fewer, an atom that saturates need not do so in the same place again."""
DARK_LEVEL = 0.4
"""The quantile of a pixel's dark frames that is taken for its level at first. Stray atoms only ever add."""
AROUND_A_STRAY_ATOM = 7
"""Pixels: the side of the square that is left out around an atom in a dark frame."""

# Quantiles of the pixels, which stand for a level of light before there is a model.
GAPS_BETWEEN_ATOMS = 0.002
"""Of single frames. Even a lattice that fills the frame leaves a few gaps that no light reaches."""
DARKEST_PIXELS = 0.02
"""Of a smoothed image, whose noise is small: its floor."""
UNLIT_PIXELS = 0.05
"""Of a rougher one. Lower quantiles would show its noise, or the camera's dead pixels."""
DIM_PIXELS = 0.1
"""Where a floor only has to lie well below the atoms."""
DARKER_PIXELS = 0.3
"""Enough pixels to measure the noise on, and few enough to lie between the atoms."""
BRIGHT_PIXELS = 0.95
"""Those that lie under atoms even in a sparse array."""
TOPS_OF_ATOMS = 0.997
"""Of one frame, with fewer pixels above it than a cosmic ray's track has."""
BRIGHTEST_ATOMS = 0.999
"""Of the highest that each pixel gets in any frame."""

# The survey: the width of an atom, before any site is known.
LEAST_NOISE = 0.05
"""Of the mean variance: the least that a pixel is given. A photon counter's dark ones have none."""
PIXELS_FOR_FLICKER = 400
"""Lit pixels, from which the mean image's share in a frame is its light level, and not its loading."""
HOT_IN_THE_MEAN = 3.0
"""Times the height of the highest spot, from which a pixel of the mean image is hot, and does not flicker."""
NOISIER_THAN_NEIGHBOURS = 1.5
"""Times the variance of its noisier neighbours, beyond which a pixel loses weight."""
PIXELS_IN_STEP = 0.15, 2.5
"""The correlation with its neighbours from which a pixel shows light, and that in standard errors."""
FEWEST_LAGS = 6
"""Of the autocovariance, for its three parameters."""
TELLING_LAGS = 4.0, 4.5
"""Half widths, or at least pixels, up to which the autocovariance is an atom's own."""
NARROWER_THAN_AN_OUTLINE = 0.7
"""Of the width that whole frames show. If their changes are narrower, the former was the array's outline."""
CLEAREST_SPOT = 8.4
"""Standard deviations from which the clearest spot holds atoms. It is the best of many, so it needs more."""

# Spots.
CLEAR_SPOT = 5.0
"""Standard deviations from which a spot is proposed. Chance gives one in three million pixels."""
SURELY_LIT = 8.0
"""Those from which a reading is no noise, where that is far from Gaussian or the best of many is taken."""
BLUR_OF_SPOTS = 0.9, 0.7
"""Of an atom's width, and at least pixels rms: a little less than a matched filter's, to part neighbours."""
BLUR_OF_STEADY_SPOTS = 0.8, 0.6
"""The same for the mean image, which has less noise."""
NOISE_UNDER_A_SPOT = 0.7, 0.3
"""A pixel's variance over a dark one's counts as noise from this least value on, and only by this power.
Under an atom, most of it is signal."""
RINGING = 0.06
"""Of the brightest spot nearby. The band-pass leaves weaker rings around it."""
SPOTS_APART = 1.3, 1.5
"""Half widths, or at least pixels, within which two maxima are one spot with noise on it."""
LIKE_A_TRAP = 0.4
"""Of the height expected, from which a steady spot, or a step in a spot's light, may be an atom."""
SURROUNDINGS = 7
"""Pixels from a site within which the background under it is looked for, at most."""
DIP = 0.85
"""Of a spot's height, to which the mean image falls towards a neighbour that is resolved."""
SPOTS_WITH_A_DIP = 0.7
"""The share of such spots from which the start from spots is tried first."""
TWINS = 0.75, 6.0
"""The correlation from which two spots are lobes of one atom's image, and that in standard errors."""
SITES_FOR_EACH_LOBE = 0.7
"""With more groups of twins for each spot, only a few are in step, which no PSF would cause."""
FURTHEST_LOBE = 8.0
"""Half widths from the middle. Spots in step that lie further apart share their loading, and not an atom."""

# Overlapping sites, from the covariance.
FADED = 0.02
"""Of the noise's variance. A place whose own has fallen below never comes back."""
WEAKEST_MODE = 1e-4
"""Of the strongest pattern of pixels. The optics pass too little of the others to matter."""
DENSITY_OF_SITES = 0.1, 0.9
"""The share of the highest variance from which a place is near a site; and the quantile that is a site's."""

# The search for a lattice. A peak of strength 1 is the highest that chance gives.
FINEST_LATTICE = 1.5
"""Pixels between lattice planes. The pixels would fold a finer one onto a coarser."""
COARSEST_LATTICE = 25.0
"""Half widths between them. Wider patterns are found as spots."""
FEWEST_PLANES = 4
"""Across the frame. Fewer cannot be told from the outline of a cloud."""
SPACING_TOLERANCE = 1.25
"""The factor by which --spacing may be off. It stays below √2, that of a square lattice's diagonals."""
LEAKAGE, USUAL_POWER = 0.01, 0.7
"""The share of the usual power that the window leaks everywhere, and the quantile that is the usual."""
BRAGG_NATS = 14.0
"""That chance gives the highest of about a million points of a spectrum."""
ABOVE_A_STREAK = 0.3
"""Of that chance height, by which a peak has to top its surroundings in every direction."""
WEAKEST_PEAK = 0.6
"""The strength from which a peak is paired with others, and can speak for their lattice."""
HINTED_PEAK = 0.7
"""That from which a lattice counts with --spacing, since chance then has far fewer places."""
SURE_PEAK = 1.5
"""That beyond which a peak is simply real. A stronger one must not outweigh what a pair explains."""
LEAST_SINE = 0.4
"""Of the angle between two peaks that span a lattice: 24 degrees."""
HIGHEST_ORDER = 3
"""Of the peaks that speak for a lattice. A coarse enough one has a high order near any point."""
FRAMES_FOR_A_PHASE = 8
"""From which the lattice's phase can be seen to be steady."""
PHASE_SCATTER = 1.5
"""The variance of a peak across its mean over that along it, from which the lattice moves. Noise gives 1."""
STEADY_POWER = 0.6
"""Of a peak's power in single frames, that their mean keeps if the lattice is steady."""
LIT_LEVELS = 0.1, 0.3
"""Of the brightest atoms' light: the range of the level from which a lattice is laid over a place."""
SPECK = 0.03
"""Of the largest lit patch. The lattice is not stretched to a smaller one."""
REACHING_IN = 1.5
"""Half widths outside the frame, from where a site still sends a few per cent of its light in."""

# Finding given sites again.
WIDEST_MATCH = 12.0
"""Half widths that stand for the spacing of sparser sites, when spots are matched to them."""
MATCH_TOLERANCE = 0.35
"""Spacings within which a spot is a site's. It stays clear of the half way to a neighbour."""
WELL_MATCHED = 0.7
"""Of that tolerance, within which a spot counts for a shift once that has been refined."""
BETTER_MATCH = 0.3
"""Times the root of the number of matches, by which a further shift has to beat a nearer one."""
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
"""Pixels from which the fit says that given sites have moved."""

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
PLACES_FOR_EACH_SITE = 1.35
"""Of a lattice through a rough list. A honeycomb leaves 1.5, and rings and pairs more."""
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
SLOPE_LEEWAY = 0.15
"""The photon transfer curve knows gain x excess noise at least this well."""
MOST_PHOTOELECTRONS = 10_000
"""In an atom's brightest pixel, where the gain has to be guessed. Pixels hold few more."""
DIM_READING = 8.0
"""Times gain x excess noise. Brighter pixels are as good as Gaussian, and do not show an EM register."""
READINGS_FOR_A_SENSOR = 1000, 300_000
"""The fewest that show its statistics, and the most that count. More would show the model's own faults."""
USUAL_READ_NOISE = 0.3
"""How far a pixel's read variance may be from the median, for it to join the others' histogram."""
QUIETEST_REGION = 0.1
"""Of the dark pixels' variance: the least read variance. It is a difference of noisy values."""
QUIETEST_PIXEL = 0.3
"""Of its region's read variance. A pixel that seems quieter by chance must not outweigh its neighbours."""
NOISE_OUTLIER = 4.0
"""Times the variance expected, up to which one pixel counts for that of its column or of stray light."""
MOST_TRAIL, MOST_BLUR = 0.4, 0.15
"""Shares of the charge. Beyond, putting it back would raise the read noise severalfold."""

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
"""Standard errors up to which a value may be noise, such as signal in the residual."""
LEAST_DRIFT = 0.02
"""Pixels rms a frame that tracking allows: an array that has rested so far may yet move."""
LEAST_DRIFT_SHARE = 0.2
"""Of that, which even a single atom is followed by."""
NEARLY_JUMPING = 0.95
"""Of the drift from which the detector takes each frame anew: the most that a steady array is given."""
TRUSTED_SHIFTS = 0.9
"""The share of the frames that set the range of a jumping lattice. The others may be a cell off."""
ROUGH_WIDTH = 0.3
"""Pixels by which the half width in a typed calibration may be too low, as if the pixels had no size."""
SPARSEST_FILLING = 0.02
"""Errors are counted against at least so many atoms a site, or a few stray ones would condemn any fit."""
NEAR_A_LEVEL = 0.15
"""Atoms from the middle of the valley, or of the filled peak, within which scores are counted as there."""
LABELS_DIFFER = 0.25
"""The share from which given labels that never change are not those of the frames."""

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
PRIOR_FILLING = 1e-3, 0.999
"""The range of the filling when scores are compared. One odd site in a thousand is always possible."""
TAUGHT_THRESHOLDS = 0.01, 0.99
"""The range of a threshold that is learnt from given labels, which need no peaks."""
MIDWAY = 0.25, 0.75
"""The amplitudes that show atoms to be lost. Those nearer a peak may be the model's own errors."""
PEAK_SCORES = -1.0, 3.0
"""The range of the scores that count for a peak's first width. A cosmic ray is no part of it."""
STRAY_TAIL = 0.2
"""Of the gap between the peaks: the mean of the stray light that a few empty sites get on top."""
OWN_LIGHT = 0.45, 0.07
"""The share of that gap below which a crowded site's light is mostly a neighbour's, and that edge's width."""
TRUSTED_SCORES = 10_000
"""In the smaller peak. With more, the faults of the peaks' shapes would outweigh their priors."""
USUAL_MISFITS = 0.95, 0.99
"""The quantiles of the fitted frames' misfits from which their limit is reckoned."""
LEAST_MISFIT_SCATTER = 0.01
"""Of the misfit. Frames that are all alike would otherwise leave no room for another loading."""
