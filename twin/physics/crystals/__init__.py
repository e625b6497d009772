"""Crystalline powders: their lattices, their peaks, and where they come from."""
