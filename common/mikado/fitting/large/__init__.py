"""Fields too large to hold in all their frames: the same fit, tile by tile. Start at `field.py`."""
