"""A frame's latent ("hidden") values: shift, light, offset and gain, and how they change between frames."""
