"""One-sided Compton tomography with a translating source and detector, after Tarpau et al."""

from scanners.translational.fourier import ArcFourier
from scanners.translational.model import DoubleArcs

__all__ = ["ArcFourier", "DoubleArcs"]
