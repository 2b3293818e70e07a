"""The commands that need no running service: from files, or from a calibration alone."""
