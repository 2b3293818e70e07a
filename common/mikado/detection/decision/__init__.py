"""From the sites' brightnesses to labels, probabilities and numbers of atoms."""
