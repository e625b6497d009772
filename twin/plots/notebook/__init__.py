"""What `.plot()` draws, and what a notebook shows. Nothing here simulates or reconstructs."""
