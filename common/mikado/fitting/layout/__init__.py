"""A calibration in the order, the names and the coordinates of the lab's layout.

pipeline      the steps of a fit with a layout, in order
proposals     places in the frames at which traps seem to lie
search        ways to lay the traps on such places, at any angle, scale and mirror
matching      the one right way, or a refusal
orientation   the user's word on where the layout's axes point
mapping       the map from the layout to the camera
carrying      a calibration, carried over to other sites
finishing     the layout, its map and its stray traps, put into a fitted calibration
hologram      the calibration of a new layout, with no frames
"""
