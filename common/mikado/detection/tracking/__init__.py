"""A frame's hidden values (shift, light, offset and gain), and how they move from frame to frame."""
