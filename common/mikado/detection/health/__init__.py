"""Whether the answers can still be trusted, and what has changed in the apparatus."""
