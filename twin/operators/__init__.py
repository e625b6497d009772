"""Linear and nonlinear maps from images on a grid to data, and their kernels."""
