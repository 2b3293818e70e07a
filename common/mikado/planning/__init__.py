"""How well an imaging system will do, found by simulating it. See docs/planning.md."""
