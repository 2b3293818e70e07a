"""Starts: first guesses of the sites. The updates refine them, and `selection` chooses among them."""
