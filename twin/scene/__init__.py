"""What is scanned, and the grids that it is reconstructed on."""
