"""Coherent scatter: a diffraction profile in each voxel."""
