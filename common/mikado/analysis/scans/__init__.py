"""Shares of atoms against the parameters of the shots, corrected and fitted."""
