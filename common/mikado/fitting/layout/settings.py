"""The thresholds of a fit with a layout, each with its reason. A gap is the distance to the nearest trap."""

# Finding spots.

IMAGES_SEARCHED = 6
"""Of a shot. Its first few show every species."""
SHARPENING = 0.5
"""Of an atom's width: the blur under which overlapping traps still have summits of their own."""
CLEAR_STRAY = 0.8
"""Usual gaps from every trap, beyond which a spot cannot be two of them that have merged."""

# Laying the traps on the spots.

TOLERANCE = 0.35
"""Gaps within which a spot is a trap's. From a half on, it could be either of two traps'."""
WIDEST_GAP = 1.5
"""Usual gaps. A trap that stands alone gets no more tolerance than this, or any spot would be its own."""
EXACT_TOLERANCE = 0.1
"""Gaps within which a layout counts as symmetric, however sharp the frames are."""
DEVIATIONS = 4.0
"""Of the spots about their traps. A smaller asymmetry could be noise."""
SLIGHT_STRETCH, MOST_STRETCH = 1.2, 2.3
"""Of one axis against the other. The first is for optics. The second is for pixels of an SLM that is not
square, and stays below the 2.6 of the least shear that puts a square grid on itself."""
PLACE_ERROR, SLOPE_ERROR, BEND = 0.1, 0.05, 0.01
"""What a growing match expects: gaps by which a spot is off, and shares by which its map may turn or bend."""
SEEDS = 4
"""Spots from which a match is grown. One may be a stray trap, or have dark neighbours."""
NEIGHBOURS = 10
"""Of a seed, that test a first guess."""
MISSED_NEIGHBOURS = 2
"""That a guess may have, beyond the best guess's."""
STILL_GROWING = 0.4
"""Share of the spots that a match has to keep as it grows."""
GROWN_SPOTS, FEWEST_GUESSES = 20_000, 24
"""Spots of all the guesses that are grown from one seed. A grid has 8 ways to lie, and a ring hundreds."""

# Judging a match.

GOOD_MATCH = 0.85
"""Share of the traps and of the spots from which no better match is looked for."""
FEWEST_LIT, FEWEST_LISTED = 1 / 3, 2 / 3
"""Shares of the traps that show atoms, and of the spots that are listed, under which a layout is refused."""
DOUBTFULLY_LIT, DOUBTFULLY_LISTED = 0.75, 0.9
"""The same for a doubt."""
FEW_TRAPS = 2
"""So many may be dark or stray in any array, however small."""
LOOSE_MATCH = 0.15
"""Gaps rms between the traps and their spots. Chance gives 0.25, and real optics a few hundredths."""
FALSE_MATCHES = 0.05
"""That an unrelated layout may be expected to give, as good as a match that leaves spots or traps over."""

# The orientation, in degrees: how near the chosen axes have to be, and how far any others.

BY_WORDS = 30.0, 45.0
BY_DEGREES = 5.0, 7.5

# The map, in pixels.

FINEST_PLACE = 0.05
"""The fit pools the sites' places, so that they can lie closer to a map than their real errors are."""
STRAIGHT = 0.5
"""By which the traps have to leave a line, to show which of its sides is which."""
DISTORTION_COST = 5.0
"""Log evidence that a distortion needs."""
UNCERTAIN_PLACE = 0.3
"""Half widths of the PSF. A site that is off by as much loses a tenth of its signal."""
CLOSEST = 0.5
"""Half widths between two traps of a new hologram. No light is enough to tell closer ones apart."""
SIMULATED_FILLING = 0.3, 0.7
"""Of the frames on which a new pattern is tried. They have to show both peaks."""
BEYOND_THE_MAP = 1.5
"""Of the radius within which the map was measured. A cubic distortion is three times as large there."""
