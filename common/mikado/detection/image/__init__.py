"""From a camera's counts to light on the canvas, with bad pixels mended."""
