"""X-ray diffraction imaging of bags (Sridhar, Kisner, Skatter and Bouman)."""
