"""One module for each format of frames. `registry` picks it by the suffix, and loads it only then."""
