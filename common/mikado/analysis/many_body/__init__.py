"""What many-body work asks of one image of each shot."""
