"""Materials, cross sections and spectra."""
