"""Compton scatter along broken rays, with or without transmission."""
