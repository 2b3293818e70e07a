"""How a frame arises: geometry, PSF, emission, background and camera. See docs/method.md."""
