"""Picks the shots, images and sites of a statistic, and counts their atoms block by block."""
