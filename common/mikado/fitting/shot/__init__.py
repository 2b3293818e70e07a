"""One calibration for all the images of a shot. `sorting` has the steps in order."""
