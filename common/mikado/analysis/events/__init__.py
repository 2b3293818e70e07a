"""What can be asked of a site, or of a group of sites, in the images of one shot.

logic       terms, joined by and, or, exclusive or and not
parser      from a typed expression to such a condition
groups      the repeated groups of sites, such as the pairs of a two-qubit gate
event       an event under a condition, and its count in a block of shots
"""
