"""Figures of merit, with and without reconstructing."""
