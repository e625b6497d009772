"""Few-view tomography from attenuation and Compton scatter, after Desmal et al."""

from scanners.limited_view.calibration import calibrate_flux, find_bad_pixels, mask_pixels
from scanners.limited_view.landweber import Landweber

__all__ = ["Landweber", "calibrate_flux", "find_bad_pixels", "mask_pixels"]
