"""From the light on the canvas to a brightness for each site."""
