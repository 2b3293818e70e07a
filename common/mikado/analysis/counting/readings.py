"""What is known of a site in one image: 1 for an atom, 0 for none, or that the image was left out."""

MASKED = -1
