"""The commands that say what results mean."""
