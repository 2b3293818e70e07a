"""From folders and patterns to the frames in order: which files count, and which shot each frame is of."""
